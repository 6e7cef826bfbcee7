"""Entries that the distance ignores: those of weight 0, and auxiliary variables.

To the general method they only make P singular. The fast engines need positive weights, so a call
with a weight of 0 goes to the general method. Where the weights are traced, that is a branch.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import anywhere, cond

_KEY = "auxiliary"  # in a solution's warm start


def extended(task: Task, x: Array, init: Solution | None) -> tuple[Task, Array, Solution | None]:
    """With the auxiliary variables in the points."""
    if task.variables == 0:
        return task, x, init
    zeros = jnp.zeros((*x.shape[:-1], task.variables), x.dtype)
    if init is not None:
        memory = dict(init._memory)
        last = memory.pop(_KEY, zeros)
        last = (last if last.shape == zeros.shape else zeros).astype(init.value.dtype)
        value = jnp.concatenate([init.value, last], -1)
        init = dataclasses.replace(init, value=value, _memory=memory)
    return task, jnp.concatenate([x, zeros], -1), init


def trimmed(solution: Solution, n: int) -> Solution:
    """With the auxiliary variables in the warm start."""
    if solution.value.shape[-1] == n:
        return solution
    value, rest = solution.value[..., :n], constant(solution.value[..., n:])
    memory = solution._memory | {_KEY: rest.astype(solution.violation.dtype)}
    return dataclasses.replace(solution, value=value, _memory=memory)


def by_weights(task: Task, with_zeros: Callable[[], Any], without: Callable[[], Any]) -> Any:
    """The first if a weight is 0, for any sample of the maps around this call."""
    if task.has_zeros is None:
        return cond(anywhere(jnp.any(constant(task.metric) == 0)), with_zeros, without)
    return with_zeros() if task.has_zeros else without()

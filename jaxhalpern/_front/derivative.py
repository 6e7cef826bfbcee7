"""The derivative of a batch of projections. Without one, none of this is even traced."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.dual.barrier import smoother
from jaxhalpern._engines.status import DEFAULT_STEPS, default_limits
from jaxhalpern._front.forward import Task, forward
from jaxhalpern._front.masks import stopped
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.batch import chunk_size, in_chunks, merge_axes
from jaxhalpern._plumbing.implicit import constant, only_by_rule
from jaxhalpern._plumbing.vmaps import replace_failed
from jaxhalpern.methods._base import Differentiator
from jaxhalpern.sets._family import Family
from jaxhalpern.sets._stack import Change


@eqx.filter_custom_jvp
def solution_of(x: Array, task: Task, init: Solution | None) -> Solution:
    """`forward`, whose value has the derivative of the exact projection."""
    return forward(task, only_by_rule(x, (task.sets, task.change)), init)


@solution_of.def_jvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Solution, Any]:
    (x, task, _), solution = primals, solution_of(*primals)
    good, known = solution.converged, constant(solution)
    exact = known
    if task.method is not None and task.method._is_rough:
        # A rough answer does not tell which constraints are active, and the derivative
        # jumps with those. So it is taken at the default method's answer.
        task = task._replace(method=None, limits=default_limits(working_dtype(x), DEFAULT_STEPS))
        exact = forward(*constant((task, x.astype(working_dtype(x)))), None)
    _, tangent = eqx.filter_jvp(
        lambda sets, change, x: _differentiable(
            task._replace(sets=sets, change=change), x, exact, good
        ),
        (task.sets, task.change, x),
        (tangents[1].sets, tangents[1].change, tangents[0]),
    )
    # Selecting, unlike multiplying, keeps NaN out in both modes.
    tangent = None if tangent is None else jnp.where(good[..., None], tangent, 0)
    unmoved = jax.tree.map(lambda _: None, known)
    return solution, dataclasses.replace(unmoved, value=tangent)


def _differentiable(task: Task, x: Array, solution: Solution, good: Array) -> Array:
    # A failed anchor takes the data of a good one, on which the rule is sure to be finite.
    data = task.sets, task.change, constant(task.smoothing)
    given, change, smoothing = replace_failed(data, jnp.any(good))
    method, sets = task._replace(sets=given, change=change).choice(x.shape, working_dtype(x))
    attach, footprint = method._differentiator(sets), method._footprint(sets)
    if smoothing is not None:
        attach, footprint = _smoothed(attach, sets, change, smoothing)
    anchors = jnp.vectorize(
        functools.partial(stopped, bounds=constant(sets.bounds())), signature="(n)->(n)"
    )(x.astype(sets.dtype))
    items = (anchors, solution.value.astype(sets.dtype), solution._memory)
    if x.size == 0:
        return x
    items = jax.vmap(replace_failed)(*merge_axes((items, good), x.shape[:-1]))
    if method._chunks_derivative and smoothing is None:
        values = in_chunks(lambda item: attach(*item), items, good.size)
    else:
        # Reverse mode then stores the answers alone, and factorises chunk by chunk.
        one = jax.checkpoint(lambda item: attach(*item), prevent_cse=False)
        values = in_chunks(one, items, chunk_size(footprint))
    return values.reshape(x.shape).astype(x.dtype)


def _smoothed(
    exact: Differentiator, sets: Family, change: Change | None, mu: Array
) -> tuple[Differentiator, int]:
    """The barrier's derivative, unless a traced μ is 0, and its footprint."""
    smooth, footprint = smoother(sets.parts(), sets.sites, sets.n, sets.dtype)

    def attach(anchor: Array, value: Array, memory: Any) -> Array:
        smoothed = smooth(anchor, value, jnp.where(mu > 0, mu, 1))
        if change is not None:  # the way back acts on the value, but must move with the minimiser
            smoothed += constant(change.forward)(change.back(constant(smoothed) - value))
        return jnp.where(mu > 0, smoothed, exact(anchor, value, memory))

    return attach, footprint

"""The warm start in the state of `keep_params_in`, whose leaves are a part of users' checkpoints.

They are those of the method that `choose_without_dual` picks. If another one runs, its memory is
stored in those leaves, as far as it fits. So a checkpoint of an older release can give a poor
warm start, which costs steps and changes no answer.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern.methods._choice import choose, choose_without_dual
from jaxhalpern.sets._family import family


@compiled
def to_stored(solution: Solution, sets: Any, method: Any) -> Solution:
    """A solution for one anchor, with the leaves of a checkpoint."""
    return _refit(solution, _blank(choose_without_dual, solution.value, sets, method))


@compiled
def from_stored(solution: Solution, sets: Any, method: Any) -> Solution:
    """The inverse of `to_stored`."""
    return _refit(solution, _blank(choose, solution.value, sets, method))


def _blank(choice: Any, x: Array, sets: Any, method: Any) -> Any:
    sets = family(sets, x.shape, working_dtype(x))
    method = choice(method, sets)
    return method._blank(method._prepare(sets, 0))


def _refit(solution: Solution, blank: Any) -> Solution:
    if not jax.tree.leaves(blank):
        return solution
    (numbers, _), (room, unravel) = ravel_pytree(solution._memory), ravel_pytree(blank)
    numbers = jnp.pad(numbers, (0, len(room)))[: len(room)].astype(room.dtype)
    return dataclasses.replace(solution, _memory=unravel(numbers))

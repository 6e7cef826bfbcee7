"""The warm start in the state of `keep_params_in`, whose leaves are a part of users' checkpoints.

They are those of the method that `choose_stored` picks. If another one runs, its memory is
stored in those leaves, as far as it fits. So a checkpoint of an older release can give a poor
warm start, which costs steps and changes no answer.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree

from jaxhalpern._engines.active_set.size import fits
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.arrays import MAX_ENTRIES, working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern.methods._choice import choose, choose_stored
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._family import Family, family
from jaxhalpern.sets._layout import Layout, layout_of
from jaxhalpern.sets._linear import Polyhedron
from jaxhalpern.sets._preimage import Preimage
from jaxhalpern.sets._soft import Soft
from jaxhalpern.sets._sparse import is_sparse
from jaxhalpern.sets._sublevel import Sublevel


def is_stored_as_it_is(sets: Any, metric: Any) -> bool:
    """Whether those methods cannot take the problem, so that no such checkpoint has it."""

    def is_general(node: Any) -> bool:
        return isinstance(node, Preimage | Soft | Sublevel)

    general = any(map(is_general, jax.tree.leaves(sets, is_general)))
    return general or metric is not None or _is_only_sparse(sets)


def from_stored(solution: Solution, sets: Any, method: Any) -> Solution:
    """The inverse of `to_stored`."""
    return _from_stored(solution, sets, method, layout_of(sets, len(solution.value)))


def _is_only_sparse(sets: Any) -> bool:
    def too_large(set: Any) -> bool:
        shapes = [x.shape for x in jax.tree.leaves(set, is_sparse) if is_sparse(x)]
        if isinstance(set, Polyhedron):
            return any(not fits(shape[-2], 0, shape[-1]) for shape in shapes)
        return any(math.prod(shape) > MAX_ENTRIES for shape in shapes)

    return any(map(too_large, jax.tree.leaves(sets, lambda node: isinstance(node, BuiltInSet))))


@compiled
def to_stored(solution: Solution, sets: Any, method: Any) -> Solution:
    """A solution for one anchor, with the leaves of a checkpoint."""
    sets = family(sets, solution.value.shape, working_dtype(solution.value))
    return _refit(solution, choose_stored(method, sets), sets)


@compiled
def _from_stored(solution: Solution, sets: Any, method: Any, layout: Layout | None) -> Solution:
    x = solution.value
    return _refit(solution, *choose(method, sets, layout, x.shape, working_dtype(x)))


def _refit(solution: Solution, method: Any, sets: Family) -> Solution:
    blank = method._blank(method._prepare(sets, 0))
    if not jax.tree.leaves(blank):
        return solution
    (numbers, _), (room, unravel) = ravel_pytree(solution._memory), ravel_pytree(blank)
    numbers = jnp.pad(numbers, (0, len(room)))[: len(room)].astype(room.dtype)
    return dataclasses.replace(solution, _memory=unravel(numbers))

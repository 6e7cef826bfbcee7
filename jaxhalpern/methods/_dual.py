"""Newton's method on the dual, which the default chooses and no user needs to name."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.dual import derivative, lagrangian, stages
from jaxhalpern._engines.dual.lagrangian import Problem
from jaxhalpern._engines.dual.state import Progress
from jaxhalpern._engines.dual.structure import Structure, gather
from jaxhalpern._engines.status import Limits
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family


class _Memory(NamedTuple):
    multipliers: Float[Array, " k+b+c"]


class DualNewton(AbstractMethod):
    """Bounds stay implicit, and the linear systems have the order of the rows."""

    _max_steps = 300
    _chunks_derivative = True

    def _prepare(self, sets: Family, cold_anchors: int) -> Problem:
        return lagrangian.prepare(_structure(sets))

    def _footprint(self, sets: Family) -> int:
        return lagrangian.footprints(_structure(sets))[0]

    def _blank(self, problem: Problem) -> _Memory:
        return _Memory(jnp.zeros(problem.structure.size, problem.columns.dtype))

    def _start(self, problem: Problem, anchor: Array, guess: Array, memory: _Memory) -> Progress:
        return stages.start(problem, guess, memory.multipliers)

    def _advance(
        self, problem: Problem, anchor: Array, limits: Limits, state: Progress
    ) -> Progress:
        return stages.advance(problem, anchor, limits, state)

    def _finish(self, problem: Problem, anchor: Array, limits: Limits, state: Progress) -> Progress:
        return stages.finish(problem, anchor, limits, state)

    def _memory(self, state: Progress) -> _Memory:
        return _Memory(state.duals.lengths())

    def _differentiator(self, sets: Family) -> Differentiator:
        stacks = sets.parts(), sets.sites
        return lambda anchor, x, memory: derivative.differentiable(anchor, *stacks, x, *memory)


def matrix_of(sets: Family) -> Any:
    """The shape and the pattern of the rows that all anchors share."""
    return eqx.filter_eval_shape(lambda sets: lagrangian.shared_rows(_structure(sets)), sets)


def _structure(sets: Family) -> Structure:
    return gather(sets.parts(), sets.sites, sets.n, sets.dtype)

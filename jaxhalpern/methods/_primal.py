"""Newton's method on an augmented Lagrangian, for sets that have no conic form."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.primal import derivative, hessian, newton
from jaxhalpern._engines.primal.derivative import Optimum
from jaxhalpern._engines.primal.hessian import Hessian
from jaxhalpern._engines.primal.problem import Problem, problem_of
from jaxhalpern._engines.primal.state import Memory, Progress, blank
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.numerics import epsilon, magnitude
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family

_WARM_STIFFNESS = 100.0


class _Problem(NamedTuple):
    problem: Problem
    hessian: Hessian
    empty: Bool[Array, ""]
    rounding: float


class PrimalNewton(AbstractMethod):
    """It takes every set, and its linear systems have the order of the coordinates."""

    _max_steps = 1000
    _takes_metric, _ignores_entries, _symmetric = True, True, False

    def _prepare(self, sets: Family, cold_anchors: int) -> _Problem:
        return _Problem(*hessian.prepare(problem_for(sets)), sets.has_empty_set(), sets.rounding)

    def _footprint(self, sets: Family) -> int:
        return hessian.footprint(problem_for(sets))

    def _blank(self, problem: _Problem) -> Memory:
        return blank(problem.problem)

    def _start(self, problem: _Problem, anchor: Array, guess: Array, memory: Memory) -> Progress:
        cold, p = self._blank(problem), problem.problem.size - problem.problem.levels.cuts
        memory = cold._replace(
            multipliers=cold.multipliers.at[:p].set(memory.multipliers[:p]),
            stiffness=jnp.minimum(memory.stiffness, _WARM_STIFFNESS),
        )
        status = first_status((problem.empty, Status.INFEASIBLE))
        return Progress(guess, memory, cold.stiffness, status, jnp.int32(0))

    def _advance(
        self, problem: _Problem, anchor: Array, limits: Limits, state: Progress
    ) -> Progress:
        limits = limits._replace(max_steps=state.steps + 1)
        return newton.run(problem.problem, problem.hessian, anchor, limits, state)

    def _finish(
        self, problem: _Problem, anchor: Array, limits: Limits, state: Progress
    ) -> Progress:
        return newton.run(problem.problem, problem.hessian, anchor, limits, state)

    def _memory(self, state: Progress) -> Memory:
        return state.memory

    def _amplified(self, memory: Memory, factor: Array) -> Memory:
        return memory._replace(multipliers=factor * memory.multipliers)

    def _onto_bounds(self, problem: _Problem, state: Progress, bounds: Bounds) -> Array:
        x, y = state.value, state.memory.multipliers[: len(state.value)]
        near = jnp.maximum(16 * epsilon(x) * magnitude(x), 4 * state.residual)
        near = jnp.where(jnp.any(state.memory.multipliers != 0), near, 0)
        below, above = bounds.near(x, jnp.where(y != 0, 4 * near, near))
        x = bounds.snapped(x, below & ~(above & (y > 0)), above)
        return bounds.clip(problem.problem.levels.inside(x, state.memory.aids))

    def _optimum(self, problem: _Problem, anchor: Array, value: Array, memory: Memory) -> Optimum:
        return derivative.optimum(problem.problem, anchor, value, memory, problem.rounding)

    def _differentiator(self, sets: Family) -> Differentiator:
        problem = problem_for(sets)
        return lambda *answer: derivative.differentiable(problem, *answer)

    def _inverse(self, problem: _Problem, anchor: Array, optimum: Optimum) -> tuple[Linear, Linear]:
        return derivative.inverse(problem.problem, problem.hessian, optimum)


def problem_for(sets: Family) -> Problem:
    """The sets as this method takes them."""
    return problem_of(sets.pieces(), sets.sites, sets.bounds(), sets.n, sets.dtype)._replace(
        ignored=sets.ignored
    )

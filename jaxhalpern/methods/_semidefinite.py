"""Newton's method on the dual of a semidefinite problem, which only the default chooses."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.problem import standard_form
from jaxhalpern._engines.rows import contradictory
from jaxhalpern._engines.semidefinite import derivative, newton
from jaxhalpern._engines.semidefinite.dual import Dual, dual_of
from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.stack import Stack
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._cones import Semidefinite
from jaxhalpern.sets._family import Family


class SemidefiniteNewton(AbstractMethod):
    """One semidefinite cone on the whole point, beside bounds and rows.

    It takes no metric: weights that are far apart stall it, and not the primal method.
    """

    _max_steps = 300

    def _prepare(self, sets: Family, cold_anchors: int) -> Dual:
        (cone,), others = split(sets.stacks)
        parts = [sets.stacks[i].map(lambda form: form.parts()) for i in others]
        sites = None if sets.sites is None else [sets.sites[i] for i in others]
        linear = standard_form(parts, sites, sets.n, sets.dtype)
        floor = sets.stacks[cone].member(lambda form: form.set.min_eigenvalue, 0)
        return dual_of(floor, linear.bounds, linear.rows)

    def _footprint(self, sets: Family) -> int:
        return 16 * sets.n

    def _blank(self, problem: Dual) -> Array:
        return jnp.zeros_like(problem.limits.lower)

    def _start(self, problem: Dual, anchor: Array, guess: Array, memory: Array) -> Answer:
        empty = problem.bounds.is_empty() | contradictory(problem.rows)
        return Answer(guess, memory, first_status((empty, Status.INFEASIBLE)), jnp.int32(0))

    def _finish(self, problem: Dual, anchor: Array, limits: Limits, state: Answer) -> Answer:
        return newton.run(problem, anchor, limits, state)

    def _advance(self, problem: Dual, anchor: Array, limits: Limits, state: Answer) -> Answer:
        """It cannot pause, so it runs again from the start, for one step more."""
        cold = self._start(problem, anchor, anchor, self._blank(problem))
        return self._finish(problem, anchor, limits._replace(max_steps=state.steps + 1), cold)

    def _memory(self, state: Answer) -> Array:
        return state.multipliers

    def _optimum(self, problem: Dual, anchor: Array, value: Array, memory: Array) -> Any:
        return derivative.optimum(problem, anchor, memory)

    def _differentiator(self, sets: Family) -> Differentiator:
        dual = self._prepare(sets, 0)
        return lambda *answer: derivative.differentiable(dual, *answer)

    def _inverse(self, problem: Dual, anchor: Array, optimum: Any) -> Linear:
        return lambda right: derivative.respond(problem, optimum, right)


def split(stacks: tuple[Stack, ...]) -> tuple[list[int], list[int]]:
    """The places of the stacks that are one semidefinite cone, and of the others."""
    cones = [i for i, s in enumerate(stacks) if s.size == 1 and isinstance(s.kind, Semidefinite)]
    return cones, [i for i in range(len(stacks)) if i not in cones]

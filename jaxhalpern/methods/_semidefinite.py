"""Newton's method on the dual of a semidefinite problem, which only the default chooses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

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
from jaxhalpern.sets._form import Form
from jaxhalpern.sets._mapped import Mapped


class _Prepared(NamedTuple):
    dual: Dual  # in the user's coordinates, as the cone has no projection in a metric's
    scale: Float[Array, " #n"]  # from the metric's coordinates to the user's


class SemidefiniteNewton(AbstractMethod):
    """One semidefinite cone on the whole point, beside bounds and rows. It takes weights."""

    _max_steps = 300
    _ignores_entries = True

    def _prepare(self, sets: Family, cold_anchors: int) -> _Prepared:
        (cone,), others = split(sets.stacks)
        parts = [sets.stacks[i].map(lambda form: _unweighted(form).parts()) for i in others]
        sites = None if sets.sites is None else [sets.sites[i] for i in others]
        linear = standard_form(parts, sites, sets.n, sets.dtype)
        form = sets.stacks[cone].member(lambda form: form, 0)
        scale = form.map.scale if isinstance(form, Mapped) else None
        floor, weights = _unweighted(form).set.min_eigenvalue, None if scale is None else scale**-2
        dual = dual_of(floor, linear.bounds, linear.rows, weights, sets.ignored)
        return _Prepared(dual, jnp.ones(1, sets.dtype) if scale is None else scale)

    def _footprint(self, sets: Family) -> int:
        return 16 * sets.n

    def _blank(self, problem: _Prepared) -> Array:
        return jnp.zeros_like(problem.dual.limits.lower)

    def _start(self, problem: _Prepared, anchor: Array, guess: Array, memory: Array) -> Answer:
        empty = problem.dual.bounds.is_empty() | contradictory(problem.dual.rows)
        return Answer(guess, memory, first_status((empty, Status.INFEASIBLE)), jnp.int32(0))

    def _finish(self, problem: _Prepared, anchor: Array, limits: Limits, state: Answer) -> Answer:
        dual, scale = problem
        limits = limits._replace(atol=limits.atol * jnp.min(scale))
        found = newton.run(dual, scale * anchor, limits, state._replace(value=scale * state.value))
        return found._replace(value=found.value / scale)

    def _advance(self, problem: _Prepared, anchor: Array, limits: Limits, state: Answer) -> Answer:
        """It cannot pause, so it runs again from the start, for one step more."""
        cold = self._start(problem, anchor, anchor, self._blank(problem))
        return self._finish(problem, anchor, limits._replace(max_steps=state.steps + 1), cold)

    def _memory(self, state: Answer) -> Array:
        return state.multipliers

    def _violation(self, sets: Family, state: Answer, x: Array) -> Array:
        """The value lies in the cone, which only a decomposition would confirm."""
        return sets.only(sets.stacks[i] for i in split(sets.stacks)[1]).violation(x)

    def _optimum(self, problem: _Prepared, anchor: Array, value: Array, memory: Array) -> Any:
        return derivative.optimum(problem.dual, problem.scale * anchor, memory)

    def _differentiator(self, sets: Family) -> Differentiator:
        dual, scale = self._prepare(sets, 0)
        return lambda anchor, *rest: derivative.differentiable(dual, scale * anchor, *rest) / scale

    def _inverse(self, problem: _Prepared, anchor: Array, optimum: Any) -> Linear:
        return lambda right: derivative.respond(problem.dual, optimum, right)


def _unweighted(form: Form) -> Any:
    """The form in the user's coordinates, if the metric is one of weights."""
    is_weighted = isinstance(form, Mapped) and form.inverse is not None and form.map.A is None
    return form.inner if isinstance(form, Mapped) and is_weighted else form


def split(stacks: tuple[Stack, ...]) -> tuple[list[int], list[int]]:
    """The places of the stacks that are one semidefinite cone, and of the others."""
    kinds = [_unweighted(stack.kind) if stack.size == 1 else None for stack in stacks]
    cones = [i for i, kind in enumerate(kinds) if isinstance(kind, Semidefinite)]
    return cones, [i for i in range(len(stacks)) if i not in cones]

"""No iteration: one set with a projection of its own, or no constraint at all."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._plumbing.numerics import all_finite
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family


class _State(NamedTuple):
    value: Float[Array, " n"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Direct(AbstractMethod):
    """Call the set's projection."""

    _max_steps = 100  # one for each attempt
    _ignores_entries = True  # it meets a metric only where there is no constraint

    def _prepare(self, sets: Family, cold_anchors: int) -> Family:
        return sets

    def _start(self, problem: Family, anchor: Array, guess: Array, memory: Any) -> _State:
        status = first_status((problem.has_empty_set(), Status.INFEASIBLE))
        return _State(anchor, status, jnp.int32(0))

    def _advance(self, problem: Family, anchor: Array, limits: Limits, state: _State) -> _State:
        value, status = anchor, jnp.int32(Status.CONVERGED)
        if problem.size == 1:
            value, status = problem.stacks[0].member(lambda form: form.with_status(anchor), 0)
        status = first_status((~all_finite(value), Status.INVALID_INPUT), otherwise=status)
        return _State(value, status, state.steps + 1)

    def _takes_any_anchor(self, sets: Family) -> bool:
        return sets.counts is not None and sets.counts.bounds > 0

    def _differentiator(self, sets: Family) -> Differentiator:
        return lambda anchor, *_: sets.project(jnp.int32(0), anchor) if sets.size == 1 else anchor

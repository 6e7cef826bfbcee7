"""Dykstra's algorithm, the paper's baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._plumbing.numerics import divide, norm, rounding
from jaxhalpern.methods._base import block
from jaxhalpern.methods._product import Product
from jaxhalpern.methods._slow import Estimate, SlowMethod, verdict
from jaxhalpern.sets._family import Family
from jaxhalpern.sets._form import Form

_BLOCK = 8
_SAFETY = 3  # on the error estimate, as a slower phase may follow
_PROBE = 128  # steps
_SUSPECT_EVERY = 512  # cycles


class _Memory(NamedTuple):
    corrections: Float[Array, " copies"]


class _State(NamedTuple):
    value: Float[Array, " n"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    corrections: Float[Array, " copies"]  # the anchor is the value plus all of these
    change: Float[Array, ""]  # of the corrections, in the last cycle


class Dykstra(SlowMethod):
    """Projections in turn, each with a correction. One step is one cycle.

    It converges linearly on most problems, but can stand still for any number of
    cycles, and is slow where sets meet at a small angle.
    """

    def _prepare(self, sets: Family, cold_anchors: int) -> Product:
        return Product(sets)

    def _footprint(self, sets: Family) -> int:
        return sets.n + 2 * Product(sets).size

    def _blank(self, problem: Product) -> _Memory:
        return _Memory(jnp.zeros(problem.size, problem.sets.dtype))

    def _start(self, problem: Product, anchor: Array, guess: Array, memory: _Memory) -> _State:
        status = first_status((problem.sets.has_empty_set(), Status.INFEASIBLE))
        value, change = anchor - problem.gather(memory.corrections), jnp.zeros((), anchor.dtype)
        return _State(value, status, jnp.int32(0), memory.corrections, change)

    def _step(self, problem: Product, anchor: Array, limits: Limits, state: _State) -> _State:
        x, parts = state.value, []
        for stack, part in zip(problem.sets.stacks, problem.split(state.corrections), strict=True):
            x, part = stack.scan(_correct_and_project, x, part)
            parts.append(part)
        corrections = problem.join(parts)
        change = norm(corrections - state.corrections)
        return _State(x, state.status, state.steps + 1, corrections, change)

    def _advance(self, problem: Product, anchor: Array, limits: Limits, state: _State) -> _State:
        new = block(
            lambda state: self._step(problem, anchor, limits, state),
            state,
            _BLOCK,
            limits.max_steps,
        )
        # The iterate may stall, but its corrections keep moving until it is the answer.
        # It has no farther to go than they have: a geometric series, at the recent rate.
        rate = divide(new.change, jnp.maximum(state.change, new.change))
        error = new.change / (1 - rate ** (1 / (new.steps - state.steps).astype(rate.dtype)))
        error = jnp.where(new.change <= rounding(new.value, new.corrections), new.change, error)
        finite = jnp.isfinite(new.change + norm(new.value))
        new = new._replace(value=jnp.where(finite, new.value, state.value))
        error = jnp.where(finite, _SAFETY * error, jnp.nan)
        estimate = Estimate(error, new.value, _PROBE, new.steps % _SUSPECT_EVERY < _BLOCK)
        return new._replace(status=verdict(problem.sets, anchor, limits, new, estimate))

    def _memory(self, state: _State) -> _Memory:
        return _Memory(state.corrections)


def _correct_and_project(form: Form, x: Array, correction: Array) -> tuple[Array, Array]:
    inner, indices = form.local()
    shifted = (x if indices is None else x[indices]) + correction
    image = inner.project(shifted)
    return (image if indices is None else x.at[indices].set(image)), shifted - image

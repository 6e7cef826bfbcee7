"""From checked input to a `Solution`, with no regard to derivatives."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.faults import any_fault, has_wrong_settings
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import all_finite, select
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._choice import choose
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import Family, fault_flags
from jaxhalpern.sets._layout import Layout


class Task(NamedTuple):
    """What all anchors of one call share, as the user gave it."""

    sets: tuple[AbstractSet, ...]
    method: AbstractMethod | None
    limits: Limits
    layout: Layout | None

    def choice(self, shape: tuple[int, ...], dtype: jnp.dtype) -> tuple[AbstractMethod, Family]:
        """The method for anchors of this shape and dtype, and the sets as it takes them."""
        return choose(self.method, self.sets, self.layout, shape, dtype)


class _Attempt(NamedTuple):
    state: Any
    wasted: Int[Array, ""]  # steps
    warm: Bool[Array, ""]
    due: Bool[Array, ""]


class Run(NamedTuple):
    """A task, made ready for anchors of one shape and dtype."""

    sets: Family
    method: AbstractMethod
    limits: Limits
    problem: Any
    faults: list[Bool[Array, ""]]  # apart, so that a shared parameter is checked once

    def start(self, anchor: Float[Array, " n"], init: Solution | None) -> tuple[Array, Any]:
        """The anchor, made finite, and its first state."""
        valid = all_finite(anchor) & ~functools.reduce(jnp.logical_or, self.faults)
        anchor = jnp.where(valid, anchor, 0).astype(self.sets.dtype)
        guess = _guess((anchor, self.method._blank(self.problem)), init)
        state = self.method._start(self.problem, anchor, *guess)
        status = jnp.where(valid, state.status, jnp.int32(Status.INVALID_INPUT))
        return anchor, state._replace(status=status)

    def solve(self, item: tuple[Array, Solution | None]) -> Solution:
        """Solve for an anchor and its warm start. If that stalls, it is redone cold."""
        anchor, init = item
        point, first = self.start(anchor, init)

        def attempt(last: _Attempt) -> _Attempt:
            limits = self.limits._replace(max_steps=self.limits.max_steps - last.wasted)
            state = self.method._finish(self.problem, point, limits, last.state)
            again = last.warm & (state.status == Status.STALLED)
            wasted = last.wasted + jnp.where(again, state.steps, 0)
            state = select(again, self.start(anchor, None)[1], state)
            return _Attempt(state, wasted, jnp.array(False), again)

        if init is None:
            state = self.method._finish(self.problem, point, self.limits, first)
            return self._report(anchor, state, state.steps)
        start = _Attempt(first, jnp.int32(0), init.converged, jnp.array(True))
        end = while_loop(lambda last: last.due, attempt, start)
        return self._report(anchor, end.state, end.wasted + end.state.steps)

    def _report(self, anchor: Array, state: Any, steps: Array) -> Solution:
        usable = (state.status != Status.INVALID_INPUT) & all_finite(state.value)
        return Solution(
            value=jnp.where(usable, state.value, anchor).astype(anchor.dtype),
            status=state.status,
            steps=steps,
            violation=jnp.where(usable, self.sets.violation(state.value), jnp.nan),
            _memory=self.method._memory(state),
        )


def prepare(task: Task, shape: tuple[int, ...], dtype: jnp.dtype, warm: bool) -> Run:
    """Check the values, pick the method, and compute what anchors of this shape share."""
    method, sets = task.choice(shape, dtype)
    limits = task.limits.or_steps(method._max_steps)
    faults = [
        *fault_flags(task.sets, sets.n),
        has_wrong_settings(task.method),
        any_fault(limits.faults()),
    ]
    problem = method._prepare(sets, 0 if warm else math.prod(shape[:-1]))
    return Run(sets, method, limits, problem, faults)


def _guess(cold: tuple[Array, Any], init: Solution | None) -> tuple[Array, Any]:
    """The warm start, if it is of the same method and shapes and did not fail."""
    if init is None:
        return cold
    warm = (init.value, init._memory)
    new, old = (jax.tree.flatten(jax.tree.map(jnp.shape, guess)) for guess in (warm, cold))
    if new != old:
        return cold
    warm = jax.tree.map(lambda new, old: new.astype(old.dtype), warm, cold)
    finite = jnp.stack([all_finite(leaf) for leaf in jax.tree.leaves(warm)])
    return select(jnp.all(finite) & init.converged, warm, cold)


@compiled
def forward(task: Task, x: Float[Array, "*batch n"], init: Solution | None) -> Solution:
    """Solve for each anchor, in chunks, also under `jax.vmap`."""
    shape, dtype = x.shape, working_dtype(x)
    method, sets = task.choice(shape, dtype)
    job = jobs.Job(
        functools.partial(prepare, shape=shape, dtype=dtype, warm=init is not None),
        Run.solve,
        method._footprint(sets),
    )
    return jobs.run(job, task, (x, init), shape[:-1])

"""Watching a run: chosen steps, a user's stopping condition, a progress bar."""

import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxhalpern._engines.status import RUNNING, Status
from jaxhalpern._front.input import checked
from jaxhalpern._front.run import prepare
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing.batch import merge_axes
from jaxhalpern._plumbing.compile import as_pytree, compiled
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import scan, while_loop
from jaxhalpern._plumbing.numerics import all_finite, take
from jaxhalpern._plumbing.precision import computed_in
from jaxhalpern.methods._base import AbstractMethod

_BAR_WIDTH = 40


class Recording(eqx.Module):
    """What `record` returns. It has no derivative.

    Attributes:
        at: The chosen steps.
        history: What was observed at each of them, along the first axis. After the run
            has ended, its last observation is repeated.
        value: The last iterate: NaN if the input was invalid or the sets proved disjoint.
        steps: The steps that were taken.
        stopped: Whether `until` holds at `value`.
    """

    at: Int[Array, " records"]
    history: PyTree[Array]
    value: Float[Array, "*batch n"]
    steps: Int[Array, "*batch"]
    stopped: Bool[Array, "*batch"]


class _Watch(NamedTuple):
    observe: Callable[[Array], Any] | None
    until: Callable[[Array], Any] | None
    progress: bool


def record(
    x: Any,
    sets: Any,
    method: AbstractMethod | None = None,
    *,
    at: Any,
    observe: Callable[[Array], Any] | None = None,
    until: Callable[[Array], Any] | None = None,
    progress: bool = False,
    compute_dtype: Any = None,
) -> Recording:
    """Run a method step by step, with no tolerance, and keep only what is asked for.

    Args:
        x: Anchors, of shape `(..., n)`.
        sets: As for `solve`.
        method: As for `solve`.
        at: The rising step numbers to record, or one number. The run ends at the last.
            Step 0 is the anchor.
        observe: What to keep of one iterate, such as its error. By default, all of it.
        until: A condition on one iterate. That anchor's run ends at the first step where
            it holds. Like `observe`, it is compiled in, unless it is a pytree such as a
            `jax.tree_util.Partial`, whose arrays are traced.
        progress: Whether to draw a bar on standard error. If False, nothing is added to
            the compiled program.
        compute_dtype: As for `solve`. `observe` and `until` get the dtype of `x`.
    """
    chosen = np.atleast_1d(np.asarray(at))
    whole = chosen.ndim == 1 and chosen.size and np.all(chosen == np.floor(chosen))
    if not whole or np.any(np.diff(chosen, prepend=0) < 0) or chosen[-1] >= 2**31:
        raise ValueError(f"record: at must be rising whole numbers below 2³¹, but is {at!r}.")
    task, x, *_ = checked(x, sets, method, 0, 0, chosen[-1], -1, compute_dtype)
    if task.variables:
        raise TypeError("record cannot take auxiliary variables, such as an Image's. Use solve.")
    ticks = np.linspace(0, chosen[-1], 101 if progress else 0)
    pauses = np.sort(np.concatenate([chosen, ticks]).astype(np.int32))
    watch = _Watch(
        None if observe is None else as_pytree(observe, "record: observe"),
        None if until is None else as_pytree(until, "record: until"),
        progress,
    )
    return _record(task, x, watch, pauses, np.searchsorted(pauses, chosen))


@compiled
def _record(task: Task, x: Array, watch: _Watch, pauses: Array, kept: Array) -> Recording:
    task, x, watch = constant((task.settled()[0], x, watch))
    x64 = jax.dtypes.canonicalize_dtype(float) == jnp.float64
    return computed_in(task.dtype, _watched, task, x, watch, pauses, kept, x64)


def _watched(
    task: Task, x: Array, watch: _Watch, pauses: Array, kept: Array, x64: bool
) -> Recording:
    run, batch = prepare(task, warm=False), x.shape[:-1]
    solver = run.solver

    def as_the_user(function: Callable[[Array], Any], point: Array) -> Any:
        with jax.enable_x64(x64):
            return function(point)

    def start(given: Array) -> tuple[Array, Any]:
        anchor, valid = run.anchor(given)
        return anchor, solver.start(anchor, valid & all_finite(given))

    def each(function: Callable[..., Any], *items: Any) -> Any:
        return jax.vmap(function)(*items) if batch else function(*items)

    def value(state: Any) -> Array:
        failed = (state.status == Status.INFEASIBLE) | (state.status == Status.INVALID_INPUT)
        return jnp.where(failed, jnp.nan, state.value).astype(x.dtype)

    def stops(state: Any) -> Array:
        if watch.until is None:
            return jnp.array(False)
        return jnp.asarray(as_the_user(watch.until, state.value.astype(task.data_dtype)))

    def proceed(states: Any, pause: Array) -> tuple[Any, Any]:
        def advance(anchor: Array, state: Any) -> tuple[Any, Any]:
            state = while_loop(
                lambda state: (state.status == RUNNING) & (state.steps < pause) & ~stops(state),
                lambda state: solver.method._step(solver.problem, anchor, solver.limits, state),
                state,
            )
            return state, value(state) if watch.observe is None else as_the_user(
                watch.observe, value(state)
            )

        if watch.progress:
            jax.debug.callback(_draw, pause, pauses[-1])
        return each(advance, anchors, states)

    points = merge_axes(x, batch) if batch else x
    anchors, states = each(start, points)
    states, history = scan(proceed, states, pauses)
    if watch.progress:
        jax.debug.callback(lambda _: print(file=sys.stderr), states.steps)

    def shaped(leaf: Array, axis: int = 0) -> Array:
        return leaf.reshape(*leaf.shape[:axis], *batch, *leaf.shape[axis + bool(batch) :])

    return Recording(
        at=pauses[kept],
        history=jax.tree.map(lambda leaf: shaped(leaf, 1), take(history, kept)),
        value=shaped(each(value, states)),
        steps=shaped(states.steps),
        stopped=shaped(each(stops, states)),
    )


def _draw(step: Array, last: Array) -> None:
    bar = "#" * (_BAR_WIDTH * int(step) // max(int(last), 1))
    print(f"\r[{bar:<{_BAR_WIDTH}}] step {int(step):,} of {int(last):,}", end="", file=sys.stderr)

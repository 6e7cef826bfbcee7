"""Entries that the distance ignores: those of weight 0, and auxiliary variables.

The engines for the standard form need a strictly convex objective. So such an entry gets a small
weight δ, and its last value as its anchor. That is the proximal point method (Rockafellar, 1976).
Each round multiplies the error by about δ, and the limit is an answer for the weight 0. The
interior-point method moves that anchor at each of its steps, and needs no rounds.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.status import Status
from jaxhalpern._engines.verdict import is_within_tolerance
from jaxhalpern._front.attempts import Start
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.solver import Outcome, Solver
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing.implicit import Linear, constant
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import norms, select

_SMALL = 0.375  # δ, as a power of ε. A smaller δ takes fewer rounds, but harder ones
_MOST_ROUNDS = 30
_KEY = "auxiliary"  # in a solution's warm start


def extended(task: Task, x: Array, init: Solution | None) -> tuple[Task, Array, Solution | None]:
    """With the auxiliary variables in the points, with positive weights, and with a dtype."""
    if task.units:
        task, x, init = _with_variables(task, x, init)
    elif task.metric is not None and task.metric.ndim == 1:
        task = task._replace(ignored=task.metric == 0)
    task = task.settled()
    if task.ignored is None:
        return task, x, init

    metric = jnp.asarray(task.metric)
    weights = constant(metric if metric.ndim == 1 else jnp.diagonal(metric))
    least = jnp.min(weights, where=weights > 0, initial=jnp.inf)
    small = jnp.where(least < jnp.inf, least, 1)
    if not task.chosen()._ignores_entries:
        small *= float(jnp.finfo(task.dtype).eps) ** _SMALL
    if task.units:
        units = jnp.concatenate([units.astype(metric.dtype) for units in task.units])
        small *= jnp.pad(units**2, (len(weights) - len(units), 0), constant_values=1)
    small = jnp.where(task.ignored, small, 0)
    metric = (
        jnp.where(task.ignored, small, metric) if metric.ndim == 1 else metric + jnp.diag(small)
    )
    x = jnp.where(jnp.broadcast_to(task.ignored, x.shape), 0, x)
    return task._replace(metric=metric, units=()), x, init


def _with_variables(task: Task, x: Array, init: Solution | None) -> tuple[Task, Array, Any]:
    n, count = x.shape[-1], task.shape[-1] - x.shape[-1]
    metric = jnp.ones(n, task.data_dtype) if task.metric is None else task.metric
    metric = jnp.pad(metric.astype(task.data_dtype), (0, count))
    ignored = metric == 0 if metric.ndim == 1 else jnp.arange(n + count) >= n
    zeros = jnp.zeros((*x.shape[:-1], count), x.dtype)
    if init is not None:
        memory = dict(init._memory)
        last = memory.pop(_KEY, zeros)
        last = (last if last.shape == zeros.shape else zeros).astype(init.value.dtype)
        init = dataclasses.replace(
            init, value=jnp.concatenate([init.value, last], -1), _memory=memory
        )
    return task._replace(metric=metric, ignored=ignored), jnp.concatenate([x, zeros], -1), init


def trimmed(solution: Solution, n: int) -> Solution:
    """With the auxiliary variables in the warm start."""
    if solution.value.shape[-1] == n:
        return solution
    value, rest = solution.value[..., :n], constant(solution.value[..., n:])
    memory = solution._memory | {_KEY: rest.astype(solution.violation.dtype)}
    return dataclasses.replace(solution, value=value, _memory=memory)


class _Round(NamedTuple):
    anchor: Float[Array, " n"]
    outcome: Outcome
    due: Bool[Array, ""]
    number: Int[Array, ""]


def solve(
    solver: Solver, ignored: Array, anchor: Array, valid: Array, start: Start | None
) -> tuple[Float[Array, " n"], Outcome]:
    """The last round's anchor, and its outcome."""

    def near(point: Array) -> Array:
        return point if solver.bounds is None else solver.bounds.clip(point)

    anchor = jnp.where(ignored, near(anchor), anchor)
    if solver.method._ignores_entries or solver.method._moves_anchor:
        return anchor, solver.solve(anchor, valid, start)

    def proceed(last: _Round) -> _Round:
        before = last.outcome.found
        anchor = jnp.where(ignored & before.converged, before.value, last.anchor)
        left = solver.limits._replace(max_steps=solver.limits.max_steps - before.steps)
        start = Start(before.value, before._memory, before.converged)
        outcome = solver._replace(limits=left).solve(anchor, last.due, start)
        found = outcome.found
        # The force of the small weights is what keeps this point from being the answer.
        force, *sizes = norms(
            jnp.where(ignored, found.value - anchor, 0), near(anchor), found.value
        )
        due = found.converged & ~is_within_tolerance(force, 0 * force, jnp.maximum(*sizes), left)
        due &= force > 0
        status = jnp.where(due, jnp.int32(Status.MAX_STEPS), found.status)
        found = dataclasses.replace(
            found,
            status=jnp.where(last.number < _MOST_ROUNDS, found.status, status),
            steps=before.steps + found.steps,
        )
        new = _Round(anchor, outcome._replace(found=found), due & found.converged, last.number + 1)
        return select(last.due, new, last)

    value, memory, warm = start or Start(anchor, solver.method._blank(solver.problem), False)
    status = jnp.where(warm & valid, Status.CONVERGED, Status.INVALID_INPUT).astype(jnp.int32)
    zero = jnp.zeros((), anchor.dtype)
    given = Outcome(Solution(value, status, jnp.int32(0), zero, memory), zero, jnp.array(False))
    end = repeat(lambda last: last.due, proceed, _Round(anchor, given, valid, jnp.int32(1)))
    return end.anchor, end.outcome


def without_small_weights(inverse: Linear, ignored: Array, rounding: Array) -> Linear:
    """The derivative's solve for the weight 0, by the same rounds on the linear system."""

    def refined(right: tuple[Any, ...]) -> tuple[Any, ...]:
        def proceed(last: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
            (step, *_), due, count = last
            new = inverse((right[0] + jnp.where(ignored, step, 0), *right[1:]))
            change, size = norms(*(jnp.where(ignored, 0, x) for x in (new[0] - step, new[0])))
            again = (change > rounding**0.75 * size) & jnp.any(ignored) & (count < _MOST_ROUNDS)
            return select(due, (new, again, count + 1), last)

        start = jax.tree.map(jnp.zeros_like, right), jnp.array(True), jnp.int32(1)
        return repeat(lambda last: last[1], proceed, start)[0]

    return refined

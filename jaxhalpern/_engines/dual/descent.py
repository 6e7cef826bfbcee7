"""The interior-point method, run to the answer or to a proof that there is none."""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.interior import Point, Programme, sides_of, summed
from jaxhalpern._engines.dual.lifted import Lifted
from jaxhalpern._engines.emptiness import follows_rounding, refutation
from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import ROUNDINGS, enough
from jaxhalpern._plumbing.loops import if_due, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, joined, largest, length, select, total

_MOST_STEPS = 120  # twice what the hardest public problems take
_ACTIVE = 100  # a side's price over its slack, from which it counts as active
_IDLE = 1e4  # its slack over its price, from which it is sure to be inactive
_SLOW = 0.85  # of the residual: a step that leaves more makes the sets suspect of being empty
_PATIENCE = 3  # steps without progress, once the sides are settled
_STRONGEST = 100  # times its likely multiplier: the one at which a relaxed equation uses its slack


class _State(NamedTuple):
    point: Point
    at: Local
    residual: Float[Array, ""]
    error: Float[Array, ""]  # the least so far, once the sides are settled
    idle: Int[Array, ""]
    regularisation: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def run(
    due: Bool[Array, ""],
    problem: Problem,
    lifted: Lifted,
    anchor: Array,
    limits: Limits,
    steps: Array,
    last: Float[Array, " k+m"],
) -> Answer:
    """From a cold start, if the anchor is `due`. The `last` multipliers only tell their size."""
    n, e, eps, size = problem.n, problem.equations, epsilon(anchor), length(anchor)
    box = problem.bounds or (jnp.full_like(anchor, -jnp.inf), jnp.full_like(anchor, jnp.inf))
    box = Bounds(
        *(joined(bound, limit[e:]) for bound, limit in zip(box, problem.limits(), strict=True))
    )
    # A relaxed equation is a spring. If that were stiffer than it must be, the rounding of
    # dependent rows would get multipliers so large that it moved the point.
    slack, values = jnp.asarray(problem.slack), problem.local(problem.clip(anchor), anchor).values
    likely = (jnp.abs(values) + slack / limits.allowance + jnp.abs(last))[:e]
    qp = Programme(
        problem, lifted, anchor, *sides_of([box]), divide(slack[:e], _STRONGEST * likely)
    )

    def step(old: _State) -> _State:
        live = is_live(limits, old)
        change, t, mu = qp.step(old.point, old.at, 0.0, old.regularisation)
        broke = ~jnp.isfinite(t + total(change.y))
        point = select(live & ~broke, old.point.moved(change, t), old.point)
        at = problem.local(point.v[:n], anchor)
        residual = length(divide(qp.residual(point, at), at.slopes))

        late = live & (mu <= eps**0.5 * first_gap)
        error, done = if_due(
            late, lambda: _progress(qp, limits, point, at, change, residual), (never, no)
        )
        idle = jnp.where((error < jnp.inf) & (error > old.error / 2), old.idle + 1, 0)
        done |= (
            (idle >= _PATIENCE)
            | (old.steps + 1 >= steps + _MOST_STEPS)
            | (old.regularisation > eps**-0.5)
        )
        status = first_status((done, Status.CONVERGED))

        # The multipliers grow along a Farkas ray. Their change shows it sooner, unless a quadric
        # turns from step to step.
        ray = jnp.where(old.steps % 2 == 0, point.y, change.y) if problem.m else change.y
        suspect = live & ~broke & (residual > ROUNDINGS * eps * size)
        tilted = follows_rounding(t * change.y, at.x - old.at.x, size, limits)
        if problem.m == 0:  # a quadric's residual swings, and its best rays come as that falls
            suspect &= (residual > _SLOW * old.residual) | tilted
        proof = functools.partial(refutation, problem, anchor, at, ray, limits, status, tilted)
        status = if_due(suspect, proof, status)
        regularisation = old.regularisation * jnp.where(broke, 16, 1)
        rest = residual, jnp.minimum(error, old.error), idle, regularisation, status, old.steps + 1
        return _State(point, at, *select(live, rest, old[2:]))

    first, never, no = qp.start(), jnp.array(jnp.inf, anchor.dtype), jnp.array(False)
    first_gap = largest(summed(map(operator.mul, first.slacks, first.prices)))
    at, status = problem.local(first.v[:n], anchor), first_status((~due, Status.STALLED))
    start = _State(first, at, never, never, jnp.int32(0), jnp.ones_like(never), status, steps)
    point, at, *_, status, steps = repeat(lambda state: is_live(limits, state), step, start, 2)

    below, above = _active(qp, point, at)
    x = box.snapped(point.v, below, above)[:n]
    y = point.y[e:]
    held = qp.fixed[n:] | (below[n:] & (y < 0)) | (above[n:] & (y > 0))
    return Answer(x, joined(point.y[:e], jnp.where(held, y, 0)), status, steps)


def _slopes(qp: Programme, at: Local) -> Array | int:
    if qp.problem.m == 0:
        return 1
    return joined(jnp.ones_like(at.x), at.slopes[qp.problem.equations :])


def _active(qp: Programme, point: Point, at: Local) -> list[Bool[Array, " N"]]:
    """In a narrow range both sides may have small slacks. The one with the higher price counts."""
    each = zip(point.slacks, point.prices, point.prices[::-1], strict=True)
    return [(z * _slopes(qp, at) ** 2 > _ACTIVE * s) & (z >= other) for s, z, other in each]


def _progress(
    qp: Programme, limits: Limits, point: Point, at: Local, change: Point, residual: Array
) -> tuple[Float[Array, ""], Bool[Array, ""]]:
    """The error, which is infinite until the sides are settled, and whether to stop.

    At the end the active sides are closed, which adds to the residual, and the other prices are
    dropped, which adds to the imbalance. The last step stands for the rest of that, unless a
    quadric's curvature amplifies it.
    """
    problem, x, slopes, active = qp.problem, at.x, _slopes(qp, at), _active(qp, point, at)
    rooms = (jnp.where(side.present, side.room(point.v), 0) for side in qp.sides)
    closed = summed(
        jnp.where(on | (room < 0), room, 0) ** 2 for on, room in zip(active, rooms, strict=True)
    )
    dropped = summed(jnp.where(on, 0, z) for on, z in zip(active, point.prices, strict=True))
    held = jnp.where(active[0] | active[1], point.v, 0)
    unsure = summed(
        jnp.where(on | (s > _IDLE * z * slopes**2), 0, z)
        for on, s, z in zip(active, point.slacks, point.prices, strict=True)
    )
    squares = divide(closed, slopes**2 + 0 * held), (dropped * slopes) ** 2, (unsure * slopes) ** 2
    closed, dropped, unsure = map(jnp.sqrt, total(squares))
    on_bound = (active[0] | active[1])[: len(x)]
    anchor = jnp.where(on_bound, 0, problem.clip(qp.anchor))
    parts = (
        jnp.maximum(x**2, anchor**2),
        change.v[: len(x)] ** 2,
        x**2 * qp.lifted.columns + held[: len(x)] ** 2,
    )
    scale, moved, terms = map(jnp.sqrt, total(parts))
    sizes = divide(problem.sizes(at), at.slopes) if problem.m else at.values
    forces, sizes = map(
        jnp.sqrt, total(((point.y * at.slopes) ** 2, jnp.where(point.y != 0, sizes, 0) ** 2))
    )

    eps, tolerance = epsilon(x), limits.sure(scale)
    small = enough(limits, ROUNDINGS * eps * (terms + sizes), forces, scale) / 4
    settled = (closed <= small) & (dropped <= tolerance / 50 + eps * scale)
    # The derivative needs the right side of small entries too, which the tolerance may cover.
    settled &= unsure <= eps**0.8 * scale
    if problem.m:
        settled &= closed + residual <= problem.resolution(at) + eps * (terms + sizes)
        imbalance = x - qp.anchor + problem.push(at, point.y)
        imbalance = length(jnp.where(on_bound | qp.fixed[: len(x)], 0, imbalance))
        moved = jnp.maximum(moved, imbalance - ROUNDINGS * eps * forces)
    done = settled & (residual <= small) & (moved <= tolerance)
    return jnp.where(settled, residual + moved, jnp.inf), done

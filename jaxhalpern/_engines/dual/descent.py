"""The interior-point method, run to the answer or to a proof that there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.interior import Point, Programme, sides_of
from jaxhalpern._engines.dual.lifted import Lifted
from jaxhalpern._engines.emptiness import refutation
from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import RUNNING, Limits, Status, is_live
from jaxhalpern._engines.verdict import ROUNDINGS, enough
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, joined, length, select, total

_MOST_STEPS = 120  # twice what the hardest public problems take
_ACTIVE = 100  # a side's price over its slack, from which it counts as active
_PATIENCE = 3  # steps without progress, once the sides are settled
_STRONGEST = 1e4  # times the scale: the multiplier at which a relaxed equation has used its slack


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
) -> Answer:
    """From a cold start, if the anchor is `due`."""
    n, e, eps = problem.n, problem.equations, epsilon(anchor)
    box = problem.bounds or (jnp.full_like(anchor, -jnp.inf), jnp.full_like(anchor, jnp.inf))
    layers = jnp.stack(
        [joined(bound, limit[e:]) for bound, limit in zip(box, problem.limits(), strict=True)]
    )
    slack = jnp.asarray(problem.slack)[:e]
    compliance = divide(slack, _STRONGEST * (length(anchor) + length(problem.rows.upper[:e])))
    qp = Programme(problem, lifted, anchor, sides_of(layers), compliance)

    def step(old: _State) -> _State:
        live = is_live(limits, old)
        change, t = qp.step(old.point, old.at, 0.0, old.regularisation)
        broke = ~jnp.isfinite(t + total(change.y))
        point = select(live & ~broke, old.point.moved(change, t), old.point)
        at = problem.local(point.v[:n], anchor)
        residual, error, settled, done = _progress(qp, limits, point, at, change)
        idle = jnp.where(settled & (error > old.error / 2), old.idle + 1, 0)
        done |= (idle >= _PATIENCE) | (old.steps + 1 >= steps + _MOST_STEPS)
        done |= old.regularisation > eps**-0.5
        status = jnp.where(done, Status.CONVERGED, RUNNING).astype(jnp.int32)

        def proof() -> Array:
            # The multipliers grow along a Farkas ray. Their change shows it sooner, unless a
            # quadric turns from step to step.
            ray = jnp.where(old.steps % 2 == 0, point.y, change.y) if problem.m else change.y
            return refutation(problem, anchor, at, ray, limits, status)

        rest = (
            residual,
            jnp.where(settled, jnp.minimum(error, old.error), jnp.inf),
            idle,
            old.regularisation * jnp.where(broke, 16, 1),
            rarely(live & ~broke & (residual > 0.7 * old.residual), proof, status),
            old.steps + 1,
        )
        return _State(point, at, *select(live, rest, old[2:]))

    first, never = qp.start(), jnp.array(jnp.inf, anchor.dtype)
    status = jnp.where(due, RUNNING, Status.STALLED).astype(jnp.int32)
    start = _State(
        first,
        problem.local(first.v[:n], anchor),
        never,
        never,
        jnp.int32(0),
        jnp.ones_like(never),
        status,
        steps,
    )
    end = repeat(lambda state: is_live(limits, state), step, start)

    active = _active(qp, end.point, end.at)
    x = jnp.where(active[0], layers[0], jnp.where(active[1], layers[1], end.point.v))[:n]
    held = (
        qp.sides.fixed
        | (active[0] & (_pushed(qp, end.point) < 0))
        | (active[1] & (_pushed(qp, end.point) > 0))
    )[n:]
    y = jnp.where(joined(jnp.ones(e, bool), held), end.point.y, 0)
    return Answer(problem.clip(x), y, end.status, end.steps)


def _pushed(qp: Programme, point: Point) -> Float[Array, " N"]:
    return joined(0 * qp.anchor, point.y[qp.problem.equations :])


def _slopes(qp: Programme, at: Local) -> Float[Array, " N"]:
    return joined(jnp.ones_like(at.x), at.slopes[qp.problem.equations :])


def _active(qp: Programme, point: Point, at: Local) -> Bool[Array, "2 N"]:
    """In a narrow range both sides may have small slacks. The one with the higher price counts."""
    active = point.prices * _slopes(qp, at)[None] ** 2 > _ACTIVE * point.slacks
    return active & (point.prices >= point.prices[::-1])


def _progress(
    qp: Programme, limits: Limits, point: Point, at: Local, change: Point
) -> tuple[Array, Array, Bool[Array, ""], Bool[Array, ""]]:
    """The residual, the error, whether the sides are settled, and whether to stop.

    At the end the active sides are closed, which adds to the residual, and the other prices are
    dropped, which adds to the imbalance. The last step stands for the rest of that.
    """
    n, sides, slopes, active = qp.problem.n, qp.sides, _slopes(qp, at), _active(qp, point, at)
    room = sides.room(point.v)
    closed = divide(sides.summed(jnp.abs(jnp.where(active, room, jnp.minimum(room, 0)))), slopes)
    dropped = sides.summed(jnp.where(active, 0, point.prices)) * slopes
    held = jnp.where(active[0] | active[1], point.v, 0)
    closed, dropped, held = map(jnp.sqrt, total((closed**2, dropped**2, held**2)))
    x, anchor = at.x, jnp.where((active[0] | active[1])[:n], 0, qp.problem.clip(qp.anchor))
    scale, moved = map(jnp.sqrt, total((jnp.maximum(x**2, anchor**2), change.v[:n] ** 2)))
    residual = divide(qp.residual(point, at), at.slopes)
    sizes = (
        divide(jnp.where(point.y != 0, qp.problem.sizes(at), 0), at.slopes)
        if qp.problem.m
        else at.values
    )
    residual, forces, sizes = map(
        jnp.sqrt, total((residual**2, (point.y * at.slopes) ** 2, sizes**2))
    )

    noise = epsilon(x) * (jnp.sqrt(dot(x**2, qp.lifted.columns)) + sizes + held)
    small, balanced = enough(limits, ROUNDINGS * noise, forces, scale) / 4, limits.sure(scale) / 50
    settled = (closed <= small) & (dropped <= balanced + epsilon(x) * scale)
    done = settled & (residual <= small) & (moved <= 50 * balanced)
    return residual + closed, residual + moved, settled, done

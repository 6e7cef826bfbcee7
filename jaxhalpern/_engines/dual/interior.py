"""Mehrotra's interior-point method, for multipliers from which Newton's method can finish.

Far from a small set a projection is nearly a linear programme. Newton's method then changes
the active set one constraint at a time, while this method's steps hardly depend on it.

The unknowns are u = (x, s), with A x − s = 0 and bounds on all of u. Each finite bound has a
slack and a price. Eliminating those and u leaves the dual's matrix, with weights between 0
and 1. The quadrics keep the multipliers that they have.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.emptiness import refutes
from jaxhalpern._engines.dual.lagrangian import Duals, Problem, moved, stiffness
from jaxhalpern._engines.dual.state import FARTHEST
from jaxhalpern._linalg.normal import System
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select

_MOST_STEPS = 60
_FRACTION = 0.995  # of the way to the boundary


class _Point(NamedTuple):
    u: Float[Array, " n+k"]
    y: Float[Array, " k"]
    slacks: Float[
        Array, "2 n+k"
    ]  # from the lower bounds, and to the upper ones; 1 if there is none
    prices: Float[Array, "2 n+k"]  # 0 if there is no bound


class _State(NamedTuple):
    point: _Point
    caution: Float[Array, ""]
    running: Bool[Array, ""]
    empty: Bool[Array, ""]
    steps: Int[Array, ""]


class _Programme(NamedTuple):
    """Minimise ½(u − target)ᵀ·diag(curvature)·(u − target), in units of a typical entry."""

    target: Float[Array, " n+k"]
    curvature: Float[Array, " n+k"]
    limits: Float[Array, "2 n+k"]  # sign·u ≥ limit, for the signs 1 and −1
    finite: Bool[Array, "2 n+k"]
    fixed: Bool[Array, " n+k"]


def _signed(u: Array) -> Array:
    return jnp.stack([u, -u])


def _programme(problem: Problem, target: Array, mu: Array, unit: Array) -> _Programme:
    structure, zeros = problem.structure, jnp.zeros_like(problem.structure.rows.lower)
    box = structure.bounds or (jnp.full_like(target, -jnp.inf), jnp.full_like(target, jnp.inf))
    lower, upper = (
        jnp.concatenate(pair) / unit for pair in zip(box, structure.rows[1:], strict=True)
    )
    # A range that is narrower than rounding has no interior.
    fixed = upper - lower <= 16 * epsilon(unit) * jnp.abs(jnp.clip(0, lower, upper))
    limits = jnp.stack([lower, -upper])
    finite = (limits > -1 / epsilon(unit) ** 2) & ~fixed[None]
    curvature = jnp.concatenate([jnp.broadcast_to(stiffness(structure, mu), target.shape), zeros])
    target = jnp.where(fixed, lower, jnp.concatenate([target / unit, zeros]))
    return _Programme(target, curvature, jnp.where(finite, limits, 0), finite, fixed)


def _step(problem: Problem, qp: _Programme, point: _Point, caution: Array) -> _Point:
    (k, n), (u, y, slacks, prices) = problem.structure.rows.A.shape, point
    spare = len(problem.matrix) - k  # the ellipsoids' rows stay out

    def push(y: Array) -> Array:
        return jnp.concatenate([problem.push(y, jnp.zeros(spare, y.dtype)), -y])

    resistance = qp.curvature + jnp.sum(prices / slacks, 0)
    weights = jnp.where(qp.fixed, 0, divide(1, resistance))
    diagonal = jnp.where(qp.fixed | (resistance > 0), weights, jnp.inf)[n:] + epsilon(u) ** 1.5
    diagonal = jnp.pad(diagonal, (0, spare), constant_values=jnp.inf)
    solve = problem.normal.factorise(System(weights[:n], u[None, :n][:0], diagonal), caution)
    gradient = qp.curvature * (u - qp.target) + push(y) - prices[0] + prices[1]
    misses = jnp.where(qp.finite, _signed(u) - qp.limits - slacks, 0)

    def direction(products: Array) -> _Point:
        """Newton's step towards these products of slacks and prices."""
        wanted = jnp.where(qp.finite, products - slacks * prices, 0)
        pulls = (wanted - prices * misses) / slacks
        force = pulls[0] - pulls[1] - gradient
        ahead = u + weights * force
        dy = solve(jnp.pad(problem.values(ahead[:n]) - ahead[n:], (0, spare)))[:k]
        du = weights * (force - push(dy))
        opened = jnp.where(qp.finite, _signed(du) + misses, 0)
        return _Point(du, dy, opened, (wanted - prices * opened) / slacks)

    def advance(change: _Point, fraction: float) -> _Point:
        shrinking = -jnp.minimum(change.slacks / slacks, divide(change.prices, prices))
        length = fraction / jnp.maximum(jnp.max(shrinking), fraction)
        return _Point(*(old + length * new for old, new in zip(point, change, strict=True)))

    affine = direction(jnp.zeros_like(slacks))
    gap = _gap(qp, point)
    centring = divide(_gap(qp, advance(affine, 1)), gap) ** 3
    return advance(direction(centring * gap - affine.slacks * affine.prices), _FRACTION)


def _gap(qp: _Programme, point: _Point) -> Array:
    return divide(jnp.sum(point.slacks * point.prices), jnp.sum(qp.finite, dtype=point.u.dtype))


def approach(
    due: Array, problem: Problem, anchor: Array, duals: Duals, most_steps: Array
) -> tuple[Duals, Int[Array, ""], Bool[Array, ""]]:
    """Find the rows' multipliers anew, if `due`. Also the steps, and whether the set is empty."""
    structure, (_, lower, upper) = problem.structure, problem.structure.rows
    n, eps, duals = len(anchor), epsilon(anchor), duals._replace(y=jnp.zeros_like(duals.y))
    target = moved(problem, anchor, duals, duals.mu)
    x = structure.clip(target)
    values = problem.values(x)
    s = jnp.clip(values, lower, upper)
    unit = jnp.sum(jnp.abs(jnp.concatenate([x, values - s]))) / n
    unit = jnp.where(unit > 0, unit, 1)
    qp = _programme(problem, target, duals.mu, unit)

    # All products of a slack and its price start equal, at what the anchor's pull needs.
    u = jnp.where(qp.fixed, qp.target, jnp.concatenate([x, s]) / unit)
    slacks = jnp.where(qp.finite, jnp.maximum(_signed(u) - qp.limits, 1), 1)
    pull = 1 + jnp.mean(jnp.abs(qp.curvature * (u - qp.target))) + jnp.max(qp.curvature)
    reach = unit * n**0.5 * jnp.minimum(pull, FARTHEST)
    first = _Point(u, duals.y, slacks, jnp.where(qp.finite, pull / slacks, 0))

    def step(state: _State) -> _State:
        point = _step(problem, qp, state.point, state.caution)
        broke = ~jnp.isfinite(_gap(qp, point) + jnp.sum(point.u) + jnp.sum(point.y))
        point = select(broke, state.point, point)
        ray = Duals(point.y - state.point.y, 0 * duals.mu, 0 * duals.v)
        empty = refutes(problem, structure.clip(unit * point.u[:n]), ray, reach, unit)
        # Prices are only as accurate as the pull that they balance.
        close = _gap(qp, point) <= jnp.maximum(
            eps**0.75 * jnp.mean(point.u[:n] ** 2), (eps * pull) ** 2
        )
        running = ~(close | empty) & (state.steps + 1 < most_steps) & (state.caution < 1e4)
        new = _State(
            point, state.caution * jnp.where(broke, 16, 1), running, empty, state.steps + 1
        )
        return select(state.running, new, state)

    most_steps = jnp.minimum(most_steps, _MOST_STEPS)
    start = _State(first, jnp.ones_like(unit), due, jnp.array(False), jnp.int32(0))
    end = repeat(lambda state: state.running, step, start)
    _, y, slacks, prices = end.point
    binds = qp.fixed | jnp.any(prices > slacks, 0)
    possible = jnp.isfinite(jnp.where(y > 0, upper, lower))
    return duals._replace(y=jnp.where(binds[n:] & possible, unit * y, 0)), end.steps, end.empty

"""Mehrotra's interior-point method, for multipliers from which Newton's method can finish.

Far from a small set a projection is nearly a linear programme. Newton's method then changes
the active set one constraint at a time, while this method's steps hardly depend on it.

The unknowns are u = (x, s), where s holds the values of the g rows that are not equations. Each
finite bound on u has a slack and a price. Eliminating those and u leaves the dual's matrix, with
weights between 0 and 1. The quadrics keep the multipliers that they have.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.emptiness import refutes
from jaxhalpern._engines.dual.lagrangian import Duals, Problem, moved, stiffness
from jaxhalpern._engines.dual.state import FARTHEST
from jaxhalpern._linalg.normal import System
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon

_MOST_STEPS = 60
_ENOUGH = 0.4  # the power of ε at which the gap shows most of the active set
_FRACTION = 0.995  # of the way to the boundary

# Along a chain the multipliers add up, and prices that start far too low only crawl towards them.
# So they are raised after some steps in a row that were short, and in which they rose.
_SHORT, _CRAWL, _RAISE = 0.3, 3, 1e3


class _Side(NamedTuple):
    """For the lower bounds, or the upper. Where there is none, the slack is 1 and the price 0."""

    slacks: Float[Array, " n+g"]
    prices: Float[Array, " n+g"]


class _Point(NamedTuple):
    u: Float[Array, " n+g"]
    y: Float[Array, " k"]
    sides: list[_Side]


class _Limits(NamedTuple):
    """sign·u ≥ limit."""

    sign: int
    limit: Float[Array, " n+g"]
    finite: Bool[Array, " n+g"]

    def room(self, u: Array) -> Array:
        return self.sign * u - self.limit


class _State(NamedTuple):
    point: _Point
    gap: Float[Array, ""]
    caution: Float[Array, ""]
    crawled: Int[Array, ""]
    running: Bool[Array, ""]
    empty: Bool[Array, ""]
    steps: Int[Array, ""]


class _Programme(NamedTuple):
    """Minimise ½(u − target)ᵀ·diag(curvature)·(u − target), in units of a typical entry."""

    target: Float[Array, " n+g"]
    curvature: Float[Array, " n+g"]
    bounds: list[_Limits]
    fixed: Bool[Array, " n+g"]
    right: Float[Array, " k-g"]  # of the equations
    finite: Float[Array, ""]  # the number of such bounds


def _programme(problem: Problem, target: Array, mu: Array, unit: Array) -> _Programme:
    structure, e = problem.structure, problem.structure.equations
    rows = structure.rows.lower[e:], structure.rows.upper[e:]
    box = structure.bounds or (jnp.full_like(target, -jnp.inf), jnp.full_like(target, jnp.inf))
    lower, upper = (jnp.concatenate(pair) / unit for pair in zip(box, rows, strict=True))
    # A range that is narrower than rounding has no interior.
    fixed = upper - lower <= 16 * epsilon(unit) * jnp.abs(jnp.clip(0, lower, upper))
    zeros, bounds = jnp.zeros_like(rows[0]), []
    for sign, limit in ((1, lower), (-1, -upper)):
        finite = (limit > -1 / epsilon(unit) ** 2) & ~fixed
        bounds.append(_Limits(sign, jnp.where(finite, limit, 0), finite))
    return _Programme(
        target=jnp.where(fixed, lower, jnp.concatenate([target / unit, zeros])),
        curvature=jnp.concatenate(
            [jnp.broadcast_to(stiffness(structure, mu), target.shape), zeros]
        ),
        bounds=bounds,
        fixed=fixed,
        right=structure.rows.upper[:e] / unit,
        finite=jnp.maximum(sum(jnp.sum(b.finite, dtype=unit.dtype) for b in bounds), 1),
    )


def _step(problem: Problem, qp: _Programme, state: _State) -> tuple[_Point, Float[Array, ""]]:
    """The predictor-corrector direction, and how much of it to take."""
    (k, n), (u, y, sides) = problem.structure.rows.A.shape, state.point
    e, spare = len(qp.right), len(problem.matrix) - k  # the ellipsoids' rows stay out

    def push(y: Array) -> Array:
        return jnp.concatenate([problem.push(y, jnp.zeros(spare, y.dtype)), -y[e:]])

    pairs = [(b, s, 1 / s.slacks) for b, s in zip(qp.bounds, sides, strict=True)]
    resistance = qp.curvature + sum(s.prices * inverse for _, s, inverse in pairs)
    weights = jnp.where(qp.fixed, 0, divide(1, resistance))
    diagonal = jnp.pad(jnp.where(qp.fixed | (resistance > 0), weights, jnp.inf)[n:], (e, 0))
    diagonal = jnp.pad(diagonal + epsilon(u) ** 1.5, (0, spare), constant_values=jnp.inf)
    solve = problem.normal.factorise(System(weights[:n], u[None, :n][:0], diagonal), state.caution)
    gradient = qp.curvature * (u - qp.target) + push(y)

    def direction(products: list[Any]) -> tuple[_Point, Array]:
        """Newton's step towards these products of slacks and prices, and its most shrinking."""
        force = -gradient
        for (b, s, inverse), product in zip(pairs, products, strict=True):
            pull = (product - s.prices * (b.room(u) - s.slacks)) * inverse
            force += b.sign * jnp.where(b.finite, pull, 0)
        ahead = u + weights * force
        right = problem.values(ahead[:n]) - jnp.concatenate([qp.right, ahead[n:]])
        dy = solve(jnp.pad(right, (0, spare)))[:k]
        du, changes, shrinking = weights * (force - push(dy)), [], jnp.zeros_like(u)
        for (b, s, inverse), product in zip(pairs, products, strict=True):
            opened = jnp.where(b.finite, b.sign * du + (b.room(u) - s.slacks), 0)
            raised = jnp.where(b.finite, (product - s.prices * opened) * inverse - s.prices, 0)
            changes.append(_Side(opened, raised))
            shrinking = jnp.maximum(
                shrinking, -jnp.minimum(opened * inverse, divide(raised, s.prices))
            )
        return _Point(du, dy, changes), jnp.max(shrinking)

    affine, shrinking = direction([0, 0])
    length = 1 / jnp.maximum(shrinking, 1)
    left = 1 - length + length**2 * divide(_gap(qp, affine), state.gap)
    change, shrinking = direction([left**3 * state.gap - s.slacks * s.prices for s in affine.sides])
    return change, _FRACTION / jnp.maximum(shrinking, _FRACTION)


def _gap(qp: _Programme, point: _Point) -> Float[Array, ""]:
    """The mean product of a slack and its price."""
    return _mean(qp, [side.slacks * side.prices for side in point.sides])


def _mean(qp: _Programme, sides: list[Array]) -> Float[Array, ""]:
    return jnp.sum(jnp.where(qp.fixed, 0, sides[0] + sides[1])) / qp.finite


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
    unit = (jnp.sum(jnp.abs(x)) + jnp.sum(jnp.abs(values - s))) / n
    unit = jnp.where(unit > 0, unit, 1)
    qp = _programme(problem, target, duals.mu, unit)

    # All products of a slack and its price start equal, at what the anchor's pull needs.
    u = jnp.where(qp.fixed, qp.target, jnp.concatenate([x, s[structure.equations :]]) / unit)
    pull = 1 + jnp.mean(jnp.abs(qp.curvature * (u - qp.target))) + jnp.max(qp.curvature)
    reach = unit * n**0.5 * jnp.minimum(pull, FARTHEST)
    slacks = [(b.finite, jnp.where(b.finite, jnp.maximum(b.room(u), 1), 1)) for b in qp.bounds]
    first = _Point(u, duals.y, [_Side(s, jnp.where(finite, pull / s, 0)) for finite, s in slacks])

    def step(old: _State) -> _State:
        change, length = _step(problem, qp, old)
        broke = ~jnp.isfinite(length + jnp.sum(change.y))
        moves, short = old.running & ~broke, length < _SHORT
        rising = _mean(qp, [side.prices for side in change.sides]) > 0
        crawled = jnp.where(moves & short & rising, old.crawled + 1, 0)
        point = jax.tree.map(
            lambda at, by: jnp.where(moves, at + length * by, at), old.point, change
        )
        factor = jnp.where(crawled == _CRAWL, _RAISE, 1)
        point = point._replace(sides=[_Side(s.slacks, factor * s.prices) for s in point.sides])
        gap = _gap(qp, point)

        def test() -> Array:
            ray = Duals(change.y, 0 * duals.mu, 0 * duals.v)
            x = structure.clip(unit * point.u[:n])
            return suspect & refutes(problem, x, ray, reach, unit)

        suspect = moves & (short | (gap > old.gap))
        empty = cond(anywhere(suspect), test, lambda: suspect)
        # Prices are only as accurate as the pull that they balance.
        close = gap <= jnp.maximum(eps**_ENOUGH * jnp.mean(point.u[:n] ** 2), (eps * pull) ** 2)
        steps = old.steps + jnp.where(old.running, 1, 0)
        running = old.running & ~(close | empty) & (steps < most_steps) & (old.caution < 1e4)
        caution = old.caution * jnp.where(broke, 16, 1)
        return _State(point, gap, caution, crawled % _CRAWL, running, old.empty | empty, steps)

    most_steps, zero = jnp.minimum(most_steps, _MOST_STEPS), jnp.int32(0)
    start = _State(first, pull, jnp.ones_like(unit), zero, due, jnp.array(False), zero)
    end = repeat(lambda state: state.running, step, start)
    _, y, (below, above) = end.point
    binds = (qp.fixed | (below.prices > below.slacks) | (above.prices > above.slacks))[n:]
    binds = jnp.pad(binds, (structure.equations, 0), constant_values=True)
    possible = jnp.isfinite(jnp.where(y > 0, upper, lower))
    return duals._replace(y=jnp.where(binds & possible, unit * y, 0)), end.steps, end.empty

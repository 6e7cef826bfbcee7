"""Mehrotra's predictor-corrector method (1992), with proximal terms on its equations as in PIQP
(Schwan, Jiang, Kuhn and Jones, 2023). Its steps hardly depend on the active set or on the scaling.

The unknowns are v = (x, u), where u copies the values c(x) that are not equations. Each finite
limit on v is a *side*, with a slack s > 0 and a price z > 0. The method follows s·z = μ towards 0,
from a start that need not meet any equation. Eliminating s, z and v leaves the system of `lifted`.

The objective's Hessian is I, so that system tends to the one of the answer's face, and is never
worse conditioned. The method therefore goes on to rounding, and needs no crossover. It scales the
system to a unit diagonal at each step, which does the work of equilibrating the rows and columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.dual.lifted import Lifted
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._linalg.saddle import stepper
from jaxhalpern._plumbing.numerics import divide, epsilon, joined, largest, total

_FRACTION = 0.995  # of the way to the boundary
_PROXIMAL = 1.4  # the power of ε that keeps a row without free coordinates from being singular
_RESOLUTION = 4  # roundings of a value, below which its slack is regularised


class Sides(NamedTuple):
    """Layers of limits on v: lower ones at even places, and upper ones at odd places."""

    limits: Float[Array, "S N"]  # 0 where there is none
    present: Bool[Array, "S N"]
    fixed: Bool[Array, " N"]  # its limits are equal, and it has no sides

    @property
    def signs(self) -> np.ndarray:
        """−1 for a lower limit, and 1 for an upper one."""
        return np.resize(np.array([-1, 1], self.limits.dtype), (len(self.limits), 1))

    def room(self, v: Float[Array, " N"]) -> Float[Array, "S N"]:
        """What the slacks should be."""
        return self.signs * (self.limits - v[None])

    def summed(self, values: Float[Array, "S N"]) -> Float[Array, " N"]:
        """Over the sides of each unknown."""
        first, *rest = jnp.unstack(jnp.where(self.present, values, 0))
        return sum(rest, first)


def sides_of(layers: Float[Array, "S N"]) -> Sides:
    """From limits that may be infinite."""
    fixed = jnp.max(layers[::2], 0) == jnp.min(layers[1::2], 0)
    present = jnp.isfinite(layers) & ~fixed[None]
    return Sides(jnp.where(present, layers, 0), present, fixed)


class Point(NamedTuple):
    """An iterate, or a change of one. Where there is no side, the slack is 1 and the price 0."""

    v: Float[Array, " N"]
    y: Float[Array, " k+m"]
    slacks: Float[Array, "S N"]
    prices: Float[Array, "S N"]

    def moved(self, change: "Point", length: Array) -> "Point":
        """After a step."""
        return jax.tree.map(lambda at, by: at + length * by, self, change)


class Programme(NamedTuple):
    """What stays the same during a run."""

    problem: Problem
    lifted: Lifted
    anchor: Float[Array, " n"]
    sides: Sides
    compliance: Float[Array, " e"]  # an equation may be off by this times its multiplier

    def start(self, least: Array | float = 0.0) -> Point:
        """All products s·z are equal, and as large as the anchor's violations suggest."""
        problem, sides = self.problem, self.sides
        x = problem.clip(self.anchor)
        values = problem.local(x, self.anchor).values
        held = problem.limits().clip(values)
        unit = largest(jnp.abs(joined(values - held, self.anchor - x, epsilon(x) * x)))
        unit = jnp.maximum(unit, least)
        v = joined(x, held[problem.equations :])
        slacks = jnp.where(sides.present, jnp.maximum(sides.room(v), unit), 1)
        return Point(v, 0 * values, slacks, jnp.where(sides.present, unit * (unit / slacks), 0))

    def residual(self, point: Point, at: Local) -> Float[Array, " k+m"]:
        """Of the equations, and of c(x) = u."""
        e, n = self.problem.equations, self.problem.n
        return at.values - joined(
            self.problem.rows.upper[:e] + self.compliance * point.y[:e], point.v[n:]
        )

    def step(
        self, point: Point, at: Local, least: Array | float, regularisation: Array
    ) -> tuple[Point, Float[Array, ""]]:
        """The direction towards a μ of at `least` this, and how much of it to take."""
        solve, (_, _, slacks, prices) = self._newton(point, at, regularisation), point
        count = jnp.maximum(jnp.sum(self.sides.present, dtype=slacks.dtype), 1)

        def gap(point: Point) -> Array:
            return total(self.sides.summed(point.slacks * point.prices)) / count

        def longest(change: Point) -> Array:
            shrinking = jnp.maximum(-change.slacks / slacks, -divide(change.prices, prices))
            return 1 / jnp.maximum(largest(shrinking.ravel()), epsilon(slacks))

        mu, affine = gap(point), solve(least * jnp.ones_like(slacks), None)
        reach = jnp.minimum(longest(affine), 1)
        centring = jnp.minimum(divide(gap(point.moved(affine, reach)), mu), 1) ** 3
        target = jnp.maximum(centring * mu, least) - affine.slacks * affine.prices
        change = solve(target, (affine, reach))
        fraction = jnp.maximum(_FRACTION, 1 - jnp.maximum(centring ** (1 / 3), 1e-4))
        return change, jnp.minimum(fraction * longest(change), 1)

    def _newton(self, point: Point, at: Local, regularisation: Array) -> Callable[..., Point]:
        """Factorise, and return the function from the wanted products s·z to Newton's step."""
        (problem, lifted, anchor, sides, _), (v, y, slacks, prices) = self, point
        n, e, eps = problem.n, problem.equations, epsilon(v)
        sizes = joined(jnp.abs(v[:n]), problem.sizes(at)[e:])
        inverse = 1 / (slacks + _RESOLUTION * eps * sizes[None])
        resistance = jnp.where(sides.fixed, jnp.inf, sides.summed(prices * inverse))
        compliance = 1 / resistance[n:]
        curved = joined(y[:e], sides.summed(prices)[n:])  # unlike y, the prices are positive
        diagonal = joined(self.compliance, compliance) + eps**_PROXIMAL
        linear = lifted.linearised(problem, at, curved, resistance[:n], diagonal)
        solve = stepper(lifted.normal, lifted.matrix, linear.system, regularisation)

        gradient = joined(v[:n] - anchor + problem.push(at, y), -y[e:])
        residual, missing = self.residual(point, at), sides.room(v) - slacks
        compliance = jnp.where(compliance < jnp.inf, compliance, 0)

        def newton(products: Array, predictor: tuple[Point, Array] | None) -> Point:
            surplus = products - slacks * prices
            force = -gradient - sides.summed(
                sides.signs * (prices + (surplus - prices * missing) * inverse)
            )
            shifts = joined(0 * y[:e], compliance * force[n:]) - residual
            if predictor is not None and problem.m:
                shifts -= self._bend(at, *predictor)
            dx, d = solve(force[:n], linear.lift(shifts))
            dy = linear.lower(d)
            dv = joined(dx, compliance * (force[n:] + dy[e:]))
            dz = (surplus - prices * (missing - sides.signs * dv[None])) * inverse
            ds = missing - sides.signs * dv[None]
            ds = jnp.where(
                prices * inverse > 1,
                (surplus - slacks * dz) / prices,
                ds + _RESOLUTION * eps * sizes[None] * divide(dz, prices),
            )
            return Point(dv, dy, *(jnp.where(sides.present, part, 0) for part in (ds, dz)))

        return newton

    def _bend(self, at: Local, predictor: Point, reach: Array) -> Float[Array, " k+m"]:
        """The quadrics' second-order term along the predictor, for each unit of its length."""
        step = reach * predictor.v[: self.problem.n]
        stacks = self.problem.each_stack(jnp.broadcast_to(step, at.tangents.gradients.shape))
        squares = joined(*(total(steps * stack.times(steps)) for stack, steps in stacks))
        squares -= jnp.where(
            at.tangents.values > 0, total(at.tangents.gradients * step[None]) ** 2, 0
        )
        return at.after(0, squares / (2 * at.tangents.outer * reach))

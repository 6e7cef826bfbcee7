"""Mehrotra's predictor-corrector method (1992), with proximal terms on its equations as in PIQP
(Schwan, Jiang, Kuhn and Jones, 2023). Its steps hardly depend on the active set or on the scaling.

The unknowns are v = (x, u), where u copies the values c(x) that are not equations. Each finite
limit on v is a *side*, with a slack s > 0 and a price z > 0. The method follows s·z = μ towards 0,
from a start that need not meet any equation. Eliminating s, z and v leaves the system of `lifted`.

The objective's Hessian is I, so that system tends to the one of the answer's face, and is never
worse conditioned. The method therefore goes on to rounding, and needs no crossover. It scales the
system to a unit diagonal at each step, which does the work of equilibrating the rows and columns.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.dual.lifted import Lifted
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._linalg.saddle import stepper
from jaxhalpern._plumbing.numerics import divide, epsilon, joined, largest, stored, total

_FRACTION = 0.995  # of the way to the boundary, until the predictor gets nearer than that
_PROXIMAL = 1.4  # the power of ε that keeps a row without free coordinates from being singular
_RESOLUTION = 4  # roundings of a value, below which its slack is regularised

BySide = list[Float[Array, " N"]]


def summed(terms: Iterable[Array]) -> Array:
    """Over the sides."""
    return functools.reduce(operator.add, terms)


class Side(NamedTuple):
    """The constraints sign·v ≤ sign·limit."""

    sign: int
    limit: Float[Array, " N"]  # 0 where there is none
    present: Bool[Array, " N"]

    def room(self, v: Float[Array, " N"]) -> Float[Array, " N"]:
        """What the slacks should be."""
        return self.sign * (self.limit - v)


def sides_of(boxes: Sequence[Bounds]) -> tuple[list[Side], Bool[Array, " N"]]:
    """Also which unknowns are fixed, as their limits are equal. Those have no sides."""
    lower, upper = zip(*boxes, strict=True)
    fixed = functools.reduce(jnp.maximum, lower) == functools.reduce(jnp.minimum, upper)
    sides = []
    for sign, limit in (
        (sign, limit) for box in boxes for sign, limit in zip((-1, 1), box, strict=True)
    ):
        present = jnp.isfinite(limit) & ~fixed
        sides.append(Side(sign, jnp.where(present, limit, 0), present))
    return sides, fixed


class Point(NamedTuple):
    """An iterate. Where there is no side, the slack is 1 and the price 0."""

    v: Float[Array, " N"]
    y: Float[Array, " k+m"]
    slacks: BySide
    prices: BySide

    def moved(self, step: "Point", t: Array) -> "Point":
        """After a step of this length, whose slacks and prices are relative changes."""
        slacks, prices = (
            [old * (1 + t * change) for old, change in zip(*pair, strict=True)]
            for pair in zip(self[2:], step[2:], strict=True)
        )
        return Point(self.v + t * step.v, self.y + t * step.y, slacks, prices)


class Programme(NamedTuple):
    """What stays the same during a run."""

    problem: Problem
    lifted: Lifted
    anchor: Float[Array, " n"]
    sides: list[Side]
    fixed: Bool[Array, " N"]
    compliance: Float[Array, " e"]  # an equation may be off by this times its multiplier

    def start(self, least: Array | float = 0.0) -> Point:
        """All products s·z are equal, and as large as the anchor's violations suggest."""
        problem, x = self.problem, self.problem.clip(self.anchor)
        values = problem.local(x, self.anchor).values
        held, v = (
            problem.limits().clip(values),
            jnp.maximum(jnp.abs(self.anchor - x), epsilon(x) * jnp.abs(x)),
        )
        unit = jnp.maximum(largest(joined(jnp.abs(values - held), v)), least)
        v = joined(x, held[problem.equations :])
        slacks = [
            jnp.where(side.present, jnp.maximum(side.room(v), unit), 1) for side in self.sides
        ]
        prices = [
            jnp.where(side.present, unit * (unit / s), 0)
            for side, s in zip(self.sides, slacks, strict=True)
        ]
        return Point(v, 0 * values, slacks, prices)

    def residual(self, point: Point, at: Local) -> Float[Array, " k+m"]:
        """Of the equations, and of c(x) = u."""
        e, n = self.problem.equations, self.problem.n
        right = self.problem.rows.upper[:e] + self.compliance * point.y[:e]
        return at.values - joined(right, point.v[n:])

    def step(
        self, point: Point, at: Local, least: Array | float, regularisation: Array
    ) -> tuple[Point, Float[Array, ""], Float[Array, ""]]:
        """The direction towards a μ of at `least` this, the step length, and the present μ."""
        newton = self._newton(point, at, regularisation)
        products = [s * z for s, z in zip(point.slacks, point.prices, strict=True)]
        count = jnp.maximum(
            total(summed(side.present.astype(at.x.dtype) for side in self.sides)), 1
        )

        def longest(step: Point) -> Array:
            shrinking = -functools.reduce(jnp.minimum, [*step.slacks, *step.prices])
            return 1 / jnp.maximum(largest(shrinking), epsilon(at.x))

        affine = newton([-side.present.astype(at.x.dtype) for side in self.sides], 0)
        reach = jnp.minimum(longest(affine), 1)
        crossed = [ds * dz for ds, dz in zip(affine.slacks, affine.prices, strict=True)]
        gap, second = total((summed(products), summed(map(operator.mul, products, crossed))))
        left = jnp.clip(1 - reach + reach**2 * divide(second, gap), 0, 1)
        target = jnp.maximum(left**3 * gap / count, least)
        weight = jnp.where(target > least, 1, 0)  # on the central path it is Newton's method alone
        wanted = [
            jnp.where(p > 0, target / p - 1 - weight * c, 0)
            for p, c in zip(products, crossed, strict=True)
        ]
        step = newton(wanted, weight * self._bend(at, affine, reach) if self.problem.m else 0)
        fraction = jnp.where(target > least, jnp.clip(1 - left, _FRACTION, 1 - 1e-6), _FRACTION)
        return step, jnp.minimum(fraction * longest(step), 1), gap / count

    def _newton(self, point: Point, at: Local, regularisation: Array) -> Callable[..., Point]:
        """Factorise. The result gives Newton's step for the wanted relative change of each s·z."""
        (problem, lifted, anchor, sides, fixed, _), (v, y, slacks, prices) = self, point
        n, e, eps = problem.n, problem.equations, epsilon(v)
        floor = _RESOLUTION * eps * joined(jnp.abs(v[:n]), problem.sizes(at)[e:])
        inverses = [
            side.present.astype(v.dtype) / (s + floor)
            for side, s in zip(sides, slacks, strict=True)
        ]
        resistance = jnp.where(fixed, jnp.inf, summed(map(operator.mul, prices, inverses)))
        compliance = 1 / resistance[n:]
        positive = joined(y[:e], summed(prices)[n:])  # for the quadrics' curvature
        diagonal = joined(self.compliance, compliance) + eps**_PROXIMAL
        linear = lifted.linearised(problem, at, positive, resistance[:n], diagonal)
        solve = stepper(lifted.normal, lifted.matrix, linear.system, regularisation)

        gradient = joined(v[:n] - anchor + problem.push(at, y), -y[e:])
        residual, compliance = (
            self.residual(point, at),
            jnp.where(compliance < jnp.inf, compliance, 0),
        )

        def newton(wanted: BySide, bend: Array | float) -> Point:
            each = list(zip(sides, slacks, prices, inverses, wanted, strict=True))
            rises = [(q * s - (side.room(v) - s)) * inverse for side, s, _, inverse, q in each]
            pushes = (
                side.sign * z * (1 + rise)
                for (side, _, z, *_), rise in zip(each, rises, strict=True)
            )
            force = stored(-gradient - summed(pushes))
            shifts = joined(0 * y[:e], compliance * force[n:]) - residual - bend
            dx, d = solve(force[:n], linear.lift(shifts))
            dy = linear.lower(d)
            dv = stored(joined(dx, compliance * (force[n:] + dy[e:])))
            dz = [
                rise + side.sign * dv * inverse
                for (side, _, _, inverse, _), rise in zip(each, rises, strict=True)
            ]
            return Point(dv, dy, list(map(operator.sub, wanted, dz)), dz)

        return newton

    def _bend(self, at: Local, predictor: Point, reach: Array) -> Float[Array, " k+m"]:
        """The quadrics' second-order term along the predictor, for each unit of its length."""
        step, tangents = reach * predictor.v[: self.problem.n], at.tangents
        stacks = self.problem.each_stack(jnp.broadcast_to(step, tangents.gradients.shape))
        squares = joined(*(total(steps * stack.times(steps)) for stack, steps in stacks))
        squares -= jnp.where(tangents.values > 0, total(tangents.gradients * step[None]) ** 2, 0)
        return at.after(0, squares / (2 * tangents.outer * reach))

"""Whether a point, its slacks and its multipliers meet the optimality conditions.

They are the exact answer of a problem whose data has moved by the residuals. That is enough for a
minimiser. But a projection is to be near in distance, and a corner can be sharper than any step has
shown. So its residuals must be about as small as rounding allows. The last step, and multipliers
that cancel, then tell how far even that moves the answer.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.conic.interior import Flags
from jaxhalpern._engines.conic.problem import Objective, Point, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ALLOWED, ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.numerics import divide, epsilon, norm, select

_ORIGIN = 1e-6  # of its unit: an entry counts as this large, so that a tolerance is never 0
_SETTLED = 0.6  # the power of ε to which a minimiser's residuals should fall
_DUAL = 1e-3  # of the tolerance: a dual residual that small curvatures cannot blow up beyond it


class Triple(NamedTuple):
    """A point, its slacks and its multipliers, in the problem's own units."""

    x: Point
    s: Slack
    z: Slack


class Residual(NamedTuple):
    """In the scaled units."""

    value: Array
    terms: Array  # the sum of their sizes
    error: Number  # the largest relative one


class Judged(NamedTuple):
    """A triple with its verdict."""

    at: Triple
    error: Number
    good: Flags
    exact: Flags  # a further step would gain nothing
    settled: Flags  # its residuals are small enough to tell which constraints are active


class Conditions(NamedTuple):
    """Those of the problem with these `offsets`."""

    scaled: Scaled
    objective: Objective
    offsets: Slack
    limits: Limits
    homogeneous: Flags  # it has no offsets and no costs, and its solutions are certificates
    bare: Flags  # it has no P either

    def slack(self, x: Point) -> Slack:
        """A x + b, in the problem's own units."""
        return self.scaled.problem.times(x) + self.offsets

    def terms(self, x: Point) -> Slack:
        """The sizes of the terms of each constraint."""
        problem = self.scaled.problem
        return problem.pooled(
            (problem.row_sums(x, jnp.abs) + jnp.abs(self.offsets)) / self.scaled.rows
        )

    def _extent(self, x: Point) -> Point:
        sizes = jnp.maximum(jnp.abs(x), jnp.abs(self.objective.center))
        return jnp.where(
            self.scaled.problem.counted, jnp.maximum(sizes, _ORIGIN * self.scaled.columns), 0
        )

    def _floor(self, x: Point) -> Number:
        """What a residual is measured against where its own terms are smaller."""
        if not self.scaled.problem.projects:
            return jnp.ones_like(self.scaled.energy)
        floor = highest(self._extent(x) / self.scaled.columns)  # 0 if all weights are
        return jnp.where(self.homogeneous | (floor == 0), 1, floor)

    def _slopes(self, x: Point) -> Point:
        """The sizes of the terms of the objective's gradient."""
        problem, (center, linear) = self.scaled.problem, self.objective
        curved = problem.entrywise(jnp.abs).hessian(jnp.abs(x) + jnp.abs(center))
        return jnp.where(self.bare, 0, curved + jnp.abs(linear) + jnp.abs(problem.costs))

    def residuals(self, at: Triple) -> tuple[Residual, Residual]:
        """The dual one and the primal one."""
        (problem, _, columns, rows, energy), floor = self.scaled, self._floor(at.x)
        gradient = jnp.where(self.bare, 0, problem.gradient(self.objective, at.x))
        dual = (gradient - problem.transposed_times(at.z)) * columns / energy
        forces = (self._slopes(at.x) + problem.column_sums(at.z, jnp.abs)) * columns / energy
        primal = jnp.where(problem.present(), self.slack(at.x) - at.s, 0) / rows

        def residual(value: Array, terms: Array) -> Residual:
            return Residual(value, terms, highest(jnp.abs(value) / (terms + floor)))

        return residual(dual, forces), residual(primal, self.terms(at.x))

    def judged(self, at: Triple, dual: Residual, primal: Residual, moved: Number | None) -> Judged:
        """s and z lie in their cones. They are complementary if a Newton step `moved` x."""
        error, eps, limits = jnp.maximum(dual.error, primal.error), epsilon(at.x), self.limits
        exact = error <= jnp.maximum(ROUNDINGS * eps, limits.default**2 / 10)
        if self.scaled.problem.projects:
            settled = exact | self._is_settled(
                at, dual, primal, ROUNDINGS**2 * eps, _DUAL * limits.default
            )
            good = settled & self._is_nearest(at, dual, primal, moved)
        else:
            settled = self._is_settled(at, dual, primal, eps**_SETTLED, limits.rounding)
            good = self._is_least(at, dual, primal)

        def vanishes(residual: Residual) -> Flags:
            return highest(jnp.abs(residual.value) - 2 * limits.allowance * residual.terms) <= eps

        certain = vanishes(dual) & (self.bare | vanishes(primal))
        return Judged(at, error, *select(self.homogeneous, (certain,) * 3, (good, exact, settled)))

    def _is_settled(
        self, at: Triple, dual: Residual, primal: Residual, noise: float, forces: Any
    ) -> Flags:
        """Dependent equations may disagree by the rounding of their data, and so unbalance forces.

        Each gets that room in proportion to its own terms, so a large part hides no small one. For
        the same reason a variable's room follows its slope, and not multipliers that may cancel.
        """
        equations, floor = self.scaled.problem.equations(), self._floor(at.x)

        def excess(residual: Residual, room: Array) -> Number:
            return highest((jnp.abs(residual.value) - room) / (residual.terms + floor))

        disagreement = jnp.where(equations, 2 * self.limits.allowance * primal.terms, 0)
        slopes = self._slopes(at.x) * self.scaled.columns / self.scaled.energy
        imbalance = forces * jnp.where(slopes > 0, slopes, dual.terms)
        return jnp.maximum(excess(primal, disagreement), excess(dual, imbalance)) <= noise

    def _is_least(self, at: Triple, dual: Residual, primal: Residual) -> Flags:
        (x, s, z), (_, _, columns, rows, energy) = at, self.scaled
        gap = summed(z * (s + rows * primal.value)) + energy * summed(x / columns * dual.value)
        size, rtol = (
            energy + summed(jnp.abs(x) * self._slopes(x)),
            ALLOWED * self.limits.usual(jnp.ones_like(gap)),
        )
        return (jnp.maximum(dual.error, primal.error) <= rtol) & (jnp.abs(gap) <= rtol * size)

    def _is_nearest(
        self, at: Triple, dual: Residual, primal: Residual, moved: Number | None
    ) -> Flags:
        (problem, _, columns, rows, energy), limits, eps = self.scaled, self.limits, epsilon(at.x)

        def length(x: Point) -> Number:
            return norm(jnp.where(problem.counted, x, 0), 0)[None]

        extent, floor, z = self._extent(at.x), self._floor(at.x), jnp.abs(at.z) * rows / energy
        scale = length(extent) / 2**0.5  # at most the longer of the anchor and the point
        tolerance, unit = limits.usual(scale), divide(length(extent), length(extent / columns))
        if moved is None:  # the objective is strongly convex, so the gap bounds the distance
            moved = jnp.sqrt(2 * jnp.abs(summed(at.s * at.z)) / energy) * unit / ALLOWED
        else:  # no corner can hide more than the root of a residual
            moved = jnp.minimum(moved, jnp.sqrt(jnp.maximum(dual.error, primal.error)) * scale)

        # To first order, moving the constraints by their residuals and their rounding changes the
        # objective by `work`. Over the gradient's length, `pull`, that tells how far x moves.
        pull = jnp.maximum(length((at.x - self.objective.center) / columns), floor)
        pull += norm(problem.costs * columns / energy, 0)[None]
        work = summed(z * (jnp.abs(primal.value) + eps / 4 * primal.terms))
        shift = jnp.maximum(work / pull, eps * length(dual.terms)) * unit
        return (moved <= tolerance) & (shift <= ALLOWED * tolerance)

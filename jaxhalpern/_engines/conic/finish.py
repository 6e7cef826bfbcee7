"""The exact finish, which is Newton's method on the optimality conditions, and the verdict.

Any v splits into a slack s = Π(v) and a multiplier z = Π(v) − v that are complementary (Moreau).
So the conditions are two equations in x and v: the objective's gradient is Aᵀz, and A x + b = s.
They are semismooth, and Newton's method converges superlinearly from where the interior-point
method ends (Qi and Sun, 1993). With the Jacobian J of Π, a step has the weight (I − J)/(J + δ).

The regularisation δ, and the ridge, make each step one of the proximal method of multipliers. So
variables and multipliers that are not unique stay near their start, inside their faces.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic.cones import Operator
from jaxhalpern._engines.conic.interior import E, Flags, ridge_for
from jaxhalpern._engines.conic.problem import Objective, Point, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled
from jaxhalpern._engines.conic.system import Solve
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ALLOWED, ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, norm, select

_MOST_STEPS, _PATIENCE = 12, 3  # the latter without halving the error


def compliance_for(rounding: Array) -> Array:
    """δ. Rows that differ by the `rounding` of the data must act as one."""
    return jnp.maximum(rounding / 10, ridge_for(rounding))


def solver(scaled: Scaled, jacobians: list[Operator], delta: Number, ridge: Number | float) -> Solve:
    """For Newton's step."""
    weights = [J.mapped(lambda slope: (1 - slope) / (slope + delta[None])) for J in jacobians]
    return scaled.solver(weights, ridge + 0 * scaled.columns)


class Judged(NamedTuple):
    """A point and its multipliers, in the problem's own units."""

    x: Point
    z: Slack
    error: Number  # the largest residual, over the size of its terms
    good: Flags


class _State(NamedTuple):
    x: Point
    v: Slack
    moved: Number  # by the last step, in the coordinates that count
    best: Judged
    idle: Int[Array, "1 lanes"]
    running: Flags
    steps: Int[Array, "1 lanes"]


class Finish(NamedTuple):
    """The problem with these `offsets`."""

    scaled: Scaled
    objective: Objective
    offsets: Slack
    limits: Limits

    def slack(self, x: Point) -> Slack:
        """A x + b, in its units."""
        return (self.scaled.problem.times(x) + self.offsets) / self.scaled.rows

    def run(self, x: Point, z: Slack, due: Flags, most: Array) -> tuple[Judged, Array]:
        """The best point that it finds from these, and the steps, of which it takes the `most`."""
        problem, _, columns, rows, energy = self.scaled

        def step(old: _State) -> _State:
            s, jacobians = problem.linearised(old.v)
            z = s - old.v
            dual = problem.gradient(self.objective, old.x) * columns / energy
            dual, primal = dual - self.scaled.transposed_times(z), self.slack(old.x) - s
            new, exact = self._judged(old, z, dual, primal)
            better = old.running & jnp.where(new.good == old.best.good, new.error < old.best.error, new.good)
            idle = jnp.where(new.error < old.best.error / 2, 0, old.idle + 1)
            best = select(better, new, old.best)
            running = old.running & ~(best.good & (exact | (idle > 0))) & (idle < _PATIENCE)
            running &= (old.steps < jnp.minimum(most, _MOST_STEPS)) & jnp.isfinite(new.error)

            def advanced() -> tuple[Point, Slack, Number]:
                delta = jnp.maximum(E("FD0", 1e-8) * E("FDF", 1e-2) ** old.steps.astype(x.dtype), compliance_for(self.limits.rounding))
                ridge = jnp.maximum(E("FR", 1) * new.error, ridge_for(x))
                dx, dz = solver(self.scaled, jacobians, delta, ridge)(-dual, -primal)
                y = old.x + columns * dx
                return y, self.slack(y) - (z + dz), norm(jnp.where(problem.counted, columns * dx, 0), 0)[None]

            moved = cond(anywhere(jnp.any(running)), advanced, lambda: old[:3])
            return _State(*moved, best, idle, running, old.steps + running.astype(jnp.int32))

        never, zero = jnp.inf + 0 * energy, jnp.zeros(energy.shape, jnp.int32)
        first = Judged(x, z, never, zero > 0)
        start = _State(x, self.slack(x) - z * rows / energy, never, first, zero, due, zero)
        end = repeat(lambda state: jnp.any(state.running), step, start)
        return end.best, end.steps

    def _judged(self, at: _State, z: Slack, dual: Point, primal: Slack) -> tuple[Judged, Flags]:
        """Also whether the residuals are down to their rounding, or as good as that.

        The pair is the exact answer of a problem whose data has moved by the residuals. That is
        enough for a minimiser. But a projection is to be near in distance, and a corner can be
        sharper than any step has shown. So its residuals must be as small as rounding allows. The
        last step, and multipliers that cancel, then tell how far even that moves the answer.
        """
        (problem, _, columns, rows, energy), (center, linear), x = self.scaled, self.objective, at.x
        limits, eps, counted = self.limits, epsilon(x), problem.counted
        extent = jnp.where(counted, jnp.maximum(jnp.abs(x), jnp.abs(center)), 0)
        floor = highest(extent / columns) if problem.projects else 1 + 0 * energy
        floor = jnp.where(floor > 0, floor, 1)
        terms = (problem.row_sums(x, jnp.abs) + jnp.abs(self.offsets)) / rows
        sizes = problem.pooled(terms + floor) + (problem.pooled(jnp.abs(z)) - jnp.abs(z))
        forces = problem.entrywise(jnp.abs).hessian(jnp.abs(x) + jnp.abs(center)) + jnp.abs(linear)
        forces = columns * ((forces + problem.costs) / energy + problem.column_sums(z / rows, jnp.abs))
        shifted, pushed = highest(jnp.abs(primal) / sizes), highest(jnp.abs(dual) / (forces + floor))
        error, cost = jnp.maximum(shifted, pushed), summed(jnp.abs(z * primal))
        exact = error <= jnp.maximum(ROUNDINGS * eps, limits.default**2 / 100)
        if problem.projects:
            scale = jnp.maximum(*(norm(jnp.where(counted, v, 0), 0)[None] for v in (x, center)))
            tolerance = limits.usual(scale)
            pull = norm(jnp.where(counted, (x - center) / columns, 0), 0)[None]
            net = jnp.maximum(pull, floor) + norm(problem.costs * columns / energy, 0)[None]
            shift = divide(cost + eps * summed(jnp.abs(z) * terms) / 4, net) * divide(scale, norm(extent / columns, 0)[None])
            noise = eps * norm(jnp.where(counted, forces, 0), 0)[None] * divide(scale, norm(extent / columns, 0)[None])
            stable = jnp.abs(primal) <= 2 * limits.allowance * problem.pooled(terms) + ROUNDINGS**2 * eps * sizes
            good = (jnp.all(stable, 0, keepdims=True) & (pushed <= jnp.maximum(ROUNDINGS**2 * eps, limits.default / 1e3))) | exact
            good &= (at.moved <= tolerance) & (jnp.maximum(shift, noise) <= ALLOWED * tolerance)
        else:
            rtol = limits.usual(jnp.ones_like(error))
            gap = cost + summed(jnp.abs(x / columns * dual))
            good = (error <= rtol) & (gap <= rtol * (1 + summed(jnp.abs(x / columns) * forces)))
            shift = noise = gap
        import os

        import jax
        if os.environ.get("SHOW"):
            jax.debug.print("finish primal {a:.1e} dual {b:.1e} moved {m:.1e} shift {s:.1e} noise {n:.1e} good {g} z {z:.1e}", a=shifted[0,0], b=pushed[0,0], m=at.moved[0,0], s=shift[0,0], n=noise[0,0], g=good[0,0], z=highest(jnp.abs(z))[0,0])
        return Judged(x, z * energy / rows, error, good), exact

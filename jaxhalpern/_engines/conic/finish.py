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

from jaxhalpern._engines.conic.cones import Cone, Intervals, Operator
from jaxhalpern._engines.conic.interior import E, Flags, ridge_for
from jaxhalpern._engines.conic.problem import Objective, Point, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled
from jaxhalpern._engines.conic.system import Solve
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ALLOWED, ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, norm, select

_ORIGIN = 1e-6  # of its unit: an entry counts as this large, so that a tolerance is never 0
_MOST_STEPS, _PATIENCE = 12, 3  # the latter without halving the error


def compliance_for(rounding: Array) -> Array:
    """δ. Rows that differ by the `rounding` of the data must act as one."""
    return jnp.maximum(rounding / 10, ridge_for(rounding))


def solver(
    scaled: Scaled, jacobians: list[Operator], delta: Slack, ridge: Number | float, ratio: Slack, share: Array | int = 1
) -> Solve:
    """For Newton's step."""

    def weight(cone: Cone, J: Operator, delta: Array, ratio: Array) -> Operator:
        return J.mapped(lambda slope: (1 - slope) / (ratio[: len(slope)] * slope + delta[: len(slope)]))

    return scaled.solver(scaled.problem.each(weight, jacobians, delta, ratio), ridge + 0 * scaled.columns, share)


class Triple(NamedTuple):
    """A point, its slacks and its multipliers, in the problem's own units."""

    x: Point
    s: Slack
    z: Slack


class Judged(NamedTuple):
    """The residuals are in the scaled units."""

    at: Triple
    error: Number  # the largest residual, over the size of its terms
    good: Flags
    exact: Flags  # the residuals are down to their rounding, or as good as that
    dual: Point
    primal: Slack
    balance: Number


class _State(NamedTuple):
    x: Point
    v: Slack
    moved: Number  # by the last step, in the coordinates that count
    delta: Number
    best: Judged
    idle: Int[Array, "1 lanes"]
    running: Flags
    steps: Int[Array, "1 lanes"]


class Finish(NamedTuple):
    """The problem with these `offsets`. A `bare` one has no P."""

    scaled: Scaled
    objective: Objective
    offsets: Slack
    limits: Limits
    homogeneous: Flags  # it has no offsets and no costs, and so no size of its own
    bare: Flags

    def run(self, start: Triple, most: Int[Array, "1 lanes"]) -> tuple[Judged, Array]:
        """The best point that it finds, and the steps. It takes the `most`, and is off below 0."""
        (problem, _, columns, rows, energy), x = self.scaled, start.x
        share, dependent = (~self.bare).astype(x.dtype), problem.equations()
        terms = (problem.row_sums(x, jnp.abs) + jnp.abs(self.offsets)) / rows
        ratio = jnp.minimum(problem.pooled(terms + E("RAT", 1e-3)) / problem.pooled(jnp.abs(start.z) * rows / energy), 1)
        ratio = jnp.where(self.homogeneous, 1, ratio)
        least = jnp.maximum(jnp.where(dependent, ratio * self.limits.rounding / 10, 0), E("FLOOR", 1e-14))

        def step(old: _State) -> _State:
            s, jacobians = problem.linearised(old.v)
            new, best = self.judged(Triple(old.x, s * rows, (s - old.v) / ratio * energy / rows), old.moved), old.best
            better = old.running & jnp.where(new.good == best.good, new.error < best.error, new.good)
            idle = jnp.where(new.error < best.error / 2, 0, old.idle + 1)
            best = Judged(*select(better, new[:4], best[:4]), None, None, None)
            running = old.running & ~(best.good & (new.exact | (idle > 0))) & (idle < _PATIENCE)
            running &= (old.steps < jnp.minimum(most, _MOST_STEPS)) & jnp.isfinite(new.error)

            balance = jnp.clip(jnp.sqrt(new.balance), 1e-2, 1e2)
            level = jnp.clip(old.delta * jnp.where(old.steps > 0, balance, 1), 1e-14, 1e-8)

            def advanced() -> tuple[Point, Slack, Number]:
                delta = jnp.maximum(level, least)
                delta = jnp.where(self.homogeneous, jnp.minimum(100 * jnp.maximum(new.error, self.limits.rounding), 0.1), delta)
                ridge = jnp.where(self.homogeneous, highest(delta), jnp.clip(new.error, ridge_for(x), 1e-6))
                dx, dz = solver(self.scaled, jacobians, delta, ridge, ratio, share)(-new.dual, -new.primal)
                moved = norm(jnp.where(problem.counted, columns * dx, 0), 0)[None]
                y = old.x + columns * dx
                return y, (problem.times(y) + self.offsets) / rows - (s - old.v + ratio * dz), moved

            moved = cond(anywhere(jnp.any(running)), advanced, lambda: old[:3])
            return _State(*moved, level, best, idle, running, old.steps + running.astype(jnp.int32))

        never, zero = jnp.inf + 0 * energy, jnp.zeros_like(most)
        v, first = start.s / rows - ratio * start.z * rows / energy, Judged(start, never, zero > 0, zero > 0, None, None, None)
        end = repeat(lambda state: jnp.any(state.running), step, _State(x, v, never, never, first, zero, most >= 0, zero))
        return end.best, end.steps

    def judged(self, at: Triple, moved: Number | None = None) -> Judged:
        """The verdict, for s and z in their cones, after a step that `moved` the point this far.

        The triple is the exact answer of a problem whose data has moved by the residuals. That is
        enough for a minimiser. But a projection is to be near in distance, and a corner can be
        sharper than any step has shown. So its residuals must be as small as rounding allows. The
        last step, and multipliers that cancel, then tell how far even that moves the answer.
        """
        (problem, _, columns, rows, energy), (center, linear), x = self.scaled, self.objective, at.x
        limits, eps, counted, z = self.limits, epsilon(x), problem.counted, at.z * rows / energy
        gradient = jnp.where(self.bare, 0, problem.gradient(self.objective, x))
        dual = (gradient - problem.transposed_times(at.z)) * columns / energy
        primal = jnp.where(problem.present(), problem.times(x) + self.offsets - at.s, 0) / rows

        extent = jnp.where(counted, jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(center)), _ORIGIN * columns), 0)
        floor = highest(extent / columns) if problem.projects else 1 + 0 * energy
        floor = jnp.where(self.homogeneous, 1, floor)
        terms = (problem.row_sums(x, jnp.abs) + jnp.abs(self.offsets)) / rows
        sizes = problem.pooled(terms + floor)
        forces = problem.entrywise(jnp.abs).hessian(jnp.abs(x) + jnp.abs(center)) + jnp.abs(linear)
        own, forces = forces + problem.costs, columns / energy * (forces + problem.costs + problem.column_sums(at.z, jnp.abs))
        shifted, pushed = highest(jnp.abs(primal) / sizes), highest(jnp.abs(dual) / (forces + floor))
        error, cost = jnp.maximum(shifted, pushed), summed(jnp.abs(z * primal))
        exact = error <= jnp.maximum(ROUNDINGS * eps, limits.default**2 / 10)
        slackness = jnp.abs(summed(at.s * at.z)) / energy
        if problem.projects:
            scale = norm(extent, 0)[None] / 2**0.5
            tolerance, unit = limits.usual(scale), divide(scale, norm(extent / columns, 0)[None])
            pull = norm(jnp.where(counted, (x - center) / columns, 0), 0)[None]
            net = jnp.maximum(pull, floor) + norm(problem.costs * columns / energy, 0)[None]
            shift = divide(cost + eps * summed(jnp.abs(z) * terms) / 4, net) * unit
            noise = eps * norm(jnp.where(counted, forces, 0), 0)[None] * unit
            stable = jnp.abs(primal) <= jnp.where(problem.equations(), 2 * limits.allowance * terms, 0) + ROUNDINGS**2 * eps * sizes
            moved = jnp.sqrt(2 * slackness) * unit / ALLOWED if moved is None else jnp.minimum(moved, jnp.sqrt(error) * scale)
            good = (jnp.all(stable, 0, keepdims=True) & (pushed <= jnp.maximum(ROUNDINGS**2 * eps, limits.default / 1e3))) | exact
            good &= (moved <= tolerance) & (jnp.maximum(shift, noise) <= ALLOWED * tolerance)
        else:
            rtol = limits.usual(jnp.ones_like(error))
            gap = jnp.abs(summed(z * primal) + summed(x / columns * dual) + slackness)
            good = (error <= rtol) & (gap <= rtol * (1 + summed(jnp.abs(x) * own) / energy))
            shift = noise = gap
        certain = jnp.all(jnp.abs(dual) <= 4 * limits.rounding * forces + eps, 0, keepdims=True)
        certain &= self.bare | jnp.all(jnp.abs(primal) <= 2 * limits.rounding * problem.pooled(terms) + eps, 0, keepdims=True)
        good, exact = select(self.homogeneous, (certain, certain), (good, exact))
        import os

        import jax
        if os.environ.get("SHOW"):
            jax.debug.print("finish primal {a:.1e} dual {b:.1e} moved {m:.1e} shift {s:.1e} noise {n:.1e} good {g} z {z:.1e} x {x:.1e}", a=shifted[0,0], b=pushed[0,0], m=0. if moved is None else moved[0,0], s=shift[0,0], n=noise[0,0], g=good[0,0], z=highest(jnp.abs(z))[0,0], x=highest(jnp.abs(x/columns))[0,0])
        return Judged(at, error, good, exact, dual, primal, (pushed + eps) / (shifted + eps))

"""The exact finish, which is Newton's method on the optimality conditions.

Any v splits into a slack s = Π(v) and a multiplier z = (Π(v) − v)/r that are complementary.
So the conditions are two equations in x and v: the objective's gradient is Aᵀz, and A x + b = s.
They are semismooth, and Newton's method converges superlinearly from where the interior-point
method ends (Qi and Sun, 1993). With the Jacobian J of Π, a step has the weight (I − J)/(rJ + δ).
The ratio r keeps a large multiplier from rounding its slack away.

The regularisation δ, and the ridge, make each step one of the proximal method of multipliers. So
variables and multipliers that are not unique stay near their start, inside their faces. If σ is
the least singular value of the active rows, a step leaves the share δ/σ² of the error, and its
rounding adds ε/δ. So δ is σ√ε, where the last step's |dx|/|dz| stands for σ. A step with too
large a δ is short only for that reason, so it counts with the length that the right δ would give.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic.cones import Cone, Operator
from jaxhalpern._engines.conic.interior import Flags, ridge_for
from jaxhalpern._engines.conic.problem import Point, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled
from jaxhalpern._engines.conic.system import Solve
from jaxhalpern._engines.conic.verdict import Conditions, Judged, Triple
from jaxhalpern._linalg.lanes import highest
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, norm, select

_MOST_STEPS, _PATIENCE = 12, 3  # the latter without halving the error
_LEAST_DELTA, _MOST_RIDGE = 0.84, 0.38  # as powers of ε
_DAMPING = 100  # times its error is a certificate's regularisation, so that no step can undo it
LEAST_TERMS = 1e-3
"""A constraint's terms count as at least this many of its units."""


def solver(
    scaled: Scaled,
    jacobians: list[Operator],
    delta: Slack,
    ratio: Slack,
    ridge: Number | float,
    share: Array | int = 1,
) -> Solve:
    """For Newton's step, with this `share` of P."""

    def weight(_: Cone, J: Operator, delta: Array, ratio: Array) -> Operator:
        return J.mapped(
            lambda slope: (1 - slope) / (ratio[: len(slope)] * slope + delta[: len(slope)])
        )

    weights = scaled.problem.each(weight, jacobians, delta, ratio)
    return scaled.solver(weights, ridge + 0 * scaled.columns, share)


class _State(NamedTuple):
    x: Point
    v: Slack
    moved: Number  # by the last step, in the coordinates that count
    delta: Number
    best: Judged
    idle: Int[Array, "1 lanes"]
    running: Flags
    steps: Int[Array, "1 lanes"]


def finished(
    conditions: Conditions, start: Triple, most: Int[Array, "1 lanes"], patient: Flags
) -> tuple[Judged, Array]:
    """The best triple that it finds, and the number of its steps.

    A lane takes up to `most` steps. With 0 its start is only judged, and below 0 it is skipped. It
    gives up after a few steps that do not halve the error, unless it is `patient`: Newton's errors
    need not fall steadily, and the later stages have little else to try.
    """
    scaled, _, _, limits, homogeneous, bare = conditions
    (problem, _, columns, rows, energy), eps = scaled, epsilon(start.x)
    z = start.z * rows / energy
    ratio = (conditions.terms(start.x) + LEAST_TERMS) / problem.pooled(jnp.abs(z))
    ratio = jnp.where(homogeneous, 1, jnp.minimum(ratio, 1))
    least = ratio * jnp.maximum(
        jnp.where(problem.equations(), limits.rounding / 10, 0), eps**_LEAST_DELTA
    )

    def step(old: _State) -> _State:
        s, jacobians = problem.linearised(old.v)
        at = Triple(old.x, s * rows, (s - old.v) / ratio * energy / rows)
        dual, primal = conditions.residuals(at)
        new, best = conditions.judged(at, dual, primal, old.moved), old.best
        better = old.running & jnp.where(new.good == best.good, new.error < best.error, new.good)
        idle = jnp.where(new.error < best.error / 2, 0, old.idle + 1)
        best = select(better, new, best)
        running = (
            old.running
            & ~(best.good & (new.exact | (best.settled & (idle > 0))))
            & (patient | (idle < _PATIENCE))
        )
        running &= (old.steps < jnp.minimum(most, _MOST_STEPS)) & jnp.isfinite(new.error)

        def advanced() -> tuple[Point, Slack, Number, Number]:
            damping = jnp.minimum(_DAMPING * jnp.maximum(new.error, limits.rounding), 0.1)
            delta = jnp.where(homogeneous, damping, jnp.maximum(old.delta, least))
            ridge = jnp.where(
                homogeneous, damping, jnp.clip(new.error, ridge_for(z), eps**_MOST_RIDGE)
            )
            solve = solver(scaled, jacobians, delta, ratio, ridge, (~bare).astype(z.dtype))
            dx, dz = solve(-dual.value, -primal.value)
            x, moved = old.x + columns * dx, norm(jnp.where(problem.counted, columns * dx, 0), 0)
            sigma = divide(highest(jnp.abs(dx)), highest(jnp.abs(dz)))
            level = jnp.clip(eps**0.5 * sigma, -highest(-least), eps**0.5)
            moved = moved[None] * jnp.maximum((sigma**2 + old.delta) / (sigma**2 + level), 1)
            return x, conditions.slack(x) / rows - (s - old.v + ratio * dz), moved, level

        moved = cond(anywhere(jnp.any(running)), advanced, lambda: old[:4])
        return _State(*moved, best, idle, running, old.steps + running.astype(jnp.int32))

    never, zero = jnp.inf + 0 * energy, jnp.zeros_like(most)
    nothing = Judged(start, never, *[zero > 0] * 3)
    first = _State(
        start.x,
        start.s / rows - ratio * z,
        never,
        eps**0.5 + 0 * energy,
        nothing,
        zero,
        most >= 0,
        zero,
    )
    end = repeat(lambda state: jnp.any(state.running), step, first)
    return end.best, end.steps

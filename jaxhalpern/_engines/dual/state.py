"""What a run of Newton's method carries, where it begins, and when it has gone far enough.

The unclipped point p is updated along with the multipliers, not computed from them. So it is
accurate to its own size however far away the anchor is, and rounding only moves the anchor, by
about `drift`. Then x is the exact projection of that anchor onto constraints that are shifted by
the residual. A small residual can hide a large error at a sharp corner, so a run goes on until
the residual is rounding.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.lagrangian import (
    Duals,
    Entries,
    Problem,
    View,
    hessian,
    margin,
    moved,
    normals,
    view,
)
from jaxhalpern._engines.status import RUNNING, Limits, Status, default_rtol
from jaxhalpern._linalg.normal import System
from jaxhalpern._plumbing.numerics import binade, divide, epsilon, length_in, norm

FARTHEST = 1e3
"""The units that one coordinate can add to the reach, however far a mask puts it."""


class Progress(NamedTuple):
    """What one run hands to the next."""

    value: Float[Array, " n"]
    duals: Duals
    damping: Float[Array, ""]
    gain: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class State(NamedTuple):
    """One anchor, within a run."""

    point: Float[Array, " n"]  # p
    value: Float[Array, " n"]  # x
    duals: Duals
    seen: View
    unit: Float[Array, ""]  # a power of 2 near the entries of x, which keeps squares in range
    reach: Float[Array, ""]  # about how far the point may have to go
    drift: Float[Array, ""]
    gain: Float[Array, ""]  # how far recent steps have moved x, over their residual
    damping: Float[Array, ""]
    caution: Float[Array, ""]  # for the factorisations
    trusted: Bool[Array, ""]  # the last step was taken in full
    strikes: Int[Array, ""]  # steps in a row that went badly
    status: Int[Array, ""]  # CONVERGED is subject to `close`
    steps: Int[Array, ""]


def begin(problem: Problem, anchor: Array, progress: Progress) -> State:
    """Start a run at the multipliers of `progress`."""
    structure, duals, one = problem.structure, progress.duals, jnp.ones((), anchor.dtype)
    point = moved(problem, anchor, duals, duals.mu)
    x, (_, lower, upper) = structure.clip(point), structure.rows
    centers = norm(structure.balls.center), norm(structure.ellipsoids.center)
    least = jnp.concatenate([jnp.abs(jnp.clip(0, lower, upper)), *centers])
    largest = jnp.maximum(jnp.max(jnp.abs(x)), jnp.max(least, initial=0))
    unit = binade(jnp.where(largest > 0, largest, 1))
    seen = view(problem, x, duals, unit)
    gap = jnp.minimum(jnp.abs(anchor - x), FARTHEST * unit)
    done = (progress.status == RUNNING) & (seen.size <= margin(x) * seen.noise)
    return State(
        point=point,
        value=x,
        duals=duals,
        seen=seen,
        unit=unit,
        reach=jnp.maximum(length_in(unit, jnp.maximum(jnp.abs(x), gap)), seen.size),
        drift=epsilon(x) * duals.force(unit),
        gain=progress.gain,
        damping=progress.damping,
        caution=one,
        trusted=jnp.array(True),
        strikes=jnp.int32(0),
        status=jnp.where(done, jnp.int32(Status.CONVERGED), progress.status),
        steps=progress.steps,
    )


def enough(limits: Limits, state: State) -> Float[Array, ""]:
    """The residual at which a run ends: rounding, unless the tolerance is looser than the default.

    Then error² ≤ ‖y − y*‖·‖residual‖ is used, with room for a y* that is far larger than y.
    """
    tolerance = limits.tolerance(state.unit)
    loose = tolerance > default_rtol(tolerance.dtype) * state.unit
    share = jnp.minimum(divide(tolerance, state.reach + state.drift / epsilon(tolerance)), 1) / 100
    noise = state.seen.noise
    rounding = jnp.clip(tolerance / (100 * state.gain), 2 * noise, margin(noise) * noise)
    return jnp.maximum(rounding, jnp.where(loose, share * tolerance, 0))


def newton_matrix(problem: Problem, state: State, within: Array | float = 0.0) -> System:
    """The dual's Hessian, on the constraints with a multiplier or less room than `within`."""
    structure, (y, mu, v), seen = problem.structure, state.duals, state.seen
    pull = length_in(state.unit, v)
    active = Entries(
        (y != 0) | (seen.room < within) | (structure.rows.lower == structure.rows.upper),
        v,
        (mu > 0) | (seen.residual.balls > 0),
        (pull > 0) | (seen.residual.ellipsoids > 0),
    )
    own = normals(structure, state.value, seen.distances, seen.directions)
    bends = jnp.where(pull > 0, pull / structure.ellipsoids.radius, 0)
    return hessian(structure, structure.free(state.value), own, mu, bends, active)

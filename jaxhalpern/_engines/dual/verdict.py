"""Whether a run that has reached rounding has also reached the tolerance.

Its x is the exact projection of an anchor that has drifted, onto constraints that are shifted by
the residual and by its rounding. A sharp corner amplifies that shift.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.dual.lagrangian import Problem, blurred_radii
from jaxhalpern._engines.dual.state import Progress, State, newton_matrix
from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._linalg.saddle import sensitivity
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import divide, length_in

_ALLOWED = 6  # times the tolerance: the estimates are generous, and rounding may need the room
_UNSEEN = 1e3  # how much sharper a corner may be than the steps have felt


def close(problem: Problem, anchor: Array, limits: Limits, state: State, exact: Any) -> Progress:
    """End a run. If it is CONVERGED but cannot vouch for that, it is STALLED."""
    structure, seen, x, unit = problem.structure, state.seen, state.value, state.unit
    # A coordinate that ends on a bound counts with that bound, however large the anchor's is.
    scale = jnp.maximum(
        length_in(unit, jnp.where(structure.free(x), anchor, x)), length_in(unit, x)
    )
    pushed = jnp.maximum(scale, length_in(unit, anchor - state.point))

    # Rounding in an ellipsoid's Q shifts its boundary, and tilts its normal.
    pull, (center, radius, _) = length_in(unit, state.duals.v), structure.ellipsoids
    blur = jnp.where(pull > 0, blurred_radii(structure, x, likely=True) - radius, 0)
    drift = state.drift + jnp.sum(pull * divide(blur, length_in(unit, x[None] - center)))
    noise = seen.noise + jnp.sum(blur)

    # Large multipliers that nearly cancel show a sharp corner, even if no step has felt it.
    error = jnp.maximum(divide(state.duals.force(unit), pushed), 1) * jnp.maximum(seen.size, noise)
    converged = state.status == Status.CONVERGED
    doubtful = converged & (_UNSEEN * state.gain * error > limits.usual(scale))
    error += cond(
        anywhere(doubtful),
        lambda: _response(problem, state, noise, doubtful, exact),
        lambda: jnp.zeros_like(error),
    )
    # Rounding in the push only matters on free coordinates, whose anchors are as large as it is.
    sound = (error <= _ALLOWED * limits.usual(scale)) & (drift <= 2 * limits.usual(pushed))
    status = jnp.where(converged & ~sound, jnp.int32(Status.STALLED), state.status)
    return Progress(x, state.duals, state.damping, state.gain, status, state.steps)


def _response(
    problem: Problem, state: State, noise: Array, live: Array, exact: Any
) -> Float[Array, ""]:
    """How far x moves for the residual and a random shift as long as `noise`.

    Rows that hold within that shift count as active: rounding may hide their violation.
    """
    system, residual = newton_matrix(problem, state, within=noise), state.seen.residual.join()
    draws = jnp.asarray(np.random.default_rng(0).normal(size=residual.shape), residual.dtype)
    draws = jnp.where(system.diagonal < jnp.inf, draws, 0)
    shift = residual + noise * divide(draws, jnp.linalg.norm(draws))
    size = length_in(state.unit, shift)
    return size * sensitivity(
        problem.normal, problem.matrix, system, divide(shift, size), exact, live
    )

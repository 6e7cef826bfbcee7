"""How the stiffness changes at an update of the multipliers.

A higher one makes the multipliers converge faster. But it amplifies the constraints' rounding, and
their nonlinearity, which shortens Newton's steps.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.primal.state import FIRST_STIFFNESS, State
from jaxhalpern._engines.primal.verdict import PATIENCE, Errors
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._plumbing.numerics import binade, epsilon, lengths_in

_GROWTH = 10  # the largest factor
_SLOW = 0.25  # of the last residual: an update that leaves more needs a higher stiffness


def usual_stiffness(like: Array) -> float:
    """The most, unless the residual falls slowly. Its rounding would hide weak constraints."""
    return 1e7 if like.dtype == jnp.float64 else 1e3


def _is_slow(old: State, errors: Errors) -> Bool[Array, ""]:
    return errors.residual > _SLOW * old.residual


def _is_rounding(errors: Errors) -> Bool[Array, ""]:
    return errors.residual <= ROUNDINGS * errors.noise


def is_in_vain(old: State, errors: Errors) -> Bool[Array, ""]:
    """Whether a high stiffness leaves the residual as it was, as if the sets did not meet.

    A cut that is a Taylor polynomial may exclude feasible points, so it proves nothing.
    """
    high = old.stiffness >= usual_stiffness(old.y) ** 0.6
    return high & _is_slow(old, errors) & ~_is_rounding(errors) & ~jnp.any(old.aids.bent > 0)


def updated(
    old: State, errors: Errors, y: Array, forces: Array, step: Array, scale: Array
) -> Float[Array, ""]:
    """For the new multipliers `y`, which differ from the new `forces` by their nonlinearity."""
    nonlinear, change = lengths_in(
        binade(scale), *((y - other) * lax.rsqrt(old.weights) for other in (forces, old.y))
    )
    # The Hessian takes the forces for multipliers, so the two must stay close.
    room = jnp.minimum((errors.forces + errors.costs) / 10, change / 2)
    growth = jnp.where(nonlinear > 0, jnp.clip(room / nonlinear, 1, _GROWTH), _GROWTH)
    most = jnp.where(_is_slow(old, errors), jnp.inf, jnp.maximum(usual_stiffness(y), old.stiffness))
    raised = jnp.minimum(growth * old.stiffness, most)

    # At a tight constraint without a multiplier, rounding leaves a residual though nothing moves.
    still = (old.idle >= PATIENCE // 2) & (step <= errors.noise) & (change <= 4 * errors.residual)
    lowered = old.stiffness / jnp.where(old.idle > 0, _GROWTH, 1)
    stiffness = jnp.where(_is_rounding(errors) | still, lowered, raised)
    return jnp.clip(stiffness, FIRST_STIFFNESS, 1 / epsilon(y))

"""Projections onto the simplex and the ℓ₁ ball, without sorting."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import epsilon
from jaxhalpern.projections._checked import projection, unless
from jaxhalpern.projections._quadratic import RADIUS

SIMPLEX = {"total": Parameter("", nonnegative=True, limit=True)}
L1_BALL = {"radius": RADIUS}
CENTERED_L1_BALL = L1_BALL | {"center": Parameter("n", scalar=True)}

_ROUNDINGS = 256  # by which a long sum may overstate the first threshold


def _threshold(x: Array, total: Array, support: Array) -> Array:
    return (jnp.sum(jnp.where(support, x, 0)) - total) / jnp.sum(support, dtype=x.dtype)


def _root(x: Array, total: Array, largest: Array, start: Array) -> Array:
    """The τ at which max(x − τ, 0) sums to `total`, from a `start` that is not above it.

    Newton's method on that convex, piecewise linear sum raises τ to its root in a few
    passes (Michelot's algorithm).
    """

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[1], _threshold(x, total, (x > carry[1]) | (x == largest))

    first = jnp.full_like(total, -jnp.inf), start
    return while_loop(lambda carry: carry[1] > carry[0], newton, first)[0]


def _shifted(x: Array, total: Array) -> tuple[Array, Array]:
    """A shift that is nearly the threshold, and where x lies above the threshold itself.

    The rounding of a threshold is in each of n entries, and adds up in their sum. So it is found
    twice, the second time for the shifted entries, where it is tiny and has digits to spare.
    """
    x, total = constant((x, total))
    largest = jnp.max(x)
    tau = _root(x - largest, total, 0 * largest, -total)
    shift = largest + tau
    x, largest = x - shift, largest - shift
    below = -_ROUNDINGS * epsilon(x) * (jnp.abs(tau) + jnp.abs(shift))
    return shift, (x > _root(x, total, largest, below)) | (x == largest)


def threshold(x: Array, total: Array) -> tuple[Array, Array]:
    """The τ at which max(x − τ, 0) sums to `total`, and where that is positive."""
    shift, support = _shifted(x, total)
    return shift + _threshold(x - shift, total, support), support


@projection(SIMPLEX)
def simplex(x: Array, total: Array | float = 1.0) -> Array:
    """Project onto x ≥ 0 with Σx = total."""
    total = jnp.asarray(total)
    shift, support = _shifted(x, total)
    value = jnp.where(support, (x - shift) - _threshold(x - shift, total, support), 0)
    return unless(~(total >= 0) | ~jnp.isfinite(shift), jnp.where(value < 0, 0, value))


@projection(L1_BALL)
def l1_ball(x: Array, radius: Array | float = 1.0) -> Array:
    """Project onto ‖x‖₁ ≤ radius."""
    inside = jnp.sum(jnp.abs(x)) < radius
    return jnp.where(inside, x, jnp.sign(x) * simplex(jnp.abs(x), jnp.where(inside, 0, radius)))


@projection(CENTERED_L1_BALL)
def centered_l1_ball(x: Array, radius: Array, center: Array) -> Array:
    """Project onto ‖x − center‖₁ ≤ radius."""
    inside = jnp.sum(jnp.abs(x - center)) < radius
    return jnp.where(inside, x, center + l1_ball(x - center, radius))

"""Projections onto the simplex and the ℓ₁ ball, without sorting."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern.projections._checked import projection, unless
from jaxhalpern.projections._quadratic import RADIUS

SIMPLEX = {"total": Parameter("", nonnegative=True)}
L1_BALL = {"radius": RADIUS}
CENTERED_L1_BALL = L1_BALL | {"center": Parameter("n", scalar=True)}


def _threshold(x: Array, total: Array, support: Array) -> Array:
    return (jnp.sum(jnp.where(support, x, 0)) - total) / jnp.sum(support, dtype=x.dtype)


def _support(x: Array, total: Array) -> Array:
    """Where max(x − τ, 0), which sums to `total`, is positive. The largest x is 0.

    Newton's method on that convex, piecewise linear sum raises τ to its root in a few
    passes (Michelot's algorithm).
    """

    def above(tau: Array) -> Array:
        return (x > tau) | (x == 0)

    def newton(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return carry[1], _threshold(x, total, above(carry[1]))

    start = (jnp.full_like(total, -jnp.inf), -total)
    return above(while_loop(lambda carry: carry[1] > carry[0], newton, start)[0])


def threshold(x: Array, total: Array) -> tuple[Array, Array]:
    """The τ at which max(x − τ, 0) sums to `total`, and where that is positive."""
    largest = constant(jnp.max(x))
    support = _support(*constant((x - largest, total)))
    return largest + _threshold(x - largest, total, support), support


@projection(SIMPLEX)
def simplex(x: Array, total: Array | float = 1.0) -> Array:
    """Project onto x ≥ 0 with Σx = total."""
    total = jnp.asarray(total)
    x = x - constant(jnp.max(x))
    support = _support(*constant((x, total)))
    value = jnp.where(support, x - _threshold(x, total, support), 0)
    return unless(~(total >= 0) | jnp.any(jnp.isnan(x)), jnp.where(value < 0, 0, value))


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

"""Projections onto the simplex and the ℓ₁ ball, without sorting."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import epsilon, select
from jaxhalpern.projections._checked import projection, unless
from jaxhalpern.projections._quadratic import RADIUS

SIMPLEX = {"total": Parameter("", nonnegative=True, limit=True)}
L1_BALL = {"radius": RADIUS}
CENTERED_L1_BALL = L1_BALL | {"center": Parameter("n", scalar=True)}

_FEW = 32  # entries, whose roundings add up to less than the tolerance
_ROUNDINGS = 256  # by which a long sum may overstate the first threshold


def _threshold(x: Array, total: Array, support: Array) -> tuple[Array, Array]:
    """Also the number of entries that it is computed from."""
    count = jnp.sum(support, dtype=x.dtype)
    return (jnp.sum(jnp.where(support, x, 0)) - total) / count, count


class _Search(NamedTuple):
    tau: Array
    terms: Array  # the entries that it was computed from
    following: Array
    following_terms: Array


def _searched(x: Array, shift: Array, total: Array, largest: Array, start: _Search) -> _Search:
    """Raise τ until max(x − shift − τ, 0) sums to `total`.

    Newton's method on that convex, piecewise linear sum gets there from below in a few passes
    (Michelot's algorithm).
    """

    def newton(last: _Search) -> _Search:
        support = x - shift >= jnp.minimum(last.following, largest - shift)
        return _Search(last.following, last.following_terms, *_threshold(x - shift, total, support))

    return while_loop(lambda last: last.following > last.tau, newton, start)


def _shifted(x: Array, total: Array) -> tuple[Array, Array, Array]:
    """The threshold as a sum of a shift and a tiny rest, and where x lies above it.

    The rounding of a threshold is in each entry, and adds up in their sum. So with many of them it
    is found again for the shifted entries, where it has digits to spare.
    """
    known, goal = constant((x, total))
    largest, one, none = jnp.max(known), jnp.ones_like(goal), jnp.full_like(goal, -jnp.inf)
    tau, terms, *_ = _searched(known, largest, goal, largest, _Search(none, one, -goal, one))
    shift = largest + tau
    below = -_ROUNDINGS * epsilon(x) * (jnp.abs(tau) + jnp.abs(shift))
    found = _Search(*[tau + (largest - shift), one] * 2)
    start = select(terms > _FEW, _Search(none, one, below, one), found)
    rest = _searched(known, shift, goal, largest, start).tau
    support = (known - shift > rest) | (known == largest)
    return shift, _threshold(x - shift, total, support)[0], support


def threshold(x: Array, total: Array) -> tuple[Array, Array]:
    """The τ at which max(x − τ, 0) sums to `total`, and where that is positive."""
    shift, rest, support = _shifted(x, total)
    return shift + rest, support


@projection(SIMPLEX)
def simplex(x: Array, total: Array | float = 1.0) -> Array:
    """Project onto x ≥ 0 with Σx = total."""
    total = jnp.asarray(total)
    shift, rest, support = _shifted(x, total)
    value = jnp.where(support, (x - shift) - rest, 0)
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

"""Projections onto balls and ellipsoids."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.quadrics import Quadrics
from jaxhalpern._engines.single.secular import Secular
from jaxhalpern._linalg.factors import cholesky
from jaxhalpern._plumbing.arrays import Parameter, working_dtype
from jaxhalpern._plumbing.numerics import divide, dot, magnitude, norm
from jaxhalpern.projections._checked import projection, solved, unless

_CENTER = Parameter("n", scalar=True)
RADIUS = Parameter("", infinite=True, nonnegative=True, limit=True)
BALL = {"center": _CENTER, "radius": RADIUS}
ELLIPSOID = {"center": _CENTER, "Q": Parameter("nn"), "radius": RADIUS}
FACTORED_ELLIPSOID = {"center": _CENTER, "factor": Parameter("nr"), "radius": RADIUS}


@projection(BALL)
def ball(x: Array, center: Array, radius: Array) -> Array:
    """Project onto ‖x − center‖ ≤ radius."""
    offset = x - center
    distance = norm(offset)
    outside = distance >= radius
    on_sphere = center + jnp.where(outside, radius, 0) * divide(offset, distance)
    return unless(~(radius >= 0), jnp.where(outside, on_sphere, x))


def of_matrix(center: Array, Q: Array, radius: Array) -> Parts:
    """An ellipsoid's parts."""
    return Parts(quadric=Quadrics(jnp.broadcast_to(center, len(Q)), radius, Q=Q))


def of_factor(center: Array, factor: Array, radius: Array) -> Parts:
    """The same for Q = factor @ factor.T, which is formed only if it is no larger."""
    if not 0 < factor.shape[1] < len(factor):
        return of_matrix(center, dot(factor, factor.T), radius)
    return Parts(quadric=Quadrics(jnp.broadcast_to(center, len(factor)), radius, factor=factor.T))


def indefinite(Q: Array) -> Array:
    """Whether some Q has a negative eigenvalue that rounding does not explain."""
    shift = semidefinite_shift(Q.shape[-1], Q.dtype)
    Q = Q.astype(working_dtype(Q))
    Q = Q / magnitude(Q, (-2, -1))[..., None, None]
    identity = jnp.broadcast_to(jnp.eye(Q.shape[-1], dtype=Q.dtype), Q.shape)
    return ~jnp.all(jnp.isfinite(cholesky((Q + Q.mT) / 2 + shift * identity)))


def semidefinite_shift(n: int, dtype: jnp.dtype) -> float:
    """How negative rounding can make an eigenvalue of a matrix with entries up to 1."""
    return min(8 * (n + 4) * float(jnp.finfo(dtype).eps), 0.03)


@projection(ELLIPSOID)
def ellipsoid(x: Array, center: Array, Q: Array, radius: Array | float = 1.0) -> Array:
    """Project onto (x − center)ᵀQ(x − center) ≤ radius², by the secular equation."""
    value = solved(Secular, of_matrix, x, center, Q, radius)
    return unless(~(jnp.asarray(radius) >= 0) | indefinite(Q), value)


@projection(FACTORED_ELLIPSOID)
def factored_ellipsoid(x: Array, center: Array, factor: Array, radius: Array) -> Array:
    """The same for Q = factor @ factor.T."""
    return unless(~(radius >= 0), solved(Secular, of_factor, x, center, factor, radius))

"""Projections onto the second-order cone and the semidefinite cone."""

import math

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.semidefinite.spectral import Spectrum, spectrum
from jaxhalpern._linalg.factors import eigh
from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude, norm
from jaxhalpern._plumbing.precision import cast, computed_in, widest_dtype
from jaxhalpern.projections._checked import projection, unless

SECOND_ORDER_CONE = {"slope": Parameter("", nonnegative=True, limit=True)}
PSD_CONE = {"min_eigenvalue": Parameter("", limit=True)}


@projection(SECOND_ORDER_CONE)
def second_order_cone(x: Array, slope: Array | float = 1.0) -> Array:
    """Project onto ‖x[:-1]‖ ≤ slope · x[-1]. With slope 0, x[-1] is free."""
    slope = jnp.asarray(slope)
    side, height = x[:-1], x[-1]
    width = norm(side)
    # The boundary's direction is (rise, run), of which the larger is 1: no square overflows.
    run = 1 / jnp.where(slope > 1, slope, 1)
    rise = jnp.where(slope > 1, 1, slope)
    along = (rise * width + run * height) / (rise**2 + run**2)
    along = jnp.where((along > 0) | (slope == 0), along, 0)
    on_boundary = jnp.append(along * rise * divide(side, width), along * run)
    return unless(~(slope >= 0), jnp.where(width < slope * height, x, on_boundary))


def matrix_order(n: int, owner: str) -> int:
    """The order of the square matrix that has `n` entries."""
    order = math.isqrt(n)
    if order * order != n:
        raise ValueError(
            f"{owner}: a point has shape ({n},), but must be a flattened square matrix, "
            "of shape (d * d,). Pass X.reshape(-1), or X.reshape(batch, -1) for several."
        )
    return order


@projection(PSD_CONE)
def psd_cone(x: Array, min_eigenvalue: Array | float = 0.0) -> Array:
    """Project a flattened square matrix onto the symmetric ones with no smaller eigenvalue.

    A positive floor is raised above the rounding of the largest, so that a Cholesky factor exists.
    """
    order = matrix_order(len(x), "psd_cone")
    floor = min_eigenvalue * jnp.eye(order, dtype=x.dtype)
    M = x.reshape(order, order)
    M = (M + M.T) / 2 - floor
    unit = magnitude(M, (0, 1))
    M, given, wide = M / unit, constant((x.reshape(M.shape), floor, unit)), widest_dtype()
    widens = wide.itemsize > x.dtype.itemsize
    found = computed_in(wide, _rounded_spectrum, wide, *given) if widens else spectrum(M)
    least = constant(jnp.asarray(min_eigenvalue) / unit)
    lift = jnp.where(min_eigenvalue > 0, jnp.maximum(_margin(found.values) - least, 0), 0)
    P = found.differentiable(M, found.above(lift))
    return (unit * (P + P.T) / 2 + floor).reshape(-1)


def _rounded_spectrum(wide: jnp.dtype, X: Array, floor: Array, unit: Array) -> Spectrum:
    """The derivative needs the sign of each eigenvalue, which float32 loses beside a large one."""
    M, floor, unit = cast((X, floor, unit), wide)
    return cast(spectrum(((M + M.T) / 2 - floor) / unit), X.dtype)


def _margin(values: Array) -> Array:
    """The least eigenvalue that outlasts rounding in a matrix, and in its Cholesky factor."""
    return 4 * epsilon(values) * jnp.maximum(values[-1], 0)


def definite(x: Array, floor: Array) -> Array:
    """For a positive floor, a nearby symmetric matrix that has a Cholesky factor.

    An eigenvalue that is too low is reflected, which leaves room for a clip that follows.
    """
    M = x.reshape(2 * [matrix_order(len(x), "psd_cone")])
    M = M / 2 + M.T / 2
    values, V = eigh(M)
    wanted = jnp.maximum(_margin(values), jnp.minimum(floor, jnp.maximum(-values[0], 0)))
    lifts = jnp.where(values[0] < _margin(values) / 2, 2 * jnp.maximum(wanted - values, 0), 0)
    lift = dot(V * lifts[None], V.T)
    return (M + (lift + lift.T) / 2).ravel()

"""Projections onto the balls of the spectral and the nuclear norm, from one SVD.

For a tall X, let R be (XᵀX)^½ with its eigenvalues raised to τ. Then τ·X·R⁻¹ is X with its singular
values clipped at τ. That is the first projection, with the radius for τ. The rest of X is the
second, for the τ at which the trace of R − τI is the radius.

R − τI and R² − XᵀX are complementary. Unlike the singular vectors, that equation has a derivative
at repeated singular values. It is stated in the basis of the right singular vectors.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import svd
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.implicit import Linear, constant, implicit, only_by_rule
from jaxhalpern._plumbing.numerics import divide, dot, magnitude
from jaxhalpern._plumbing.precision import cast, computed_in, widest_dtype
from jaxhalpern.projections._checked import unless
from jaxhalpern.projections._simplex import threshold


class _Singular(NamedTuple):
    U: Float[Array, "m n"]
    values: Float[Array, " n"]
    Vt: Float[Array, "n n"]
    level: Float[Array, ""]  # τ
    excess: Float[Array, " n"]  # of each value over τ. It is never 0
    inside: Array


def _decomposed(X: Array, radius: Array, unit: Array, nuclear: bool, wide: jnp.dtype) -> _Singular:
    """The derivative needs the sign of each excess, which float32 loses beside a large value."""
    dtype, (X, radius, unit) = X.dtype, cast((X, radius, unit), wide)
    (U, values, Vt), radius = svd(X / unit), radius / unit
    inside = (jnp.sum(values) if nuclear else values[0]) < radius
    radius = jnp.where(inside, 0, radius)
    level, above = threshold(values, radius) if nuclear else (radius, values >= radius)
    least = float(jnp.finfo(dtype).eps) ** 2 * level
    excess = jnp.where(above, 1, -1) * jnp.maximum(jnp.abs(values - level), least)
    return cast(_Singular(U, values, Vt, level, excess, inside), dtype)


def _complementarity(dR: Array, data: Any) -> Array:
    found, dG, dlevel = data
    R, excess = jnp.maximum(found.values, found.level), found.excess
    first = jnp.diag(jnp.maximum(excess, 0) - dlevel) + dR
    second = jnp.diag(jnp.maximum(-excess, 0) * (found.values + found.level)) - dG
    second += (R[:, None] + R[None]) * dR + dot(dR, dR)
    return dot(first, second) + dot(second, first)


def _entrywise(_: Array, data: Any) -> Linear:
    _, values, _, level, excess, _ = data[0]
    R, first = jnp.maximum(values, level), jnp.maximum(excess, 0)
    second = jnp.maximum(-excess, 0) * (values + level)
    R, first, second = (x[:, None] + x[None] for x in (R, first, second))
    return lambda right: divide(1, R * first + second) * right


def _raised(found: _Singular, dG: Array, dlevel: Array) -> Array:
    """The change of R, for those of XᵀX and τ."""
    return implicit(_complementarity, _entrywise, 0 * jnp.diag(found.excess), (found, dG, dlevel))


def _trace(dlevel: Array, data: Any) -> Array:
    found, dG, dradius = data
    return jnp.trace(_raised(found, dG, dlevel)) - len(dG) * dlevel - dradius


def _over_count(_: Array, data: Any) -> Linear:
    return lambda right: -divide(right, jnp.sum(data[0].excess > 0, dtype=right.dtype))


def _clipping(dC: Array, data: Any) -> Array:
    """The change of C·R − τ·X, where C is the clipped matrix."""
    (U, values, _, level, _, _), dX, dR, dlevel = data
    C, R = U * jnp.minimum(values, level)[None], jnp.maximum(values, level)
    return dC * R[None] + dot(C + dC, dR) - level * dX - dlevel * (U * values[None] + dX)


def _over_columns(_: Array, data: Any) -> Linear:
    return lambda right: right * divide(1, jnp.maximum(data[0].values, data[0].level))[None]


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def _rebuilt(X: Array, radius: Array, found: _Singular, nuclear: bool) -> Array:
    """The projection of a matrix that is not inside."""
    kept = jnp.maximum(found.excess, 0) if nuclear else jnp.minimum(found.values, found.level)
    return only_by_rule(dot(found.U * jnp.where(radius > 0, kept, 0)[None], found.Vt), (X, radius))


@_rebuilt.defjvp
def _rebuilt_jvp(nuclear: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    found = primals[2]

    def change(X: Array, radius: Array) -> Array:
        dX, dlevel = dot(X - constant(X), found.Vt.T), radius - constant(radius)
        half = found.values[:, None] * dot(found.U.T, dX) + dot(dX.T, dX) / 2
        dG = half + half.T
        if nuclear:
            dlevel = implicit(_trace, _over_count, 0 * found.level, (found, dG, dlevel))
        data = found, dX, _raised(found, dG, dlevel), dlevel
        dC = implicit(_clipping, _over_columns, 0 * found.U * found.level, data)
        return dot(dX - dC if nuclear else dC, found.Vt)

    return _rebuilt(*primals, nuclear), jax.jvp(change, primals[:2], tangents[:2])[1]


def _one(X: Float[Array, "m n"], radius: Array, nuclear: bool) -> Array:
    if X.shape[0] < X.shape[1]:
        return _one(X.T, radius, nuclear).T
    unit, wide = magnitude(X, (0, 1)), max(widest_dtype(), X.dtype)
    found = computed_in(wide, _decomposed, *constant((X, radius, unit)), nuclear, wide)
    value = unit * _rebuilt(X / unit, jnp.where(found.inside, 0, radius) / unit, found, nuclear)
    return unless(~(radius >= 0), jnp.where(found.inside, X, value))


@functools.partial(jax.jit, static_argnums=2)
def onto_ball(X: Float[Array, "*batch m n"], radius: Array, nuclear: bool) -> Array:
    """Project onto the ball of the nuclear norm, or else of the spectral one."""
    dtype = working_dtype(X)
    one = functools.partial(_one, radius=radius.astype(dtype), nuclear=nuclear)
    return jnp.vectorize(one, signature="(m,n)->(m,n)")(X.astype(dtype)).astype(X.dtype)

"""Coordinates, in lanes, in which the Hessian is I and no dimension is wasted."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.constraints import Quadrics
from jaxhalpern._linalg.factors import cholesky, qr, solve_lower, solve_transposed
from jaxhalpern._linalg.lanes import SHORT, inner, inverse_factor, matvec, stored, vecmat
from jaxhalpern._plumbing.numerics import dot, epsilon

RIDGE = 4
"""Roundings added to the diagonal of Σ μᵢQᵢ, lest a singular Q be slightly indefinite."""

_WORTH_REDUCING = 20  # dimensions; in fewer, a QR factorisation costs more than it saves


class Metric(NamedTuple):
    """H = I + Σ μᵢQᵢ = LLᵀ: by L⁻¹ if it is small, by L if not, and by neither if it is I."""

    inverse: Float[Array, "n n lanes"] | None = None
    factor: Float[Array, "n n lanes"] | None = None  # Lᵀ, so that `.T` is a stack of L

    def whiten(self, normals: Float[Array, "k n lanes"]) -> Float[Array, "k n lanes"]:
        """L⁻¹ on each row: a normal or gradient, in the new coordinates."""
        if self.factor is not None:
            return solve_lower(self.factor.T, normals.T).T
        return normals if self.inverse is None else inner(self.inverse[None], normals[:, None])

    def whiten_both(self, normals: Array, vector: Float[Array, "n lanes"]) -> tuple[Array, Array]:
        """`whiten` on the rows and on one more vector."""
        if self.factor is None:
            return self.whiten(normals), self.whiten(vector[None])[0]
        both = self.whiten(jnp.concatenate([normals, vector[None]]))
        return both[:-1], both[-1]

    def unwhiten(self, step: Float[Array, "n lanes"]) -> Float[Array, "n lanes"]:
        """L⁻ᵀ: a step, back in the old coordinates."""
        if self.factor is not None:
            return solve_transposed(self.factor.T, step[None].T).T[0]
        return step if self.inverse is None else vecmat(step, self.inverse)


def metric(quadrics: Quadrics, mu: Float[Array, "m lanes"]) -> Metric:
    """Factorise the Hessian for these multipliers."""
    m, n, _, lanes = quadrics.Q.shape
    if m == 0:
        return Metric()
    identity = jnp.eye(n, dtype=mu.dtype)[None, ..., None]
    Q = (quadrics.Q * (1 + RIDGE * epsilon(mu) * identity)).reshape(m, n * n, lanes)
    if n <= SHORT:
        return Metric(inverse=inverse_factor(vecmat(mu, Q).reshape(n, n, -1) + identity[0]))
    curvature = dot(mu.T, Q[..., 0]) if lanes == 1 else vecmat(mu, Q).T
    hessian = curvature.reshape(-1, n, n) + identity[..., 0]
    # It is symmetric, and its transpose is already in LAPACK's order.
    return Metric(factor=cholesky(hessian.mT).T)


class Span(NamedTuple):
    """Rows, scaled to length 1, in an orthonormal basis of the space that they span.

    With k < n rows this spares the active-set method an n × n matrix.
    """

    rows: Float[Array, "k d #lanes"]
    stretch: Float[Array, "#k #lanes"]  # the factor on each row
    basis: Float[Array, "d n #lanes"] | None  # None if d = n

    def reduce(self, vector: Float[Array, "n lanes"]) -> Float[Array, "d lanes"]:
        """The coordinates of a vector's part in the span."""
        return vector if self.basis is None else matvec(self.basis, vector)

    def lift(self, coordinates: Float[Array, "d lanes"]) -> Float[Array, "n lanes"]:
        """The vector with these coordinates."""
        return coordinates if self.basis is None else vecmat(coordinates, self.basis)

    def replace(self, vector: Array, old: Array, new: Array) -> Float[Array, "n lanes"]:
        """`vector`, with its coordinates in the span changed from `old` to `new`."""
        return new if self.basis is None else vector + self.lift(new - old)


def unit_span(rows: Float[Array, "k n *lanes"]) -> Span:
    """The span of rows of length 1 or 0, with lanes or without."""
    k, n = rows.shape[:2]
    stretch = jnp.ones((1,) * (rows.ndim - 1), rows.dtype)
    if n <= max(k, _WORTH_REDUCING):
        return Span(rows, stretch, None)
    basis, coordinates = qr(rows.T)
    return Span(coordinates.T, stretch, basis.T)


def span(rows: Float[Array, "k n lanes"]) -> Span:
    """The span of rows of length at most 1."""
    lengths = jnp.sqrt(inner(rows, rows))
    stretch = stored(1 / jnp.where(lengths > 0, lengths, 1))
    return unit_span(rows * stretch[:, None])._replace(stretch=stretch)

"""Coordinates in which the Lagrangian's Hessian is I and no dimension is wasted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxhalpern._numerics import dot, epsilon, norm
from jaxhalpern.projections._constraints import Quadrics

RIDGE = 4
"""Roundings added to the diagonal of Σ μᵢQᵢ, lest a singular Q be slightly indefinite."""


class Metric(NamedTuple):
    """H = I + Σ μᵢQᵢ = LLᵀ, by its Cholesky factor. None is the identity."""

    factor: Float[Array, "n n"] | None

    def whiten(self, normals: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """L⁻¹ on each row: a normal or gradient, in the new coordinates."""
        if self.factor is None:
            return normals
        return solve_triangular(self.factor, normals.T, lower=True).T

    def unwhiten(self, steps: Float[Array, "k n"]) -> Float[Array, "k n"]:
        """L⁻ᵀ on each row: a step, back in the old coordinates."""
        if self.factor is None:
            return steps
        return solve_triangular(self.factor, steps.T, lower=True, trans=1).T


def metric(quadrics: Quadrics, multipliers: Float[Array, " m"]) -> Metric:
    """Factorise the Hessian for these multipliers."""
    m, n = quadrics.center.shape
    if m == 0:
        return Metric(None)
    diagonal = dot(multipliers, jnp.diagonal(quadrics.Q, axis1=1, axis2=2))
    ridge = jnp.diag(1 + RIDGE * epsilon(multipliers) * diagonal)
    hessian = dot(multipliers, quadrics.Q.reshape(m, n * n)).reshape(n, n) + ridge
    return Metric(jnp.linalg.cholesky(hessian, symmetrize_input=False))


class Span(NamedTuple):
    """Rows, scaled to length 1, in an orthonormal basis of the space that they span.

    With k < n rows this spares the active-set method an n × n matrix.
    """

    rows: Float[Array, "k d"]
    lengths: Float[Array, " k"]
    basis: Float[Array, "d n"] | None  # None if d = n

    def reduce(self, vector: Float[Array, " n"]) -> Float[Array, " d"]:
        """The coordinates of a vector's part in the span."""
        return vector if self.basis is None else dot(self.basis, vector)

    def lift(self, coordinates: Float[Array, "*batch d"]) -> Float[Array, "*batch n"]:
        """The vectors with these coordinates."""
        return coordinates if self.basis is None else dot(coordinates, self.basis)


def span(rows: Float[Array, "k n"]) -> Span:
    """Normalise the rows, and reduce them if they are fewer than the dimensions."""
    lengths = norm(rows)
    lengths = jnp.where(lengths > 0, lengths, 1)
    rows = rows / lengths[:, None]
    if len(rows) >= rows.shape[1]:
        return Span(rows, lengths, None)
    basis, coordinates = jnp.linalg.qr(rows.T)
    return Span(coordinates.T, lengths, basis.T)

"""Coordinates in which the Lagrangian's Hessian is I, and no dimension is wasted."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import cholesky, qr, solve_lower, solve_transposed
from jaxhalpern._plumbing.context import in_kernel
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import dot, entry, stored, total, with_entry

_WORTH_REDUCING = 20  # dimensions; in fewer, a QR factorisation costs more than it saves


class Coordinates(NamedTuple):
    """With H = LLᵀ, a step δ has the coordinates Lᵀδ, and a normal or a force a has L⁻¹a.

    With k < n normals, only the k coordinates in their span take part in the search.
    """

    inverse: Float[Array, "n n"] | None  # L⁻ᵀ, in a kernel
    factor: Float[Array, "n n"] | None  # L, elsewhere; with neither, H is I
    basis: Float[Array, "k n"] | None  # of the span, if that is used
    rows: Float[Array, "k d"]  # the normals, with length 1 or 0
    columns: Float[Array, "d k"]  # their transpose
    stretch: Float[Array, " #k"]  # the factor on each that gave it that length

    def force(self, vector: Float[Array, " n"]) -> Float[Array, " n"]:
        """L⁻¹ on a vector."""
        if self.factor is not None:
            return solve_lower(self.factor, vector[:, None])[:, 0]
        return vector if self.inverse is None else dot(vector, self.inverse)

    def reduced(self, force: Float[Array, " n"]) -> Float[Array, " d"]:
        """The part of such a force in the span."""
        return force if self.basis is None else dot(self.basis, force)

    def step(self, force: Float[Array, " n"], within: Float[Array, " d"]) -> Float[Array, " n"]:
        """The step that is given `within` the span, and follows the force outside it."""
        if self.basis is not None:
            within = force + dot(within - self.reduced(force), self.basis)
        if self.factor is not None:
            return solve_transposed(self.factor, within[:, None])[:, 0]
        return within if self.inverse is None else total(self.inverse * within[None])


def euclidean(normals: Float[Array, "k n"]) -> Coordinates:
    """For H = I, and normals of length 1 or 0."""
    (k, n), one = normals.shape, jnp.ones(1, normals.dtype)
    if n <= max(k, _WORTH_REDUCING) or in_kernel():
        return Coordinates(None, None, None, normals, stored(normals.T), one)
    basis, rows = qr(normals.T)
    return Coordinates(None, None, basis.T, rows.T, rows, one)


def whitened(H: Float[Array, "n n"], normals: Float[Array, "k n"]) -> Coordinates:
    """For any positive definite H."""
    inverse, factor = (_inverse_factor(H), None) if in_kernel() else (None, cholesky(H.T))
    rows = solve_lower(factor, normals.T).T if inverse is None else dot(normals, inverse)
    lengths = jnp.sqrt(total(rows**2))
    stretch = stored(1 / jnp.where(lengths > 0, lengths, 1))
    span = euclidean(rows * stretch[:, None])
    return span._replace(inverse=inverse, factor=factor, stretch=stretch)


def _inverse_factor(H: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻ᵀ, by Cholesky's method on the rows of [H I], one at a time."""
    n = len(H)
    given = jnp.concatenate([H, jnp.eye(n, dtype=H.dtype)], 1)

    def eliminate(done: Array, j: Array) -> tuple[Array, None]:
        row = stored(entry(given, j) - dot(stored(entry(done, j, axis=1)), done))
        return with_entry(done, j, row * lax.rsqrt(entry(row, j))), None

    return scan(eliminate, jnp.zeros_like(given), jnp.arange(n, dtype=jnp.int32))[0][:, n:].T

"""The positive part of a symmetric matrix, and its derivative, from its eigenvalues."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import eigh
from jaxhalpern._plumbing.implicit import Linear, constant, implicit, only_by_rule
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude, stored


class Spectrum(NamedTuple):
    """M = V·diag(values)·Vᵀ. An eigenvalue within the rounding of the largest is 0."""

    values: Float[Array, " d"]
    V: Float[Array, "d d"]

    def above(self, least: Array | float = 0.0) -> Float[Array, "d d"]:
        """With the lower eigenvalues raised to this."""
        return dot(self.V * jnp.maximum(self.values, least)[None], self.V.T)

    def quotients(self) -> Float[Array, "d d"]:
        """The divided differences of max(λ, 0), which are 0 at its kink."""
        positive, sizes = jnp.maximum(self.values, 0), jnp.abs(self.values)
        return divide(positive[:, None] + positive[None], sizes[:, None] + sizes[None])

    def derivative(self, dtype: jnp.dtype) -> Linear:
        """The map, in this dtype, from a symmetric change of M to that of M₊ plus a skew part.

        It multiplies the entries in the eigenbasis by the `quotients`. Those are 0 between the
        lower eigenvalues or 1 between the upper ones, so half of the rows are enough.
        """
        d, half = len(self.V), (len(self.V) + 1) // 2
        V, gains = self.V.astype(dtype), self.quotients().astype(dtype)
        upper, twice = self.values[d - half - 1] <= 0, np.where(np.arange(d) < half, 1, 2)
        gains = jnp.where(
            upper,
            gains[-half:] * twice[None, ::-1].astype(dtype),
            (gains[:half] - 1) * twice[None].astype(dtype),
        )
        U = jnp.where(upper, V[:, -half:], V[:, :half])
        Ut, Vt = stored(U.T), stored(V.T)  # XLA's fast CPU product takes no transposed operand
        return lambda H: dot(U, dot(gains * dot(dot(Ut, H), V), Vt)) + jnp.where(upper, 0, H)

    def differentiable(self, M: Float[Array, "d d"], P: Float[Array, "d d"]) -> Array:
        """P, which is the positive part of M, with its derivative."""
        return _positive(M, constant(P), constant(self))


def spectrum(M: Float[Array, "d d"]) -> Spectrum:
    """Of a symmetric matrix. It has no derivative."""
    values, V = eigh(M.T)  # the same matrix, already in LAPACK's order
    return Spectrum(jnp.where(jnp.abs(values) <= 4 * epsilon(M) * magnitude(values), 0, values), V)


@jax.custom_jvp
def _positive(M: Array, P: Array, found: Spectrum) -> Array:
    return only_by_rule(P, M)


@_positive.defjvp
def _positive_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """P satisfies P(P − M) = 0, whose derivative is a Sylvester equation with |M|.

    Unlike the eigenvectors' derivative, that is regular at repeated eigenvalues. It is stated in
    the eigenbasis, where no rounding of a large eigenvalue is divided by a small one.
    """
    M, _, (values, V) = primals
    W = stored(V.T)

    def rotated(M: Array) -> Array:
        inner = jnp.diag(values) + dot(dot(W, M - constant(M)), V)
        P = implicit(
            _complementarity, _sylvester, jnp.diag(jnp.maximum(values, 0)), (inner, values)
        )
        return dot(dot(V, P), W)

    return _positive(*primals), jax.jvp(rotated, (M,), tangents[:1])[1]


def _complementarity(P: Array, parameters: tuple[Array, Array]) -> Array:
    rest = P - parameters[0]
    return dot(P, rest) + dot(rest, P)


def _sylvester(_: Array, parameters: tuple[Array, Array]) -> Linear:
    sizes = jnp.abs(parameters[1])
    return lambda right: divide(1, sizes[:, None] + sizes[None]) * right

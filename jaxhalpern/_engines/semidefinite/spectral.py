"""The positive part of a symmetric matrix, and its derivative, from its eigenvalues."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import eigh
from jaxhalpern._plumbing.implicit import Linear, implicit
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

    def multiplier(self, gains: Float[Array, "d d"]) -> Linear:
        """The map that multiplies a matrix's entries in the eigenbasis, in the gains' dtype."""
        V = self.V.astype(gains.dtype)
        W = stored(V.T)  # XLA's fast CPU product does not take a transposed operand
        return lambda H: dot(dot(V, gains * dot(dot(W, H.astype(V.dtype)), V)), W).astype(H.dtype)

    def differentiable(self, M: Float[Array, "d d"], P: Float[Array, "d d"]) -> Array:
        """P, which is the positive part of M, with its derivative."""
        return implicit(_complementarity, _sylvester, P, (M, self))


def spectrum(M: Float[Array, "d d"]) -> Spectrum:
    """Of a symmetric matrix. It has no derivative."""
    values, V = eigh(M)
    return Spectrum(jnp.where(jnp.abs(values) <= 4 * epsilon(M) * magnitude(values), 0, values), V)


# The positive part P of M satisfies P(P − M) = 0. Differentiating that gives a Sylvester
# equation with |M|, diagonal in M's eigenbasis, which unlike the derivative of the
# eigenvectors is regular at repeated eigenvalues.
def _complementarity(P: Array, parameters: tuple[Array, Spectrum]) -> Array:
    rest = P - parameters[0]
    return dot(P, rest) + dot(rest, P)


def _sylvester(_: Array, parameters: tuple[Array, Spectrum]) -> Linear:
    sizes = jnp.abs(parameters[1].values)
    return parameters[1].multiplier(divide(1, sizes[:, None] + sizes[None]))

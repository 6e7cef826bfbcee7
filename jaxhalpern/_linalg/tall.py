"""The `Normal` of many dense rows in few dimensions, by a matrix of the order of those."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._linalg.normal import Normal, Solve, System, factorise_gram
from jaxhalpern._plumbing.numerics import dot, epsilon


class Tall(Normal):
    """Woodbury's formula divides by the diagonal, so that is raised to where it can."""

    rows: Float[Array, "k n"]

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        weights, own, diagonal = system
        B = jnp.concatenate([self.rows, own]) * jnp.sqrt(weights)[None]
        least = epsilon(B) ** 0.5 * jnp.sum(B**2, 1)
        inverse = jnp.where(least + diagonal > 0, 1 / jnp.maximum(diagonal, least), 0)
        inner = factorise_gram(dot(B.T * inverse[None], B), jnp.ones_like(weights), regularisation)
        return lambda right: inverse * (right - dot(B, inner(dot(inverse * right, B))))

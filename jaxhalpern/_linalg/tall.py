"""Many rows that share few columns, by a matrix of the order of those columns.

Woodbury's formula solves with the rest of the matrix alone, which is singular near an answer. So
the diagonal is raised to a `floor`. To an interior-point method that is a proximal term, which does
not move the answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._linalg.normal import Normal, Solve, System, factorise_gram
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, joined, stored

_ROUNDS = 2  # of iterative refinement: the first leaves its rounding, divided by the diagonal


def floor(B: Float[Array, "k h"], weights: Float[Array, " h"]) -> Float[Array, " k"]:
    """The least diagonal. With a lower one the rounding of a row would swamp the other directions.

    A row's largest term does that least, as the row itself decides that coordinate.
    """
    whole, most = dot(weights, stored(B.T**2)), jnp.max(B**2 * weights[None], 1)
    return epsilon(B) ** 0.8 * (whole - most) + epsilon(B) ** 0.9 * most


def with_columns(
    solve: Solve, B: Float[Array, "k h"], weights: Array, regularisation: Array | float
) -> Solve:
    """From the solve with some matrix, that with B·diag(weights)·Bᵀ added to it."""
    columns = stored(B.T)
    inner = factorise_gram(dot(jax.vmap(solve)(columns), B), 1 / weights, regularisation)

    def improve(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        d, z = last  # z stands for weights·Bᵀd
        change = inner(dot(d, B) - divide(z, weights))
        return (d - solve(dot(change, columns)), z + change), None

    return lambda right: scan(improve, (solve(right), 0 * weights), None, _ROUNDS)[0][0]


class Tall(Normal):
    """The `Normal` of many dense rows in few dimensions."""

    rows: Float[Array, "k n"]

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        B, weights = joined(self.rows, system.own), system.weights
        inverse = divide(1, jnp.maximum(system.diagonal, floor(B, weights)))
        return with_columns(lambda right: inverse * right, B, weights, regularisation)

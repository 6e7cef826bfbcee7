"""Factorising B·diag(weights)·Bᵀ + diag(diagonal) as a band, with what was set aside.

The long columns add a term of low rank to the band. The long rows and the anchor's own come back by
their Schur complement. A band that is only a diagonal takes that term by Woodbury's formula.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhalpern._linalg.lanes import permuted
from jaxhalpern._linalg.normal import Solve, System, factorise_gram
from jaxhalpern._linalg.sparse.band import factorise_band
from jaxhalpern._linalg.sparse.matrix import Sparse, on_device
from jaxhalpern._linalg.sparse.ordering import Ordering, pairs
from jaxhalpern._linalg.sparse.table import Table, Tabled, submatrix, table
from jaxhalpern._linalg.tall import floor, with_columns
from jaxhalpern._plumbing.numerics import dot, epsilon, gathered, joined


class Banded(eqx.Module):
    """The shared rows, in their order: those of the band, and then the long ones."""

    terms: Table  # from the weights to the flat band
    order: Int[Array, " k"] | None  # None if it is the given one
    position: Int[Array, " k"] | None  # its inverse
    border: Float[Array, "long n"]
    hubs: Int[Array, " h"]
    spokes: Float[Array, "inner h"]  # the long columns, on the rows of the band
    width: int = eqx.field(static=True)

    def __init__(self, B: Sparse, found: Ordering) -> None:
        assert B.pattern is not None
        columns, inner = B.pattern.array[1], len(found.rows)
        first, second, places = pairs(B.pattern, found)
        products = gathered(B.values, on_device(first)) * gathered(B.values, on_device(second))
        self.terms = table(products, places, columns[first], inner * (found.width + 1))
        order = np.concatenate([found.rows, found.border])
        position, given = np.argsort(order), np.array_equal(order, np.arange(len(order)))
        self.order, self.position = (None if given else on_device(x) for x in (order, position))
        self.border = submatrix(B, found.border, np.arange(B.shape[1]))
        self.spokes = submatrix(B, found.rows, found.hubs)
        self.hubs, self.width = on_device(found.hubs), found.width

    def factorise(self, B: Tabled | Sparse, system: System, regularisation: Array | float) -> Solve:
        """As `Normal.factorise`."""
        system = system._replace(diagonal=_reordered(system.diagonal, self.order))
        if self.width or len(self.hubs) == 0:
            solve = self._by_cholesky(B, system, self.spokes, regularisation)
        else:
            solve = self._by_woodbury(B, system, regularisation)
        return lambda right: _reordered(solve(_reordered(right, self.order)), self.position)

    def _by_woodbury(
        self, B: Tabled | Sparse, system: System, regularisation: Array | float
    ) -> Solve:
        """The band is only a diagonal, as where each scenario has a variable of its own."""
        weights, own, diagonal = system
        columns = joined(self.spokes, gathered(joined(self.border, own).T, self.hubs).T)
        shared = gathered(weights, self.hubs)
        diagonal = jnp.maximum(diagonal, floor(columns, shared))
        rest = System(weights.at[self.hubs].set(0), own, diagonal)
        solve = self._by_cholesky(B, rest, self.spokes[:, :0], regularisation)
        return with_columns(solve, columns, shared, regularisation)

    def _by_cholesky(
        self, B: Tabled | Sparse, system: System, spokes: Array, regularisation: Array | float
    ) -> Solve:
        (weights, own, diagonal), (inner, h) = system, spokes.shape
        band = self.terms.times(weights).reshape(inner, self.width + 1)
        V = spokes * jnp.sqrt(gathered(weights, self.hubs[:h]))[None]
        ridge = regularisation * 2 * epsilon(band) * (self.width + 1 + h) ** 0.5
        pivots = band[:, 0] * (1 + ridge) + ridge * jnp.sum(V**2, 1) + diagonal[:inner]
        pivots = jnp.where(pivots > 0, pivots, jnp.inf)
        solve = factorise_band(
            jnp.where(np.arange(self.width + 1)[None] == 0, pivots[:, None], band), V
        )
        long = jnp.concatenate([self.border, own])
        if len(long) == 0:
            return solve
        pulled = long * weights[None]
        side = jax.vmap(lambda row: _reordered(B.times(row), self.order)[:inner])(pulled)
        corner = dot(pulled, long.T)
        diagonal = diagonal[inner:] + ridge * jnp.diagonal(corner)
        return _with_rows(solve, side, corner, diagonal, regularisation)


def _reordered(vector: Array, order: Array | None) -> Array:
    """The entries for the anchor's own rows stay last."""
    if order is None:
        return vector
    return joined(permuted(order, vector[: len(order)]), vector[len(order) :])


def _with_rows(
    solve: Solve, side: Array, corner: Array, diagonal: Array, regularisation: Array | float
) -> Solve:
    images, inner = lax.map(solve, side), side.shape[1]
    small = factorise_gram(corner - dot(side, images.T), diagonal, regularisation)

    def bordered(right: Array) -> Array:
        last = small(right[inner:] - dot(images, right[:inner]))
        return jnp.concatenate([solve(right[:inner]) - dot(last, images), last])

    return bordered

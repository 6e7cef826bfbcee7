"""Affine expressions, as matrices that are affine in the parameters (Agrawal et al., 2019)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxhalpern._cvxpy.parameters import Theta
from jaxhalpern._linalg.sparse.elimination import spans
from jaxhalpern._plumbing.arrays import as_floats, working_dtype


@dataclasses.dataclass(frozen=True)
class Numbers:
    """The vector constant + weights·θ, where θ holds the entries of all parameters."""

    constant: np.ndarray
    weights: sparse.csr_array

    def __getitem__(self, chosen: Any) -> "Numbers":
        return Numbers(self.constant[chosen], self.weights[chosen])

    def __add__(self, other: "Numbers") -> "Numbers":
        return Numbers(self.constant + other.constant, self.weights + other.weights)

    @property
    def is_known(self) -> np.ndarray:
        """Where no parameter enters."""
        return np.diff(self.weights.indptr) == 0

    @property
    def is_zero(self) -> np.ndarray:
        """Whatever the parameters are."""
        return self.is_known & (self.constant == 0)

    def mapped(self, matrix: Any) -> "Numbers":
        """A constant sparse matrix times these."""
        weights = sparse.csr_array(matrix @ self.weights)
        weights.eliminate_zeros()
        return Numbers(matrix @ self.constant, weights)

    def scaled(self, factors: np.ndarray) -> "Numbers":
        """With each entry times a number."""
        return Numbers(factors * self.constant, sparse.diags_array(factors).tocsr() @ self.weights)

    def _only_copies(self, dtype: Any) -> bool:
        """Whether each entry is ±θᵢ or a number of this dtype. It then keeps θ's known rounding."""
        constant, counts = self.constant, np.diff(self.weights.indptr)
        exact = np.all(constant.astype(dtype).astype(float) == constant)
        return bool(
            exact and np.all(counts <= (constant == 0)) and np.all(abs(self.weights.data) == 1)
        )

    def __call__(self, theta: Theta) -> Array:
        """The values. Without parameters they are concrete, also under `jit`."""
        constant, terms = as_floats(self.constant, "A constant from CVXPY"), self.weights.tocoo()
        if terms.nnz == 0:
            return constant
        entries = theta.at(terms.col)
        if not self._only_copies(theta.dtype):  # half precision would round the constants away
            entries = entries.astype(working_dtype(entries))
        products = jnp.asarray(terms.data, entries.dtype) * entries
        constant = jnp.asarray(constant, entries.dtype)
        if np.array_equal(terms.row, np.arange(len(constant))):
            return constant + products
        return constant.at[terms.row].add(products, indices_are_sorted=True)


def summing(places: np.ndarray, size: int, weights: Any = 1.0) -> sparse.csr_array:
    """The matrix that adds each entry of a vector, times its weight, at its place."""
    entries = np.broadcast_to(weights, len(places)), (places, np.arange(len(places)))
    return sparse.csr_array(entries, (size, len(places)))


class AffineMap(NamedTuple):
    """A x + b. The entries of A are in the order of its rows."""

    rows: np.ndarray
    columns: np.ndarray
    values: Numbers
    b: Numbers

    @property
    def counts(self) -> np.ndarray:
        """The entries in each row."""
        return np.bincount(self.rows, minlength=len(self.b.constant))

    @property
    def are_bounds(self) -> np.ndarray:
        """The rows with one entry, which is a constant."""
        counts = self.counts
        return (counts == 1) & (np.bincount(self.rows, self.values.is_known, len(counts)) == 1)

    def only(self, chosen: np.ndarray) -> "AffineMap":
        """The rows that a mask chooses."""
        kept = np.flatnonzero(chosen[self.rows])
        rows = (np.cumsum(chosen) - 1)[self.rows[kept]]
        return AffineMap(
            rows, self.columns[kept], self.values[kept], self.b[np.flatnonzero(chosen)]
        )

    def mapped(self, matrix: Any) -> "AffineMap":
        """A constant sparse matrix times it. Entries that cancel are gone."""
        terms, counts, width = (
            sparse.coo_array(matrix),
            self.counts,
            self.columns.max(initial=0) + 1,
        )
        term, depth = spans(counts[terms.col])
        entries = (np.cumsum(counts) - counts)[terms.col[term]] + depth
        keys = terms.row[term].astype(np.int64) * width + self.columns[entries]
        keys, places = np.unique(keys, return_inverse=True)
        values = self.values[entries].mapped(summing(places, len(keys), terms.data[term]))
        kept = np.flatnonzero(~values.is_zero)
        return AffineMap(*np.divmod(keys[kept], width), values[kept], self.b.mapped(matrix))

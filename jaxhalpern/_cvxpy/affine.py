"""Affine expressions, as matrices that are affine in the parameters (Agrawal et al., 2019)."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import sparse

from jaxhalpern._plumbing.arrays import as_floats, working_dtype


@dataclasses.dataclass(frozen=True)
class Numbers:
    """The vector constant + weights·θ, where θ holds the entries of all parameters."""

    constant: np.ndarray
    weights: sparse.csr_array

    def __getitem__(self, chosen: Any) -> "Numbers":
        return Numbers(self.constant[chosen], self.weights[chosen])

    @property
    def is_known(self) -> np.ndarray:
        """Where no parameter enters."""
        return np.diff(self.weights.indptr) == 0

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

    def __call__(self, theta: Float[Array, " p"]) -> Array:
        """The values. Without parameters they are concrete, also under `jit`."""
        constant, terms = as_floats(self.constant, "from_cvxpy: a constant"), self.weights.tocoo()
        if terms.nnz == 0:
            return constant
        if not self._only_copies(theta.dtype):  # half precision would round the constants away
            theta = theta.astype(working_dtype(theta))
        products = jnp.asarray(terms.data, theta.dtype) * theta[terms.col]
        constant = jnp.asarray(constant, theta.dtype)
        if np.array_equal(terms.row, np.arange(len(constant))):
            return constant + products
        return constant.at[terms.row].add(products, indices_are_sorted=True)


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

    def only(self, chosen: np.ndarray) -> "AffineMap":
        """The rows that a mask chooses."""
        kept = np.flatnonzero(chosen[self.rows])
        rows = (np.cumsum(chosen) - 1)[self.rows[kept]]
        return AffineMap(
            rows, self.columns[kept], self.values[kept], self.b[np.flatnonzero(chosen)]
        )


def affine_map(
    expressions: Sequence[Any], variables: Sequence[Any], parameters: Sequence[Any]
) -> AffineMap:
    """Of the expressions' entries, in those of the variables. All are flattened by rows."""
    x = cp.Variable(sum(variable.size for variable in variables))
    theta = cp.Parameter(sum(parameter.size for parameter in parameters) + 1)
    theta.value = np.zeros(theta.size)
    # Plain leaves take the place of the user's, whose attributes CVXPY would rewrite.
    plain = _slices(x, variables) | _slices(theta, parameters)
    entries = [cp.vec(expression.tree_copy(plain), order="C") for expression in expressions]
    whole = cp.hstack([*entries, x[:1] + theta[-1:]])  # so that neither is missing
    problem = cp.Problem(cp.Minimize(0), [cp.NonNeg(whole)])
    data = problem.get_problem_data(
        cp.CLARABEL, enforce_dpp=True, canon_backend=cp.COO_CANON_BACKEND
    )

    # The tensor has a row for each entry of [A b], by columns, and a column for each of (θ, 1).
    tensor = sparse.coo_array(data[0][cp.settings.PARAM_PROB].A)
    if tensor.shape != (expected := (whole.size * (x.size + 1), theta.size + 1)):
        raise ValueError(
            f"from_cvxpy: CVXPY gave data of shape {tensor.shape}, where {expected} was expected, "
            "so an expression that it calls affine needs further variables or constraints. Give "
            "that expression a variable of its own."
        )
    columns, rows = np.divmod(tensor.row.astype(np.int64), whole.size)
    size, real = whole.size - 1, (tensor.data != 0) & (rows < whole.size - 1)

    def numbers(chosen: np.ndarray, places: np.ndarray, count: int) -> Numbers:
        terms = tensor.data[chosen], (places, tensor.col[chosen])
        both = sparse.csr_array(terms, (count, theta.size + 1))
        return Numbers(both[:, [-1]].toarray()[:, 0], both[:, :-2])

    in_A, in_b = real & (columns < x.size), real & (columns == x.size)
    keys, places = np.unique(rows[in_A] * x.size + columns[in_A], return_inverse=True)
    values, b = numbers(in_A, places, len(keys)), numbers(in_b, rows[in_b], size)
    return AffineMap(*np.divmod(keys, x.size), values, b)


def _slices(whole: Any, leaves: Sequence[Any]) -> dict[int, Any]:
    ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
    return {
        id(leaf): cp.reshape(whole[end - leaf.size : end], leaf.shape, order="C")
        for leaf, end in zip(leaves, ends, strict=True)
    }

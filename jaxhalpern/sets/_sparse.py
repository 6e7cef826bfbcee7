"""A user's sparse matrix as a parameter of a set."""

import math
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO, BCSR
from jaxtyping import Array, Float, Int
from scipy import sparse

from jaxhalpern._linalg.sparse.matrix import Indices, Sparse, in_full
from jaxhalpern._plumbing.arrays import as_floats, at_once, check_dense, is_concrete

FEW_COLUMNS = 32  # up to here the active-set method is faster, whatever the structure
FULL = 4  # so is one that stores at least one in this many of its entries
SMALL = 2**22  # and, up to this many entries, one whose pattern is traced


@jax.tree_util.register_pytree_with_keys_class
class SparseMatrix:
    """The stored values by rows, and a static pattern or else traced places.

    Format 1 of the checkpoints has a dense leaf instead, which is converted as it is put in. The
    values' axis of length 1 tells such a leaf from a batch of values. Programs may also read the
    parameter as an array, so it makes itself dense for any operation of one.
    """

    def __init__(
        self,
        values: Float[Array, "*stack 1 entries"],
        places: Int[Array, "*stack 2 entries"] | None,
        pattern: Indices | None,
        matrix_shape: tuple[int, int],
    ) -> None:
        self.values, self.places = values, places
        self.pattern, self.matrix_shape = pattern, matrix_shape

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        """For `jax.tree`."""
        keys = map(jax.tree_util.GetAttrKey, ("values", "places"))
        return [*zip(keys, (self.values, self.places), strict=True)], (
            self.pattern,
            self.matrix_shape,
        )

    @classmethod
    def tree_unflatten(cls, static: Any, children: Any) -> Self:
        """For `jax.tree`."""
        (values, places), (pattern, shape) = children, static
        if pattern is not None and any(_is_dense(leaf, shape) for leaf in jax.tree.leaves(values)):
            values = jax.tree.map_with_path(lambda _, leaf: _from_dense(leaf, pattern), values)
        return cls(values, places, pattern, shape)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the dense array."""
        return *self.values.shape[:-2], *self.matrix_shape

    @property
    def dtype(self) -> jnp.dtype:
        """That of the values."""
        return self.values.dtype

    def matrix(self) -> Sparse:
        """As the engines take it."""
        return Sparse(self.values[..., 0, :], self.places, self.pattern, self.matrix_shape)

    def todense(self) -> Array:
        """As an array."""
        check_dense(self.shape, "A matrix")
        dense = Sparse.dense
        for _ in self.shape[:-2]:
            dense = jax.vmap(dense)
        return dense(self.matrix())

    __jax_array__ = todense

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self.todense(), dtype)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(jax.Array, name):
            raise AttributeError(name)
        return getattr(self.todense(), name)

    def __repr__(self) -> str:
        return f"SparseMatrix(shape={self.matrix_shape})"


def _as_if_dense(name: str) -> Any:
    return lambda self, *others: getattr(self.todense(), name)(*others)


_BINARY = ["add", "sub", "mul", "matmul", "truediv", "pow"]
for _name in [*_BINARY, *(f"r{name}" for name in _BINARY), "neg", "abs", "getitem", "iter", "len"]:
    setattr(SparseMatrix, f"__{_name}__", _as_if_dense(f"__{_name}__"))


def _is_dense(leaf: Any, shape: tuple[int, int]) -> bool:
    return eqx.is_array(leaf) and leaf.shape == shape and is_concrete(leaf)


def _from_dense(leaf: Any, pattern: Indices) -> Any:
    dense, shape = np.asarray(leaf), leaf.shape
    values = dense[tuple(pattern.array)][None]
    numbers = [x.view(f"f{x.itemsize}") if x.dtype.kind == "u" else x for x in (dense, values)]
    if np.count_nonzero(numbers[0]) != np.count_nonzero(numbers[1]):
        raise ValueError(
            f"A stored matrix of shape {shape} has entries outside the sparse pattern of the set "
            "that it is opened into. Build that set from a dense matrix, with .todense()."
        )
    return values if isinstance(leaf, np.ndarray) else jnp.asarray(values)


def as_matrix(value: Any, name: str) -> Array | SparseMatrix:
    """`as_floats`, but a matrix stays sparse where that pays."""
    if isinstance(value, SparseMatrix):
        return value
    with at_once():
        if isinstance(value, BCSR):
            value = value.to_bcoo()
        plain = sparse.issparse(value) or (isinstance(value, BCOO) and value.n_sparse == 2)
        if not plain or value.ndim != 2 or value.shape[1] <= FEW_COLUMNS:
            return as_floats(value, name)
        shape = int(value.shape[0]), int(value.shape[1])
        if isinstance(value, BCOO) and not is_concrete(value.indices):
            small = math.prod(shape) <= max(SMALL, FULL * value.nse)
            return as_floats(value, name) if small else _with_traced_places(value, name)
        if isinstance(value, BCOO):
            return matrix_at(as_floats(value.data, name), np.asarray(value.indices).T, shape)
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return matrix_at(as_floats(entries.data, name), (entries.row, entries.col), shape)


def matrix_at(values: Array, places: Any, shape: tuple[int, int]) -> Array | SparseMatrix:
    """The matrix with these values in known rows and columns. It is sparse where that pays."""
    found = _in_order(values, places, shape)
    if found.values.size == math.prod(shape):
        return found.values.reshape(shape)
    pays = shape[1] > FEW_COLUMNS and math.prod(shape) > FULL * found.values.size
    return found if pays else found.todense()


def beside_identity(A: Array | SparseMatrix) -> Array | SparseMatrix:
    """[A, −I]."""
    (k, n), ones = A.shape, jnp.ones(A.shape[0], A.dtype)
    if not isinstance(A, SparseMatrix) and n + k <= max(FULL * n, FEW_COLUMNS):
        return jnp.concatenate([A, -jnp.diag(ones)], 1)
    matrix = A.matrix() if isinstance(A, SparseMatrix) else in_full(A)
    values, diagonal = jnp.concatenate([matrix.values, -ones]), np.array([[0], [n]]) + np.arange(k)
    if matrix.pattern is None:
        places = jnp.concatenate([matrix.coordinates(), diagonal.astype(np.int32)], 1)
        return SparseMatrix(values[None], places, None, (k, n + k))
    return matrix_at(values, np.c_[matrix.pattern.array, diagonal], (k, n + k))


def _in_order(values: Array, places: Any, shape: tuple[int, int]) -> SparseMatrix:
    """Values in one place are summed. BCOO pads with places beyond the shape."""
    rows, columns = (
        np.where(i < 0, i + size, i).astype(np.int64) for i, size in zip(places, shape, strict=True)
    )
    inside = (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])
    keys = rows * shape[1] + columns
    distinct = np.unique(keys[inside])
    if not np.array_equal(keys, distinct):
        targets = np.where(inside, np.searchsorted(distinct, keys), len(distinct)).astype(np.int32)
        values = jax.ops.segment_sum(values, targets, len(distinct))
    return SparseMatrix(values[None], None, Indices(np.divmod(distinct, shape[1])), shape)


def _with_traced_places(matrix: BCOO, name: str) -> SparseMatrix:
    (k, n), indices = matrix.shape, matrix.indices.astype(jnp.int32)
    sizes = jnp.array([[k, n]], jnp.int32)
    indices = jnp.where(indices < 0, indices + sizes, indices)
    indices = jnp.where(indices < 0, sizes, indices)
    matrix = BCOO((as_floats(matrix.data, name), indices), shape=(k, n))
    matrix = matrix.sum_duplicates(nse=matrix.nse)
    inside = jnp.all(matrix.indices < sizes, 1)
    places = jnp.where(inside[None], matrix.indices.T, 0)
    return SparseMatrix(jnp.where(inside, matrix.data, 0)[None], places, None, (k, n))


def is_sparse(node: Any) -> bool:
    """Whether this is a sparse parameter."""
    return isinstance(node, SparseMatrix)


def numbers_of(parameter: Array | SparseMatrix) -> Array:
    """The entries that are stored."""
    return parameter.values if isinstance(parameter, SparseMatrix) else parameter


def densified(tree: Any) -> Any:
    """`tree`, with an array for each sparse parameter."""
    return jax.tree.map(lambda x: x.todense() if is_sparse(x) else x, tree, is_leaf=is_sparse)

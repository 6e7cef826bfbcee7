"""Products that read alike for a dense matrix and a sparse one."""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.table import Tabled
from jaxhalpern._plumbing.numerics import dot

Matrix = Array | Sparse | Tabled


def times(A: Matrix, x: Float[Array, " n"]) -> Float[Array, " k"]:
    """A x."""
    return A.times(x) if isinstance(A, Sparse | Tabled) else dot(A, x)


def transposed_times(A: Matrix, y: Float[Array, " k"]) -> Float[Array, " n"]:
    """Aᵀy."""
    return A.transposed_times(y) if isinstance(A, Sparse | Tabled) else dot(y, A)


def entrywise(function: Callable[[Array], Array], A: Matrix) -> Matrix:
    """With a function that keeps 0 applied to each entry."""
    if isinstance(A, Sparse):
        return A.with_values(function(A.values))
    return A.entrywise(function) if isinstance(A, Tabled) else function(A)

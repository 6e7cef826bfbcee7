"""Products that read alike for a dense matrix and a sparse one."""

from collections.abc import Callable

import equinox as eqx
from jaxtyping import Array, Float

from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.table import Tabled
from jaxhalpern._plumbing.numerics import SHORT, dot, total


class BothWays(eqx.Module):
    """A dense matrix and its transpose. A sum that is written out reads each along its rows."""

    rows: Float[Array, "k n"]
    columns: Float[Array, "n k"]

    def __len__(self) -> int:
        return len(self.rows)

    def times(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """A x."""
        return dot(x, self.columns)

    def transposed_times(self, y: Float[Array, " k"]) -> Float[Array, " n"]:
        """Aᵀy."""
        return dot(y, self.rows) if len(y) <= SHORT else total(self.columns * y[None])

    def entrywise(self, function: Callable[[Array], Array]) -> "BothWays":
        """With a function applied to each entry."""
        return BothWays(function(self.rows), function(self.columns))


Matrix = Array | Sparse | Tabled | BothWays


def times(A: Matrix, x: Float[Array, " n"]) -> Float[Array, " k"]:
    """A x."""
    return A.times(x) if isinstance(A, Sparse | Tabled | BothWays) else dot(A, x)


def transposed_times(A: Matrix, y: Float[Array, " k"]) -> Float[Array, " n"]:
    """Aᵀy."""
    return A.transposed_times(y) if isinstance(A, Sparse | Tabled | BothWays) else dot(y, A)


def entrywise(function: Callable[[Array], Array], A: Matrix) -> Matrix:
    """With a function that keeps 0 applied to each entry."""
    if isinstance(A, Sparse):
        return A.with_values(function(A.values))
    return A.entrywise(function) if isinstance(A, Tabled | BothWays) else function(A)

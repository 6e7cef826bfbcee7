"""The two forms of a matrix. Its pattern is known, and its values have lanes."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._linalg.lanes import added, contracted, rows_at
from jaxhalpern._linalg.sparse.matrix import Indices


class Entries(eqx.Module):
    """A sparse matrix. Several entries may share a place."""

    values: Float[Array, "entries #lanes"]
    pattern: Indices = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def places(self) -> np.ndarray:
        """The row and the column of each value."""
        return self.pattern.array

    @property
    def columns(self) -> Indices:
        """Those that have entries."""
        return Indices(np.unique(self.pattern.array[1]))

    @jax.jit
    def times(self, x: Float[Array, "n lanes"]) -> Float[Array, "k lanes"]:
        """A x."""
        rows, columns = self.places()
        return self._product(x, rows, columns, self.shape[0])

    @jax.jit
    def transposed_times(self, y: Float[Array, "k lanes"]) -> Float[Array, "n lanes"]:
        """Aᵀy."""
        rows, columns = self.places()
        return self._product(y, columns, rows, self.shape[1])

    def _product(self, x: Array, rows: np.ndarray, columns: np.ndarray, size: int) -> Array:
        terms = self.values * rows_at(x, columns)
        return added(jnp.zeros((size, terms.shape[1]), x.dtype), rows, terms)


class Columns(eqx.Module):
    """A matrix that is dense in some of its columns, and 0 in the others."""

    values: Float[Array, "k w #lanes"]
    columns: Indices = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def places(self) -> np.ndarray:
        """The row and the column of each value."""
        return np.reshape(
            np.meshgrid(range(self.shape[0]), self.columns.array, indexing="ij"), (2, -1)
        )

    @jax.jit
    def times(self, x: Float[Array, "n lanes"]) -> Float[Array, "k lanes"]:
        """A x."""
        return contracted("kwl,wl->kl", self.values, rows_at(x, self.columns.array))

    @jax.jit
    def transposed_times(self, y: Float[Array, "k lanes"]) -> Float[Array, "n lanes"]:
        """Aᵀy."""
        sums = contracted("kwl,kl->wl", self.values, y)
        return added(jnp.zeros((self.shape[1], sums.shape[1]), y.dtype), self.columns.array, sums)


Matrix = Entries | Columns


def entrywise(function: Callable[[Array], Array], A: Matrix) -> Matrix:
    """With a function that keeps 0 applied to each entry."""
    return dataclasses.replace(A, values=function(A.values))

"""A matrix as its entries and their places, which are known at trace time or are traced."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.numerics import gathered, sqrt


class Indices:
    """Integers on the host that are compared by value, and so can be a static field."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, np.int32, order="C")
        self._key = self.array.shape, hashlib.blake2b(self.array.data, digest_size=16).digest()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __repr__(self) -> str:
        return f"Indices(shape={self.array.shape})"


def on_device(indices: np.ndarray) -> Int[Array, "..."]:
    """Indices as one array that XLA neither copies into each loop nor computes with."""
    return lax.optimization_barrier(jnp.asarray(indices, jnp.int32))


class Sparse(eqx.Module):
    """A matrix with no two nonzero values in one place. A stack has a leading axis on its arrays.

    The `pattern` holds the row and the column of each value. If there are traced `places` too,
    then those count, and the pattern is only what they are expected to be.
    """

    values: Float[Array, "... entries"]
    places: Int[Array, "... 2 entries"] | None
    pattern: Indices | None = eqx.field(static=True)
    shape: tuple[int, int] = eqx.field(static=True)

    def __len__(self) -> int:
        return self.shape[0]

    @property
    def dtype(self) -> jnp.dtype:
        """That of the values."""
        return self.values.dtype

    def coordinates(self) -> Int[Array, "... 2 entries"]:
        """The rows and the columns."""
        if self.places is not None:
            return self.places
        assert self.pattern is not None
        return on_device(self.pattern.array)

    def has_pattern(self) -> Bool[Array, ""] | bool:
        """Whether the values are where the pattern says."""
        if self.pattern is None or self.places is None:
            return self.pattern is not None
        return jnp.all(self.places == on_device(self.pattern.array))

    def times(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """A x."""
        rows, columns = self.coordinates()
        return _sums(self.values * gathered(x, columns), rows, self.shape[0])

    def transposed_times(self, y: Float[Array, " k"]) -> Float[Array, " n"]:
        """Aᵀy."""
        rows, columns = self.coordinates()
        return _sums(self.values * gathered(y, rows), columns, self.shape[1])

    def transposed(self) -> "Sparse":
        """Aᵀ."""
        return Sparse(self.values, self.coordinates()[::-1], None, self.shape[::-1])

    def with_values(self, values: Array) -> "Sparse":
        """The same places with other values."""
        return dataclasses.replace(self, values=values)

    def over(self, divisors: Float[Array, " k"]) -> "Sparse":
        """Each row, divided by a number."""
        return self.with_values(self.values / gathered(divisors, self.coordinates()[0]))

    def largest(self) -> Float[Array, " k"]:
        """The largest |entry| of each row, as a constant."""
        sizes = jnp.abs(lax.stop_gradient(self.values))
        return jnp.zeros(len(self), self.dtype).at[self.coordinates()[0]].max(sizes)

    def lengths(self) -> Float[Array, " k"]:
        """The norm of each row, without overflow or underflow."""
        unit = jnp.where(self.largest() > 0, self.largest(), 1)
        return unit * sqrt(_sums(self.over(unit).values ** 2, self.coordinates()[0], len(self)))

    def dense(self) -> Float[Array, "k n"]:
        """As an array."""
        return jnp.zeros(self.shape, self.dtype).at[tuple(self.coordinates())].add(self.values)


def _sums(terms: Array, targets: Array, count: int) -> Array:
    zeros = jnp.zeros(count, terms.dtype)
    return zeros.at[targets].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)


def in_full(array: Float[Array, "... k n"]) -> Sparse:
    """An array, with each of its entries stored."""
    *stack, k, n = array.shape
    pattern = Indices(np.indices((k, n), np.int32).reshape(2, k * n))
    return Sparse(array.reshape(*stack, k * n), None, pattern, (k, n))


def vstack(matrices: Sequence[Sparse]) -> Sparse:
    """Matrices below each other."""
    n, matrices = matrices[0].shape[1], [A for A in matrices if len(A)] or matrices[:1]
    if len(matrices) == 1:
        return matrices[0]
    starts = np.cumsum([0, *map(len, matrices)])
    pairs = [
        (A, np.array([[start], [0]], np.int32)) for A, start in zip(matrices, starts, strict=False)
    ]
    known = [A.pattern.array + shift for A, shift in pairs if A.pattern is not None]
    pattern = Indices(np.concatenate(known, 1)) if len(known) == len(matrices) else None
    places = None
    if any(A.places is not None for A in matrices):
        places = jnp.concatenate([A.coordinates() + shift for A, shift in pairs], 1)
    values = jnp.concatenate([A.values for A in matrices])
    return Sparse(values, places, pattern, (int(starts[-1]), n))

"""Products with a matrix whose pattern is known, as gathers alone.

Rows of similar length are padded to one width (the ELLPACK format). On a CPU that is three times
as fast as a scatter, and on a GPU it needs no atomic sums.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._linalg.lanes import across_lanes, laid_out
from jaxhalpern._linalg.sparse.matrix import Sparse, on_device
from jaxhalpern._plumbing.numerics import dot, gathered, stored

_PADDING = 3  # a group has at most this many times the entries of its rows
_DENSE_GAIN = 4  # even for one anchor, a dense product is this much faster for each entry
_WRITTEN_OUT = 12  # a sum of up to this many terms fuses with its neighbours


class _Group(NamedTuple):
    """The arrays hold the terms of a sum that is written out, or else one array to reduce."""

    rows: Int[Array, " r"] | None  # None for all
    columns: list[Int[Array, "*width r"]]
    values: list[Float[Array, "*width r"]]

    def times(self, x: Float[Array, "n lanes"]) -> Float[Array, "r lanes"]:
        """Its own arrays have lanes too."""
        terms = [v * gathered(x, c[..., 0]) for v, c in zip(self.values, self.columns, strict=True)]
        return functools.reduce(jnp.add, terms) if terms[0].ndim == 2 else jnp.sum(terms[0], 0)


class Table(eqx.Module):
    """A matrix of `size` rows, for products from the right."""

    groups: list[_Group]
    size: int = eqx.field(static=True)

    def times(self, x: Array) -> Float[Array, " size"]:
        """A x."""
        return _times(self, x)

    def entrywise(self, function: Callable[[Array], Array]) -> "Table":
        """With a function that keeps 0 applied to each entry."""
        groups = [g._replace(values=list(map(function, g.values))) for g in self.groups]
        return dataclasses.replace(self, groups=groups)


@across_lanes
def _times(table: Table, x: Float[Array, "n lanes"]) -> Float[Array, "size lanes"]:
    """With the batch last, a gather moves whole rows."""
    x, result = laid_out(x), jnp.zeros((table.size, x.shape[1]), x.dtype)
    for group in table.groups:
        sums = group.times(x)
        result = sums if group.rows is None else _with(result, group.rows[:, 0], sums)
    return laid_out(result)


def _with(array: Array, rows: Array, values: Array) -> Array:
    return array.at[rows].set(
        values, mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def table(values: Array, rows: np.ndarray, columns: np.ndarray, size: int) -> Table:
    """The matrix with these entries. Several may share a place."""
    lengths, order = np.bincount(rows, minlength=size), np.argsort(rows, kind="stable")
    starts, values = np.cumsum(lengths) - lengths, jnp.pad(values, (0, 1))

    def group(members: np.ndarray, whole: bool) -> _Group:
        slots = np.arange(lengths[members].max())
        real = slots < lengths[members, None]
        # Padding repeats the row's last column, which is in the cache, with the value 0.
        entries = order[starts[members, None] + np.minimum(slots, lengths[members, None] - 1)]
        places, sources = columns[entries], np.where(real, entries, len(rows))
        if whole:
            places, sources = (
                _spread(places, members, size, 0),
                _spread(sources, members, size, len(rows)),
            )
        terms = (
            [(places.T, sources.T)]
            if len(slots) > _WRITTEN_OUT
            else [*zip(places.T, sources.T, strict=True)]
        )
        return _Group(
            None if whole else on_device(members),
            [on_device(place) for place, _ in terms],
            [gathered(values, on_device(source)) for _, source in terms],
        )

    return Table([group(*pair) for pair in _by_length(lengths)][::-1], size)


def _spread(array: np.ndarray, rows: np.ndarray, size: int, fill: int) -> np.ndarray:
    result = np.full((size, array.shape[1]), fill, np.int32)
    result[rows] = array
    return result


def _by_length(lengths: np.ndarray) -> Iterator[tuple[np.ndarray, bool]]:
    """Groups of rows, the longest first. The last may be cheap enough to pad to all rows."""
    rest = np.flatnonzero(lengths)
    while len(rest):
        width = lengths[rest].max()
        whole = bool(width * len(lengths) <= _PADDING * lengths[rest].sum())
        taken = whole | (_PADDING * lengths[rest] >= width)
        yield rest[taken], whole
        rest = rest[~taken]


class _Full(NamedTuple):
    """The columns that have an entry in many of the rows."""

    places: Int[Array, " h"]
    rows: Float[Array, "k h"]
    columns: Float[Array, "h k"]  # XLA's fast CPU product does not take a transposed operand


class Tabled(eqx.Module):
    """A sparse matrix, made ready for many products."""

    rows: Table
    columns: Table
    full: _Full | None  # those are in neither table

    def __len__(self) -> int:
        return self.rows.size

    def times(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """A x."""
        sums, full = self.rows.times(x), self.full
        return sums if full is None else sums + dot(gathered(x, full.places), full.columns)

    def transposed_times(self, y: Float[Array, " k"]) -> Float[Array, " n"]:
        """Aᵀy."""
        sums, full = self.columns.times(y), self.full
        return sums if full is None else _with(sums, full.places, stored(dot(y, full.rows)))

    def entrywise(self, function: Callable[[Array], Array]) -> "Tabled":
        """With a function that keeps 0 applied to each entry."""
        full = self.full and _Full(self.full.places, *map(function, self.full[1:]))
        return Tabled(self.rows.entrywise(function), self.columns.entrywise(function), full)


def tabled(A: Sparse) -> Tabled | Sparse:
    """The form of `A` with the fastest products."""
    if A.places is not None or A.pattern is None:
        return A
    (rows, columns), (k, n), values, full = A.pattern.array, A.shape, A.values, None
    is_full = np.bincount(columns, minlength=n) > max(k / _DENSE_GAIN, _WRITTEN_OUT)
    if is_full.any():
        places, rest = np.flatnonzero(is_full), np.flatnonzero(~is_full[columns])
        dense = submatrix(A, np.arange(k), places)
        full = _Full(on_device(places), dense, stored(dense.T))
        values, rows, columns = gathered(values, on_device(rest)), rows[rest], columns[rest]
    return Tabled(table(values, rows, columns, k), table(values, columns, rows, n), full)


def submatrix(A: Sparse, rows: np.ndarray, columns: np.ndarray) -> Float[Array, "rows columns"]:
    """These rows and columns of a matrix with a pattern, as an array."""
    assert A.pattern is not None
    places = [np.full(size, -1) for size in A.shape]
    places[0][rows], places[1][columns] = np.arange(len(rows)), np.arange(len(columns))
    i, j = (place[given] for place, given in zip(places, A.pattern.array, strict=True))
    chosen = np.flatnonzero((i >= 0) & (j >= 0))
    zeros, values = jnp.zeros((len(rows), len(columns)), A.dtype), A.values
    return zeros.at[on_device(i[chosen]), on_device(j[chosen])].add(
        gathered(values, on_device(chosen))
    )

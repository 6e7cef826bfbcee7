"""From a pattern to an order of the rows in which B·diag·Bᵀ is a band. This runs on the host.

A few long rows, such as a budget, and a few long columns, such as a shared level, would fill the
band. They are set aside.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from jaxhalpern._linalg.sparse.matrix import Indices

_MOST_ROWS = 32  # that are set aside: each costs a solve for each factorisation
_MOST_COLUMNS = 128  # each costs as much as one more diagonal of the band
_SHORT_COLUMN = 32  # entries, which a narrow band can hold
_LONG = 3  # times the length of the longest that would not be set aside

# A band is stored if it is small, or within this many times the matrix's entries, up to a limit.
_SMALL_BAND, _FILL, _LARGEST_BAND = 2**20, 100, 2**25


class Ordering(NamedTuple):
    """The rows of the band, and what is set aside."""

    rows: np.ndarray
    width: int  # the diagonals on each side
    border: np.ndarray  # the long rows
    hubs: np.ndarray  # the long columns

    @property
    def entries(self) -> int:
        """The numbers in one factorisation."""
        return len(self.rows) * (self.width + 1 + len(self.border) + len(self.hubs))


@functools.lru_cache(maxsize=4)
def ordering(pattern: Indices, shape: tuple[int, int]) -> Ordering | None:
    """The narrower of the given order and reverse Cuthill–McKee's, or None if both are too wide."""
    rows, columns = pattern.array
    budget = min(max(_SMALL_BAND, _FILL * len(rows)), _LARGEST_BAND)
    border = _outliers(np.bincount(rows, minlength=shape[0]), _MOST_ROWS)
    inside = ~np.isin(rows, border)
    counts = np.bincount(columns[inside], minlength=shape[1])
    lengths = np.where(counts > _SHORT_COLUMN, counts, np.minimum(counts, 1))
    hubs = _outliers(lengths, min(_MOST_COLUMNS, shape[1] - 1))
    counts[hubs] = 0
    if np.sum(counts * (counts + 1) // 2) > budget:
        return None
    inside &= ~np.isin(columns, hubs)
    kept = np.delete(np.arange(shape[0]), border)
    B = sparse.csr_array((np.ones(inside.sum(), bool), (rows[inside], columns[inside])), shape)
    graph = B[kept] @ B[kept].T
    orders = np.arange(len(kept)), reverse_cuthill_mckee(graph, symmetric_mode=True)
    width, order = min(((_width(graph, order), order) for order in orders), key=lambda p: p[0])
    found = Ordering(kept[order], width, border, hubs)
    return found if found.entries <= budget else None


def _outliers(lengths: np.ndarray, most: int) -> np.ndarray:
    if len(lengths) <= most:
        return np.arange(0)
    usual = np.partition(lengths, -most - 1)[-most - 1]
    return np.flatnonzero(lengths > _LONG * max(usual, 1))


def _width(graph: sparse.csr_array, order: np.ndarray) -> int:
    position, links = np.argsort(order), graph.tocoo()
    return int(np.max(position[links.row] - position[links.col], initial=0))


class Pairs(NamedTuple):
    """The terms of the band: two entries of one column, and the place of their product."""

    first: np.ndarray
    second: np.ndarray
    places: np.ndarray  # in the flat band, whose row i holds the entries (i, i) to (i, i + width)


def pairs(pattern: Indices, order: Ordering) -> Pairs:
    """All the terms."""
    rows, columns = pattern.array
    position = np.full(len(order.rows) + len(order.border), -1, np.int32)
    position[order.rows] = np.arange(len(order.rows))
    rows = position[rows]
    entries = np.flatnonzero((rows >= 0) & ~np.isin(columns, order.hubs))
    entries = entries[np.lexsort((rows[entries], columns[entries]))]
    partners = np.searchsorted(columns[entries], columns[entries], "right") - np.arange(
        len(entries)
    )
    first = np.repeat(np.arange(len(entries)), partners)
    second = first + np.arange(len(first)) - np.repeat(np.cumsum(partners) - partners, partners)
    places = rows[entries][first] * order.width + rows[entries][second]
    return Pairs(entries[first], entries[second], places)

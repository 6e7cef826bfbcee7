"""The order in which a symmetric matrix is factorised, found from its pattern at trace time.

Each *round* eliminates unknowns of low degree that share no entry, as in Liu's multiple minimum
degree (1985), so it is a few array operations. Woodbury's formula is one such round, and cyclic
reduction is such rounds on a chain. A last round may be dense, and is then called the *border*.
What is left is a dense *core*.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import sparse

from jaxhalpern._linalg.sparse.matrix import Indices

MOST_CORE, MOST_TERMS, _MOST_ROUNDS = 4096, 2**25, 48
_LOW_DEGREE = 12  # pivots up to this degree go first, if there are enough of them
_DENSE_GAIN, _LOW_GAIN = 16, 3  # how much faster a dense product is for each term, and for those
_FEW = 16  # a round must eliminate at least one in this many unknowns, unless the rest is large
_SMALL_CORE, _LARGE_CORE = 6, 512
_HOLLOW = 3  # times its degree counts for an unknown whose diagonal is still 0


class TooLargeError(ValueError):
    """The factor would pass the size limits."""


class Round(NamedTuple):
    """Its values are the pivots and then their columns. Indices count from what is left."""

    pivots: int
    owners: np.ndarray  # the pivot of each entry of the columns
    rows: np.ndarray
    first: np.ndarray  # the two entries of each term of the update
    second: np.ndarray
    targets: np.ndarray
    signs: np.ndarray  # of the diagonal entry that a term goes to, or else 0


@dataclasses.dataclass(frozen=True, eq=False)
class Plan:
    """The values are stored round by round, then those of the border, and then the core."""

    order: np.ndarray
    slots: np.ndarray  # of the given entries. Those above the diagonal are out of range
    size: int
    rounds: list[Round]
    border: int
    signs: np.ndarray  # of the core's diagonal
    exposed: np.ndarray  # whether an unknown is a pivot, outside the core, as it was given

    @property
    def footprint(self) -> int:
        """About how many numbers a factorisation holds."""
        return self.size + max((len(step.first) for step in self.rounds), default=0)


@functools.lru_cache(maxsize=16)
def plan_of(pattern: Indices, signs: Indices, hollow: Indices) -> Plan:
    """For a quasi-definite matrix, whose pivots have these `signs` in any order.

    The `pattern` has the row and the column of each given entry. The diagonal of a `hollow`
    unknown is only a regularisation, so it waits until a neighbour has added to that.
    """
    (i, j), n = pattern.array, len(signs.array)
    graph = sparse.csr_array((np.ones(np.sum(i > j), bool), (i[i > j], j[i > j])), (n, n))
    graph, alive, empty = (graph + graph.T).tocsr(), np.arange(n), hollow.array.astype(bool)
    columns: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
    border, terms = np.zeros(0, int), 0
    while len(alive) > _SMALL_CORE and len(alive) ** 3 > 4 * terms and len(columns) < _MOST_ROUNDS:
        degrees = np.diff(graph.indptr).astype(np.int64)
        chosen = _independent(graph, degrees * np.where(empty[alive], _HOLLOW, 1))
        if _FEW * np.sum(low := chosen & (degrees <= _LOW_DEGREE)) >= len(alive):
            chosen = low
        work = np.sum(degrees[chosen] ** 2) // 2
        if _FEW * chosen.sum() < len(alive) <= _LARGE_CORE or chosen.sum() == 1:
            break
        gain = _LOW_GAIN if chosen is low else _DENSE_GAIN
        if gain * work >= chosen.sum() * np.sum(~chosen) ** 2:
            border, alive = alive[chosen], alive[~chosen]
            break
        if (terms := terms + work + chosen.sum()) > MOST_TERMS:
            break
        column, pivots, alive = graph[chosen][:, ~chosen], alive[chosen], alive[~chosen]
        columns.append((pivots, column.indptr, alive[column.indices]))
        empty[alive[column.indices]] = False
        graph = _off_diagonal(graph[~chosen][:, ~chosen] + column.T @ column)
    if len(alive) > MOST_CORE or len(border) * len(alive) > MOST_TERMS:
        raise TooLargeError(
            f"its factor would have a dense part of order {len(alive):,}, with {len(border):,} "
            f"more rows. The limits are an order of {MOST_CORE:,} and {MOST_TERMS:,} entries."
        )
    return _tables(columns, border, alive, i, j, signs.array)


def _off_diagonal(graph: sparse.csr_array) -> sparse.csr_array:
    upper = sparse.triu(graph, 1, "csr")
    return (upper + upper.T).tocsr()


def _least_nearby(graph: sparse.csr_array, scores: np.ndarray) -> np.ndarray:
    """The least score among each unknown's neighbours."""
    least = np.minimum.reduceat(np.append(scores[graph.indices], np.inf), graph.indptr[:-1])
    return np.where(np.diff(graph.indptr) > 0, least, np.inf)


def _independent(graph: sparse.csr_array, costs: np.ndarray) -> np.ndarray:
    """Unknowns that share no entry and have no far cheaper neighbour, by Luby's method (1986)."""
    ranks = costs + np.random.default_rng(0).uniform(size=len(costs))
    open, chosen = costs <= 2 * _least_nearby(graph, costs), np.zeros(len(costs), bool)
    while open.any():
        chosen |= open & (ranks <= _least_nearby(graph, np.where(open, ranks, np.inf)))
        open &= ~chosen & ~(graph @ chosen)
    return chosen


def spans(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For runs of these lengths in a row: the run of each item, and its place within that."""
    runs = np.repeat(np.arange(len(counts)), counts)
    return runs, np.arange(len(runs)) - (np.cumsum(counts) - counts)[runs]


def _tables(
    columns: list[tuple[np.ndarray, np.ndarray, np.ndarray]],
    border: np.ndarray,
    core: np.ndarray,
    i: np.ndarray,
    j: np.ndarray,
    signs: np.ndarray,
) -> Plan:
    order = np.concatenate([*(pivots for pivots, *_ in columns), border, core])
    n, places, signs = len(order), np.argsort(order), signs[order]
    dense, inner, c = n - len(core) - len(border), n - len(core), len(core)
    keys = np.concatenate(
        [np.zeros(0, int)]
        + [
            np.r_[places[pivots] * (n + 1), places[pivots].repeat(np.diff(ends)) * n + places[rows]]
            for pivots, ends, rows in columns
        ]
    )
    by_key, corner = np.append(np.argsort(keys), 0), len(keys) + len(border) * (c + 1)

    def slot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        column, row = np.minimum(a, b), np.maximum(a, b)
        in_rounds = by_key[np.searchsorted(keys[by_key[:-1]], column * n + row)]
        beside = len(border) + (column - dense) * c + row - inner
        in_border = len(keys) + np.where(row == column, column - dense, beside)
        in_core = corner + (row - inner) * c + column - inner
        return np.select([column < dense, column < inner], [in_rounds, in_border], in_core)

    rounds, done, used = [], 0, 0
    for pivots, ends, rows in columns:
        (owners, depths), rows = spans(np.diff(ends)), places[rows]
        done, used = done + len(pivots), used + len(pivots) + len(rows)
        first, second = spans(depths + 1)
        second += ends[owners[first]]
        targets = slot(rows[first], rows[second]) - used
        on_diagonal = np.where(first == second, signs[rows[first]], 0)
        rounds.append(Round(len(pivots), owners, rows - done, first, second, targets, on_diagonal))
    size = corner + c * c
    slots = np.where(i >= j, slot(places[i], places[j]), size)
    exposed = places < inner
    exposed[np.concatenate([np.zeros(0, int), *(rows for *_, rows in columns)])] = False
    return Plan(order, slots, size, rounds, len(border), signs[inner:], exposed)

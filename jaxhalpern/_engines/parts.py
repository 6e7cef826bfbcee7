"""What a set says of itself, if it is made of bounds, equations, rows and a quadric."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.quadrics import Quadrics
from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse


class Parts(NamedTuple):
    """One set, on the coordinates `indices`. In a stack each array has one more leading axis."""

    bounds: Bounds | None = None
    equations: Rows | None = None  # of length 1 or 0, like the rows
    rows: Rows | None = None
    quadric: Quadrics | None = None
    indices: Int[Array, "... width"] | None = None  # None for all


class Sites(NamedTuple):
    """What is known of a stack's `indices` at trace time."""

    expected: Indices | None = None
    certain: bool = False


class Counts(NamedTuple):
    """How many constraints there are of each kind."""

    bounds: int = 0
    equations: int = 0
    rows: int = 0
    balls: int = 0  # quadrics with a diagonal Q
    ellipsoids: int = 0
    factors: int = 0  # the rows of the ellipsoids' factors
    entries: int = 0  # that the equations and rows store

    @property
    def dense(self) -> tuple[int, int]:
        """The linear constraints, and the quadrics."""
        return self.bounds + self.equations + self.rows, self.balls + self.ellipsoids


def count(stacks: Sequence[Parts]) -> Counts:
    """Count the constraints of stacks, from their shapes alone."""

    def of(parts: Parts) -> Counts:
        matrices = [rows.A for rows in (parts.equations, parts.rows) if rows is not None]
        entries = sum((A.values if isinstance(A, Sparse) else A).size for A in matrices)
        linear = Counts(*(0 if part is None else part.lower.size for part in parts[:3]))
        linear = linear._replace(entries=entries)
        if parts.quadric is None:
            return linear
        center, radius, diagonal, factor, _ = parts.quadric
        if diagonal is not None:
            return linear._replace(balls=radius.size)
        rank = center.shape[-1] if factor is None else factor.shape[-2]
        return linear._replace(ellipsoids=radius.size, factors=radius.size * rank)

    return Counts(*map(sum, zip(*map(of, stacks), strict=True)))


def tightest_bounds(stacks: Sequence[Parts], n: int, dtype: jnp.dtype) -> Bounds | None:
    """All bounds as one pair."""

    def highest(values: Array, indices: Array | None) -> Array:
        if indices is None:
            return values[0] if len(values) == 1 else jnp.max(values, 0)
        return jnp.full(n, -jnp.inf, dtype).at[indices].max(values)

    pairs = [(s.bounds, s.indices) for s in stacks if s.bounds is not None]
    if not pairs:
        return None
    lower = functools.reduce(jnp.maximum, (highest(b.lower, indices) for b, indices in pairs))
    upper = functools.reduce(jnp.minimum, (-highest(-b.upper, indices) for b, indices in pairs))
    return Bounds(lower, upper)


def widen(array: Array, indices: Int[Array, " width"] | None, n: int) -> Array:
    """`array`, with its last axis spread over n coordinates and 0 on the others."""
    if indices is None:
        return array
    return jnp.zeros((*array.shape[:-1], n), array.dtype).at[..., indices].set(array)

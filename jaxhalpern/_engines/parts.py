"""Sets as bounds, equations, rows, balls and ellipsoids, from which each engine takes its form."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.constraints import (
    Constraints,
    Rows,
    no_constraints,
    normalised,
    of_quadric,
)
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse


class Bounds(NamedTuple):
    """The constraints lower ≤ x ≤ upper."""

    lower: Float[Array, "... n"]
    upper: Float[Array, "... n"]

    def clip(self, x: Array) -> Array:
        """`jnp.clip`, whose derivative follows the bound on the bound itself."""
        return jnp.where(x >= self.upper, self.upper, jnp.where(x <= self.lower, self.lower, x))

    def is_empty(self) -> Bool[Array, ""]:
        """Whether some coordinate has no allowed value."""
        lower, upper = self
        return ~jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))


class Quadric(NamedTuple):
    """‖x − center‖ ≤ radius in the norm of Q = factor @ factor.T. A ball has neither."""

    center: Float[Array, "... n"]
    radius: Float[Array, "..."]
    Q: Float[Array, "... n n"] | None = None
    factor: Float[Array, "... n r"] | None = None  # if it is known

    @property
    def thin_factor(self) -> Array | None:
        """The factor, if it is smaller than Q."""
        thin = self.factor is not None and self.factor.shape[-1] < self.factor.shape[-2]
        return self.factor if thin else None


class Parts(NamedTuple):
    """One set, on the coordinates `indices`. In a stack each array has one more leading axis."""

    bounds: Bounds | None = None
    equations: Rows | None = None  # of length 1 or 0, like the rows
    rows: Rows | None = None
    quadric: Quadric | None = None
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
    balls: int = 0
    ellipsoids: int = 0
    factors: int = 0  # the columns of the ellipsoids' factors
    entries: int = 0  # that the equations and rows store

    @property
    def dense(self) -> tuple[int, int]:
        """The rows and the quadrics of `dense`."""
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
        center, radius, Q, _ = parts.quadric
        if Q is None:
            return linear._replace(balls=radius.size)
        thin = parts.quadric.thin_factor
        width = (center if thin is None else thin).shape[-1]
        return linear._replace(ellipsoids=radius.size, factors=radius.size * width)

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


def dense(stacks: Sequence[Parts], n: int, dtype: jnp.dtype) -> Constraints:
    """Stacks as normalised rows and quadrics, in their order. A bound becomes a row."""

    def join(nothing: Array, *leaves: Array) -> Array:
        flat = [x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]) for x in leaves if x.size]
        return jnp.concatenate(flat) if flat else nothing

    members = [jax.vmap(lambda parts: _dense(parts, n, dtype))(stack) for stack in stacks]
    return jax.tree.map(join, no_constraints(n, dtype), *members)


def _dense(parts: Parts, n: int, dtype: jnp.dtype) -> Constraints:
    width = n if parts.indices is None else len(parts.indices)
    rows, quadrics = no_constraints(width, dtype)
    linear = [part for part in (parts.equations, parts.rows) if part is not None]
    if parts.bounds is not None:
        linear.insert(0, Rows(jnp.eye(width, dtype=dtype), *parts.bounds))
    if linear:
        rows = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *linear)
    if parts.quadric is not None:
        center, radius, Q, _ = parts.quadric
        Q = jnp.eye(width, dtype=dtype) if Q is None else Q
        quadrics = normalised(of_quadric(center, Q, radius)).quadrics

    def wide(array: Array) -> Array:
        return widen(array, parts.indices, n)

    if parts.indices is not None:
        quadrics = quadrics._replace(center=wide(quadrics.center), Q=wide(wide(quadrics.Q).mT))
    return Constraints(rows._replace(A=wide(rows.A)), quadrics)

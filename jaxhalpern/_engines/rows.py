"""Bounds on the coordinates, and on the rows of a matrix."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import epsilon, norm

_SHORT_ROW = 16


class Bounds(NamedTuple):
    """The constraints lower ≤ x ≤ upper."""

    lower: Float[Array, "... n"]
    upper: Float[Array, "... n"]

    def clip(self, x: Array) -> Array:
        """`jnp.clip`, whose derivative follows the bound on the bound itself."""
        return jnp.where(x >= self.upper, self.upper, jnp.where(x <= self.lower, self.lower, x))

    def nearest(self, x: Array) -> Array:
        """`clip` where no derivative is needed. These comparisons are one instruction each."""
        x = jnp.where(self.lower > x, self.lower, x)
        return jnp.where(self.upper < x, self.upper, x)

    def near(self, x: Array, reach: Array) -> tuple[Array, Array]:
        """Where `x` is within this reach of its lower bound, and of its upper one."""
        return jnp.abs(x - self.lower) <= reach, jnp.abs(x - self.upper) <= reach

    def snapped(self, x: Array, below: Array, above: Array) -> Array:
        """Within the bounds, and exactly on the lower one or the upper one where that is said."""
        return jnp.where(below, self.lower, jnp.where(above, self.upper, self.nearest(x)))

    def is_empty(self) -> Bool[Array, ""]:
        """Whether some coordinate has no allowed value."""
        lower, upper = self
        return ~jnp.all((lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf))


class Rows(NamedTuple):
    """The constraints lower ≤ A x ≤ upper."""

    A: Any  # of shape (k, n), dense or sparse
    lower: Float[Array, "... k"]
    upper: Float[Array, "... k"]


def rows_of(A: Any, lower: Any, upper: Any) -> Rows:
    """These constraints with rows of length 1 or 0, so that values are distances.

    The lengths are constants to `jax.grad`.
    """
    known, sparse = lax.stop_gradient(A), isinstance(A, Sparse)
    length = known.lengths() if sparse else _lengths(known)
    length = jnp.where(length > 0, length, 1)
    bounds = (jnp.broadcast_to(jnp.asarray(b, A.dtype), len(A)) / length for b in (lower, upper))
    return Rows(A.over(length) if sparse else A / length[:, None], *bounds)


def _lengths(A: Float[Array, "k n"]) -> Float[Array, " k"]:
    """`norm`, which a CPU is slow at for short rows. Those are summed plainly, if that is safe."""
    if on_accelerator() or not 0 < A.shape[1] <= _SHORT_ROW:
        return norm(A)
    plain = jnp.sqrt(functools.reduce(jnp.add, map(jnp.square, jnp.unstack(A, axis=1))))
    least = (jnp.finfo(A.dtype).tiny / epsilon(A)) ** 0.5
    unsafe = anywhere(~jnp.all((plain > least) & (plain < jnp.inf)))
    return cond(unsafe, lambda: norm(A), lambda: plain)


def contradictory(rows: Rows) -> Bool[Array, ""]:
    """Whether some row alone excludes every point."""
    zero = rows.A.largest() == 0 if isinstance(rows.A, Sparse) else jnp.all(rows.A == 0, -1)
    unreachable = (rows.upper == -jnp.inf) | (rows.lower == jnp.inf)
    missed = zero & ((rows.upper < 0) | (rows.lower > 0))
    return jnp.any((rows.lower > rows.upper) | unreachable | missed)

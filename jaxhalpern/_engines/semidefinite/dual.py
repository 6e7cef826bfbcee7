"""The dual of: minimise ½‖X − G‖² over X ⪰ floor·I, with lower ≤ c(X) ≤ upper.

c(X) holds the entries of X, and then A·vec X. Each has a multiplier y. With B the matrix of c and ₊
the positive part, the Lagrangian is least at

    X = floor·I + M₊,   M = G − Bᵀy − floor·I.

The dual minimises ½‖M₊‖² + floor·trace M + y·target, where the *target* is the limit on the side of
y (Qi and Sun, 2006; Gao and Sun, 2009). Its gradient is target − c(X).
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._engines.semidefinite.spectral import Spectrum, spectrum
from jaxhalpern._linalg.matrices import entrywise, times, transposed_times
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.numerics import dot, joined


def square(x: Float[Array, " n"]) -> Float[Array, "d d"]:
    """A point as a matrix."""
    return x.reshape(2 * [math.isqrt(len(x))])


def symmetric(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """The symmetric part of a point."""
    return (x + square(x).T.ravel()) / 2


class Local(NamedTuple):
    """What some multipliers give."""

    y: Float[Array, " n+k"]
    spectrum: Spectrum
    values: Float[Array, " n+k"]
    target: Float[Array, " n+k"]

    @property
    def residual(self) -> Float[Array, " n+k"]:
        """Minus the dual function's gradient."""
        return self.values - self.target


class Dual(NamedTuple):
    """What all anchors share."""

    floor: Float[Array, ""]
    bounds: Bounds  # symmetric
    rows: Rows  # of length 1 or 0

    @property
    def limits(self) -> Bounds:
        """Those of c."""
        return Bounds(*map(joined, self.bounds, self.rows[1:]))

    def values(self, x: Float[Array, " n"]) -> Float[Array, " n+k"]:
        """c(X)."""
        return joined(x, times(self.rows.A, x))

    def push(self, y: Float[Array, " n+k"]) -> Float[Array, " n"]:
        """Bᵀy."""
        n = len(self.bounds.lower)
        return symmetric(y[:n] + transposed_times(self.rows.A, y[n:]) if len(y) > n else y)

    def matrix(self, G: Array, y: Array) -> Float[Array, "d d"]:
        """M."""
        M = square(G - self.push(y))
        return M - self.floor * jnp.eye(len(M), dtype=M.dtype)

    def point(self, positive: Float[Array, "d d"]) -> Float[Array, " n"]:
        """X, from M₊."""
        identity = jnp.eye(len(positive), dtype=positive.dtype)
        return symmetric((positive + self.floor * identity).ravel())

    def at(self, G: Array, y: Array) -> Local:
        """Evaluate the dual function."""
        found, limits = spectrum(self.matrix(G, y)), self.limits
        values = self.values(self.point(found.above()))
        target = jnp.where(y > 0, limits.upper, jnp.where(y < 0, limits.lower, limits.clip(values)))
        return Local(y, found, values, target)

    def hessian(self, found: Spectrum, dtype: jnp.dtype) -> tuple[Linear, Float[Array, " n+k"]]:
        """The product with B·∇M₊·Bᵀ, which is taken in this dtype, and about its diagonal."""
        gains, squares = found.quotients().astype(dtype), found.V.astype(dtype) ** 2
        bend = found.multiplier(gains)
        entries = symmetric(dot(dot(squares, gains), squares.T).ravel().astype(found.V.dtype))
        diagonal = joined(entries, times(entrywise(jnp.square, self.rows.A), entries))
        return lambda y: self.values(symmetric(bend(square(self.push(y))).ravel())), diagonal


def dual_of(floor: Array, bounds: Bounds | None, rows: Rows) -> Dual:
    """An entry has its mirror image's bounds too."""
    none = jnp.full(rows.A.shape[1], jnp.inf, floor.dtype)
    lower, upper = map(square, bounds or (-none, none))
    bounds = Bounds(jnp.maximum(lower, lower.T).ravel(), jnp.minimum(upper, upper.T).ravel())
    return Dual(floor, bounds, rows)

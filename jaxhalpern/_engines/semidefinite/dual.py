"""The dual of: minimise ½Σ w·(X − G)² over X ⪰ floor·I, with lower ≤ c(X) ≤ upper.

c(X) holds the entries of X, and then A·vec X. Each has a multiplier y. With B the matrix of c and ₊
the positive part, the Lagrangian for w = 1 is least at

    X = floor·I + M₊,   M = G − Bᵀy − floor·I.

The dual minimises ½‖M₊‖² + floor·trace M + y·target, where the *target* is the limit on the side of
y (Qi and Sun, 2006; Gao and Sun, 2009). Its gradient is target − c(X).

Other weights are written w = 1 + κ, in a unit of our choice. An entry's y then also holds the force
κ·(X − G), and its target is clip(G + y/κ). That needs κ > 0, so a proximal term at the present X
raises κ to a least *stiffness*.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._engines.semidefinite.spectral import Spectrum
from jaxhalpern._linalg.matrices import entrywise, times, transposed_times
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.numerics import dot, joined, stored
from jaxhalpern._plumbing.precision import cast

MEDIAN = 30
"""The median weight. A higher one makes Newton's systems harder, and the proximal terms weaker."""

_LEAST_STIFFNESS = 0.1
_SAMPLE = 1021  # weights that stand for all


def square(x: Float[Array, " n"]) -> Float[Array, "d d"]:
    """A point as a matrix."""
    return x.reshape(2 * [math.isqrt(len(x))])


def symmetric(x: Float[Array, " n"]) -> Float[Array, " n"]:
    """The symmetric part of a point."""
    return stored((square(x) + square(x).T) / 2).ravel()


class Local(NamedTuple):
    """What some multipliers give."""

    y: Float[Array, " n+k"]
    spectrum: Spectrum
    values: Float[Array, " n+k"]
    target: Float[Array, " n+k"]
    forces: Float[Array, " n+k"]  # the part of y that is due to the limits

    @property
    def residual(self) -> Float[Array, " n+k"]:
        """Minus the dual function's gradient."""
        return self.values - self.target


class Dual(NamedTuple):
    """What all anchors share."""

    floor: Float[Array, ""]
    bounds: Bounds  # symmetric
    rows: Rows  # of length 1 or 0
    weights: Float[Array, " n"] | None
    gains: Float[Array, " n"] | None  # from a force on an entry to the error that it may cause

    @property
    def limits(self) -> Bounds:
        """Those of c."""
        return Bounds(*map(joined, self.bounds, self.rows[1:]))

    @property
    def lowest(self) -> Float[Array, "d d"]:
        """floor·I."""
        return self.floor * jnp.eye(len(square(self.bounds.lower)), dtype=self.floor.dtype)

    @property
    def stiffness(self) -> Float[Array, " n"]:
        """κ, with the proximal term."""
        return jnp.maximum(jnp.asarray(self.weights) - 1, _LEAST_STIFFNESS)

    @property
    def stiffnesses(self) -> Float[Array, " n+k"]:
        """That for each entry of c, or 0 where it has no weight."""
        zeros = jnp.zeros_like(self.limits.lower)
        return zeros if self.weights is None else joined(self.stiffness, zeros[len(self.weights) :])

    def in_unit(self, unit: Array) -> "Dual":
        """The same problem, with the weights divided by this."""
        if self.weights is None or self.gains is None:
            return self
        return self._replace(weights=self.weights / unit, gains=self.gains * unit)

    def values(self, x: Float[Array, " n"]) -> Float[Array, " n+k"]:
        """c(X)."""
        return joined(x, times(self.rows.A, x))

    def push(self, y: Float[Array, " n+k"]) -> Float[Array, " n"]:
        """Bᵀy."""
        n = len(self.bounds.lower)
        return y[:n] + transposed_times(self.rows.A, y[n:]) if len(y) > n else y

    def matrix(self, G: Array, y: Array) -> Float[Array, "d d"]:
        """M."""
        return square(symmetric(G - self.push(y))) - self.lowest

    def point(self, positive: Float[Array, "d d"]) -> Float[Array, " n"]:
        """X, from M₊."""
        return symmetric((positive + self.lowest).ravel())

    def at(self, G: Array, y: Array, found: Spectrum, x: Array) -> Local:
        """Evaluate the dual function, given the spectrum of M and the X that it makes."""
        values, limits, n = self.values(x), self.limits, len(x)
        target = jnp.where(y > 0, limits.upper, jnp.where(y < 0, limits.lower, limits.clip(values)))
        if self.weights is None:
            return Local(y, found, values, target, y)
        free = x + (y[:n] - (self.weights - 1) * (x - G)) / self.stiffness
        held = self.bounds.clip(free)
        forces = joined(self.stiffness * (free - held), y[n:])
        return Local(y, found, values, joined(held, target[n:]), forces)

    def is_free(self, at: Local) -> Bool[Array, " n+k"]:
        """The weighted entries whose targets lie within their bounds."""
        return (self.stiffnesses > 0) & (at.forces == 0) & (self.limits.lower < self.limits.upper)

    def sides(self, at: Local) -> Float[Array, " n+k"]:
        """The sign that the force of each limit has, or would take."""
        sides = jnp.sign(jnp.where(at.forces != 0, at.forces, at.residual))
        return jnp.where(self.is_free(at), 0, sides)

    def release(self, at: Local) -> Float[Array, " n+k"]:
        """The change of y that lets go of each limit. A weighted entry's target then comes to X."""
        return jnp.where(at.forces * at.residual < 0, self.stiffnesses * at.residual, 0) - at.forces

    def hessian(self, found: Spectrum, dtype: jnp.dtype) -> tuple[Linear, Float[Array, " n+k"]]:
        """The product with B·∇M₊·Bᵀ in this dtype, and about its diagonal."""
        dual, gains = cast(self, dtype), found.quotients().astype(dtype)
        bend, squares = found.derivative(dtype), found.V.astype(dtype) ** 2
        entries = symmetric(dot(dot(squares, gains), squares.T).ravel())
        diagonal = joined(entries, times(entrywise(jnp.square, dual.rows.A), entries))

        def product(y: Array) -> Array:
            return dual.values(symmetric(bend(square(symmetric(dual.push(y)))).ravel()))

        return product, diagonal


def dual_of(
    floor: Array,
    bounds: Bounds | None,
    rows: Rows,
    weights: Float[Array, " n"] | None,
    ignored: Bool[Array, " n"] | None,
) -> Dual:
    """An entry has its mirror image's bounds too. The `ignored` ones have the weight 0."""
    none = jnp.full(rows.A.shape[1], jnp.inf, floor.dtype)
    lower, upper = map(square, bounds or (-none, none))
    bounds = Bounds(jnp.maximum(lower, lower.T).ravel(), jnp.minimum(upper, upper.T).ravel())
    if weights is None:
        return Dual(floor, bounds, rows, None, None)
    sample = lax.sort(lax.stop_gradient(weights[:: len(weights) // _SAMPLE + 1]))
    weights *= MEDIAN / sample[len(sample) // 2]
    gains = lax.rsqrt(weights * jnp.max(weights))
    return Dual(
        floor, bounds, rows, weights if ignored is None else jnp.where(ignored, 0, weights), gains
    )

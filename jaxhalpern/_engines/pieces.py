"""Any set as pieces: an affine map of the point must lie in a target, or below a function's 0."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.maps import Map, linear
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.constants import with_own_constants
from jaxhalpern._plumbing.numerics import divide, norm


class Target(eqx.Module):
    """A closed convex set, or a cost of leaving one, as a spring of some stiffness meets it."""

    separable: ClassVar[bool] = False  # each entry may have a stiffness of its own

    @abc.abstractmethod
    def force(self, z: Float[Array, " k"], stiffness: Float[Array, " #k"]) -> Float[Array, " k"]:
        """stiffness·(z − P(z)), where P is the projection, or the cost's proximal map."""

    def limit(self) -> Float[Array, " #k"] | float:
        """The penalty of a cost. It is infinite for a set."""
        return math.inf


class Interval(Target):
    """Bounds on each entry. With `caps`, each entry may leave them at that price."""

    bounds: Bounds
    caps: Float[Array, " k"] | None = None

    separable = True

    def force(self, z: Array, stiffness: Array) -> Array:
        force = stiffness * (z - self.bounds.clip(z))
        return force if self.caps is None else Bounds(-self.caps, self.caps).clip(force)

    def limit(self) -> Array | float:
        return math.inf if self.caps is None else self.caps


class Capped(Target):
    """`cap` times the distance to a set."""

    set: Target
    cap: Float[Array, ""]

    def force(self, z: Array, stiffness: Array) -> Array:
        force = self.set.force(z, stiffness)
        over = norm(force) >= self.cap
        return force * jnp.where(over, divide(jnp.where(over, self.cap, 0), norm(force)), 1)

    def limit(self) -> Array:
        return self.cap[None]


class Spring(Target):
    """½·`rate` times the squared distance to a set. Two springs in a row add their compliances."""

    set: Target
    rate: Float[Array, " #k"]

    @property
    def separable(self) -> bool:  # type: ignore[override]
        return self.set.separable

    def _share(self, stiffness: Array) -> Array:
        finite = self.rate < jnp.inf
        rate = jnp.where(finite, self.rate, 0)
        return jnp.where(finite, rate / (rate + stiffness), 1)

    def force(self, z: Array, stiffness: Array) -> Array:
        return self._share(stiffness) * self.set.force(z, stiffness)

    def limit(self) -> Array:
        return jnp.atleast_1d(self.rate)


def soft_interval(bounds: Bounds, penalty: Float[Array, " k"], squared: bool) -> Target:
    """With a cost for each entry."""
    return Spring(Interval(bounds), penalty) if squared else Interval(bounds, penalty)


class Level(eqx.Module):
    """The constraints function(z, *arguments) ≤ 0."""

    function: Callable[..., Array]
    arguments: Any

    def __call__(self, z: Float[Array, " k"]) -> Float[Array, " p"]:
        """The function's values."""

        def values() -> Array:
            return jnp.ravel(self.function(z, *self.arguments)).astype(z.dtype)

        return with_own_constants(values)


class Piece(NamedTuple):
    """One constraint or cost on map(x)."""

    target: Target | Level
    map: Map = Map()

    def behind(self, first: Map) -> "Piece":
        """The same piece, as a condition on the argument of another map."""
        return self._replace(map=self.map.after(first))


def row_pieces(parts: Parts) -> list[Piece]:
    """The equations and the rows. Bounds are not pieces, as all sets' bounds become one."""
    return [
        Piece(Interval(Bounds(*rows[1:])), linear(rows.A)._replace(indices=parts.indices))
        for rows in (parts.equations, parts.rows)
        if rows is not None and len(rows.A)
    ]

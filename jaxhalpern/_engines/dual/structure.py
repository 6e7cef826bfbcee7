"""The constraints, each kind in the form that is cheapest for it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.constraints import Rows, contradictory
from jaxhalpern._engines.dual.assembly import assemble, widen_each
from jaxhalpern._engines.parts import Bounds, Parts, Quadric, Sites, count, tightest_bounds
from jaxhalpern._linalg.factors import cholesky, eigh
from jaxhalpern._plumbing.numerics import binade, dot, magnitude, norm


class Balls(NamedTuple):
    """The constraints ‖mask · (x − center)‖ ≤ radius."""

    center: Float[Array, "b n"]
    radius: Float[Array, " b"]
    mask: Float[Array, "b #n"]


class Ellipsoids(NamedTuple):
    """The constraints ‖F(x − center)‖ ≤ radius. Those with fewer rows are padded with zeros."""

    center: Float[Array, "c n"]
    radius: Float[Array, " c"]
    F: Float[Array, "c r n"]  # a constant to `jax.grad`


class Structure(eqx.Module):
    """A vector with an entry for each constraint has the rows, the balls and the ellipsoids."""

    bounds: Bounds | None
    rows: Rows  # of length 1 or 0, with the equations first
    balls: Balls
    ellipsoids: Ellipsoids
    equations: int = eqx.field(static=True)

    @property
    def curved(self) -> bool:
        """Whether there is any ball or ellipsoid."""
        return len(self.balls.radius) + len(self.ellipsoids.radius) > 0

    @property
    def size(self) -> int:
        """The number of constraints, without the bounds."""
        return len(self.rows.A) + len(self.balls.radius) + len(self.ellipsoids.radius)

    def clip(self, point: Array) -> Array:
        """The nearest point within the bounds."""
        return point if self.bounds is None else self.bounds.clip(point)

    def free(self, point: Array) -> Bool[Array, " n"]:
        """Where `point` lies strictly within the bounds."""
        if self.bounds is None:
            return jnp.ones(len(point), bool)
        return (point > self.bounds.lower) & (point < self.bounds.upper)

    def is_empty(self) -> Bool[Array, ""]:
        """Whether some row or coordinate alone has no allowed value."""
        return contradictory(self.rows) | (self.bounds is not None and self.bounds.is_empty())


def gather(
    stacks: Sequence[Parts], sites: Sequence[Sites] | None, n: int, dtype: jnp.dtype
) -> Structure:
    """Sort the parts of stacks by their kind. With `sites`, the rows are sparse."""

    def joined(pieces: list[Any], *shapes: tuple[int, ...]) -> list[Array]:
        nothing = [jnp.zeros((0, *shape), dtype) for shape in shapes]
        return [jnp.concatenate(leaves) for leaves in zip(nothing, *pieces, strict=True)]

    balls = [_ball(*pair, n) for pair in quadrics(stacks) if pair[0].Q is None]
    if any(ball.mask.shape[1] > 1 for ball in balls):
        balls = [
            ball._replace(mask=jnp.broadcast_to(ball.mask, ball.center.shape)) for ball in balls
        ]
    ellipsoids = [_ellipsoid(*pair, n) for pair in quadrics(stacks) if pair[0].Q is not None]
    r = max((e.F.shape[1] for e in ellipsoids), default=0)
    padded = [
        e._replace(F=jnp.pad(e.F, ((0, 0), (0, r - e.F.shape[1]), (0, 0)))) for e in ellipsoids
    ]
    return Structure(
        bounds=tightest_bounds(stacks, n, dtype),
        rows=assemble(stacks, sites, n, dtype),
        balls=Balls(*joined(balls, (n,), (), balls[0].mask.shape[1:] if balls else (1,))),
        ellipsoids=Ellipsoids(*joined(padded, (n,), (), (r, n))),
        equations=count(stacks).equations,
    )


def quadrics(stacks: Sequence[Parts]) -> list[tuple[Quadric, Array | None]]:
    """The stacks of balls and then those of ellipsoids, each with its indices."""
    pairs = [(s.quadric, s.indices) for s in stacks if s.quadric is not None]
    return sorted(pairs, key=lambda pair: pair[0].Q is not None)


def _ball(ball: Quadric, indices: Array | None, n: int) -> Balls:
    ones = jnp.ones_like(ball.center)
    mask = ones[:, :1] if indices is None else widen_each(ones, indices, n)
    return Balls(widen_each(ball.center, indices, n), ball.radius, mask)


def size_of(quadric: Quadric) -> Float[Array, " m"]:
    """The constant by which a quadric's factor is divided, to give columns of length up to 2."""
    if quadric.Q is None:
        return jnp.ones_like(quadric.radius)
    if quadric.thin_factor is not None:
        return binade(magnitude(norm(quadric.thin_factor)))
    return binade(jnp.sqrt(magnitude(jnp.diagonal(quadric.Q, axis1=1, axis2=2))))


def levels_of(quadric: Quadric, indices: Array | None, x: Array) -> Float[Array, " m"]:
    """½(‖x − center‖²_Q − radius²), in the units of the structure."""
    size = size_of(quadric)
    offset = ((x[None] if indices is None else x[indices]) - quadric.center) / size[:, None]
    if quadric.thin_factor is not None:
        offset = dot(offset[:, None], quadric.thin_factor)[:, 0]
    plain = quadric.Q is None or quadric.thin_factor is not None
    slope = offset if plain else dot(offset[:, None], jnp.asarray(quadric.Q))[:, 0]
    radius = jnp.where(jnp.isfinite(quadric.radius), quadric.radius, 0) / size
    return (jnp.sum(offset * slope, 1) - radius**2) / 2


def _orthogonal_factor(Q: Float[Array, "m n n"]) -> Float[Array, "m n n"]:
    """One with orthogonal columns, for which a diagonal preconditioner is nearly exact.

    It is a rotation of Cholesky's if that exists, whose error is far below that of eigenvalues.
    """
    L = cholesky(Q)
    definite = jnp.all(jnp.isfinite(L), (1, 2), keepdims=True)
    values, V = eigh(jnp.where(definite, dot(L.mT, L), Q))
    return jnp.where(definite, dot(L, V), V * jnp.sqrt(jnp.maximum(values, 0))[:, None])


def _ellipsoid(ellipsoid: Quadric, indices: Array | None, n: int) -> Ellipsoids:
    size, factor = size_of(ellipsoid), ellipsoid.thin_factor
    if factor is None:
        assert ellipsoid.Q is not None
        factor = _orthogonal_factor(lax.stop_gradient(ellipsoid.Q / 2 + ellipsoid.Q.mT / 2))
    F = lax.stop_gradient(factor).mT / size[:, None, None]
    center, F = (widen_each(array, indices, n) for array in (ellipsoid.center, F))
    return Ellipsoids(center, ellipsoid.radius / size, F)

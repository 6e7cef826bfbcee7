"""Linear and quadratic constraints in one normal form, and their cuts at a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._numerics import divide, dot, epsilon, magnitude, norm, sqrt
from jaxhalpern._status import default_rtol, scale_of
from jaxhalpern.projections._active_set import Rows


class Quadrics(NamedTuple):
    """The constraints (x − center)ᵀQ(x − center) ≤ radius²."""

    center: Float[Array, "m n"]
    Q: Float[Array, "m n n"]
    radius: Float[Array, " m"]


class Constraints(NamedTuple):
    """Rows and quadrics. A vector with an entry for each has the rows first."""

    rows: Rows
    quadrics: Quadrics

    @property
    def curved(self) -> bool:
        """Whether there is any quadric."""
        return len(self.quadrics.radius) > 0

    @property
    def size(self) -> int:
        """The number of constraints."""
        return len(self.rows.A) + len(self.quadrics.radius)


def no_constraints(n: int, dtype: jnp.dtype) -> Constraints:
    """The whole space."""
    scalars, vectors = jnp.zeros(0, dtype), jnp.zeros((0, n), dtype)
    matrices = jnp.zeros((0, n, n), dtype)
    return Constraints(Rows(vectors, scalars, scalars), Quadrics(vectors, matrices, scalars))


def unit_rows(rows: Rows) -> Rows:
    """The same constraints with rows of length 1 or 0, so that values are distances."""
    length = norm(lax.stop_gradient(rows.A))
    length = jnp.where(length > 0, length, 1)
    return Rows(rows.A / length[:, None], rows.lower / length, rows.upper / length)


def unit_quadrics(quadrics: Quadrics) -> Quadrics:
    """The same constraints with each Q symmetric, and its largest entry 1."""
    center, Q, radius = quadrics
    unbounded = radius == jnp.inf
    Q = jnp.where(unbounded[:, None, None], 0, Q / 2 + Q.mT / 2)
    radius = jnp.where(unbounded, 1, radius)
    size = magnitude(jnp.diagonal(Q, axis1=1, axis2=2))
    return Quadrics(center, Q / size[:, None, None], radius / jnp.sqrt(size))


def contradictory(rows: Rows) -> Bool[Array, ""]:
    """Whether some row alone excludes every point."""
    zero = jnp.all(rows.A == 0, -1)
    unreachable = (rows.upper == -jnp.inf) | (rows.lower == jnp.inf)
    missed = zero & ((rows.upper < 0) | (rows.lower > 0))
    return jnp.any((rows.lower > rows.upper) | unreachable | missed)


def gradients(quadrics: Quadrics, x: Float[Array, " n"]) -> Float[Array, "m n"]:
    """Q(x − center) for each quadric."""
    return dot(quadrics.Q, (x[None] - quadrics.center)[..., None])[..., 0]


class Tangents(NamedTuple):
    """Each quadric lies in the halfspace normal·(y − x) ≤ room, which touches it."""

    normals: Float[Array, "m n"]  # of length 1 or 0
    room: Float[Array, " m"]
    slope: Float[Array, " m"]  # ‖Q(x − center)‖
    level: Float[Array, " m"]  # ‖x − center‖ in Q's norm
    radius: Float[Array, " m"]
    noise: Float[Array, " m"]  # how far rounding in Q moves the boundary


def tangents(quadrics: Quadrics, anchor: Array, x: Float[Array, " n"]) -> Tangents:
    """Linearise each ‖x − center‖_Q ≤ radius at `x`.

    This cut is deeper than that of the squared form, which only halves a large distance.
    A radius of 0 has no multiplier, so radii are raised to a quarter of the default
    tolerance, and to what rounding in Q can resolve.
    """
    thinnest = default_rtol(x.dtype) / 4 * scale_of(anchor, x)
    offset = x[None] - quadrics.center
    unit = magnitude(offset)
    offset, gradient = offset / unit[:, None], gradients(quadrics, x) / unit[:, None]
    diagonal = jnp.diagonal(quadrics.Q, axis1=1, axis2=2)
    blur = epsilon(x) * jnp.sum(diagonal * offset**2, -1)
    radius = jnp.maximum(jnp.maximum(quadrics.radius, thinnest) / unit, 2 * sqrt(blur))
    level = sqrt(jnp.sum(offset * gradient, -1))
    slope = sqrt(jnp.sum(gradient**2, -1))
    # Near the centre the direction is unreliable, and this keeps its cut far away.
    outer = jnp.maximum(level, radius / 2)
    room = jnp.where(slope > 0, divide(outer * (radius - outer), slope), jnp.inf)
    return Tangents(
        normals=divide(gradient, slope[:, None]),
        room=unit * room,
        slope=unit * slope,
        level=unit * level,
        radius=unit * radius,
        noise=unit * jnp.where(level > radius / 2, divide(blur, 2 * slope), 0),
    )


def linearise(rows: Rows, cuts: Tangents, x: Float[Array, " n"]) -> Rows:
    """All constraints as rows on a step from `x`."""
    values = dot(rows.A, x)
    return Rows(
        jnp.concatenate([rows.A, cuts.normals]) if len(cuts.room) else rows.A,
        jnp.concatenate([rows.lower - values, jnp.full_like(cuts.room, -jnp.inf)]),
        jnp.concatenate([rows.upper - values, cuts.room]),
    )


def of_rows(rows: Rows) -> Constraints:
    """Rows alone."""
    return no_constraints(rows.A.shape[1], rows.A.dtype)._replace(rows=rows)


def of_quadric(center: Array, Q: Array, radius: Array) -> Constraints:
    """One quadric alone."""
    quadrics = Quadrics(jnp.broadcast_to(center, (1, len(Q))), Q[None], radius[None])
    return no_constraints(len(Q), Q.dtype)._replace(quadrics=quadrics)


def normalised(constraints: Constraints) -> Constraints:
    """The same constraints in normal form. The factors are constants to `jax.grad`."""
    return Constraints(unit_rows(constraints.rows), unit_quadrics(constraints.quadrics))

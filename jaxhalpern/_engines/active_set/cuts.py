"""The constraints as seen from a point, in lanes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._engines.constraints import Constraints, Quadrics, Rows
from jaxhalpern._engines.status import default_rtol, scale_of
from jaxhalpern._linalg.lanes import across_lanes, inner, matvec, stored, vecmat
from jaxhalpern._plumbing.numerics import divide, epsilon, magnitude, select, sqrt

_CANCELLATION = 16  # roundings that a quadratic form may lose in plain arithmetic


class Tangents(NamedTuple):
    """Each quadric lies in the halfspace normal·(y − x) ≤ room, which touches it."""

    normals: Float[Array, "m n lanes"]  # of length 1 or 0
    room: Float[Array, "m lanes"]
    slope: Float[Array, "m lanes"]  # ‖Q(x − center)‖
    level: Float[Array, "m lanes"]  # ‖x − center‖ in Q's norm
    radius: Float[Array, "m lanes"]
    noise: Float[Array, "m lanes"]  # the error of `room`
    blur: Float[Array, "m lanes"]  # how far a rounding of Q would move the boundary
    raised: Float[Array, "m lanes"]  # how far it was moved out for that, if the point is beyond it


def tangents(quadrics: Quadrics, x: Float[Array, "n lanes"], scale: Array) -> Tangents:
    """Linearise each ‖x − center‖_Q ≤ radius at `x`.

    This cut is deeper than that of the squared form, which only halves a large distance.
    A radius of 0 has no multiplier, so radii are raised to a quarter of the default
    tolerance, and to what rounding in Q can resolve.
    """
    if len(quadrics.Q) == 0:
        return Tangents(x[None][:0], *[x[:0]] * 7)
    unit = scale + jnp.max(jnp.abs(lax.stop_gradient(quadrics.center)), 1)
    unit = jnp.where(unit > 0, unit, 1)
    offset, finite = quadrics.offsets(x)
    offset = stored(offset * (1 / unit)[:, None])
    diagonal = jnp.diagonal(quadrics.Q, axis1=1, axis2=2).swapaxes(1, 2)
    blur = epsilon(x) * inner(diagonal * offset, offset)
    gradient, squared, error = _quadratic_form(quadrics.Q, offset, blur)
    level, slope = sqrt(squared), sqrt(inner(gradient, gradient))
    given = jnp.maximum(finite, default_rtol(x.dtype) / 4 * scale) / unit
    radius = jnp.maximum(given, 2 * sqrt(blur))
    raised = jnp.where(quadrics.radius > 0, (radius - given) * (radius + given), 0)
    error += raised
    inverse = stored(divide(1, slope))
    # Near the centre the direction is unreliable, and this keeps its cut far away.
    outer = jnp.maximum(level, radius / 2)
    return Tangents(
        normals=gradient * inverse[:, None],
        room=unit * jnp.where(slope > 0, outer * (radius - outer) * inverse, jnp.inf),
        slope=unit * slope,
        level=unit * level,
        radius=unit * radius,
        noise=unit * jnp.where(level > radius / 2, error * inverse / 2, 0),
        blur=unit * blur * inverse / 2,
        raised=unit * jnp.where(level > given, raised * inverse / 2, 0),
    )


def _quadratic_form(Q: Array, offset: Array, blur: Array) -> tuple[Array, Array, Array]:
    """Q·offset, offset·Q·offset, and the latter's error, which is `blur` in plain arithmetic.

    Along a long axis of an ellipsoid the terms cancel. Then each factor is split into a
    head, so short that the heads' product is exact, and a small tail (Ozaki's scheme).
    """
    gradient, eps = matvec(Q, offset), epsilon(offset)
    plain = gradient, inner(offset, gradient), blur
    cancels = blur > _CANCELLATION * eps * plain[1]

    def carefully() -> tuple[Array, Array, Array]:
        grid = 2.0 ** math.floor(math.log2(eps * 2 * Q.shape[1]) / -2)
        size = magnitude(offset, 1)[:, None]
        vector = offset / size
        Q_head, head = (jnp.round(factor * grid) / grid for factor in (Q, vector))
        tails = matvec(Q_head, vector - head) + matvec(Q - Q_head, vector)
        exact = stored(size * (matvec(Q_head, head) + tails))
        error = eps * inner(jnp.abs(offset), jnp.abs(exact)) + 2 * blur / grid
        return (
            jnp.where(cancels[:, None], exact, gradient),
            *select(cancels, (inner(offset, exact), error), plain[1:]),
        )

    return lax.cond(jnp.any(cancels), carefully, lambda: plain)


tangents_at = across_lanes(tangents)


class View(NamedTuple):
    """All constraints, as lower ≤ normal·δ ≤ upper for a step δ from a point."""

    point: Float[Array, "n lanes"]
    scale: Float[Array, "1 lanes"]  # of the point and the anchor
    cuts: Tangents
    lower: Float[Array, "k+m lanes"]
    upper: Float[Array, "k+m lanes"]

    def curvature(self, multipliers: Float[Array, "k+m lanes"]) -> Float[Array, "m lanes"]:
        """The quadrics' part of a vector with an entry for each constraint."""
        return multipliers[len(multipliers) - len(self.cuts.room) :]

    def pad(self, values: Float[Array, "m lanes"], fill: float) -> Float[Array, "k+m lanes"]:
        """The quadrics' values, after `fill` for each row."""
        rows = len(self.upper) - len(values)
        return jnp.pad(values, ((rows, 0), (0, 0)), constant_values=fill)

    def forces(self, multipliers: Float[Array, "k+m lanes"]) -> Float[Array, "k+m lanes"]:
        """From multipliers for ½(‖x − c‖²_Q − radius²) to those for unit normals."""
        return multipliers * self.pad(self.cuts.slope, 1)

    def normals(self, rows: Rows) -> Float[Array, "k+m n #lanes"]:
        """The rows, and then the normals of the cuts."""
        if len(self.cuts.room) == 0:
            return rows.A
        every_lane = jnp.broadcast_to(rows.A, (len(rows.A), *self.point.shape))
        return jnp.concatenate([every_lane, self.cuts.normals])

    def combine(self, rows: Rows, forces: Float[Array, "k+m lanes"]) -> Float[Array, "n lanes"]:
        """Σ force·normal."""
        linear = vecmat(forces[: len(rows.A)], rows.A)
        return linear + vecmat(self.curvature(forces), self.cuts.normals)

    def slack(self, size: Float[Array, "1 lanes"]) -> Float[Array, "#k+m lanes"]:
        """The violation of each constraint that rounding in a point this large can cause."""
        slack, noise = 4 * epsilon(size) * size, self.cuts.noise
        return slack + 2 * self.pad(noise, 0) if len(noise) else slack


@jax.jit
def view(constraints: Constraints, anchor: Array, x: Float[Array, "n lanes"]) -> View:
    """Evaluate the constraints at `x`."""
    (rows, quadrics), scale = constraints, scale_of(anchor, x)[None]
    cuts, values = tangents(quadrics, x, scale), matvec(rows.A, x)
    lower = jnp.concatenate([rows.lower - values, jnp.full_like(cuts.room, -jnp.inf)])
    return View(x, scale, cuts, lower, jnp.concatenate([rows.upper - values, cuts.room]))

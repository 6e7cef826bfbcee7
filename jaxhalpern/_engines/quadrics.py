"""Balls and ellipsoids: the constraints ‖x − center‖_Q ≤ radius.

Write s for that norm and r for the radius. Each is the constraint c(x) ≤ 0 on the convex function

    c = s − r outside,   c = (s² − r²)/2r inside.

It is smooth at the centre, and nearly linear far away, where Newton's method on the squared form
would only halve the distance in each step. Its gradient is Q(x − center)/max(s, r), and
Q/max(s, r) stands for its Hessian: the two differ only along the gradient.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._plumbing.loops import rarely
from jaxhalpern._plumbing.numerics import binade, divide, dot, epsilon, magnitude, stored, total

_CANCELLATION = 16  # roundings that a quadratic form may lose in plain arithmetic


class Quadrics(NamedTuple):
    """A stack of m, whose Q is given in one of three ways. One set has no such axis."""

    center: Float[Array, "*m n"]
    radius: Float[Array, "*m"]
    diagonal: Float[Array, "*m #n"] | None = None
    factor: Float[Array, "*m r n"] | None = None  # F, for Q = FᵀF with r < n
    Q: Float[Array, "*m n n"] | None = None

    def diagonals(self) -> Float[Array, "*m #n"]:
        """The diagonal of each Q."""
        if self.factor is not None:
            return total(self.factor**2, -2)
        return jnp.asarray(self.diagonal) if self.Q is None else jnp.diagonal(self.Q, 0, -2, -1)

    def matrices(self) -> Float[Array, "*m n n"]:
        """Each Q in full."""
        if self.factor is not None:
            return dot(self.factor.mT, self.factor)
        if self.Q is not None:
            return self.Q
        eye = jnp.eye(self.center.shape[-1], dtype=self.center.dtype)
        return self.diagonals()[..., None] * jnp.expand_dims(eye, range(self.radius.ndim))

    def times(self, vectors: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Each Q on its vector."""
        if self.factor is not None:
            return dot(dot(self.factor, vectors[..., None]).mT, self.factor)[:, 0]
        return self.diagonals() * vectors if self.Q is None else dot(vectors[:, None], self.Q)[:, 0]


class Normalised(NamedTuple):
    """Quadrics in units in which the largest entry of Q is 1.

    The division by `size` comes after each product. A rounded Q would be another ellipsoid.
    """

    given: Quadrics
    size: Float[Array, " m"]  # a constant to `jax.grad`
    diagonals: Float[Array, "m #n"]
    radius: Float[Array, " m"]

    def times(self, vectors: Float[Array, "m n"]) -> Float[Array, "m n"]:
        """Each Q on its vector."""
        return self.given.times(vectors) * (1 / self.size)[:, None]


def normalised(quadrics: Quadrics) -> Normalised:
    """A stack in those units, with symmetric matrices."""
    if quadrics.Q is not None:
        quadrics = quadrics._replace(Q=quadrics.Q / 2 + quadrics.Q.mT / 2)
    diagonals = lax.stop_gradient(quadrics.diagonals())
    size = magnitude(diagonals)
    return Normalised(quadrics, size, diagonals / size[:, None], quadrics.radius / jnp.sqrt(size))


class Tangents(NamedTuple):
    """The quadrics at a point."""

    values: Float[Array, " m"]  # c
    gradients: Float[Array, "m n"]
    slopes: Float[Array, " m"]  # their lengths
    outer: Float[Array, " m"]  # max(s, r)
    radius: Float[Array, " m"]
    sizes: Float[Array, " m"]  # the rounding of c, over ε


def tangents(quadrics: Normalised, radius: Float[Array, " m"], x: Float[Array, " n"]) -> Tangents:
    """Evaluate c, for radii that are raised to what rounding in Q can resolve."""
    center, bounded = quadrics.given.center, quadrics.radius < jnp.inf
    offsets = stored(jnp.where(bounded[:, None], x[None] - center, 0))
    slopes, squares, error = _quadratic_form(quadrics, offsets)
    radius = jnp.maximum(jnp.where(bounded, radius, 1), jnp.sqrt(4 * epsilon(x) * error))
    level = jnp.sqrt(jnp.maximum(squares, 0))
    outer = jnp.maximum(level, radius)
    inverse = divide(1, outer)
    values = (level - radius) * jnp.where(level > radius, 1, (level + radius) * inverse / 2)
    gradients = stored(slopes * inverse[:, None])
    lengths, terms = total(
        (gradients**2, jnp.abs(gradients) * (jnp.abs(x)[None] + jnp.abs(center)))
    )
    sizes = terms + error * inverse
    return Tangents(values, gradients, jnp.sqrt(lengths), outer, radius, sizes)


def _quadratic_form(quadrics: Normalised, offsets: Array) -> tuple[Array, Array, Array]:
    """Q·offset, offset·Q·offset, and the latter's error over ε.

    Along a long axis of an ellipsoid the terms cancel. Then each factor is split into a head, so
    short that the heads' product is exact, and a small tail (Ozaki, Ogita, Oishi and Rump, 2012).
    """
    slopes, Q = quadrics.times(offsets), quadrics.given.Q
    squares, terms = total((offsets * slopes, quadrics.diagonals * offsets**2))
    if Q is None:
        return slopes, squares, jnp.sqrt(jnp.maximum(squares, 0) * terms)

    def carefully() -> tuple[Array, Array, Array]:
        grid = 2.0 ** math.floor(math.log2(epsilon(Q) * 4 * Q.shape[1]) / -2)
        unit, size = binade(quadrics.size), binade(magnitude(offsets))
        matrix, vector = Q / unit[:, None, None], (offsets / size[:, None])[:, None]
        Q_head, head = (jnp.round(factor * grid) / grid for factor in (matrix, vector))
        tails = dot(vector - head, Q_head) + dot(vector, matrix - Q_head)
        exact = (dot(head, Q_head) + tails)[:, 0] * (size * unit / quadrics.size)[:, None]
        squares, error = total((offsets * exact, jnp.abs(offsets * exact)))
        return exact, squares, error + 2 * terms / grid

    cancels = total(jnp.where(terms > _CANCELLATION * squares, 1, 0)) > 0
    return rarely(cancels, carefully, (slopes, squares, terms))

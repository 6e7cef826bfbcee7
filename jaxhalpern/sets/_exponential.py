"""The exponential cone, by the scalar equation of Friberg (2023).

Its curved boundary is made of the rays p(ρ) = (ρ, 1, exp ρ), whose normals are
d(ρ) = (1, 1 − ρ, −exp −ρ). A point v outside the cone and its polar is s·p + t·d with s, t > 0 for
one ρ, unless its first two entries are at most 0. Those two entries give s and t for any ρ, and so
an interval for it. The third gives an equation, which has one root there.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.pieces import Bending
from jaxhalpern._plumbing.arrays import as_points, working_dtype
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import epsilon, magnitude
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import Form

_HALVINGS = 26  # of the interval of asinh ρ, which leaves six digits


class ExponentialCone(BuiltInSet):
    """The closure of the points (x, y, z) with y · exp(x/y) ≤ z and y > 0.

    For several cones, put it in a `Block` or a `Preimage` that is a stack.
    """

    _parameters = {}  # noqa: RUF012

    def project(self, x: Array) -> Array:
        """The nearest point of the cone."""
        x = as_points(x, "ExponentialCone: x")
        self._stacked(x.shape)
        each = jnp.vectorize(lambda v: _decomposed(v)[0], signature="(n)->(n)")
        return each(x.astype(working_dtype(x))).astype(x.dtype)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        if anchor_shape[-1] != 3:
            raise ValueError(
                f"ExponentialCone: the anchor has shape {anchor_shape}, but a point needs the 3 "
                "coordinates (x, y, z). For several cones use Block, with indices of shape (m, 3)."
            )
        return self

    def _describe(self, n: int) -> Form:
        return _Exponential()


class _Exponential(Form):
    def project(self, x: Array) -> Array:
        return _decomposed(x)[0]

    def force(self, z: Array, stiffness: Array) -> Array:
        return stiffness * _decomposed(z)[1]

    def bending(self, z: Array, stiffness: Array) -> Bending:
        (_, _, frame), slope = jax.linearize(_decomposed, z)
        weights = jnp.sum(frame * jax.vmap(slope)(frame)[1], 1)
        return Bending(jnp.zeros(1, z.dtype), frame, jnp.clip(weights, 0, 1))


@jax.jit
def _decomposed(v: Float[Array, " 3"]) -> tuple[Array, Array, Float[Array, "3 3"]]:
    """The projection, the rest of `v`, and the eigenvectors of their Jacobians."""
    unit = magnitude(v)
    x, y, z = constant(v) / unit
    inside, polar = _is_within(x, y, z), _is_within(y - x, x, -z)
    flat = (x <= epsilon(v)) & (y <= epsilon(v))
    curved = ~(inside | polar | flat)
    frame = _frame(_ray(jnp.where(curved, v / unit, 1)))
    on_ray, across = (jnp.sum(v * axis) * axis for axis in frame[:2])
    # The face y = 0 has the edges (−1, 0, 0) and (0, 0, 1).
    kept = inside | (~polar & jnp.stack([x < 0, jnp.array(False), z > 0]))
    return (
        jnp.where(curved, on_ray, jnp.where(kept, v, 0 * v)),
        jnp.where(curved, across, jnp.where(kept, 0 * v, v)),
        jnp.where(curved, frame, jnp.eye(3, dtype=v.dtype)),
    )


def _is_within(x: Array, y: Array, z: Array) -> Bool[Array, ""]:
    return (y > 0) & (z > 0) & (x < y * (jnp.log(z) - jnp.log(y)))


def _equation(rho: Array, v: Array) -> Float[Array, ""]:
    """s·exp ρ − t·exp −ρ − z, times a positive factor that keeps it in range."""
    (x, y, z), shift = v, jnp.abs(constant(rho))
    s, t = (rho - 1) * x + y, x - rho * y
    rest = z * (rho * (rho - 1) + 1) * jnp.exp(-shift)
    return s * jnp.exp(rho - shift) - t * jnp.exp(-rho - shift) - rest


def _ray(v: Float[Array, " 3"]) -> Float[Array, ""]:
    """By bisection, and then by Newton's method, whose last steps carry the derivatives."""
    known, most = constant(v), 2 / epsilon(v)
    x, y, _ = known
    ends = jnp.where(x > 0, 1 - y / x, -most), jnp.where(y > 0, x / y, most)

    def halve(ends: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        middle = (ends[0] + ends[1]) / 2
        below = _equation(jnp.sinh(middle), known) < 0
        return (jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)), None

    def newton(rho: Array, v: Array) -> Array:
        value, slope = jax.jvp(lambda rho: _equation(rho, v), (rho,), (jnp.ones_like(rho),))
        return rho - value / jnp.where(slope > 0, slope, jnp.inf)

    start = tuple(jnp.arcsinh(jnp.clip(end, -most, most)) for end in ends)
    low, _ = scan(halve, start, None, _HALVINGS)[0]
    return newton(newton(newton(jnp.sinh(low), known), v), v)


def _frame(rho: Array) -> Float[Array, "3 3"]:
    """The ray, its normal, and the direction in which the boundary bends."""
    up, down = jnp.maximum(constant(rho), 0), jnp.maximum(-constant(rho), 0)
    ray = jnp.stack([rho * jnp.exp(-up), jnp.exp(-up), jnp.exp(rho - up)])
    normal = jnp.stack([jnp.exp(-down), (1 - rho) * jnp.exp(-down), -jnp.exp(-rho - down)])
    ray, normal = (axis / jnp.sqrt(jnp.sum(axis**2)) for axis in (ray, normal))
    return jnp.stack([ray, normal, jnp.cross(ray, normal)])

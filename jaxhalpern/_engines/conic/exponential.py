"""The exponential cone: the closure of the points (x, y, z) with y·exp(x/y) ≤ z and y > 0.

The projection follows Friberg (2023). The curved boundary is made of the rays p(ρ) = (ρ, 1, exp ρ),
whose normals are d(ρ) = (1, 1 − ρ, −exp −ρ). A point v outside the cone and its polar is s·p + t·d
with s, t > 0 for one ρ, unless its first two entries are at most 0. Those two entries give s and t
for any ρ, and so an interval for it. The third gives an equation, which has one root there.

No scaling of z alone keeps the cone, yet a logarithm of dollars puts z far from x and y, and its
projection then hides the curvature in rounding. With z in a unit of its own the rays end in
exp(ρ − shift) instead, and the normals in −exp(shift − ρ).
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._engines.conic.cones import Number, Vector, positive
from jaxhalpern._engines.conic.nonsymmetric import (
    Frame,
    Nonsymmetric,
    bisected,
    framed,
    newton_step,
)
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import epsilon, magnitude

_HALVINGS = 26  # of the interval of asinh ρ, which leaves six digits
_UNIT = -1.051383945322714, 0.556409619469370, 1.258967884768947  # e = −∇F(e), without a shift


class Exponential(Nonsymmetric):
    """Its barrier is −log(y·log(z/y) − x) − log y − log z, with x − shift·y in place of x."""

    shift: Number | None = None

    def _shift(self, like: Vector) -> Number:
        return jnp.zeros_like(like[:1]) if self.shift is None else self.shift

    def unit(self, like: Vector) -> Vector:
        x, y, z = (jnp.full_like(like[:1], entry) for entry in _UNIT)
        return jnp.concatenate(jnp.broadcast_arrays(x + self._shift(like) * y, y, z))

    def dual_unit(self, like: Vector) -> Vector:
        u, v, w = (jnp.full_like(like[:1], entry) for entry in _UNIT)
        return jnp.concatenate(jnp.broadcast_arrays(u, v - self._shift(like) * u, w))

    def balance(self, sizes: Vector) -> Vector:
        first, last = jnp.split(positive(jnp.concatenate([highest(sizes[:2]), sizes[2:]])), 2)
        return jnp.concatenate([first, first, last])

    def exponents(self, like: Vector) -> Vector:
        return np.array([1, -1, 0], like.dtype)[:, None, None] + jnp.zeros_like(like)

    def in_units(self, units: Vector) -> "Exponential":
        return Exponential(self.shape, jnp.log(units[2:] / units[:1]))

    def face(self, s: Vector, gone: Array) -> Vector:
        (x, y, z), flat = jnp.split(jnp.where(gone, 0, s), 3), gone[1:2] | gone[2:]
        return jnp.concatenate([jnp.where(flat, jnp.minimum(x, 0), x), jnp.where(flat, 0, y), z])

    def dual_face(self, z: Vector, gone: Array) -> Vector:
        return jnp.where(jnp.concatenate([gone[:1] | gone[2:], gone[1:]]), 0, z)

    def barrier(self, x: Array, y: Array, z: Array) -> Array:
        room = y * (jnp.log(z / y) + self._shift(y[None])[0]) - x
        return -jnp.log(room) - jnp.log(y) - jnp.log(z)

    def contains(self, s: Vector) -> Array:
        x, y, z = jnp.split(s, 3)
        return _is_within(x - self._shift(s) * y, y, z)

    def dual_contains(self, z: Vector) -> Array:
        u, v, w = jnp.split(z, 3)
        return _is_within((1 - self._shift(z)) * u - v, -u, w)

    def shadow(self, z: Vector) -> Vector:
        """With r = log(z/y) − x/y, the equation −∇F = (u, v, w) says r + log(1 + r) = room."""
        (u, v, w), shift = z, self._shift(z)[0]
        room = 1 - shift - v / u - jnp.log(-u / w)
        r = room * (2 + room) / (4 + room)
        for _ in range(3):
            r -= (r + jnp.log1p(r) - room) * (1 + r) / (2 + r)
        y, height = -1 / (r * u), (1 + 1 / r) / w
        return jnp.stack([y * (jnp.log(height / y) + shift) + 1 / u, y, height])

    def decomposed(self, v: Vector) -> tuple[Vector, tuple[Frame, Array]]:
        unit = magnitude(v, 0)[None]
        x, y, z = jnp.split(constant(v) / unit, 3)
        shift = self._shift(v)
        inside, polar = _is_within(x - shift * y, y, z), _is_within(y + (shift - 1) * x, x, -z)
        curved = ~(inside | polar | ((x <= epsilon(v)) & (y <= epsilon(v))))
        frame = _frame(_ray(jnp.where(curved, v / unit, 1), shift), shift)
        # The face y = 0 has the edges (−1, 0, 0) and (0, 0, 1).
        kept = inside | (~polar & jnp.concatenate([x < 0, jnp.zeros_like(polar), z > 0]))
        on_ray = summed(v * frame[0]) * frame[0]
        return jnp.where(curved, on_ray, jnp.where(kept, v, 0 * v)), (frame, curved)


def _is_within(x: Array, y: Array, z: Array) -> Array:
    """Without a logarithm, which a CPU takes one number at a time."""
    return (y > 0) & (y * jnp.exp(x / y) < z)


def _equation(v: Vector, shift: Number, rho: Number) -> Number:
    """s·exp ρ − t·exp −ρ − z, times a positive factor that keeps it in range."""
    (x, y, z), power = jnp.split(v, 3), rho - shift
    s, t, small = (rho - 1) * x + y, x - rho * y, jnp.exp(jnp.where(power > 0, -power, power))
    rest = z * (rho * (rho - 1) + 1) * small
    return jnp.where(power > 0, s - t * small**2, s * small**2 - t) - rest


def _ray(v: Vector, shift: Number) -> Number:
    """By bisection, and then by Newton's method."""

    def sinh(x: Array) -> Array:
        return (jnp.exp(x) - 1 / jnp.exp(x)) / 2

    known, most = constant(v), 2 / epsilon(v)
    x, y, _ = jnp.split(known, 3)
    ends = jnp.where(x > 0, 1 - y / x, -most), jnp.where(y > 0, x / y, most)
    low, high = (jnp.arcsinh(jnp.clip(end, -most, most)) for end in ends)
    rho = sinh(bisected(lambda x: _equation(known, shift, sinh(x)) < 0, low, high, _HALVINGS))
    for point in (known, v, v):
        rho = newton_step(functools.partial(_equation, point, shift), rho)
    return rho


def _frame(rho: Number, shift: Number) -> Frame:
    power = rho - shift
    up, down = jnp.maximum(constant(power), 0), jnp.maximum(-constant(power), 0)
    ray = [rho * jnp.exp(-up), jnp.exp(-up), jnp.exp(power - up)]
    normal = [jnp.exp(-down), (1 - rho) * jnp.exp(-down), -jnp.exp(-power - down)]
    return framed(jnp.concatenate(ray), jnp.concatenate(normal))

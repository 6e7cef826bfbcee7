"""Cones of three entries that are not symmetric, as Dahl and Andersen (2022) treat them.

The scaling D takes s to z, and the shadow of z to that of s. It is the BFGS update of the barrier's
Hessian H that does so, kept as a sum of three squares: as a matrix it would lose its least
eigenvalue near the boundary.
"""

import abc
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic.cones import Cone, Number, Operator, Scaling, Vector
from jaxhalpern._linalg.lanes import summed
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import epsilon

_HALVINGS, _ODDS = 7, 3000.0  # of the search for the longest step t, and its most t/(1 − t)
_FRACTION = 0.9  # of the way to the boundary. Nearer, the pair would stray from the central path

Frame = Float[Array, "3 3 m lanes"]


class Nonsymmetric(Cone):
    """A subclass gives its barrier, its shadow and its projection."""

    @abc.abstractmethod
    def barrier(self, x: Array, y: Array, z: Array) -> Array:
        """F, for each cone."""

    @abc.abstractmethod
    def dual_contains(self, z: Vector) -> Bool[Array, "1 m lanes"]:
        """Whether `z` lies inside the dual cone."""

    @abc.abstractmethod
    def decomposed(self, v: Vector) -> tuple[Vector, tuple[Frame, Bool[Array, "1 m lanes"]]]:
        """The projection; its ray, its normal and their cross product; and where those apply.

        Elsewhere the projection keeps some entries, and sets the others to 0.
        """

    def _gradient(self, s: Vector) -> Vector:
        return jnp.stack(jax.grad(lambda s: jnp.sum(self.barrier(*s)))(tuple(s)))

    def _hessian(self, s: Vector, u: Vector) -> Vector:
        return jax.jvp(self._gradient, (s,), (u,))[1]

    def scaling(self, s: Vector, z: Vector, compliance: Vector) -> Scaling:
        (gradient, hessian), shadow = jax.linearize(self._gradient, s), self.shadow(z)
        mu = summed(s * z) / 3
        off_s, off_z = s - mu * shadow, z + mu * gradient
        distance = summed(off_s * off_z)
        off_path = distance > epsilon(s) ** 0.5 * mu

        # H is the sum of the squares of ∇F/√3, of `bent`, and of a vector along `axis`.
        def without_s(u: Vector) -> Vector:
            return hessian(u) - gradient * summed(gradient * u) / 3

        u = jnp.where(off_path, off_s, jnp.stack([s[1], -s[0], 0 * s[0]]))
        bent, axis = without_s(u), normalised(cross(s, u))
        bent /= jnp.sqrt(summed(u * bent))
        whole = summed(axis * without_s(axis))
        axis *= jnp.sqrt(jnp.maximum(whole - summed(axis * bent) ** 2, epsilon(s) * whole))
        second = jnp.where(off_path, off_z / jnp.sqrt(distance * mu), bent)
        frame = jnp.stack([z / (3**0.5 * mu), second, axis])

        def correction(ds: Vector, dz: Vector) -> Vector:
            v = _solved(jnp.stack([gradient / 3**0.5, bent, axis]), dz)
            third = jax.jvp(lambda s: self._hessian(s, ds), (s,), (v,))[1]
            return _solved(frame, -third / (2 * mu))

        def shrinking(ds: Vector, dz: Vector) -> Number:
            """By bisection of the odds t/(1 − t), for which a cone needs no division."""

            def raised(odds: Number, factor: Array) -> tuple[Number, None]:
                new = odds * factor
                fits = self.contains(s + new * (s + ds)) & self.dual_contains(z + new * (z + dz))
                return jnp.where(fits, new, odds), None

            factors = (_ODDS ** (0.5 ** np.arange(_HALVINGS))).astype(mu.dtype)
            odds = scan(raised, 1 / _ODDS + 0 * mu, factors)[0]
            found = jnp.where(odds > 1 / _ODDS, (1 + 1 / odds) / _FRACTION, jnp.inf)
            return jnp.where(self.contains(s + ds) & self.dual_contains(z + dz), 1, found)

        return Scaling(
            Operator(frame, jnp.broadcast_to(mu, s.shape)), shadow, correction, shrinking
        )

    def project(self, v: Vector) -> Vector:
        return self.decomposed(v)[0]

    def linearised(self, v: Vector) -> tuple[Vector, Operator]:
        projection, slope, (frame, curved) = jax.linearize(self.decomposed, v, has_aux=True)
        change = slope(jnp.where(curved, frame[2], 1))
        bend = jnp.clip(summed(change * frame[2]), 0, 1)
        values = jnp.where(curved, jnp.concatenate([1 + 0 * bend, 0 * bend, bend]), change)
        identity = jnp.eye(3, dtype=v.dtype)[..., None, None]
        return projection, Operator(jnp.where(curved[None], frame, identity), values)


def cross(a: Vector, b: Vector) -> Vector:
    """The cross product."""
    return jnp.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def normalised(v: Vector) -> Vector:
    """Of length 1."""
    return v / jnp.sqrt(summed(v**2))


def framed(ray: Vector, normal: Vector) -> Frame:
    """An orthonormal frame that begins with these two directions."""
    ray, normal = normalised(ray), normalised(normal)
    return jnp.stack([ray, normal, cross(ray, normal)])


def _solved(frame: Frame, right: Vector) -> Vector:
    """(VᵀV)⁻¹·right, by the dual basis."""
    duals = [cross(frame[i - 2], frame[i - 1]) for i in range(3)]
    first, second, third = (dual * summed(dual * right) for dual in duals)
    return (first + second + third) / summed(duals[0] * frame[0]) ** 2


def bisected(holds: Callable[[Array], Array], low: Array, high: Array | float, times: int) -> Array:
    """Nearly the last number between these at which a condition holds, or else the lower one."""

    def halve(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        low, width = last[0], last[1] / 2
        return (jnp.where(holds(low + width), low + width, low), width), None

    return scan(halve, (low, high - low), None, times)[0][0]


def newton_step(equation: Callable[[Array], Array], x: Array) -> Array:
    """Towards the root of a rising function. Two steps from the root carry its derivatives."""
    value, slope = jax.jvp(equation, (x,), (jnp.ones_like(x),))
    return x - value / jnp.where(slope > 0, slope, jnp.inf)

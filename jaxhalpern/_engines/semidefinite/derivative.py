"""The derivative, by the implicit rule on target − c(X) = 0 for the multipliers that are in use.

The Jacobian of that is the dual function's Hessian, which is indefinite if some κ is negative.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.semidefinite.dual import Dual
from jaxhalpern._engines.semidefinite.spectral import Spectrum, spectrum
from jaxhalpern._linalg.krylov import least_squares
from jaxhalpern._plumbing.implicit import Linear, implicit
from jaxhalpern._plumbing.numerics import divide, epsilon, largest


class Optimum(NamedTuple):
    """What the derivative needs of an answer."""

    y: Float[Array, " n+k"]
    sides: Int[Array, " n+k"]  # −1 at a lower limit, 1 at an upper one, or 0
    compliance: Float[Array, " #n+k"]  # about 1/κ for a weighted entry within its bounds, or 0
    spectrum: Spectrum
    positive: Float[Array, "d d"]

    @property
    def in_use(self) -> Bool[Array, " n+k"]:
        """The multipliers that are not held at 0."""
        return (self.sides != 0) | (self.compliance != 0)


def optimum(dual: Dual, anchor: Array, y: Array) -> Optimum:
    """A constraint that is tight but has no multiplier counts as active."""
    found, (lower, upper), compliance = spectrum(dual.matrix(anchor, y)), dual.limits, 0 * y[:1]
    positive = found.above()
    at = dual.at(anchor, y, found, dual.point(positive))
    below, above = at.target - lower, upper - at.target
    near = epsilon(y) ** 0.875 * largest(jnp.abs(at.values))
    sides = jnp.where(jnp.minimum(below, above) <= near, jnp.where(below < above, -1, 1), 0)
    sides = jnp.where(lower == upper, jnp.where(at.forces < 0, -1, 1), sides)
    if dual.weights is not None:
        kappa, least = dual.weights - 1, epsilon(y) ** 0.5
        compliance = 1 / jnp.where(jnp.abs(kappa) < least, least, kappa)
        compliance = jnp.where(sides == 0, jnp.pad(compliance, (0, len(y) - len(kappa))), 0)
    return Optimum(y, sides.astype(jnp.int8), compliance, found, positive)


def _point(y: Array, dual: Dual, anchor: Array, found: Optimum) -> Float[Array, " n"]:
    M = dual.matrix(anchor, jnp.where(found.in_use, y, 0))
    return dual.point(found.spectrum.differentiable(M, found.positive))


def _equations(y: Array, data: tuple[Dual, Array, Optimum, Any]) -> Float[Array, " n+k"]:
    dual, anchor, found, _ = data
    (lower, upper), side, x = dual.limits, found.sides, _point(y, dual, anchor, found)
    target = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
    limits = jnp.where(side != 0, target - dual.values(x), 0)
    if dual.weights is None:
        return limits
    # This does not divide by κ, whose derivative counts even where it is 0.
    forces = (dual.weights - 1) * jnp.where(side[: len(x)] == 0, x - anchor, 0)
    return limits + found.compliance * (y - jnp.pad(forces, (0, len(y) - len(x))))


def differentiable(dual: Dual, anchor: Array, found: Optimum, inverse: Linear) -> Array:
    """The answer, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    y = implicit(_equations, lambda _, data: data[-1], found.y, (dual, anchor, found, inverse))
    return _point(y, dual, anchor, found)


def respond(dual: Dual, found: Optimum, right: Array) -> Float[Array, " n+k"]:
    """Solve with the Hessian, which is scaled to a unit diagonal. It is NaN if that fails."""
    product, squares = dual.hessian(found.spectrum, right.dtype)
    scaling = jnp.where(found.in_use, divide(1, jnp.sqrt(squares + jnp.abs(found.compliance))), 0)

    def scaled(u: Array) -> Array:
        return scaling * (product(scaling * u) + found.compliance * (scaling * u))

    return scaling * least_squares(scaled, scaling * right, scaling * right)

"""The derivative, by the implicit rule on target − c(X) = 0 for the multipliers that are in use.

The Jacobian of that is the dual function's Hessian.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.semidefinite.dual import Dual, symmetric
from jaxhalpern._engines.semidefinite.spectral import Spectrum
from jaxhalpern._linalg.krylov import least_squares
from jaxhalpern._plumbing.implicit import Linear, implicit
from jaxhalpern._plumbing.numerics import divide, epsilon, largest


class Optimum(NamedTuple):
    """What the derivative needs of an answer."""

    y: Float[Array, " n+k"]
    sides: Int[Array, " n+k"]  # −1 at a lower limit, 1 at an upper one, or 0
    spectrum: Spectrum
    positive: Float[Array, "d d"]


def optimum(dual: Dual, anchor: Array, y: Array) -> Optimum:
    """A constraint that is tight but has no multiplier counts as active."""
    at, (lower, upper) = dual.at(symmetric(anchor), y), dual.limits
    below, above = at.target - lower, upper - at.target
    near = epsilon(y) ** 0.875 * largest(jnp.abs(at.values))
    sides = jnp.where(jnp.minimum(below, above) <= near, jnp.where(below < above, -1, 1), 0)
    sides = jnp.where(lower == upper, jnp.where(y < 0, -1, 1), sides)
    return Optimum(y, sides.astype(jnp.int8), at.spectrum, at.spectrum.above())


def _point(y: Array, dual: Dual, anchor: Array, found: Optimum) -> Float[Array, " n"]:
    M = dual.matrix(symmetric(anchor), jnp.where(found.sides != 0, y, 0))
    return dual.point(found.spectrum.differentiable(M, found.positive))


def _equations(y: Array, data: tuple[Dual, Array, Optimum, Any]) -> Float[Array, " n+k"]:
    dual, anchor, found, _ = data
    (lower, upper), side = dual.limits, found.sides
    target = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))
    return jnp.where(side != 0, target - dual.values(_point(y, dual, anchor, found)), 0)


def differentiable(dual: Dual, anchor: Array, found: Optimum, inverse: Linear) -> Array:
    """The answer, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    y = implicit(_equations, lambda _, data: data[-1], found.y, (dual, anchor, found, inverse))
    return _point(y, dual, anchor, found)


def respond(dual: Dual, found: Optimum, right: Array) -> Float[Array, " n+k"]:
    """Solve with the Hessian, which is scaled to a unit diagonal. It is NaN if that fails."""
    product, squares = dual.hessian(found.spectrum, right.dtype)
    scaling = jnp.where(found.sides != 0, divide(1, jnp.sqrt(squares)), 0)
    right *= scaling
    return scaling * least_squares(lambda u: scaling * product(scaling * u), right, right)

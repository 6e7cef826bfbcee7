"""Matrix-free solvers for semidefinite systems, which tell when they have failed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.loops import repeat, while_loop
from jaxhalpern._plumbing.numerics import divide, epsilon, magnitude

_MOST_STEPS = 10_000


class _State(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]
    image: Float[Array, " n"]  # of the direction
    energy: Float[Array, ""]  # residual · S residual, one step ago
    steps: Int[Array, ""]
    running: Bool[Array, ""]


def least_squares(
    S: Callable[[Array], Array], right: Float[Array, " n"], size: Float[Array, " n"]
) -> Float[Array, " n"]:
    """Minimise ‖S u − right‖ by conjugate residuals, for ‖S‖ of order 1. NaN if it fails.

    Conjugate gradients diverge on an inconsistent system, which dependent active constraints
    produce. `right` is accurate relative to `size`, the vector that it was computed from.
    """
    unit, eps = magnitude(size), epsilon(right)
    right, scale = right / unit, jnp.sum((size / unit) ** 2)
    enough = jnp.maximum(eps**1.5 * jnp.sum(right**2), (4 * eps) ** 2 * scale)

    def step(state: _State) -> _State:
        pushed = S(state.residual)
        energy, squared = jnp.sum(state.residual * pushed), jnp.sum(state.residual**2)
        # Otherwise the residual is in the null space, as far as rounding can tell.
        useful = (energy > 16 * eps * squared) & (squared > enough)
        beta = divide(energy, state.energy)
        direction, image = state.residual + beta * state.direction, pushed + beta * state.image
        alpha = jnp.where(useful, divide(energy, jnp.sum(image**2)), 0)
        residual = state.residual - alpha * image
        running = useful & (jnp.sum(residual**2) > enough)
        solution = state.solution + alpha * direction
        return _State(solution, residual, direction, image, energy, state.steps + 1, running)

    zero = jnp.zeros_like(right)
    start = _State(zero, right, zero, zero, zero[0], jnp.int32(0), jnp.sum(right**2) > enough)
    end = while_loop(lambda state: state.running & (state.steps < _MOST_STEPS), step, start)
    failed = end.running & (jnp.sum(end.residual**2) > eps**0.75 * scale)
    return jnp.where(failed, jnp.nan, unit * end.solution)


class _Descent(NamedTuple):
    solution: Float[Array, " k"]
    residual: Float[Array, " k"]
    direction: Float[Array, " k"]
    energy: Float[Array, ""]  # of the preconditioned residual
    steps: Int[Array, ""]


def conjugate_gradients(
    S: Callable[[Array], Array], scaling: Float[Array, " k"], right: Array, accuracy: Array
) -> tuple[Float[Array, " k"], Bool[Array, ""]]:
    """Solve S u = right for a definite S, and say whether the relative accuracy was reached.

    `scaling` is about the inverse of the diagonal. Where it is 0, u stays 0. The steps are
    limited to what a factorisation would cost.
    """
    energy = jnp.sum(scaling * right**2)
    enough, most = accuracy**2 * energy, 24 + len(right) // 4

    def wanted(state: _Descent) -> Array:
        return (state.energy > enough) & (state.steps < most)

    def step(state: _Descent) -> _Descent:
        image = S(state.direction)
        curvature = jnp.sum(state.direction * image)
        alpha = jnp.where(wanted(state) & (curvature > 0), state.energy / curvature, 0)
        residual = state.residual - alpha * image
        energy = jnp.where(alpha > 0, jnp.sum(scaling * residual**2), state.energy)
        direction = (
            scaling * residual + jnp.where(alpha > 0, energy / state.energy, 0) * state.direction
        )
        solution = state.solution + alpha * state.direction
        return _Descent(solution, residual, direction, energy, state.steps + 1)

    start = _Descent(jnp.zeros_like(right), right, scaling * right, energy, jnp.int32(0))
    end = repeat(wanted, step, start)
    return end.solution, end.energy <= enough

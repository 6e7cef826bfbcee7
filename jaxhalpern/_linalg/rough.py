"""Conjugate gradients in float32, which is twice as fast, and in lanes.

With the batch last, a product with a shared matrix needs no repacking of that matrix.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, epsilon, magnitude

_BEST_ACCURACY = 1e-4  # beyond it float32 would be solving for its own rounding


class _Descent(NamedTuple):
    solution: Float[Array, "k lanes"]
    residual: Float[Array, "k lanes"]
    direction: Float[Array, "k lanes"]
    energy: Float[Array, "1 lanes"]  # of the preconditioned residual
    steps: Int[Array, ""]


def solve_roughly(
    product: Callable[[Array], Array],
    squares: Float[Array, "k #lanes"],
    diagonal: Float[Array, "k lanes"],
    right: Float[Array, "k lanes"],
    accuracy: Float[Array, " lanes"],
) -> tuple[Float[Array, "k lanes"], Bool[Array, " lanes"]]:
    """Solve (S + diag(diagonal))·u = right, and say whether the relative accuracy was reached.

    S is semidefinite, and given by its `product` and its own diagonal `squares`. Where `diagonal`
    is infinite, u is 0. The steps are limited to about what a factorisation would cost.
    """
    out, squares = diagonal > float(jnp.finfo(jnp.float32).max), jnp.maximum(squares, 0)
    diagonal = jnp.where(out, 0, diagonal).astype(jnp.float32) + 4 * epsilon(squares) * squares
    scaling = jnp.where(out, 0, divide(1, squares + diagonal))
    right = jnp.where(out, 0, right)
    unit = magnitude(right, 0)[None]
    right = (right / unit).astype(jnp.float32)
    energy, most = _total(scaling * right**2), 24 + len(right) // 4
    enough = jnp.maximum(accuracy, _BEST_ACCURACY).astype(jnp.float32)[None] ** 2 * energy

    def step(last: _Descent) -> _Descent:
        image = product(last.direction) + diagonal * last.direction
        curvature = _total(last.direction * image)
        moves = (last.energy > enough) & (curvature > 0)
        alpha = jnp.where(moves, last.energy, 0) / jnp.where(moves, curvature, 1)
        residual = last.residual - alpha * image
        energy = jnp.where(moves, _total(scaling * residual**2), last.energy)
        direction = (
            scaling * residual + divide(energy, jnp.where(moves, last.energy, 0)) * last.direction
        )
        solution = last.solution + alpha * last.direction
        return _Descent(solution, residual, direction, energy, last.steps + 1)

    start = _Descent(jnp.zeros_like(right), right, scaling * right, energy, jnp.int32(0))
    end = while_loop(lambda last: jnp.any(last.energy > enough) & (last.steps < most), step, start)
    return unit * end.solution.astype(unit.dtype), (end.energy <= enough)[0]


def _total(x: Float[Array, "k lanes"]) -> Float[Array, "1 lanes"]:
    return jnp.sum(x, 0, keepdims=True)

"""Matrix-free solvers for symmetric systems."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._linalg.lanes import sums_of
from jaxhalpern._plumbing.loops import in_pairs, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, magnitude

_MOST_STEPS = 10_000
# One of Newton's steps needs about one for this many rows, and seldom more than a block.
_ROWS_FOR_A_STEP, _BLOCK = 20, 16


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
        useful = state.running & (jnp.abs(energy) > 16 * eps * squared) & (squared > enough)
        beta = divide(energy, state.energy)
        direction, image = state.residual + beta * state.direction, pushed + beta * state.image
        moves = useful & (state.steps < _MOST_STEPS)
        alpha = jnp.where(moves, divide(energy, jnp.sum(image**2)), 0)
        residual = state.residual - alpha * image
        running = useful & (jnp.sum(residual**2) > enough)
        solution = state.solution + alpha * direction
        return _State(solution, residual, direction, image, energy, state.steps + 1, running)

    zero = jnp.zeros_like(right)
    start = _State(zero, right, zero, zero, zero[0], jnp.int32(0), jnp.sum(right**2) > enough)
    end = in_pairs(lambda state: state.running & (state.steps < _MOST_STEPS), step, start, _BLOCK)
    left = jnp.sum(end.residual**2)
    failed = (end.running & (left > eps**0.75 * scale)) | jnp.isnan(left)
    return jnp.where(failed, jnp.nan, unit * end.solution)


class _Descent(NamedTuple):
    solution: Float[Array, " n"]
    residual: Float[Array, " n"]
    direction: Float[Array, " n"]
    energy: Float[Array, ""]  # of the preconditioned residual, one step ago
    running: Bool[Array, ""]
    steps: Int[Array, ""]


def preconditioned(
    S: Callable[[Array], Array],
    approximate: Callable[[Array], Array],
    right: Array,
    accuracy: float,
) -> Float[Array, " n"]:
    """Solve a definite system by conjugate gradients, given an `approximate` inverse."""
    unit = magnitude(right)
    right, most = right / unit, min(10 * len(right), _MOST_STEPS // 10)
    enough = accuracy**2 * jnp.sum(right**2)

    def step(last: _Descent) -> _Descent:
        scaled = approximate(last.residual)
        energy = jnp.sum(scaled * last.residual)
        direction = scaled + divide(energy, last.energy) * last.direction
        image = S(direction)
        curvature = jnp.sum(direction * image)
        moves = last.running & ~(curvature <= 0) & ~(energy <= 0)
        solution = last.solution + jnp.where(moves, energy / curvature * direction, 0)
        residual = last.residual - jnp.where(moves, energy / curvature * image, 0)
        running = moves & (jnp.sum(residual**2) > enough) & (last.steps < most)
        return _Descent(solution, residual, direction, energy, running, last.steps + 1)

    zero = jnp.zeros_like(right)
    start = _Descent(zero, right, zero, zero[0], enough > 0, jnp.int32(0))
    return unit * repeat(lambda last: last.running, step, start).solution


class _Sums(NamedTuple):
    """Of one step, with the residual r, the direction p, its image s and the scaling D."""

    energy: Float[Array, "1 *lanes"]  # r·Dr
    curvature: Float[Array, "1 *lanes"]  # p·s
    mixed: Float[Array, "1 *lanes"]  # r·Ds
    square: Float[Array, "1 *lanes"]  # s·Ds

    def step(self, enough: Array) -> tuple[Array, Array]:
        """The step length, and the energy that it leaves."""
        moves = (self.energy > enough) & (self.curvature > 0)
        alpha = jnp.where(moves, self.energy, 0) / jnp.where(moves, self.curvature, 1)
        return alpha, jnp.maximum(self.energy + alpha * (alpha * self.square - 2 * self.mixed), 0)


def _terms(D: Array, r: Array, p: Array, s: Array) -> tuple[Array, ...]:
    return D * r**2, p * s, D * r * s, D * s**2


class _Scaled(NamedTuple):
    solution: Float[Array, "k *lanes"]
    residual: Float[Array, "k *lanes"]
    direction: Float[Array, "k *lanes"]
    sums: _Sums  # of the last step


def diagonally_scaled(
    product: Callable[[Array], Array],
    squares: Float[Array, "k *#lanes"],
    diagonal: Float[Array, "k *lanes"],
    right: Float[Array, "k *lanes"],
    accuracy: Float[Array, "*lanes"],
    most_steps: int,
) -> tuple[Float[Array, "k *lanes"], Bool[Array, "*lanes"]]:
    """Solve (S + diag(diagonal))·u = right, and say whether the relative accuracy was reached.

    S is semidefinite, and given by its `product` and its own diagonal `squares`, in whose dtype
    the conjugate gradients run. Where `diagonal` is infinite, u is 0.

    A step takes all its sums at once. It predicts the next energy from them, and the next step
    computes that anew (Chen and Carson, 2020).
    """
    dtype, squares = squares.dtype, jnp.maximum(squares, 0)
    out = diagonal > float(jnp.finfo(dtype).max)
    diagonal = jnp.where(out, 0, diagonal).astype(dtype) + 4 * epsilon(squares) * squares
    scaling, right = jnp.where(out, 0, divide(1, squares + diagonal)), jnp.where(out, 0, right)
    unit = magnitude(right, 0)[None]
    right = (right / unit).astype(dtype)
    first = jnp.sum(scaling * right**2, 0, keepdims=True)
    enough = accuracy.astype(dtype)[None] ** 2 * first

    def step(last: _Scaled) -> _Scaled:
        solution, r, p, _ = last
        s = product(p) + diagonal * p
        sums = _Sums(*(each[None] for each in sums_of(_terms, scaling, r, p, s)))
        alpha, energy = sums.step(enough)
        r, beta = r - alpha * s, jnp.where(alpha > 0, energy / sums.energy, 0)
        return _Scaled(solution + alpha * p, r, scaling * r + beta * p, sums)

    def left(last: _Scaled) -> Float[Array, "1 *lanes"]:
        return last.sums.step(enough)[1]

    start = _Scaled(jnp.zeros_like(right), right, scaling * right, _Sums(first, *[0 * first] * 3))
    block = min(max(len(right) // _ROWS_FOR_A_STEP, 4), _BLOCK)
    end = repeat(
        lambda last: jnp.any(left(last) > enough), step, start, block, inner=True, most=most_steps
    )
    return unit * end.solution.astype(unit.dtype), (left(end) <= enough)[0]

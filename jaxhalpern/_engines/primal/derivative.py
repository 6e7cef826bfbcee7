"""The derivative of the answer, by the implicit rule on (x − anchor + ∇cᵀy, y − λ) = 0.

With E = ∇force/s, the Jacobian is K = [G, ∇cᵀ; −sE∇c, I − E], where G = I + Σy∇²c. Replacing its
last block by I leaves the Hessian H to solve with, and refinement makes up for that as the method
of multipliers does. It also converges for dependent constraints, to the step of least squares.
Kᵀ(u, v) = (f, g) is K(u, w) = (f, −sE·g), with w = −sE·v.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.primal.hessian import (
    Hessian,
    Linearisation,
    curvature,
    proximal_weight,
    response,
)
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.state import Memory
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, norm, select

Root = tuple[Float[Array, " n"], Float[Array, " K+L"]]

_MOST_ROUNDS = 200


class Optimum(NamedTuple):
    """What the derivative needs of an answer."""

    value: Float[Array, " n"]
    memory: Memory
    stiffness: Float[Array, " K+L"]
    level: Float[Array, ""]  # of the stiffness, over the constraints' weights


class _Round(NamedTuple):
    u: Float[Array, " n"]
    w: Float[Array, " K+L"]
    left: Root  # of the right side
    moved: Float[Array, ""]
    running: Bool[Array, ""]
    rounds: Int[Array, ""]


def optimum(
    problem: Problem, anchor: Array, value: Array, memory: Memory, rounding: float
) -> Optimum:
    """Choose the stiffness, for equations that are evaluated with the data's `rounding`."""
    at = problem.local(memory.point, memory.aids)
    weights, usual = problem.weights(at, jnp.maximum(norm(anchor), at.size)), rounding**-0.35
    level = jnp.clip(memory.stiffness / 100, usual, 100 * usual)
    return Optimum(value, memory, weights * level, level)


def differentiable(
    problem: Problem, anchor: Array, found: Optimum, solves: tuple[Linear, Linear]
) -> Array:
    """The value, with its derivative. `solves` are pytrees that act as the results of `inverse`."""
    root = found.memory.point, found.memory.multipliers
    x, _ = implicit(_equations, lambda _, data: data[-1], root, (anchor, problem, found, solves))
    return found.value + (x - constant(x))


def _equations(root: Root, data: tuple[Array, Problem, Optimum, Any]) -> Root:
    (x, y), (anchor, problem, (_, memory, stiffness, _), _) = root, data
    values, pull_back = jax.vjp(lambda x: problem.values(x, memory.aids), x)
    return problem.counted(x - anchor) + pull_back(y)[0], y - problem.force(
        values + y / stiffness, stiffness
    )


def inverse(problem: Problem, hessian: Hessian, found: Optimum) -> tuple[Linear, Linear]:
    """The solves with K, and with its transpose."""
    (y, _, x, aids), s = found.memory, found.stiffness
    at, eps = problem.local(x, aids), epsilon(x)
    linear = Linearisation(at, aids, at.values + y / s, s, y, proximal_weight(found.level))
    solve, respond = (
        hessian.solver(problem, linear, jnp.ones((), x.dtype)),
        response(problem, linear),
    )
    bend = curvature(problem, linear)

    def refined(right: Root) -> Root:
        unit = jnp.maximum(norm(right[0]), norm(right[1] / jnp.sqrt(s)))
        f, h = (divide(part, unit) for part in right)

        def improve(last: _Round) -> _Round:
            du = solve(last.left[0] - problem.transposed_times(at, last.left[1]))
            dw = last.left[1] + respond(problem.times(at, du))
            u, w = last.u + du, last.w + dw
            left = (
                f - problem.counted(u) - bend(u) - problem.transposed_times(at, w),
                respond(dw) / s,
            )
            # The first change of u is small even if the multipliers are far from done.
            moved = norm(problem.counted(du)) + jnp.where(last.rounds == 0, jnp.inf, 0)
            if problem.ignored is not None:  # such a coordinate may have no derivative, and drift
                moved += norm(left[1] / jnp.sqrt(s))
            goal = eps**0.75 * (norm(f) + norm(problem.counted(u)))
            running = (moved > goal) & (last.rounds < _MOST_ROUNDS)
            running &= (moved < last.moved) | (moved > eps**0.5 * (norm(f) + norm(u)))
            return select(last.running, _Round(u, w, left, moved, running, last.rounds + 1), last)

        start = _Round(0 * f, 0 * h, (f, h), jnp.inf * unit, unit > 0, jnp.int32(0))
        end = repeat(lambda last: last.running, improve, start)
        failed = (end.rounds >= _MOST_ROUNDS) & (end.moved > eps**0.5 * (norm(f) + norm(end.u)))
        return jax.tree.map(lambda part: jnp.where(failed, jnp.nan, unit * part), end[:2])

    def transposed(right: Root) -> Root:
        u, w = refined((right[0], -respond(right[1])))
        rest = right[1] - problem.times(at, u)
        return u, rest - respond(rest) / s - (2 * w - respond(w) / s) / s

    return refined, transposed

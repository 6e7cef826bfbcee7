"""The derivative of the answer, by the implicit rule on (P(x − anchor) + ∇cᵀy, y − λ) = 0.

With E = ∇force/s, the Jacobian is K = [G, ∇cᵀ; −sE∇c, I − E], where G = P + Σy∇²c. Replacing its
last block by I leaves the Hessian H to solve with, and refinement makes up for that as the method
of multipliers does. It also converges for dependent constraints, to the step of least squares.
Kᵀ(u, v) = (f, g) is K(u, w) = (f, −sE·g), with w = −sE·v.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.primal.hessian import Hessian
from jaxhalpern._engines.primal.kinks import spanning
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Entries, Penalty, Problem
from jaxhalpern._engines.status import scale_of
from jaxhalpern._plumbing.implicit import Linear, implicit
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import all_finite, divide, epsilon, norm, select

Root = tuple[Float[Array, " n"], Entries]

_MOST_ROUNDS = 200
_FIRMER = 100  # the root of how much stiffer a cut is, to outweigh the curvature at a norm's kink


class Optimum(NamedTuple):
    """What the derivative needs of an answer."""

    point: Float[Array, " n"]  # before it was put on the bounds
    aids: Aids
    penalty: Penalty
    depth: Entries  # added to z, so that each cut is active in any dtype, whatever its multiplier


def optimum(
    problem: Problem, anchor: Array, x: Array, aids: Aids, y: Array, rho: Array, rounding: float
) -> Optimum:
    """With a stiffness that suits equations which are evaluated with the data's `rounding`."""
    scale, held, cuts = scale_of(anchor, x), jnp.zeros_like(y), problem.levels.cuts
    if cuts:
        find = functools.partial(spanning, problem.levels, x, aids, y[-cuts:], scale, rounding)
        aids, forces = rarely(jnp.any(aids.kinked > 0), find, (aids, y[-cuts:]))
        y, held = y.at[-cuts:].set(forces), held.at[-cuts:].set(jnp.sum(aids.owners, 1))
    slopes, usual = problem.slopes(problem.local(x, aids), anchor), rounding**-0.35
    penalty = Penalty(y, slopes / (1 + _FIRMER * held), jnp.clip(rho / 100, usual, 100 * usual))
    return Optimum(x, aids, penalty, held * (scale * slopes - y / penalty.stiffness))


def differentiable(problem: Problem, anchor: Array, found: Optimum, solves: Any) -> Array:
    """The point, with its derivative. `solves` are pytrees that act as the results of `inverse`."""
    root, data = (found.point, found.penalty.y), (anchor, problem, found, solves)
    return implicit(_equations, lambda _, data: data[-1], root, data)[0]


def _equations(root: Root, data: tuple[Array, Problem, Optimum, Any]) -> Root:
    (x, y), (anchor, problem, (_, aids, penalty, depth), _) = root, data
    at, s, pull = problem.local(x, aids), penalty.stiffness, problem.counted * (x - anchor)
    return pull + problem.push(at, y), y - problem.force(at.values + y / s + depth, s)


def inverse(problem: Problem, found: Optimum) -> tuple[Linear, Linear]:
    """The solves with K, and with its transpose."""
    (x, aids, (y, _, rho), depth), s = found, found.penalty.stiffness
    at, eps, counted = problem.local(x, aids), epsilon(x), problem.counted
    respond = jax.linearize(lambda z: problem.force(z, s), at.values + y / s + depth)[1]
    hessian = Hessian(problem, at, aids, y, respond, rho)
    solve = hessian.solver()

    def refined(right: Root) -> Root:
        unit = jnp.maximum(norm(right[0]), norm(right[1] / jnp.sqrt(s)))
        f, h = (divide(part, unit) for part in right)

        def improve(last: tuple[Array, ...]) -> tuple[Array, ...]:
            """`left` is the second row's residual. Computing it anew would amplify rounding."""
            u, w, left, before, running = last
            du = solve(f - counted * u - hessian.bend(u) - problem.push(at, w + left))
            dw = left + respond(problem.times(at, du))
            left, size = respond(dw) / s, norm(f) + norm(counted * (u + du))
            # Multipliers of dependent rows may drift, and so may a coordinate of weight 0.
            moved = divide(norm(counted * du) + norm(problem.push(at, left)) / rho, size)
            goes_on = (moved > eps**0.75) & ((moved < before) | (moved > eps**0.5))
            return select(running, (u + du, w + dw, left, moved, goes_on), last)

        start = 0 * f, 0 * h, h, jnp.inf * unit, unit > 0
        u, w, _, moved, running = repeat(lambda last: last[-1], improve, start, most=_MOST_ROUNDS)
        unit = jnp.where((running & (moved > eps**0.5)) | ~all_finite(y), jnp.nan, unit)
        return unit * u, unit * w

    def transposed(right: Root) -> Root:
        u, w = refined((right[0], -respond(right[1])))
        rest = right[1] - problem.times(at, u)
        return u, rest - respond(rest) / s - (2 * w - respond(w) / s) / s

    return refined, transposed

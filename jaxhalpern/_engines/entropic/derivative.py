"""The derivative of x = clip(exp(logits + Aᵀy)), where y keeps the active rows at their limits."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.entropic.newton import Problem
from jaxhalpern._engines.entropic.rows import Point, Sums
from jaxhalpern._linalg.lanes import across_lanes
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.numerics import epsilon

_RIDGE, _YIELD = 0.7, 1e-2  # at least this power of ε, and this share of the data's rounding


class Optimum(NamedTuple):
    """What the derivative needs."""

    x: Point
    y: Sums
    above: Bool[Array, "*shape lanes"]  # the upper bound holds the entry
    below: Bool[Array, "*shape lanes"]


def _is_active(problem: Problem, y: Sums) -> Array:
    return (y != 0) | (problem.limits.lower == problem.limits.upper)


@across_lanes
def respond(problem: Problem, found: Optimum, right: Sums) -> Sums:
    """Solve with the Hessian, in the sense of least squares.

    The matrix has a ridge. Where rows depend on each other, each round of refinement adds what the
    first solve gave, and those changes are taken back.
    """
    weights = jnp.where(found.above | found.below, 0, found.x)
    share = jnp.maximum(epsilon(weights) ** _RIDGE, _YIELD * problem.rounding)
    ridge = share * problem.rows.entrywise(jnp.square).times(weights)
    solve = problem.rows.solver(weights, ridge, _is_active(problem, found.y))
    first = solve(right)
    second = solve(ridge * first)
    return first + second - 2 * solve(ridge * second)


def differentiable(
    problem: Problem, weight: Array, costs: Point, found: Optimum, solve: Linear
) -> Point:
    """x, for the logits −costs/weight. All have one lane, but for `solve`."""
    costs = jnp.where(found.x > 0, costs, 0)
    data = problem, constant(weight) / weight, (constant(costs) - costs) / weight, found, solve
    return _point(implicit(_conditions, _inverse, 0 * found.y, data), data)


def _point(dy: Sums, data: Any) -> Point:
    """The multipliers scale with the weight's `ratio` too, so that no large logits cancel."""
    (rows, _, bounds, *_), ratio, change, found, _ = data
    change += (ratio - 1) * jnp.log(jnp.where(found.x > 0, found.x, 1))
    if (turn := rows.entrywise(lambda a: a - constant(a)).matrix) is not None:
        change += ratio * turn.transposed_times(rows.split(found.y)[-1])
    x = found.x * jnp.exp(rows.transposed_times(dy, change))
    if bounds is None:
        return x
    return jnp.where(found.above, bounds.upper, jnp.where(found.below, bounds.lower, x))


def _conditions(dy: Sums, data: Any) -> Sums:
    problem, y = data[0], data[3].y
    active = _is_active(problem, y)
    return jnp.where(active, problem.rows.times(_point(dy, data)) - problem.limit(y), dy)


def _inverse(_: Sums, data: Any) -> Linear:
    return lambda right: data[-1](right[:, 0])[:, None]

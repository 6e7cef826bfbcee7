"""The derivative of an answer in standard form, from its optimality conditions.

A coordinate on a bound follows that bound. The others, and the multipliers y of the constraints
that hold with equality, make the Lagrangian ½‖x − anchor‖² + y·(c(x) − limits) stationary. Its
Hessian is the matrix that `Engine.respond` solves with.

A constraint that is tight but has no multiplier counts too. Otherwise a corner would pass for a
face when the anchor lies on one of its normals.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.engine import Engine, Face
from jaxhalpern._engines.problem import Problem
from jaxhalpern._engines.quadrics import Normalised
from jaxhalpern._linalg.matrices import times
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.numerics import divide, epsilon, joined, largest

Root = tuple[Float[Array, " n"], Float[Array, " k+m"]]
"""A change of the point, and the multipliers."""


class Optimum(NamedTuple):
    """What the derivative needs of an answer."""

    point: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    face: Face
    offsets: Float[Array, "m n"]  # from the quadrics' centres: narrower arithmetic would cancel
    outer: Float[Array, " m"]


def optimum(problem: Problem, anchor: Array, x: Array, y: Array) -> Optimum:
    """Find the face. An eighth of the digits allows for what a dependent constraint inherits."""

    def side(value: Array, lower: Array, upper: Array, near: Array) -> Array:
        below, above = value - lower, upper - value
        return jnp.where(jnp.minimum(below, above) <= near, jnp.where(below < above, -1, 1), 0)

    at = problem.local(x, jnp.where(problem.free(x), anchor, x))
    near, bounds = epsilon(x) ** 0.875, jnp.zeros(problem.n, jnp.int8)
    if problem.bounds is not None:
        lower, upper = problem.bounds
        reach = jnp.minimum(near * largest(jnp.abs(x)), (upper - lower) / 1e3)
        bounds = side(x, lower, upper, reach).astype(jnp.int8)
    sides = side(at.values, *problem.limits(), near * problem.sizes(at))
    sides = jnp.where(y > 0, 1, jnp.where(y < 0, -1, sides))
    sides = jnp.where(jnp.arange(len(y)) < problem.equations, 1, sides).astype(jnp.int8)
    return Optimum(x, y, Face(bounds, sides), offsets_from(problem, x), at.tangents.outer)


def offsets_from(problem: Problem, x: Array) -> Float[Array, "m n"]:
    """From the quadrics' centres to `x`."""
    return joined(x[None][:0], *(x[None] - stack.given.center for stack in problem.quadrics))


def constraint_values(problem: Problem, x: Array, offsets: Array, outer: Array) -> Array:
    """c(x) near a point whose `offsets` and `outer` are known, with all its derivatives."""

    def halved_squares(stack: Normalised, known: Array) -> Array:
        offsets = x[None] - stack.given.center
        offsets = known + (offsets - constant(offsets))
        radius = jnp.where(stack.radius < jnp.inf, stack.radius, 0)
        return (jnp.sum(offsets * stack.times(offsets), 1) - radius**2) / 2

    levels = joined(x[:0], *(halved_squares(*pair) for pair in problem.each_stack(offsets)))
    return joined(times(problem.rows.A, x), divide(levels, outer))


def _point(change: Array, problem: Problem, found: Optimum) -> Float[Array, " n"]:
    if problem.bounds is None:
        return found.point + change
    (lower, upper), side = problem.bounds, found.face.bounds
    return jnp.where(side < 0, lower, jnp.where(side > 0, upper, found.point + change))


def _equations(root: Root, data: tuple[Array, Problem, Optimum, Any]) -> Root:
    anchor, problem, found, _ = data
    (lower, upper), side = problem.limits(), found.face.constraints
    limits = jnp.where(side < 0, lower, jnp.where(side > 0, upper, 0))

    def lagrangian(root: Root) -> Array:
        x = _point(root[0], problem, found)
        values = constraint_values(problem, x, found.offsets, found.outer)
        costs = jnp.where(side != 0, root[1] * (values - limits), 0)
        return jnp.sum(jnp.where(found.face.bounds == 0, x - anchor, 0) ** 2) / 2 + jnp.sum(costs)

    return jax.grad(lagrangian)(root)


def differentiable(problem: Problem, anchor: Array, found: Optimum, inverse: Linear) -> Array:
    """The answer, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    root, data = (0 * found.point, found.multipliers), (anchor, problem, found, inverse)
    return _point(implicit(_equations, lambda _, data: data[-1], root, data)[0], problem, found)


def respond(engine: Engine, problem: Problem, found: Optimum, right: Root) -> Root:
    """Solve with the Jacobian of the optimality conditions."""
    problem, (force, shifts) = engine.fast(problem), right
    force = jnp.where(found.face.bounds == 0, force, 0)
    shifts = jnp.where(found.face.constraints != 0, shifts, 0)
    at = problem.local(found.point, found.point)
    return engine.respond(problem, at, found.multipliers, found.face, force, shifts)

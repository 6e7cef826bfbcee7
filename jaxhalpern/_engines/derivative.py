"""The derivative of an answer in standard form, from its optimality conditions.

A coordinate on a bound follows that bound. The others, and the multipliers y of the constraints
that hold with equality, make the Lagrangian ½‖x − anchor‖² + y·(c(x) − limits) stationary. Its
Hessian is the matrix that `Engine.respond` solves with.

A constraint that is tight but has no multiplier counts too. Otherwise a corner would pass for a
face when the anchor lies on one of its normals.

A thin cylinder ‖F(x − center)‖ ≤ r has a huge curvature μ. The conditions are evaluated in the
data's dtype, where the rounding of μFᵀF·δx would swamp the directions along its axis. So its image
u = F(x − center) is an unknown too, with a multiplier v, and `respond` eliminates both.
"""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.engine import Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.quadrics import Normalised
from jaxhalpern._linalg.matrices import times
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, joined, largest, length, total

Images = list[Float[Array, "m r"]]
"""An array for each stack of quadrics that is given by a factor."""

Root = tuple[Float[Array, " n"], Float[Array, " k+m"], Images, Images]
"""A change of the point, the multipliers, and each u and v."""

_STIFF, _STIFFEST = -0.4, -0.65  # powers of ε


class Optimum(NamedTuple):
    """What the derivative needs of an answer. Narrower arithmetic would cancel in the last four."""

    point: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    face: Face
    offsets: Float[Array, "m n"]  # from the quadrics' centres
    images: Images
    gradients: Float[Array, "m n"]
    outer: Float[Array, " m"]


def optimum(problem: Problem, anchor: Array, x: Array, y: Array) -> Optimum:
    """Find the face. An eighth of the digits allows for what a dependent constraint inherits."""

    def side(value: Array, lower: Array, upper: Array, near: Array) -> Array:
        below, above = value - lower, upper - value
        near = jnp.minimum(near, problem.resolution(at))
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

    offsets, outer, images = offsets_from(problem, x), at.tangents.outer, []
    for stack, own in _stacks(problem, thin=True):
        radius = jnp.maximum(outer[own], y[problem.k :][own] / _stiffest(stack))
        images.append(_image(stack, offsets[own]) * divide(radius, outer[own])[:, None])
        outer = outer.at[own].set(radius)
    return Optimum(x, y, Face(bounds, sides), offsets, images, at.tangents.gradients, outer)


def _stiffest(stack: Normalised) -> Float[Array, " m"]:
    """A cylinder's largest μ. A row of length f then gives way by 1/μf², and the rounding is με."""
    squares = total(jnp.asarray(stack.given.factor) ** 2)
    gains, eps = largest(divide(stack.size[:, None], squares)), epsilon(squares)
    return jnp.clip(gains * eps**_STIFF, eps**_STIFF, eps**_STIFFEST)


def _local(problem: Problem, found: Optimum) -> Local:
    at = problem.local(found.point, found.point)
    known = {"gradients": found.gradients, "slopes": length(found.gradients), "outer": found.outer}
    images = iter(found.images)
    radial = [
        divide(
            found.offsets[own] if stack.given.factor is None else next(images),
            found.outer[own, None],
        )
        for stack, own in _stacks(problem)
        if stack.given.diagonal is None
    ]
    return at._replace(tangents=at.tangents._replace(**known), radial=radial)


def settled(engine: Engine, problem: Problem, anchor: Array, found: Optimum) -> Optimum:
    """With what only a derivative in the sets' parameters needs.

    Multipliers that cancel each other would leave their rounding in it. And of two equal limits,
    the point follows the one that holds it back.
    """
    problem = engine.fast(problem)
    at, (lower, upper) = _local(problem, found), problem.limits()
    y, (bounds, sides) = engine.settled(problem, anchor, at, found.multipliers, found.face)
    sides = jnp.where(lower == upper, jnp.where(y < 0, -1, 1), sides).astype(sides.dtype)
    if problem.bounds is not None:
        below = anchor - problem.push(at, y) < found.point
        fixed = problem.bounds.lower == problem.bounds.upper
        bounds = jnp.where(fixed, jnp.where(below, -1, 1), bounds).astype(bounds.dtype)
    return found._replace(multipliers=y, face=Face(bounds, sides))


def _stacks(problem: Problem, thin: bool = False) -> list[tuple[Normalised, slice]]:
    """The stacks of quadrics, or only those with a `thin` factor, and their places among all."""
    ends = itertools.accumulate((len(stack.radius) for stack in problem.quadrics), initial=0)
    pairs = zip(problem.quadrics, itertools.starmap(slice, itertools.pairwise(ends)), strict=True)
    return [(stack, own) for stack, own in pairs if not thin or stack.given.factor is not None]


def _image(stack: Normalised, vectors: Float[Array, "m n"]) -> Float[Array, "m r"]:
    return total(jnp.asarray(stack.given.factor) * vectors[:, None]) / jnp.sqrt(stack.size)[:, None]


def _preimage(stack: Normalised, images: Float[Array, "m r"]) -> Float[Array, " n"]:
    """The sum of each Fᵀ on its vector."""
    F, weights = jnp.asarray(stack.given.factor), images / jnp.sqrt(stack.size)[:, None]
    return dot(weights.ravel(), F.reshape(-1, F.shape[-1]))


def offsets_from(problem: Problem, x: Array) -> Float[Array, "m n"]:
    """From the quadrics' centres to `x`."""
    return joined(x[None][:0], *(x[None] - stack.given.center for stack in problem.quadrics))


def _offsets(stack: Normalised, x: Array, known: Array) -> Float[Array, "m n"]:
    """The `known` ones, with their derivatives."""
    offsets = x[None] - stack.given.center
    return known + (offsets - constant(offsets))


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
        x, lifted = _point(root[0], problem, found), iter(zip(*root[2:], strict=True))
        cost = jnp.sum(jnp.where(found.face.bounds == 0, x - anchor, 0) ** 2) / 2
        values = [times(problem.rows.A, x)]
        for stack, own in _stacks(problem):
            offsets, outer = _offsets(stack, x, found.offsets[own]), found.outer[own]
            if stack.given.factor is None:
                squares = jnp.sum(offsets * stack.times(offsets), 1)
            else:
                u, v = next(lifted)
                squares, cost = jnp.sum(u**2, 1), cost + jnp.sum(v * (_image(stack, offsets) - u))
            # On the face the radius is `outer`, which is positive even for a radius of 0.
            radius = jnp.where(stack.radius < jnp.inf, stack.radius, 0)
            values.append(divide(squares - (outer + (radius - constant(radius))) ** 2, 2 * outer))
        return cost + jnp.sum(jnp.where(side != 0, root[1] * (joined(*values) - limits), 0))

    return jax.grad(lagrangian)(root)


def _curvatures(problem: Problem, found: Optimum) -> Float[Array, "m 1"]:
    return divide(found.multipliers[problem.k :], found.outer)[:, None]


def differentiable(problem: Problem, anchor: Array, found: Optimum, inverse: Linear) -> Array:
    """The answer, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    each = zip(_stacks(problem, thin=True), found.images, strict=True)
    forces = [_curvatures(problem, found)[own] * u for (_, own), u in each]
    root = 0 * found.point, found.multipliers, found.images, forces
    data = anchor, problem, found, inverse
    return _point(implicit(_equations, lambda _, data: data[-1], root, data)[0], problem, found)


def respond(engine: Engine, problem: Problem, found: Optimum, right: Root) -> Root:
    """Solve with the Jacobian of the optimality conditions.

    For the right sides p and g, its last two rows say δv = μ·δu + δy·u/r − p and δu = F·δx − g.
    """
    problem, (force, shifts, *lifted), k = engine.fast(problem), right, problem.k
    thin = list(zip(_stacks(problem, thin=True), found.images, *lifted, strict=True))
    for (stack, own), u, p, g in thin:
        force += _preimage(stack, _curvatures(problem, found)[own] * g + p)
        shifts = shifts.at[k + own.start : k + own.stop].add(divide(total(u * g), found.outer[own]))
    force = jnp.where(found.face.bounds == 0, force, 0)
    shifts = jnp.where(found.face.constraints != 0, shifts, 0)
    at = _local(problem, found)
    step, reactions = engine.respond(problem, at, found.multipliers, found.face, force, shifts)
    du, dv = [], []
    for (stack, own), u, p, g in thin:
        du.append(_image(stack, step[None]) - g)
        turn = divide(reactions[k:], found.outer)[own, None] * u
        dv.append(_curvatures(problem, found)[own] * du[-1] + turn - p)
    return step, reactions, du, dv

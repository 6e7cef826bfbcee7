"""The proof that sets do not meet, by Farkas' lemma.

Weigh the constraints by a *ray* y, and replace each quadric by its tangent at x. A step δ to a
feasible point then has push·δ ≤ −gap, where push = Jᵀy and gap = y·(c(x) − limits). The bounds
say how far δ can go against the push. Where there are none, the proof reaches to a horizon.

A ball holds δ back too. In its squared form it adds ½δᵀDδ to the left side, with a diagonal D, so a
coordinate can gain at most push²/2D. That proves more near the ball, and the tangent far from it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import TOUCHING, Limits, Status, first_status
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, largest, length, total


def refutation(
    problem: Problem,
    anchor: Array,
    at: Local,
    ray: Array,
    limits: Limits,
    otherwise: Array,
    tilted: Array | bool = False,
) -> Int[Array, ""]:
    """What this ray proves.

    That is `INFEASIBLE`, or `TOUCHING` if the sets miss by no more than the rounding of their data.
    A `tilted` ray is a step that `follows_rounding`, in which other multipliers change a little.
    """
    x, eps, (lower, upper) = at.x, epsilon(ray), problem.limits()
    limit = jnp.where(ray > 0, upper, lower)
    y = jnp.where(jnp.isfinite(limit), ray, 0)
    y = divide(y, largest(jnp.abs(y)))
    y = jnp.where(tilted & (y**2 < limits.rounding), 0, y)
    excess = jnp.where(y != 0, at.values - limit, 0)
    gap, noise, distance = total((y * excess, jnp.abs(y) * problem.sizes(at), jnp.abs(y * excess)))

    push, terms = problem.push(at, y), problem.push_sizes(at, y)
    push = jnp.where(jnp.abs(push) <= ROUNDINGS * eps * (terms + problem.turning(at, y)), 0, push)
    push = beyond_rounding(push, terms, jnp.where(tilted, 4 * limits.rounding, limits.rounding))
    room = room_against(push, x, problem.bounds)
    scale = length(jnp.abs(x) + jnp.abs(problem.clip(anchor))) + distance
    reach = jnp.minimum(horizon(scale), problem.diameter(at))
    lost = gain(push, room, reach)
    if any(stack.given.diagonal is not None for stack in problem.quadrics):
        D, squaring = _curvature(problem, at, y)
        held = jnp.abs(push) < 2 * D * jnp.minimum(room, reach)
        curved = total(jnp.where(held, push * (push / D), 0)) / 2
        lost = jnp.minimum(lost, squaring + curved + gain(jnp.where(held, 0, push), room, reach))
    gap -= lost + ROUNDINGS / 4 * eps * noise
    return first_status(
        (gap > limits.allowance * noise, Status.INFEASIBLE),
        (gap > 0, TOUCHING),
        otherwise=otherwise,
    )


def follows_rounding(change: Array, step: Array, scale: Array, limits: Limits) -> Bool[Array, ""]:
    """Whether a `change` of the multipliers moved the point by no more than a rounding of the rows.

    Such rows count as dependent. Where they meet as they are is an accident of that rounding.
    """
    size = max(len(step), len(change))  # so that one pass takes both sums
    squares = total(tuple(jnp.pad(x, (0, size - len(x))) ** 2 for x in (step, change)))
    moved, changed = map(jnp.sqrt, squares)
    return (moved > limits.default * scale / 100) & (moved < limits.rounding * changed)


def room_against(push: Array, x: Array, bounds: Bounds | None) -> Float[Array, " n"]:
    """How far the bounds let each coordinate go against the push."""
    if bounds is None:
        return jnp.full_like(x, jnp.inf)
    return jnp.where(push > 0, x - bounds.lower, bounds.upper - x)


def gain(push: Array, room: Array, reach: Array) -> Float[Array, ""]:
    """The most that −push·δ can be, for a step within this room and this reach."""
    near = room <= reach
    inner, outer = total((jnp.where(near, jnp.abs(push) * room, 0), jnp.where(near, 0, push**2)))
    return inner + reach * jnp.sqrt(outer)


def beyond_rounding(push: Array, terms: Array, rounding: Array) -> Float[Array, " n"]:
    """What is left of `terms` that cancel is no push, if the data's `rounding` explains it."""
    cancels = jnp.abs(push) <= jnp.sqrt(rounding) * terms
    left, whole = total((jnp.where(cancels, push**2, 0), jnp.where(cancels, terms**2, 0)))
    return jnp.where(cancels & (left <= rounding**2 * whole), 0, push)


def _curvature(
    problem: Problem, at: Local, y: Array
) -> tuple[Float[Array, " n"], Float[Array, ""]]:
    """D, and by how much the gap is less for the squared forms."""
    each = jnp.stack([at.curvatures(y), jnp.maximum(at.tangents.values, 0)], 1)
    D, squaring = jnp.zeros_like(at.x), jnp.zeros((), y.dtype)
    for stack, part in problem.each_stack(each):
        if stack.given.diagonal is not None:
            mu, outside = jnp.where(stack.radius[:, None] < jnp.inf, part, 0).T
            D += total(mu[:, None] * stack.diagonals, 0)
            squaring += total(mu * outside**2) / 2
    return D, squaring

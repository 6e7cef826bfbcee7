"""Farkas' lemma: a weighted sum of the constraints that no point within the bounds meets."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.dual.lagrangian import Duals, Problem, blurred_radii, images, offsets
from jaxhalpern._plumbing.numerics import epsilon, horizon, length_in, magnitude, norm


def refutes(problem: Problem, x: Array, ray: Duals, scale: Array, unit: Array) -> Bool[Array, ""]:
    """Whether the weights `ray` prove emptiness. `x` is within the bounds, and near `unit`.

    The sum of the constraints, with each ball replaced by its cut at x, says that a step δ to
    a feasible point has push·δ ≤ −gap. The bounds limit how far δ can go against the push.
    Where they do not, the proof holds within the horizon, or to a rounding of the rows.
    """
    structure, eps = problem.structure, epsilon(x)
    (_, lower, upper), balls, ellipsoids = structure.rows, structure.balls, structure.ellipsoids
    away = offsets(structure, x)
    lengths = length_in(unit, away)
    largest = magnitude(jnp.concatenate([ray.y, ray.mu * lengths, ray.v.ravel()]))

    # A weight on an infinite bound would say nothing.
    bound = jnp.where(ray.y > 0, upper, lower)
    y = jnp.where(jnp.isfinite(bound), ray.y / largest, 0)
    forces = jnp.where(jnp.isfinite(balls.radius), jnp.maximum(ray.mu * lengths / largest, 0), 0)
    v = jnp.where(jnp.isfinite(ellipsoids.radius)[:, None], ray.v / largest, 0)
    weights = jnp.concatenate([y, forces, -jnp.linalg.norm(v, axis=1)])
    bounds = jnp.concatenate([bound, balls.radius, -blurred_radii(structure, x)])
    bounds = jnp.where(weights != 0, bounds, 0)
    values = jnp.concatenate([problem.values(x), lengths, jnp.zeros_like(ellipsoids.radius)])
    gap = jnp.sum(weights * (values - bounds)) + jnp.sum(v * images(structure, x))
    along = forces / jnp.where(lengths > 0, lengths, 1)
    push = problem.push(y, v) + jnp.sum(along[:, None] * away, 0)

    room = jnp.full_like(x, jnp.inf)
    if structure.bounds is not None:
        room = jnp.where(push > 0, x - structure.bounds.lower, structure.bounds.upper - x)
    reach = horizon(scale)
    if balls.mask.shape[1] == 1:
        reach = jnp.min(lengths + balls.radius, initial=reach)
    near = room <= reach
    gap -= jnp.sum(jnp.where(near, jnp.abs(push) * room, 0))
    tilt, total = jnp.linalg.norm(jnp.where(near, 0, push)), jnp.sum(jnp.abs(weights))
    # Sets that a rounding of their data would bring together do not count as disjoint.
    centers = norm(jnp.concatenate([balls.center, ellipsoids.center]).ravel())
    gap -= 8 * eps * (total * (length_in(unit, x) + centers) + jnp.sum(jnp.abs(weights * bounds)))
    rounded = (tilt <= 4 * eps * jnp.linalg.norm(weights)) & (gap > 100 * tilt * scale)
    return (gap > 0) & ((gap > tilt * reach) | rounded)

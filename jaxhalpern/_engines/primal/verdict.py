"""How far a point and its multipliers are from the answer, and whether there is none."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.emptiness import beyond_rounding, gain, room_against
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Local, Problem
from jaxhalpern._engines.status import Limits, cost_rounding
from jaxhalpern._engines.verdict import ALLOWED, ROUNDINGS, sharpness
from jaxhalpern._plumbing.numerics import binade, divide, dot, epsilon, horizon, lengths_in, norm

HIDDEN = 100
"""How much more than its length a force on an ignored coordinate may move the others."""

PATIENCE = 4
"""Steps without a lesser error, after which rounding is taken to be in the way."""


class Errors(NamedTuple):
    """x is the exact projection of an anchor `imbalance` away, onto sets shifted by `residual`.

    Neither depends on the stiffness, whose rounding is therefore not in them.
    """

    imbalance: Float[Array, ""]
    residual: Float[Array, ""]
    noise: Float[Array, ""]  # the likely rounding of the residual
    forces: Float[Array, ""]  # the length of the hard constraints' multipliers
    costs: Float[Array, ""]  # that of the soft ones'
    distance: Float[Array, ""]  # from x to the anchor
    scale: Float[Array, ""]  # the length that tolerances refer to


def measure(
    problem: Problem, anchor: Array, at: Local, y: Array, weights: Array, scale: Array
) -> Errors:
    """With a stiffness for which each y/s is at most as large as the points are."""
    lengths, soft = jnp.sqrt(weights), problem.soft_part(y)
    stiffness = weights * jnp.maximum(divide(problem.pooled(y) / lengths, scale), 1)
    z = at.values + y / stiffness
    shifts = (problem.force(z, stiffness) - y) / stiffness * lengths
    # A row's value has the rounding of its terms, which are about x over the root of n.
    sizes = jnp.abs(z) * lengths + at.size / len(at.x) ** 0.5
    sizes = jnp.where((y != 0) | (shifts != 0), sizes, 0)
    residual, noise, forces, costs = lengths_in(
        binade(scale), shifts, sizes, (y - soft) / lengths, soft / lengths
    )
    pull = problem.counted(at.x - anchor)
    imbalance = problem.counted(pull + problem.transposed_times(at, y), HIDDEN)
    imbalance, distance = lengths_in(binade(scale), imbalance, pull)
    if problem.ignored is not None:  # large auxiliary variables must not loosen the tolerance
        scale = jnp.maximum(*(norm(problem.counted(x, 1 / HIDDEN)) for x in (anchor, at.x)))
    noise = epsilon(y) * jnp.hypot(noise, at.size)
    return Errors(imbalance, residual, noise, forces, costs, distance, scale)


def judge(
    limits: Limits, errors: Errors, step: Array, idle: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether to stop after a `step` of this length, and whether x is within the tolerance."""
    imbalance, residual, noise, forces, costs, distance, scale = errors
    eps, usual, tolerance = epsilon(scale), limits.usual(scale), limits.tolerance(scale)
    # A residual that stays above its rounding hints at a corner that is sharper than it seems.
    shift = jnp.where(
        residual > ROUNDINGS * noise, ALLOWED * residual, jnp.maximum(residual, noise)
    )
    shift *= sharpness(limits, forces, distance, scale, costs)
    rounding, allowed = 4 * eps * (forces + costs), ALLOWED * usual + cost_rounding(costs, usual)
    accurate = (shift + jnp.minimum(step, imbalance) <= allowed) & (imbalance <= allowed + rounding)

    # error² ≤ ‖y − y*‖·residual, with room for a y* that is far larger than y.
    enough = jnp.maximum(divide(tolerance**2, 100 * (scale + forces)), 1e-5 * tolerance)
    feasible = (accurate & (residual <= enough)) | (residual <= 4 * noise)
    balanced = imbalance <= jnp.maximum(tolerance / 2, 8 * eps * scale + rounding)
    stuck = (idle >= PATIENCE) & (residual <= jnp.maximum(64 * noise, usual / 100))
    # Sets that miss by the rounding of their data leave a residual that no stiffness reduces.
    touching = residual <= 2 * limits.allowance / eps * noise
    touching &= (idle >= 2 * PATIENCE) & (imbalance + step <= usual / 100)
    settled = (feasible & balanced) | touching | (stuck & (accurate | (idle >= 3 * PATIENCE)))
    return settled, accurate | touching


def refutes(
    problem: Problem, at: Local, ray: Array, weights: Array, scale: Array, limits: Limits
) -> Bool[Array, ""]:
    """Whether multipliers that grow along `ray` prove that the hard sets do not meet.

    A point far along the ray gives a normal λ and a point of contact P of each set. Any feasible
    step δ then has λ·(c(x) − P) + (∇cᵀλ)·δ ≤ 0, since c is convex where λ ≥ 0.
    """
    eps, lengths, bounds = epsilon(ray), jnp.sqrt(weights), problem.terms.bounds
    ray -= problem.soft_part(ray)
    far = scale / eps**0.6 * divide(ray / weights, norm(ray / lengths))
    normals = problem.force(at.values + far, weights)
    normals -= problem.soft_part(normals)
    total = norm(normals / lengths)
    normals, contact = divide(normals, total), normals / weights - far
    # A level's point of contact is 0, which the far point would only blur.
    contact = jnp.concatenate([problem.split(contact)[0], problem.split(at.values)[1]])
    allowance = 2 * limits.allowance * norm(jnp.where(normals != 0, at.values * lengths, 0))
    gap = jnp.sum(normals * contact) - 4 * eps * total
    push, terms = problem.transposed_times(at, normals), problem.push_sizes(at, normals)
    allowance += limits.allowance * jnp.sum(terms * jnp.abs(at.x))
    push = beyond_rounding(push, terms, limits.rounding)
    room = jnp.maximum(room_against(push, at.x, bounds), 0)  # x may lie beyond its bounds
    return gap - allowance > gain(jnp.abs(push) + eps / len(push) ** 0.5, room, horizon(scale))


def is_concave(
    problem: Problem, old: Local, new: Local, aids: Aids
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether a function is seen not to be convex: within the bounds, and only beyond them."""
    no, bounds = jnp.array(False), problem.levels.bounds
    concave = _is_below_a_tangent(problem, old, new) & (aids.gap == 0) if problem.levels.p else no
    beyond = (
        no
        if bounds is None
        else jnp.any((bounds.clip(new.x) != new.x) | (bounds.clip(old.x) != old.x))
    )
    return concave & ~beyond, concave & beyond


def _is_below_a_tangent(problem: Problem, old: Local, new: Local) -> Bool[Array, ""]:
    """By far more than rounding."""
    p, step = problem.levels.p, new.x - old.x
    before, after = (problem.split(at.values)[1][:p] for at in (old, new))
    first, last = (dot(at.gradients[:p], step) for at in (old, new))
    steepness = (old.steepness + new.steepness)[:p]
    margin = epsilon(step) ** 0.5 * steepness * (old.size + new.size)
    below = jnp.maximum(first - (after - before), (after - before) - last)
    sizes = epsilon(step) ** 0.5 * (jnp.abs(before) + jnp.abs(after))
    # The slopes have no hidden rounding, as the values do if large terms cancel in them.
    return jnp.any((first - last > margin) | (below > 100 * (margin + sizes)))

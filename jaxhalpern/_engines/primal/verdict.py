"""How far a point and its multipliers are from the answer, and whether there is none."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.emptiness import beyond_rounding, gain, room_against
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Entries, Local, Penalty, Problem
from jaxhalpern._engines.status import Limits, cost_rounding
from jaxhalpern._engines.verdict import Errors, is_answer, is_within_tolerance, sharpness
from jaxhalpern._linalg.matrices import entrywise
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, horizon, norm, norms

_HIDDEN = 100  # how much more than its length a force on a weight of 0 may move the other entries
_PATIENCE = 4  # steps without a lesser error, after which rounding is taken to be in the way
_FINE = 0.01  # of the tolerance


def sizes(at: Local, slopes: Entries, z: Entries) -> Entries:
    """Of the terms of each entry, as a length. Those of a row are about x over the root of n."""
    return jnp.abs(z) / slopes + norm(at.x) / len(at.x) ** 0.5


def measure(problem: Problem, anchor: Array, at: Local, penalty: Penalty, limits: Limits) -> Errors:
    """With a stiffness just so high that y/s is no larger than x. More would amplify rounding."""
    (y, slopes, _), eps = penalty, epsilon(anchor)
    shares = jnp.maximum(problem.counted, 1 / _HIDDEN)
    pull, hard = problem.counted * (at.x - anchor), problem.hard(y)
    scale = jnp.maximum(*norms(shares * anchor, shares * at.x))
    stiffness = jnp.maximum(divide(problem.pooled(y) * slopes, scale), 1) / slopes**2
    z = at.values + y / stiffness
    shifts = (problem.force(z, stiffness) - y) / stiffness / slopes
    terms = jnp.where((y != 0) | (shifts != 0), sizes(at, slopes, z), 0)
    residual, noise, forces, costs = norms(shifts, terms, hard * slopes, (y - hard) * slopes)
    imbalance, distance, size = norms((pull + problem.push(at, y)) / shares, pull, at.x)
    noise = eps * jnp.hypot(noise, size)
    shift = jnp.maximum(residual, noise) * sharpness(limits, forces, distance, scale, costs)
    rounding = 4 * eps * forces + cost_rounding(costs, limits.usual(scale))
    return Errors(jnp.maximum(imbalance - rounding, 0), residual, noise, shift, forces, scale)


def is_done(errors: Errors, step: Array, idle: Array, limits: Limits) -> Bool[Array, ""]:
    """The verdict, after a `step` of this length and some `idle` ones."""
    imbalance, residual, noise, shift, _, scale = errors
    fine = _FINE * limits.usual(scale)
    # A function's own rounding is not known, so a residual that has stopped falling may be that.
    stuck = (residual <= fine) & is_within_tolerance(imbalance, shift, scale, limits)
    # Sets that miss by the rounding of their data leave a residual that no stiffness reduces.
    touching = residual <= 2 * limits.allowance / epsilon(noise) * noise
    touching &= imbalance + step <= fine
    good = is_answer(errors, limits) & (imbalance <= limits.tolerance(scale) / 2)
    return good | (stuck & (idle >= _PATIENCE)) | (touching & (idle >= 2 * _PATIENCE))


def refutes(
    problem: Problem, at: Local, aids: Aids, penalty: Penalty, scale: Array, limits: Limits
) -> Array:
    """Whether the forces prove that the hard sets do not meet.

    A force λ is normal to its target at c(x) − (λ − y)/s. As c is convex where λ ≥ 0, a step δ to a
    feasible point has λ·(λ − y)/s + (∇cᵀλ)·δ ≤ 0.
    """
    if problem.levels.cuts:  # a curved cut may exclude feasible points, but its tangent cannot
        at = problem.local(at.x, aids._replace(bent=0 * aids.bent))
    y, stiffness = penalty.y, penalty.stiffness
    forces = problem.hard(problem.force(at.values + y / stiffness, stiffness))
    absolute = eqx.tree_at(lambda problem: problem.A, problem, entrywise(jnp.abs, problem.A))
    terms = absolute.push(at._replace(gradients=jnp.abs(at.gradients)), jnp.abs(forces))
    allowance = dot(terms, jnp.abs(at.x)) + 2 * dot(jnp.abs(forces), jnp.abs(at.values))
    gap = dot(forces, (forces - y) / stiffness) - limits.allowance * allowance
    push = beyond_rounding(problem.push(at, forces), terms, limits.rounding)
    room = jnp.maximum(room_against(push, at.x, problem.levels.bounds), 0)
    return gap > gain(jnp.abs(push) + epsilon(y) * terms, room, horizon(scale))


def is_concave(problem: Problem, old: Local, new: Local, penalty: Penalty) -> Bool[Array, ""]:
    """Whether a function's slope along this step has fallen, by far more than its rounding."""
    slopes = problem.split(penalty.slopes)[2] + norm(old.gradients) + norm(new.gradients)
    margin = epsilon(old.x) ** 0.5 * slopes * sum(norms(old.x, new.x))
    return jnp.any((dot(old.gradients - new.gradients, new.x - old.x) > margin)[: problem.levels.p])

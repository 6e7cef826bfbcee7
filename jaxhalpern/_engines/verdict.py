"""Whether a point and its multipliers are the answer.

They are the exact answer for an anchor that has moved by the *imbalance* x − anchor + Jᵀy, and for
limits that have moved by the *residual* (the backward error of Oettli and Prager).

A projection is nonexpansive, so the imbalance costs at most its length. The residual costs more
at a sharp corner, and a corner can be sharper than any step has shown. So a small residual is not
enough: it must be down to the rounding of its own terms. Large multipliers then tell whether even
that moves the answer too far, since the distance to the sets changes by y·residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import Limits, default_rtol
from jaxhalpern._plumbing.numerics import binade, divide, epsilon, largest, total

ROUNDINGS = 16
"""How many times ε of its terms a computed sum may be off."""

ALLOWED = 3
"""How many times the tolerance an estimated error may be. Above 10 a status would be false."""


class Errors(NamedTuple):
    """All are lengths."""

    imbalance: Float[Array, ""]  # beyond its rounding
    residual: Float[Array, ""]
    noise: Float[Array, ""]  # ε times the residual's terms
    shift: Float[Array, ""]  # how far the residual, or else its rounding, is likely to move x
    forces: Float[Array, ""]  # of the multipliers
    scale: Float[Array, ""]  # the longer of x and the anchor


def residuals(problem: Problem, at: Local, y: Float[Array, " k+m"]) -> Float[Array, " k+m"]:
    """A constraint with a multiplier must hold with equality, and any other must hold."""
    limits = problem.limits()
    free = limits.clip(at.values)
    return at.values - jnp.where(y > 0, limits.upper, jnp.where(y < 0, limits.lower, free))


def enough(limits: Limits, noise: Array, forces: Array, scale: Array) -> Float[Array, ""]:
    """The residual at which an engine may stop: its `noise`, unless the tolerance is loose.

    The squared error is at most ‖y − y*‖·‖residual‖, and this leaves room for a far larger y*.
    """
    tolerance = jnp.maximum(limits.tolerance(scale), default_rtol(scale.dtype) * scale)
    return jnp.maximum(noise, tolerance * divide(tolerance, 100 * (scale + forces)))


def sharpness(
    limits: Limits, forces: Array, distance: Array, scale: Array, costs: Array | float = 0.0
) -> Float[Array, ""]:
    """How much a corner amplifies a shift of the sets, as far as multipliers that cancel show it.

    Their net force is the `distance` to the anchor, and the `costs` of soft sets. Dependent
    constraints may cancel wholly, so the distance counts from a least length.
    """
    net = jnp.maximum(distance, jnp.sqrt(limits.default) * scale) + costs
    return jnp.maximum(divide(forces, net), 1)


def measure(
    problem: Problem, anchor: Array, at: Local, y: Array, allowance: Array | float = 0.0
) -> Errors:
    """The errors of a point within the bounds. Each residual may be as large as its `allowance`."""
    x, eps, push = at.x, epsilon(y), problem.push(at, y)
    imbalance, bounds = x - anchor + push, problem.bounds
    if bounds is not None:
        imbalance = jnp.where(x == bounds.lower, jnp.minimum(imbalance, 0), imbalance)
        imbalance = jnp.where(x == bounds.upper, jnp.maximum(imbalance, 0), imbalance)
        anchor = jnp.where(problem.free(x), anchor, x)  # a masked entry loosens nothing
    terms = problem.push_sizes(at, y) + problem.turning(at, y)
    imbalance = jnp.maximum(jnp.abs(imbalance) - ROUNDINGS * eps * terms, 0)

    unit = largest(jnp.maximum(jnp.maximum(jnp.abs(x), jnp.abs(anchor)), jnp.abs(push)))
    unit = binade(jnp.where(unit > 0, jnp.minimum(unit, 1 / jnp.finfo(x.dtype).tiny), 1))
    shrink = 1 / unit  # it keeps the squares in range
    squares = total(tuple((part * shrink) ** 2 for part in (imbalance, x, anchor, push)))
    imbalance, size, reach, pushed = map(jnp.sqrt, squares)

    excess = jnp.maximum(jnp.abs(residuals(problem, at, y)) - allowance, 0)
    noise = jnp.where((y != 0) | (excess > 0), eps * problem.sizes(at), 0)
    gains = shrink * divide(1, at.slopes) if problem.m else shrink
    excess, noise = excess * gains, noise * gains
    likely = noise * at.after(1 / 4, jnp.ones(problem.m, noise.dtype))  # a long sum averages out
    forces = jnp.abs(y) * at.slopes * shrink
    *squares, cost = total((excess**2, noise**2, forces**2, forces * jnp.maximum(excess, likely)))
    (residual, noise, forces), scale = map(jnp.sqrt, squares), jnp.maximum(size, reach)
    shift = jnp.maximum(residual, divide(cost, jnp.maximum(scale, pushed)))
    # Large forces leave their rounding in x, but also show a corner that amplifies it.
    noise += eps * (scale + jnp.sqrt(forces * scale) / 4)
    errors = imbalance, residual, noise, shift, forces, scale
    return Errors(*(unit * error for error in errors))


def is_answer(errors: Errors, limits: Limits) -> Bool[Array, ""]:
    """The verdict."""
    imbalance, residual, noise, shift, forces, scale = errors
    stable = residual <= enough(limits, ROUNDINGS * noise, forces, scale)
    return stable & is_within_tolerance(imbalance, shift, scale, limits)


def is_within_tolerance(imbalance: Array, shift: Array, scale: Array, limits: Limits) -> Array:
    """Whether these two errors are small enough, in the user's coordinates."""
    rounding = ROUNDINGS * epsilon(scale) * scale
    balanced = imbalance <= ALLOWED * limits.sure(scale) + rounding
    return balanced & (shift <= ALLOWED * limits.usual(scale)) & (scale < jnp.inf)

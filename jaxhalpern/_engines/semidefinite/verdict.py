"""The errors that the common verdict judges, and the proof of emptiness, beside the cone."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.semidefinite.dual import Dual, Local, square, symmetric
from jaxhalpern._engines.verdict import ROUNDINGS, Errors
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, length, total


class Balance(NamedTuple):
    """M₋ is normal to the cone at X, so a feasible step δ has pull·δ ≤ −gap."""

    pull: Float[Array, ""]  # the length of the force that the limits and the cone balance
    gap: Float[Array, ""]  # forces·residual
    size: Float[Array, ""]  # of X


def measure(dual: Dual, G: Array, reach: Array, at: Local) -> tuple[Errors, Balance]:
    """X is the exact answer once the limits move by the residual, and G by the imbalance.

    `reach` is the length of the anchor, once that is within the bounds. Without weights G must be
    symmetric.
    """
    x, eps, residual, imbalance = at.values[: len(G)], epsilon(G), at.residual, 0 * G[0]
    pull = G - x
    if dual.gains is not None:
        pull = symmetric(pull - (at.y - at.forces)[: len(G)])
        imbalance = length(dual.gains * dual.stiffness * residual[: len(G)])
        residual = jnp.where(at.forces != 0, residual, at.values - dual.limits.clip(at.values))
    costs = at.forces * residual
    residual, forces, cost, gap = total((residual**2, at.forces**2, jnp.abs(costs), costs))
    size, pushed = map(jnp.sqrt, total((x**2, pull**2)))
    scale, residual = jnp.maximum(size, reach), jnp.sqrt(residual)
    noise = eps * length(at.spectrum.values)
    shift = jnp.maximum(jnp.maximum(residual, noise), divide(cost, jnp.maximum(scale, pushed)))
    errors = Errors(imbalance, residual, noise + eps * scale, shift, jnp.sqrt(forces), scale)
    return errors, Balance(pushed, gap, size)


def is_refuted(dual: Dual, errors: Errors, balance: Balance, allowed: Array) -> Bool[Array, ""]:
    """Whether the balance rules out each step within reach, even if the limits give way."""
    noise = ROUNDINGS * errors.noise
    upper = jnp.diagonal(square(dual.bounds.upper))  # the trace bounds the norm
    diameter = balance.size + jnp.sum(jnp.abs(upper - dual.floor) + jnp.abs(dual.floor))
    reach = jnp.minimum(horizon(errors.scale + errors.residual), diameter)
    return balance.gap - errors.forces * (noise + allowed) > (balance.pull + noise) * reach

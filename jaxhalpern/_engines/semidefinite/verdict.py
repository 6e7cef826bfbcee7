"""The errors that the common verdict judges, and the proof of emptiness, beside the cone."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.semidefinite.dual import Dual, Local, square, symmetric
from jaxhalpern._engines.verdict import ROUNDINGS, Errors
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, length, total


def _pull(G: Array, at: Local) -> Float[Array, " n"]:
    """The force that the limits and the cone balance."""
    return symmetric(G - (at.values + (at.y - at.forces))[: len(G)])


def measure(dual: Dual, G: Array, at: Local) -> Errors:
    """X is the exact answer once the limits move by the residual, and G by the imbalance."""
    x, eps, residual, imbalance = at.values[: len(G)], epsilon(G), at.residual, 0 * G[0]
    if dual.gains is not None:
        imbalance = length(dual.gains * dual.stiffness * residual[: len(G)])
        residual = jnp.where(at.forces != 0, residual, at.values - dual.limits.clip(at.values))
    residual, forces, cost = total((residual**2, at.forces**2, jnp.abs(at.forces * residual)))
    near = dual.bounds.clip(symmetric(G))
    size, reach, pushed = map(jnp.sqrt, total((x**2, near**2, _pull(G, at) ** 2)))
    scale, residual = jnp.maximum(size, reach), jnp.sqrt(residual)
    noise = eps * length(at.spectrum.values)
    shift = jnp.maximum(jnp.maximum(residual, noise), divide(cost, jnp.maximum(scale, pushed)))
    return Errors(imbalance, residual, noise + eps * scale, shift, jnp.sqrt(forces), scale)


def is_refuted(dual: Dual, G: Array, at: Local, errors: Errors, allowed: Array) -> Bool[Array, ""]:
    """M₋ is normal to the cone at X, so a feasible step δ has pull·δ ≤ −forces·residual."""
    x, noise = at.values[: len(G)], ROUNDINGS * errors.noise
    gap = total(at.forces * at.residual) - errors.forces * (noise + allowed)
    upper = jnp.diagonal(square(dual.bounds.upper))  # the trace bounds the norm
    diameter = length(x) + jnp.sum(jnp.abs(upper - dual.floor) + jnp.abs(dual.floor))
    reach = jnp.minimum(horizon(errors.scale + errors.residual), diameter)
    return gap > (length(_pull(G, at)) + noise) * reach

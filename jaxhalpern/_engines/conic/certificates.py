"""Proofs that there is no answer, from an iterate of the homogeneous embedding."""

import jax.numpy as jnp

from jaxhalpern._engines.conic.interior import Flags, Programme, State
from jaxhalpern._engines.conic.problem import Slack
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.numerics import epsilon, horizon


def emptiness(programme: Programme, offsets: Slack, state: State, limits: Limits) -> tuple[Flags, Flags]:
    """Whether z proves that the sets miss each other, and by more than the rounding of their data.

    By Farkas' lemma any feasible x has z·b + (Aᵀz)·x ≥ 0. A sum in Aᵀz counts as 0 if the rounding
    of its terms explains it. The others must keep x beyond a horizon.
    """
    scaled, z, push = programme.scaled, state.at.z, jnp.abs(state.left.push)
    terms = scaled.columns * scaled.problem.column_sums(z / scaled.rows, jnp.abs)
    rounding = jnp.maximum(limits.rounding, ROUNDINGS * epsilon(z))
    lost = horizon(highest(jnp.where(push > rounding * terms, push, 0)))
    products = z * offsets / scaled.rows
    gap, size = -summed(products), summed(jnp.abs(products))
    import os

    import jax
    if os.environ.get("SHOW"):
        jax.debug.print("   gap {a:.1e} lost {b:.1e} size {c:.1e}", a=gap[0,0], b=lost[0,0], c=size[0,0])
    return gap > lost, gap > lost + 2 * jnp.maximum(limits.allowance, ROUNDINGS * epsilon(z)) * size


def is_ray(programme: Programme, state: State, limits: Limits) -> Flags:
    """Whether the objective falls along x, which neither P nor a cone stops before a horizon."""
    at, left = state.at, state.left
    outside = left.primal - programme.b * at.tau - programme.compliance * at.z
    lost = horizon(highest(jnp.where(programme.scaled.problem.present(), jnp.abs(outside), 0)))
    size, fall = highest(jnp.abs(at.x)), -summed(programme.q * at.x)
    _, _, columns, _, energy = programme.scaled
    x = jnp.abs(at.x) * columns
    terms = summed(x * programme.scaled.problem.entrywise(jnp.abs).hessian(x)) / energy
    rise = summed(at.x * left.curving) - ROUNDINGS * limits.rounding * terms
    return (fall > lost * jnp.maximum(highest(jnp.abs(programme.q)), 1)) & (fall * size > horizon(rise))

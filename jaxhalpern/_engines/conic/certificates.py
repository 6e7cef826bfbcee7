"""Proofs that there is no answer, from a solution of the conditions without offsets and costs."""

import jax.numpy as jnp

from jaxhalpern._engines.conic.interior import Flags
from jaxhalpern._engines.conic.problem import Objective, Point, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled, curvatures
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon

_SPREAD = 16  # by this factor a sum may take on the rounding of larger ones


def is_empty(scaled: Scaled, objective: Objective, z: Slack, limits: Limits) -> Flags:
    """Whether z proves that the sets miss each other, and by more than the rounding of their data.

    By Farkas' lemma any feasible x has z·b + (Aᵀz)·x ≥ 0. A sum in Aᵀz counts as 0 if the rounding
    of its terms explains it. The others must keep x beyond a horizon.
    """
    problem = scaled.problem
    push, terms = (
        scaled.columns * x
        for x in (jnp.abs(problem.transposed_times(z)), problem.column_sums(z, jnp.abs))
    )
    push = jnp.where(
        push > _rounding(limits) * jnp.minimum(highest(terms), _SPREAD * terms), push, 0
    )
    # The cones' constants can set units that are far below the size of the objective's minimiser.
    free = jnp.where(problem.has_constants(), divide(objective.linear, curvatures(problem)), 0)
    reach = jnp.abs(objective.center - free) / scaled.columns + 1
    lost, products = horizon(highest(push * reach)), z * problem.offsets
    size = summed(jnp.abs(products)) + summed(terms * reach)
    return -summed(products) > lost + limits.allowance * size


def is_ray(scaled: Scaled, objective: Objective, limits: Limits, x: Point, s: Slack) -> Flags:
    """Whether the objective falls along x, which neither P nor a cone stops before a horizon.

    The slack s lies in the cones. Again, a sum counts as 0 if its rounding explains it.
    """
    problem, _, _, rows, energy = scaled
    rounding, costs = _rounding(limits), objective.linear + problem.costs
    outside = jnp.where(problem.present(), jnp.abs(problem.times(x) - s), 0)
    outside = jnp.where(
        outside > rounding * problem.pooled(problem.row_sums(x, jnp.abs)), outside, 0
    )
    rise = summed(
        x * problem.hessian(x)
        - rounding * jnp.abs(x) * problem.entrywise(jnp.abs).hessian(jnp.abs(x))
    )
    lost = horizon(jnp.maximum(highest(outside / rows) * energy, rise))
    return -summed(costs * x) > lost + rounding * summed(jnp.abs(costs * x))


def _rounding(limits: Limits) -> Number:
    """Of the data, or else of a computed sum."""
    return jnp.maximum(4 * limits.rounding, ROUNDINGS * epsilon(limits.rounding))

"""Proofs that there is no answer, from a solution of the conditions without offsets and costs.

A computed proof holds only up to a horizon, and a curved cone can reach beyond that with plain
data: x³ ≤ t with x ≥ 1e6 needs a t of 1e18. Such a false proof has a tiny entry that nothing
balances, and without which the cone's other entries would be 0. So a proof must also hold, roughly,
on the faces where such entries are 0, as in the facial reduction of Borwein and Wolkowicz (1981).
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.conic.interior import Flags
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled, curvatures
from jaxhalpern._engines.conic.verdict import Triple
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon

_SPREAD = 16  # by this factor a sum may take on the rounding of larger ones
_ROUGH = 0.1  # of its terms: a sum below this counts as balanced on a face


def proved(
    scaled: Scaled, objective: Objective, limits: Limits, powers: Flags, *candidates: Triple
) -> tuple[Array, Array]:
    """For each candidate, whether it proves emptiness, and whether it is a ray."""

    def tested(at: Triple) -> tuple[Flags, Flags]:
        empty = _is_empty(scaled, objective, at.z, limits, powers)
        if scaled.problem.projects:
            return empty, empty & False
        return empty, _is_ray(scaled, objective, limits, at.x, at.s)

    return jax.lax.map(tested, jax.tree.map(lambda *parts: jnp.stack(parts), *candidates))


def _is_empty(
    scaled: Scaled, objective: Objective, z: Slack, limits: Limits, powers: Flags
) -> Flags:
    """Whether z proves that the sets miss each other, and by more than the rounding of their data.

    By Farkas' lemma any feasible x has z·b + (Aᵀz)·x ≥ 0. A sum in Aᵀz counts as 0 if the rounding
    of its terms explains it. The others must keep x beyond a horizon.
    """
    problem = scaled.problem
    # The cones' constants can set units that are far below the size of the objective's minimiser.
    free = jnp.where(powers, divide(objective.linear, curvatures(problem)), 0)
    reach = jnp.abs(objective.center - free) / scaled.columns + 1

    def sums(z: Slack) -> tuple[Point, Point]:
        push, terms = jnp.abs(problem.transposed_times(z)), problem.column_sums(z, jnp.abs)
        return scaled.columns * push, scaled.columns * terms

    def excess(push: Point, terms: Point) -> Number:
        rounding = _rounding(limits) * jnp.minimum(highest(terms), _SPREAD * terms)
        return highest(jnp.where(push > rounding, push, 0) * reach)

    def reduced(z: Slack) -> tuple[Slack, Flags]:
        push, terms = sums(z)
        gone = problem.row_sums((push >= _ROUGH * terms).astype(z.dtype), jnp.abs) > 0
        new = problem.map(lambda cone, *rest: cone.dual_face(*rest), z, gone & problem.curved())
        return new, -_ROUGH * summed(z * problem.offsets) > excess(push, terms)

    (push, terms), products = sums(z), z * problem.offsets
    size = summed(jnp.abs(products)) + summed(terms * reach)
    proves = -summed(products) > horizon(excess(push, terms)) + limits.allowance * size
    return _holds_on_faces(problem, reduced, z, proves)


def _is_ray(scaled: Scaled, objective: Objective, limits: Limits, x: Point, s: Slack) -> Flags:
    """Whether the objective falls along x, which neither P nor a cone stops before a horizon.

    The slack s lies in the cones. Again, a sum counts as 0 if its rounding explains it.
    """
    problem, _, _, rows, energy = scaled
    rounding, costs = _rounding(limits), objective.linear + problem.costs

    def sums(x: Point, s: Slack) -> tuple[Slack, Slack]:
        outside = jnp.where(problem.present(), jnp.abs(problem.times(x) - s), 0)
        return outside, problem.row_sums(x, jnp.abs)

    def excess(outside: Slack, terms: Slack) -> Number:
        outside = jnp.where(outside > rounding * problem.pooled(terms), outside, 0)
        return highest(outside / rows) * energy

    def reduced(ray: tuple[Point, Slack]) -> tuple[tuple[Point, Slack], Flags]:
        (x, s), (outside, terms) = ray, sums(*ray)
        gone = (outside >= _ROUGH * terms) & problem.curved()
        held = problem.column_sums(gone.astype(x.dtype), jnp.abs) > 0
        new = jnp.where(held, 0, x), problem.map(lambda cone, *rest: cone.face(*rest), s, gone)
        return new, -_ROUGH * summed(costs * x) > excess(outside, terms)

    rise = summed(
        x * problem.hessian(x)
        - rounding * jnp.abs(x) * problem.entrywise(jnp.abs).hessian(jnp.abs(x))
    )
    lost = horizon(jnp.maximum(excess(*sums(x, s)), rise))
    falls = -summed(costs * x) > lost + rounding * summed(jnp.abs(costs * x))
    return _holds_on_faces(problem, reduced, (x, s), falls)


def _holds_on_faces(
    problem: Problem, reduced: Callable[[Any], tuple[Any, Flags]], proof: Any, holds: Flags
) -> Flags:
    """`reduced` sets more entries of a proof to 0, and tells whether it held before that."""
    if len(problem.cones) == 1:
        return holds

    def zeros(proof: Any) -> Array:
        return jnp.sum(jnp.concatenate(jax.tree.leaves(proof)) == 0, 0, keepdims=True)

    def sweep(last: tuple[Any, Flags, Flags]) -> tuple[Any, Flags, Flags]:
        new, roughly = reduced(last[0])
        return new, roughly, holds & (zeros(new) > zeros(last[0]))

    return holds & repeat(lambda last: jnp.any(last[2]), sweep, (proof, holds, holds))[1]


def _rounding(limits: Limits) -> Number:
    """Of the data, or else of a computed sum."""
    return jnp.maximum(4 * limits.rounding, ROUNDINGS * epsilon(limits.rounding))

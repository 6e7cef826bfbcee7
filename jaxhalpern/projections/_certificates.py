"""Evidence, from the true constraints, that a point is the answer or that none is."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._numerics import divide, dot, epsilon, horizon, norm
from jaxhalpern._status import Limits, scale_of
from jaxhalpern.projections._active_set import Rows
from jaxhalpern.projections._constraints import Constraints, linearise
from jaxhalpern.projections._metric import RIDGE
from jaxhalpern.projections._subproblem import Iterate, Proposal, slack_of


class Verdict(NamedTuple):
    """How good an iterate is."""

    error: Float[Array, ""]
    solved: Bool[Array, ""]  # within the tolerance, or as near as rounding allows
    sharp: Bool[Array, ""]  # and rounding allows about the usual accuracy


def judge(
    constraints: Constraints,
    anchor: Array,
    limits: Limits,
    old: Iterate,
    proposal: Proposal,
    new: Iterate,
) -> Verdict:
    """Estimate the distance from `new` to the projection.

    The point x is the exact projection of anchor + ρ, where ρ is the imbalance of
    forces, onto constraints shifted by their residuals. A projection is nonexpansive,
    so ρ costs at most its length, and the shifts cost their Newton correction.
    """
    x, forces, eps = new.value, new.forces, epsilon(anchor)
    scale = scale_of(anchor, x)
    model = linearise(constraints.rows, new.cuts, x)
    imbalance = norm(x - anchor + dot(forces, model.A))
    imbalance = jnp.maximum(imbalance - 8 * eps * (jnp.sum(jnp.abs(forces)) + scale), 0)
    if constraints.curved:
        # Where a boundary bends sharply, ρ overstates the error by the curvature. The
        # length of the Newton step does not, unless its Hessian was far too large.
        faithful = jnp.sum(jnp.maximum(old.curvature - 2 * new.curvature, 0)) <= 1
        moved = jnp.where(faithful, norm(x - old.value), jnp.inf)
        imbalance = jnp.minimum(imbalance, moved)
    error = imbalance + norm(proposal.correction(model))

    # Rounding shifts each constraint a little, and a sharp corner amplifies that.
    noise = jnp.broadcast_to(slack_of(new, norm(x)) / 4, forces.shape)
    noise = jnp.where(proposal.sides < 0, 0, noise[proposal.sides >> 1])
    floor = norm(norm(proposal.responses) * noise)
    excess = jnp.where(forces != 0, 0, jnp.maximum(-model.upper, model.lower))
    feasible = jnp.all(excess <= 2 * slack_of(new, scale) + 4 * floor)

    tolerance, usual = limits.tolerance(scale), limits.usual(scale)
    return Verdict(
        error=error + jnp.max(excess, initial=0),
        solved=feasible & (error <= jnp.maximum(tolerance, 4 * (floor + eps * scale))),
        sharp=floor <= 10 * jnp.maximum(usual, jnp.max(noise)),
    )


def _gap(model: Rows, y: Array, slack: Array) -> Array:
    """A number g such that every step δ within `model` has (Aᵀy)·δ ≤ −g."""
    bounds = jnp.where(y > 0, model.upper, jnp.where(y < 0, model.lower, 0))
    return -jnp.sum(y * bounds + jnp.abs(y) * slack)


def rows_conflict(model: Rows, ray: Array, slack: Array, scale: Array) -> Bool[Array, ""]:
    """Farkas' lemma: a feasible step would be at least gap/‖Aᵀy‖ long."""
    y = divide(ray, jnp.sum(jnp.abs(ray)))
    gap, tilt = _gap(model, y, slack), norm(dot(y, model.A))
    return (gap > 0) & ((tilt <= 4 * epsilon(y)) | (gap > tilt * horizon(scale)))


def clearance(
    model: Rows, iterate: Iterate, proposal: Proposal, slack: Array, scale: Array
) -> Float[Array, ""]:
    """A lower bound on the distance from `iterate` to the intersection, over `scale`.

    Weigh the constraints by their multipliers and add them up. A feasible step δ has
    0 ≥ g + p·δ + ½δᵀ(H − I)δ, so ‖δ‖² ≥ 2g − pᵀH⁻¹p. On an empty intersection the
    multipliers grow without limit, and this bound with them.
    """
    cuts, mu = iterate.cuts, iterate.curvature
    # The squared form exceeds its cut, whose gap is μ·s·(s − radius), by this much.
    outer = jnp.maximum(cuts.level, cuts.radius / 2)
    in_cut = jnp.where(cuts.slope > 0, (outer / scale) * ((outer - cuts.radius) / scale), 0)
    squared = ((cuts.level / scale) ** 2 - (cuts.radius / scale) ** 2) / 2
    gap = _gap(model, iterate.forces / scale, slack) / scale
    gap += jnp.sum(jnp.where(mu > 0, mu * (squared - in_cut), 0))
    # The extra thousandth covers rounding in the factor of an ill-conditioned H.
    margin = 2 * gap - 1.001 * (norm(proposal.pull) / scale) ** 2
    return jnp.sqrt(jnp.maximum(margin, 0) / (1 + RIDGE * epsilon(mu) * jnp.sum(mu)))


def curves_conflict(iterate: Iterate, clearance: Array) -> Bool[Array, ""]:
    """Whether the clearance is past the horizon, or large and as large as it can get.

    Once the ridge outweighs the identity in H, the bound says that the sets are disjoint
    after a change of each Q by rounding, and larger multipliers add nothing.
    """
    saturated = RIDGE * epsilon(clearance) * jnp.sum(iterate.curvature) >= 1
    return clearance > jnp.where(saturated, 10, horizon(jnp.ones_like(clearance)))

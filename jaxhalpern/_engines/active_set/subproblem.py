"""The quadratic programme of one Newton step, solved in lanes by the active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.certificates import rows_conflict
from jaxhalpern._engines.active_set.cuts import View, view
from jaxhalpern._engines.active_set.metric import Span, metric, span, unit_span
from jaxhalpern._engines.active_set.search import Pricing, Search, search
from jaxhalpern._engines.active_set.size import check_size
from jaxhalpern._engines.active_set.system import System, by_row, system
from jaxhalpern._engines.constraints import Constraints, Rows
from jaxhalpern._linalg.lanes import across_lanes, matvec, pick


class Problem(NamedTuple):
    """Normalised constraints, with what all anchors and steps share."""

    constraints: Constraints
    span: Span | None  # of the rows, unless the metric changes from step to step
    weights: Float[Array, " #k"]  # for the choice of pivots


class Proposal(NamedTuple):
    """The programme's solution, in the original coordinates."""

    value: Float[Array, "n lanes"]
    forces: Float[Array, "k+m lanes"]  # negative at a lower bound
    empty: Bool[Array, "1 lanes"]  # the rows and cuts are proved to conflict
    system: System


def prepare(constraints: Constraints, weights: Array | None = None) -> Problem:
    """Set up normalised constraints, of which there is at least one."""
    A = constraints.rows.A
    check_size(len(A), len(constraints.quadrics.radius), A.shape[1])
    weights = jnp.ones(1, A.dtype) if weights is None else weights
    return Problem(constraints, None if constraints.curved else unit_span(A), weights)


def propose(
    problem: Problem,
    anchor: Float[Array, "n lanes"],
    seen: View,
    multipliers: Float[Array, "k+m lanes"],
    slack: Float[Array, "#k+m lanes"],
    live: Bool[Array, "1 lanes"],
) -> Proposal:
    """Project the anchor onto the rows and cuts, in the metric of the Hessian."""
    rows, quadrics = problem.constraints
    hessian = metric(quadrics, seen.curvature(multipliers))
    if problem.span is None:
        normals, target = hessian.whiten_both(seen.normals(rows), anchor - seen.point)
        space = span(normals)
        lower, upper, slack = (x * space.stretch for x in (seen.lower, seen.upper, slack))
    else:
        # Not as a step from the point: these bounds are the same for every anchor.
        space, target, lower, upper = problem.span, anchor, rows.lower, rows.upper
    # Equalities enter first and stay; then come the rows that were active before.
    priority = jnp.where(lower == upper, jnp.finfo(lower.dtype).max, seen.forces(multipliers))
    reduced, pricing = space.reduce(target), Pricing(slack, problem.weights)
    found = search(Rows(space.rows, lower, upper), reduced, priority, pricing, live)

    basis, active = found.basis, system(hessian, space, found.basis)
    step = hessian.unwhiten(space.replace(target, reduced, basis.point))
    amounts = jnp.where(basis.droppable, jnp.maximum(basis.multipliers, 0), basis.multipliers)
    return Proposal(
        value=seen.point + step if problem.span is None else step,
        forces=by_row(basis.sides, amounts * active.stretch, len(lower)),
        empty=lax.cond(
            jnp.any(found.blocked),
            lambda: rows_conflict(rows, seen, _ray(found, space.rows) * space.stretch),
            lambda: found.blocked,
        ),
        system=active,
    )


def _ray(found: Search, rows: Array) -> Array:
    """The Farkas multipliers (1, −r) of a blocked search."""
    side, basis = jnp.maximum(found.entering, 0), found.basis
    r = matvec(basis.frame, pick(rows, side >> 1)) * jnp.where(side & 1, -1, 1)
    amounts = jnp.where(basis.droppable, jnp.maximum(-r, 0), -r)
    entering = jnp.arange(len(rows), dtype=side.dtype)[:, None] == side >> 1
    ray = by_row(basis.sides, amounts, len(rows)) + jnp.where(
        entering, jnp.where(side & 1, -1, 1), 0
    )
    return jnp.where(found.blocked, ray, 0)


@across_lanes
def step_onto_rows(problem: Problem, slack: Float[Array, "1 lanes"]) -> tuple[Array, Array]:
    """Project 0 onto the rows, until none is violated beyond `slack`. Also the multipliers."""
    k, n, _ = problem.constraints.rows.A.shape
    origin, cold = (jnp.zeros((size, slack.shape[1]), slack.dtype) for size in (n, k))
    seen = view(problem.constraints, origin, origin)
    return propose(problem, origin, seen, cold, slack, jnp.ones(slack.shape, bool))[:2]

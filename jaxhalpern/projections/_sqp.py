"""Newton's method on the optimality conditions: sequential quadratic programming.

A step replaces each quadric by its tangent cut, and projects the anchor onto the rows
and cuts in the metric of the Lagrangian's Hessian. Without quadrics the first step is
exact, and any later one only renews the factorisation. Every step ends by measuring the
optimality conditions on the true constraints, and nothing else decides the status.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._numerics import divide, norm, while_loop
from jaxhalpern._status import (
    RUNNING,
    Limits,
    Status,
    default_limits,
    default_rtol,
    first_status,
    scale_of,
)
from jaxhalpern.projections._certificates import (
    clearance,
    curves_conflict,
    judge,
    rows_conflict,
)
from jaxhalpern.projections._constraints import contradictory, linearise, tangents
from jaxhalpern.projections._subproblem import (
    Iterate,
    Problem,
    Proposal,
    propose,
    slack_of,
)

MAX_STEPS = 200
"""Five times what the hardest problems of the test campaign take."""

# Steps without a new least error after which the iteration may be going in a circle,
# and after which it is given up. A flat problem has no slow phase to wait for.
_CAUTIOUS_AFTER = 20
_STALLED_AFTER = {"curved": 60, "flat": 3}


class State(NamedTuple):
    """One anchor's progress."""

    iterate: Iterate
    status: Int[Array, ""]
    steps: Int[Array, ""]
    least_error: Float[Array, ""]
    idle: Int[Array, ""]  # steps since the error was least

    @property
    def value(self) -> Float[Array, " n"]:
        """The current point."""
        return self.iterate.value


def start(problem: Problem, anchor: Array, value: Array, multipliers: Array) -> State:
    """Begin at a guess. The anchor with zero multipliers is the cold start."""
    rows, quadrics = problem.constraints
    return State(
        iterate=Iterate(value, multipliers, tangents(quadrics, anchor, value)),
        status=first_status((contradictory(rows), Status.INFEASIBLE)),
        steps=jnp.int32(0),
        least_error=jnp.array(jnp.inf, anchor.dtype),
        idle=jnp.int32(0),
    )


def _refine(problem: Problem, anchor: Array, old: Iterate, proposal: Proposal) -> Iterate:
    """Correct the proposal for rounding and for curvature, where that is a small change."""
    rows, quadrics = problem.constraints
    x = proposal.value
    correction = proposal.correction(linearise(rows, tangents(quadrics, anchor, x), x))
    small = jnp.maximum(norm(x - old.value) / 4, default_rtol(x.dtype) * norm(anchor))
    x = jnp.where(norm(correction) <= small, x + correction, x)
    cuts = tangents(quadrics, anchor, x)
    # Carry over the multiplier of ‖·‖_Q ≤ radius, not of its square. The Hessian is then
    # that of a quadratic above the norm, so that a step does not overshoot.
    before, after = (jnp.maximum(c.level, c.radius) for c in (old.cuts, cuts))
    linear, curved = jnp.split(proposal.forces, [len(rows.A)])
    mu = divide(curved, old.cuts.slope) * divide(before, after)
    return Iterate(x, jnp.concatenate([linear, mu]), cuts)


def _safeguard(state: State, new: Iterate, far: Array) -> Iterate:
    """The multipliers for the next step, where Newton's own should not be trusted."""
    old = state.iterate
    k = len(old.multipliers) - len(old.curvature)
    # A circle of steps forms when a multiplier drops to 0 and takes its curvature along.
    kept = jnp.where(state.idle >= _CAUTIOUS_AFTER, old.curvature / 2, 0)
    multipliers = new.multipliers.at[k:].max(kept)
    # These multipliers show that no feasible point is near: follow them outwards.
    return new._replace(multipliers=jnp.where(far, 1e3 * old.multipliers, multipliers))


def step(problem: Problem, anchor: Array, limits: Limits, state: State) -> State:
    """Take one step, and judge the result."""
    constraints, old = problem.constraints, state.iterate
    scale = scale_of(anchor, old.value)
    slack = slack_of(old, scale)
    proposal = propose(problem, anchor, old, slack, state.status == RUNNING)
    new = _refine(problem, anchor, old, proposal)
    verdict = judge(constraints, anchor, limits, old, proposal, new)

    model = linearise(constraints.rows, old.cuts, old.value)
    empty = rows_conflict(model, proposal.ray, slack, scale)
    if constraints.curved:
        distance = clearance(model, old, proposal, slack, scale)
        empty |= curves_conflict(old, distance)
        new = _safeguard(state, new, (distance > 1) & ~verdict.solved)

    idle = jnp.where(verdict.error < state.least_error, 0, state.idle + 1)
    stalled = idle >= _STALLED_AFTER["curved" if constraints.curved else "flat"]
    status = first_status(
        (empty, Status.INFEASIBLE),
        (~jnp.isfinite(verdict.error + norm(new.value)), Status.STALLED),
        (verdict.solved & verdict.sharp, Status.CONVERGED),
        (verdict.solved | stalled, Status.STALLED),
    )
    least_error = jnp.minimum(verdict.error, state.least_error)
    return State(new, status, state.steps + 1, least_error, idle)


def finish(problem: Problem, anchor: Array, multipliers: Array) -> State:
    """Solve to the default tolerance, from these multipliers."""
    limits = default_limits(anchor.dtype, MAX_STEPS)
    return while_loop(
        lambda state: (state.status == RUNNING) & (state.steps < MAX_STEPS),
        lambda state: step(problem, anchor, limits, state),
        start(problem, anchor, anchor, multipliers),
    )

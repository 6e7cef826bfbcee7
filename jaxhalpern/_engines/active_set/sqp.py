"""Newton's method on the optimality conditions: sequential quadratic programming.

A step replaces each quadric by its tangent cut, and projects the anchor onto the rows
and cuts in the metric of the Lagrangian's Hessian. A correction with the same factors
follows. Without quadrics the first step is exact, and any later one only renews the
factors. Every step ends by measuring the optimality conditions on the true constraints,
and nothing else decides the status.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.active_set.certificates import (
    Iterate,
    clearance,
    curves_conflict,
    judge,
    refined,
)
from jaxhalpern._engines.active_set.cuts import view
from jaxhalpern._engines.active_set.subproblem import Problem, Proposal, propose
from jaxhalpern._engines.active_set.system import by_row
from jaxhalpern._engines.constraints import Constraints, contradictory
from jaxhalpern._engines.kernels import polyhedra, quadrics
from jaxhalpern._engines.status import (
    Limits,
    Status,
    default_limits,
    default_rtol,
    first_status,
    is_live,
)
from jaxhalpern._linalg.lanes import across_lanes, length
from jaxhalpern._plumbing.loops import cond, while_loop
from jaxhalpern._plumbing.numerics import all_finite, divide, select
from jaxhalpern._plumbing.vmaps import only_if

MAX_STEPS = 200
"""Several times what ill-conditioned problems take."""

# Steps without a new least error after which the iteration may be going in a circle,
# and after which it is given up. A flat problem has no slow phase to wait for.
_CAUTIOUS_AFTER = 20
_STALLED_AFTER = {"curved": 60, "flat": 3}


class State(NamedTuple):
    """One anchor's progress."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def start(problem: Problem, value: Array, multipliers: Array) -> State:
    """Begin at a guess. The anchor with zero multipliers is the cold start."""
    status = first_status((contradictory(problem.constraints.rows), Status.INFEASIBLE))
    return State(value, multipliers, status, jnp.int32(0))


def run(problem: Problem, anchor: Array, limits: Limits, state: State) -> State:
    """Step until there is an outcome, or no step is left."""
    limits, status, steps = jax.tree.map(lambda x: x[None], (limits, state.status, state.steps))
    end = _run((problem, limits), anchor, state._replace(status=status, steps=steps))
    return end._replace(status=end.status[0], steps=end.steps[0])


def run_small_first(problem: Problem, anchor: Array, limits: Limits, state: State) -> State:
    """`run`, but a small problem first goes through one kernel."""
    if quadrics.suits(problem.constraints):
        return run(problem, anchor, limits, _approached(problem, anchor, limits, state))
    if not polyhedra.suits(problem.constraints):
        return run(problem, anchor, limits, state)
    rows, live = problem.constraints.rows, is_live(limits, state)
    x, multipliers, solved = polyhedra.attempt(
        rows, anchor, limits, problem.weights, state.multipliers
    )
    done = State(x, multipliers, jnp.int32(Status.CONVERGED), state.steps + 1)
    state = select(live & solved, done, state)
    arguments = problem, anchor, limits, state
    return only_if(live & ~solved, _run_if, arguments, state, rows.A.size)


def _approached(problem: Problem, anchor: Array, limits: Limits, state: State) -> State:
    """The kernel's last step, which is short, counts as one with the step that checks it."""
    spare = jnp.where(is_live(limits, state), limits.max_steps - state.steps, 0)
    guess = quadrics.approach(problem.constraints, anchor, state.value, state.multipliers, spare)
    near = guess.near & all_finite(jnp.concatenate(guess[:2]))
    return select(near, State(*guess[:2], state.status, state.steps + guess.steps - 1), state)


def _run_if(due: Array, problem: Problem, anchor: Array, limits: Limits, state: State) -> State:
    return run(problem, anchor, limits.only_if(due), state)


def finish(problem: Problem, anchor: Array, multipliers: Array) -> State:
    """Solve to the default tolerance, from these multipliers."""
    limits = default_limits(anchor.dtype, MAX_STEPS)
    return run(problem, anchor, limits, start(problem, anchor, multipliers))


class _Lanes(NamedTuple):
    iterate: Iterate
    result: State  # stands still once its lane is done, while the iterate may not
    least_error: Float[Array, "1 lanes"]
    idle: Int[Array, "1 lanes"]  # steps since the error was least


@across_lanes
def _run(shared: tuple[Problem, Limits], anchor: Array, state: State) -> State:
    problem, limits = shared

    def live(lanes: _Lanes) -> Bool[Array, "1 lanes"]:
        return is_live(limits, lanes.result)

    iterate = Iterate(view(problem.constraints, anchor, state.value), state.multipliers)
    return while_loop(
        lambda lanes: jnp.any(live(lanes)),
        lambda lanes: _step(problem, anchor, limits, lanes, live(lanes)),
        _Lanes(iterate, state, jnp.full_like(anchor[:1], jnp.inf), jnp.zeros_like(state.steps)),
    ).result


def _step(problem: Problem, anchor: Array, limits: Limits, lanes: _Lanes, live: Array) -> _Lanes:
    constraints, rows, old = problem.constraints, problem.constraints.rows, lanes.iterate
    slack = old.seen.slack(old.seen.scale)
    proposal = propose(problem, anchor, old.seen, old.multipliers, slack, live)
    new = _correct(constraints, anchor, old, proposal)
    verdict = judge(rows, anchor, limits, old, proposal.system, new)

    empty, converged, x = proposal.empty, verdict.converged, new.seen.point
    if constraints.curved:
        distance = clearance(old, proposal.system.span)
        # A warm start may lie any number of its own lengths from sets that have moved.
        empty |= curves_conflict(old, distance) & (lanes.result.steps > 0)
        new = _safeguard(lanes, new, distance > 1, converged)
    multipliers = new.multipliers
    if not constraints.curved and proposal.system.span.basis is None:

        def second_opinion() -> tuple[Array, Array, Array]:
            point, forces, error = refined(rows, anchor, proposal.system, new)
            good = verdict.forced & (error <= 4 * limits.usual(new.seen.scale))
            return select(good, (point, forces, good), (x, multipliers, converged))

        kept = x, multipliers, converged
        x, multipliers, converged = cond(jnp.any(verdict.forced), second_opinion, lambda: kept)

    idle = jnp.where(verdict.error < lanes.least_error, 0, lanes.idle + 1)
    stalled = idle >= _STALLED_AFTER["curved" if constraints.curved else "flat"]
    status = first_status(
        (empty, Status.INFEASIBLE),
        (~jnp.isfinite(verdict.error + new.seen.scale), Status.STALLED),
        (converged, Status.CONVERGED),
        (stalled, Status.STALLED),
    )
    result = State(x, multipliers, status, lanes.result.steps + 1)
    least_error = jnp.minimum(verdict.error, lanes.least_error)
    return _Lanes(new, select(live, result, lanes.result), least_error, idle)


def _correct(constraints: Constraints, anchor: Array, old: Iterate, proposal: Proposal) -> Iterate:
    """Correct the proposal for rounding and for curvature, where that is a small change."""
    seen, active = view(constraints, anchor, proposal.value), proposal.system
    shifts, multipliers = active.shifts(seen.lower, seen.upper), proposal.forces
    if constraints.curved:
        # Carry over the multiplier of ‖·‖_Q ≤ radius, not of its square. The Hessian is
        # then that of a quadratic above the norm, so that a step does not overshoot.
        before, after = (jnp.maximum(c.level, c.radius) for c in (old.seen.cuts, seen.cuts))
        multipliers *= seen.pad(divide(before, after * old.seen.cuts.slope), 1)
        imbalance = Iterate(seen, multipliers).imbalance(constraints.rows, anchor)
        step, reactions = active.solve(imbalance, shifts)
        change = by_row(active.sides, reactions, len(multipliers))
        corrected = multipliers + divide(change, seen.pad(seen.cuts.slope, 1))
        allowed = (corrected * jnp.sign(multipliers) > 0) | (seen.lower == seen.upper)
        corrected = jnp.where(allowed, corrected, 0)
    else:
        step, corrected = active.response(shifts), multipliers
    moved = length(seen.point - old.seen.point, seen.scale)
    slight = length(step, seen.scale) <= moved / 4 + default_rtol(step.dtype) * seen.scale
    x = jnp.where(slight, seen.point + step, seen.point)
    return Iterate(view(constraints, anchor, x), jnp.where(slight, corrected, multipliers))


def _safeguard(lanes: _Lanes, new: Iterate, far: Array, done: Array) -> Iterate:
    """The multipliers for the next step, where Newton's own should not be trusted."""
    old = lanes.iterate
    # A circle of steps forms when a multiplier drops to 0 and takes its curvature along.
    kept = jnp.where((lanes.idle >= _CAUTIOUS_AFTER) & ~done, old.curvature / 2, 0)
    multipliers = jnp.maximum(new.multipliers, new.seen.pad(kept, -jnp.inf))
    # These multipliers show that no feasible point is near: follow them outwards.
    return new._replace(multipliers=jnp.where(far & ~done, 1e3 * old.multipliers, multipliers))

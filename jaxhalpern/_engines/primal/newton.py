"""The semismooth Newton method on the augmented Lagrangian (Hermans, Themelis and Patrinos, 2022).

It minimises ½‖x − anchor‖² with c(x) in the sets, as `problem.py` states it. With multipliers y and
a penalty parameter s, which is called the *stiffness* here, a step is

    λ = force(c(x) + y/s, s),   H·δ = −(x − anchor + ∇cᵀλ),   x ← x + t·δ.

That paper updates y only once x has converged. Here y follows each full step, to λ + ∇force·∇c·δ,
as in the primal-dual method of Gill and Robinson (2012), and s then rises. Near the answer that is
Newton's method on the optimality conditions, with a regularisation that vanishes. So dependent
constraints do no harm, and the last steps converge superlinearly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.primal import nonsmooth, penalty
from jaxhalpern._engines.primal.direction import newton_direction
from jaxhalpern._engines.primal.hessian import Hessian
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.search import search
from jaxhalpern._engines.primal.state import Memory, Progress, State, begin, is_defined, size_of
from jaxhalpern._engines.primal.verdict import is_concave, judge, measure, refutes
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import epsilon, magnitude, norm, select

_NEARLY_LEAST = 0.01  # of what an update of y would gain: a descent that is no longer worth a step
_PROGRESS = 0.9  # of the least error so far
_MOST_IDLE_STEPS = 60


def run(
    problem: Problem, hessian: Hessian, anchor: Array, limits: Limits, progress: Progress
) -> Progress:
    """Go on until there is an outcome, or no step is left."""
    start, inside, reach = begin(problem, anchor, progress), jnp.array(False), norm(anchor)
    if problem.levels.cuts:  # steps would only creep to an anchor that lies on a kink
        inside = (start.status == RUNNING) & _is_answer(problem, anchor, start)
        start = select(
            inside, start._replace(y=0 * start.y, status=jnp.int32(Status.CONVERGED)), start
        )

    def step(old: State) -> State:
        return select(
            is_live(limits, old), _step(problem, hessian, anchor, reach, limits, old), old
        )

    end = repeat(lambda state: is_live(limits, state), step, start)
    memory = Memory(end.y, end.stiffness, end.at.x, end.aids)
    return Progress(
        jnp.where(inside, anchor, end.at.x), memory, end.residual, end.status, end.steps
    )


def _is_answer(problem: Problem, anchor: Array, start: State) -> Bool[Array, ""]:
    """Whether the run starts at the anchor, but for a nudge, and that lies in the sets."""
    there = jnp.max(jnp.abs(start.at.x - anchor)) <= 16 * epsilon(anchor) * magnitude(anchor)
    values = problem.values(anchor, problem.levels.none(anchor))
    return there & jnp.all(problem.force(values, start.weights) == 0)


def _step(
    problem: Problem, hessian: Hessian, anchor: Array, reach: Array, limits: Limits, old: State
) -> State:
    """`reach` is the anchor's length."""
    live = is_live(limits, old)
    direction = newton_direction(problem, hessian, anchor, old, live)
    line = search(problem, direction, live & ~direction.broke)
    at = problem.local(old.at.x + line.length * direction.step, old.aids)

    # A step within the anchor's rounding has no slope to search, but its multipliers are good.
    negligible = ~direction.broke & (direction.length <= epsilon(anchor) * reach)
    full = (line.found & (line.length == 1)) | negligible
    y = jnp.where(full, direction.linear.forces + direction.reactions, line.forces)
    gain = jnp.sum((y - old.y) ** 2 / direction.linear.stiffness)
    update = full | (line.found & (direction.descent <= _NEARLY_LEAST * gain))

    scale = size_of(reach, at, old.weights)
    errors = measure(problem, anchor, at, y, old.weights, scale)
    # An early iterate may balance by chance, so a residual that falls counts as progress too.
    error = jnp.stack([errors.residual + errors.imbalance, errors.residual])
    better, eased = error < _PROGRESS * old.least, jnp.maximum(old.regularisation / 2, 1)
    stiffness = penalty.updated(old, errors, y, line.forces, direction.length, scale)
    new = old._replace(
        at=at,
        y=jnp.where(update, y, old.y),
        weights=jnp.where(update, problem.weights(at, scale), old.weights),
        scale=scale,
        stiffness=jnp.where(update, stiffness, old.stiffness),
        residual=jnp.where(update, errors.residual, old.residual),
        least=jnp.where(better, error, old.least),
        idle=jnp.where(better[0] | better[1], 0, old.idle + 1),
        regularisation=jnp.where(direction.broke, 16 * old.regularisation, eased),
        steps=old.steps + 1,
    )

    empty = rarely(
        live & update & penalty.is_in_vain(old, errors),
        lambda: refutes(problem, at, y - old.y, old.weights, scale, limits),
        jnp.array(False),
    )
    settled, accurate = judge(limits, errors, direction.counted, old.idle)
    done, (concave, beyond) = update & settled, is_concave(problem, old.at, at, old.aids)
    if problem.levels.cuts:
        line = line._replace(undefined=line.undefined | beyond)
        move = nonsmooth.Move(direction, line, errors.noise, update, done)
        new, changed = nonsmooth.adapted(problem, anchor, limits, old, new, move)
        done &= ~changed
    status = first_status(
        (concave, Status.INVALID_INPUT),
        (empty, Status.INFEASIBLE),
        (done & accurate, Status.CONVERGED),
        (done | (new.idle > _MOST_IDLE_STEPS) | ~is_defined(new.at), Status.STALLED),
    )
    return select(is_defined(new.at), new, old)._replace(status=status, steps=new.steps)

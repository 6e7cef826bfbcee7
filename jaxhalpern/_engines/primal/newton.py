"""A step of the semismooth Newton method on the augmented Lagrangian.

After a full step the multipliers are updated too, by their own linearisation, and the stiffness
rises. Near the answer that is Newton's method on the optimality conditions, with a regularisation
that vanishes. So dependent constraints do no harm, and the last steps converge superlinearly.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxhalpern._engines.primal.hessian import Hessian, Linearisation, proximal_weight, response
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.search import Search, search
from jaxhalpern._engines.primal.state import (
    FIRST_STIFFNESS,
    Memory,
    Progress,
    State,
    begin,
    first_gap,
    is_defined,
    nudged,
    size_of,
)
from jaxhalpern._engines.primal.verdict import HIDDEN, Errors, is_concave, measure, refutes
from jaxhalpern._engines.problem import ALLOWANCE
from jaxhalpern._engines.status import RUNNING, Limits, Status, cost_rounding, first_status, is_live
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import (
    binade,
    divide,
    epsilon,
    lengths_in,
    magnitude,
    norm,
    select,
    stored,
)

_GROWTH = 10  # of the stiffness, at an update of the multipliers
_ALLOWED = 6  # times the tolerance: the estimates are generous, and rounding may need the room
_PATIENCE, _GIVING_UP = 4, 60  # steps without a lesser error
_CLOSING = 0.03  # of the walls' gap
_JUMP = 1e-3  # of a gradient's length: a change of slope that shows a kink


def usual_stiffness(like: Array) -> float:
    """The most, unless the residual falls slowly. Its rounding blurs the weak constraints."""
    return 1e7 if like.dtype == jnp.float64 else 1e3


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
    end = repeat(
        lambda state: is_live(limits, state),
        lambda state: select(
            is_live(limits, state), _step(problem, hessian, anchor, reach, limits, state), state
        ),
        start,
    )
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
    live, eps, stiffness = is_live(limits, old), epsilon(anchor), old.stiffness * old.weights
    # The rounding of these is amplified, and cancels only if all their users see the same.
    z = stored(old.at.values + old.y / stiffness)
    forces = stored(problem.force(z, stiffness))
    where = Linearisation(old.at, old.aids, z, stiffness, forces, proximal_weight(old.stiffness))
    pull = problem.counted(old.at.x - anchor)
    gradient = pull + problem.transposed_times(old.at, forces)
    step = hessian.solve(problem, where, old.regularisation, jnp.where(live, -gradient, 0))
    unit = binade(old.scale)
    moved, counted = lengths_in(unit, step, problem.counted(step))
    broke = ~jnp.isfinite(moved)
    step, moved, counted = (jnp.where(broke, 0, part) for part in (step, moved, counted))
    image, descent = problem.times(old.at, step), -jnp.sum(gradient * step)
    reactions = response(problem, where)(image)
    # The rounding of z, and of the gradient's terms, along the step.
    blur = jnp.abs(z) + old.at.size / jnp.sqrt(old.weights * len(step))
    terms = jnp.abs(blur * reactions) + jnp.abs(forces * image), pull * step
    noise = unit * sum(lengths_in(unit, part / unit)[0] for part in terms)
    found = search(problem, where, step, image, descent, 8 * eps * noise, live & ~broke)

    at = problem.local(old.at.x + found.length * step, old.aids)
    # A step within the anchor's rounding has no slope to search, but its multipliers are good.
    full = (found.found & (found.length == 1)) | (~broke & (moved <= eps * reach))
    y = jnp.where(full, forces + reactions, found.forces)
    scale = size_of(reach, at, old.weights)
    errors = measure(problem, anchor, at, y, old.weights, scale)
    shifts = jnp.sum((y - old.y) ** 2 / stiffness)
    update = full | (found.found & (descent <= 0.01 * shifts))
    size = scale
    if problem.ignored is not None:  # large auxiliary variables must not loosen the tolerance
        size = jnp.maximum(*(norm(problem.counted(x, 1 / HIDDEN)) for x in (anchor, at.x)))
    settled, sound, error = _judge(limits, errors, counted, size, old.idle)
    slow, blurred = _pace(old, errors)
    raised = _next_stiffness(old, errors, y, found.forces, moved, scale)
    better = error < 0.9 * old.least
    new = State(
        at=at,
        aids=old.aids,
        y=jnp.where(update, y, old.y),
        weights=jnp.where(update, problem.weights(at, scale), old.weights),
        scale=scale,
        stiffness=jnp.where(update, jnp.clip(raised, FIRST_STIFFNESS, 1 / eps), old.stiffness),
        residual=jnp.where(update, errors.residual, old.residual),
        least=jnp.where(better, error, old.least),
        idle=jnp.where(better, 0, old.idle + 1),
        regularisation=jnp.where(
            broke, 16 * old.regularisation, jnp.maximum(old.regularisation / 2, 1)
        ),
        status=old.status,
        steps=old.steps + 1,
    )
    suspect = live & update & slow & ~blurred & ~jnp.any(old.aids.bent > 0)
    suspect &= old.stiffness >= usual_stiffness(anchor) ** 0.6  # before, any run is slow
    empty = rarely(
        suspect,
        lambda: refutes(problem, at, y - old.y, old.weights, scale, limits.rounding),
        jnp.array(False),
    )
    done, concave = update & settled, jnp.array(False)
    if problem.levels.p:
        concave = is_concave(problem, old.at, at) & (old.aids.gap == 0)
    if problem.levels.bounds is not None:  # beyond them a function need not be convex
        clip = problem.levels.bounds.clip
        beyond = concave & jnp.any((clip(at.x) != at.x) | (clip(old.at.x) != old.at.x))
        concave, found = concave & ~beyond, found._replace(undefined=found.undefined | beyond)
    if problem.levels.cuts:
        new, changed = _aided(
            problem, anchor, limits, old, new, found, step, update, done, errors.noise, scale
        )
        done &= ~changed
    status = first_status(
        (concave, Status.INVALID_INPUT),
        (empty, Status.INFEASIBLE),
        (done & sound, Status.CONVERGED),
        (done | (new.idle > _GIVING_UP) | ~is_defined(new.at), Status.STALLED),
    )
    return select(is_defined(new.at), new, old)._replace(status=status, steps=new.steps)


def _pace(old: State, errors: Errors) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether the residual falls slowly, and whether it is blurred by its rounding."""
    return errors.residual > old.residual / 4, errors.residual <= 16 * errors.noise


def _next_stiffness(
    old: State, errors: Errors, y: Array, forces: Array, step: Array, scale: Array
) -> Array:
    """It rises as far as that helps, and falls where its own rounding is in the way."""
    slow, blurred = _pace(old, errors)
    # The Hessian has the forces for multipliers, and the stiffness amplifies their nonlinearity.
    nonlinear, change = lengths_in(
        binade(scale), *((y - other) * lax.rsqrt(old.weights) for other in (forces, old.y))
    )
    room = jnp.minimum((errors.forces + errors.costs) / 10, change / 2)
    growth = jnp.where(nonlinear > 0, jnp.clip(room / nonlinear, 1, _GROWTH), _GROWTH)
    most = jnp.where(slow, jnp.inf, jnp.maximum(usual_stiffness(y), old.stiffness))
    # At a tie, that rounding leaves a residual although neither x nor y moves.
    tied = (old.idle >= _PATIENCE // 2) & (step <= errors.noise) & (change <= 4 * errors.residual)
    lowered = old.stiffness / jnp.where(old.idle > 0, _GROWTH, 1)
    return jnp.where(blurred | tied, lowered, jnp.minimum(growth * old.stiffness, most))


def _judge(
    limits: Limits, errors: Errors, step: Array, scale: Array, idle: Array
) -> tuple[Array, Array, Array]:
    """Whether to stop, whether the point is then within the tolerance, and its error.

    Large multipliers that nearly cancel show a sharp corner, which amplifies a shift of the sets.
    """
    eps, usual, tolerance = epsilon(scale), limits.usual(scale), limits.tolerance(scale)
    sharpness = jnp.maximum(divide(errors.forces, scale + errors.costs), 1)
    shift = sharpness * jnp.maximum(errors.residual, errors.noise)
    rounding = 4 * eps * (errors.forces + errors.costs)
    allowed = _ALLOWED * usual + cost_rounding(errors.costs, usual)
    sound = (shift + jnp.minimum(step, errors.imbalance) <= allowed) & (
        errors.imbalance <= allowed + rounding
    )
    # error² ≤ ‖y − y*‖·residual, with room for a y* that is far larger than y.
    enough = jnp.maximum(divide(tolerance**2, 100 * (scale + errors.forces)), 4 * errors.noise)
    enough = jnp.maximum(enough, 1e-5 * tolerance)
    close = (errors.residual <= enough) & (
        errors.imbalance <= jnp.maximum(tolerance / 2, 8 * eps * scale + rounding)
    )
    stuck = (idle >= _PATIENCE) & (errors.residual <= jnp.maximum(64 * errors.noise, usual / 100))
    # Sets that miss by the rounding of their data leave a residual that no stiffness reduces.
    touching = (errors.residual <= 2 * ALLOWANCE * limits.rounding / eps * errors.noise) & (
        (idle >= 2 * _PATIENCE) & (errors.imbalance + step <= usual / 100)
    )
    settled = close | touching | (stuck & (sound | (idle >= 3 * _PATIENCE)))
    return settled, sound | touching, errors.residual + errors.imbalance


def _aided(
    problem: Problem,
    anchor: Array,
    limits: Limits,
    old: State,
    new: State,
    found: Search,
    step: Array,
    update: Array,
    settled: Array,
    noise: Array,
    scale: Array,
) -> tuple[State, Bool[Array, ""]]:
    """Raise or move the walls and the cuts, and say whether they have changed."""
    levels, aids, p, defined = problem.levels, old.aids, problem.levels.p, is_defined(new.at)
    x = jnp.where(defined, new.at.x, nudged(new.at.x, scale))
    jumps = (found.high.slopes - found.low.slopes)[:p]
    kinks = (jumps > _JUMP * old.at.steepness[:p] * norm(step)) & found.jumps()
    gap = aids.gap
    if levels.bounds is not None:
        outside = jnp.any(levels.inside(x, aids) != x) & (
            jnp.max(jnp.abs(step)) <= jnp.maximum(gap, 64 * noise)
        )
        least = limits.usual(scale) * 1e-3 / len(x) ** 0.5
        gap = jnp.where(update & outside, jnp.minimum(jnp.maximum(_CLOSING * gap, least), gap), gap)
        gap = jnp.where(found.undefined & (gap == 0), first_gap(x, anchor), gap)
        gap = jnp.where(gap > 0.9 * aids.gap, jnp.maximum(gap, aids.gap), gap)
    aids = aids._replace(gap=gap, kinked=jnp.where(kinks, 1, aids.kinked))
    first, y = problem.split(new.y)
    due = is_live(limits, old) & jnp.any(aids.kinked > 0) & (update | jnp.any(kinks))
    aids, y, changed = rarely(
        due,
        lambda: levels.revised(x, aids, y, 4 * noise, limits.usual(scale), settled),
        (aids, y, jnp.array(False)),
    )
    changed |= (gap != old.aids.gap) | jnp.any(kinks) | ~defined

    def anew() -> State:
        at = problem.local(x, aids)
        return new._replace(
            at=at,
            aids=aids,
            y=jnp.concatenate([first, y]),
            weights=problem.weights(at, scale),
            stiffness=jnp.minimum(new.stiffness, usual_stiffness(x) ** 0.7),
            residual=jnp.inf * scale,
            least=jnp.inf * scale,
        )

    return rarely(changed, anew, new), changed

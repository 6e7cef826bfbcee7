"""From a start to a status. Each stage is a run of the interior-point method, and then the finish.

A run heads either for an answer or for τ = 0. In the second case the finish solves the conditions
without offsets and costs, which makes a certificate exact.

Most anchors end with the first stage. All share one loop, so that each method is compiled once.
"""

import enum
import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic import certificates, interior
from jaxhalpern._engines.conic.equilibration import first_units
from jaxhalpern._engines.conic.finish import LEAST_TERMS, finished
from jaxhalpern._engines.conic.interior import Iterate, Programme
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.rescaling import revealed
from jaxhalpern._engines.conic.scaling import Flags, Number, Scaled, scaled
from jaxhalpern._engines.conic.system import grams_of
from jaxhalpern._engines.conic.verdict import Conditions, Triple
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._linalg.lanes import across_lanes, highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import epsilon, select

_MOST_STEPS = 70  # of one run
_NEAR, _DEEPEST = 0.55, 1.25  # the powers of ε to which μ falls in the first run, and at most
_PATIENCE = 5  # steps in which μ has not fallen to a tenth, where rounding may be the cause
_SUSPECT, _BEYOND = 0.55, 0.75  # the powers of ε to which τ may fall, at first and at last
_ACCIDENT = 32  # roundings, down to which forces must not cancel
_LARGE = -0.3  # the power of their rounding, from which multipliers may mean that sets only touch
_GROWTH = 100  # if a fresh run raises a unit by more than this factor, another one follows
_TOUCHING = 4  # times the root of their rounding is the tolerance where sets only touch


class Stage(enum.IntEnum):
    """A run of the interior-point method."""

    WARM = 0  # none: the finish starts from the warm start
    FIRST = 1
    DEEPER = 2  # it goes on, as the finish has failed
    FEASIBILITY = 3  # without the objective, which would blur a proof of emptiness
    RELAXED = 4  # the sets give way by their rounding, as they may only touch
    AFRESH = 5  # the answer is far from its units, or in a sharp corner
    TOUCHING = 6  # as `RELAXED`, if only now the multipliers diverge, or a cone's grow large


def _is_relaxed(stage: Array) -> Flags:
    return (stage == Stage.RELAXED) | (stage == Stage.TOUCHING)


class Progress(NamedTuple):
    """A solve, as its caller sees it. Units of 0 mark a cold start."""

    x: Point
    z: Slack
    columns: Point  # the units of the variables
    status: Int[Array, "1 lanes"]
    steps: Int[Array, "1 lanes"]


class _State(NamedTuple):
    progress: Progress
    at: Iterate  # in the problem's own units
    stage: Int[Array, "1 lanes"]
    pressed: Flags  # the multipliers have diverged
    feasible: Flags


class Setting(NamedTuple):
    """What stays the same from stage to stage."""

    problem: Problem
    grams: list[Array | None]
    objective: Objective
    limits: Limits
    columns: Point  # the first units of the variables
    powers: Flags  # see `first_units`

    def scaled(self, columns: Point) -> Scaled:
        """The problem in these units."""
        return scaled(self.problem, self.grams, self.objective, columns)

    def is_live(self, progress: Progress) -> Flags:
        """Whether a lane has no outcome yet, and a step left."""
        return (progress.status == RUNNING) & (progress.steps < self.limits.max_steps)


def programme_of(scaled: Scaled, objective: Objective, limits: Limits) -> Programme:
    """The scaled data of the homogeneous embedding, as the first run uses it."""
    problem, _, columns, rows, energy = scaled
    q = (objective.linear + problem.costs) * columns / energy
    b = (problem.times(objective.center) + problem.offsets) / rows
    compliance = limits.rounding / 10 / jnp.maximum(highest(jnp.abs(q)), 1)
    compliance = jnp.where(problem.equations(), compliance, 0)
    return Programme(scaled, 1 + 0 * energy, q, b, compliance)


def _in_units(at: Iterate, scaled: Scaled, power: int) -> Iterate:
    """For a power of −1 into these units, and for 1 out of them."""
    _, _, columns, rows, energy = scaled
    factors = columns, rows, energy / rows, jnp.ones_like(energy), energy
    return Iterate(*(value * factor**power for value, factor in zip(at, factors, strict=True)))


class _Descent(NamedTuple):
    at: Iterate  # with τ = 1, or else with a size of 1
    offsets: Slack
    diverges: Flags
    pressed: Flags  # it is the multipliers that diverge
    steps: Int[Array, "1 lanes"]


def _is_suspect(
    programme: Programme, old: _State, setting: Setting, state: interior.State
) -> Flags:
    """Whether the run heads for a certificate of infeasibility or of unboundedness.

    Either τ is negligible beside x and z, or z is so large that its rounding exceeds the gradient
    of the objective. An answer would then be an accident of the data's rounding, so it is taken
    only once the sets have been relaxed. A minimisation tests x in the same way, for a ray. Poor
    units of a power also make z large, so a problem with one gets a fresh run without that test.
    """
    limits = setting.limits
    (at, left), stage, rounding = state[:2], old.stage, _ACCIDENT * limits.rounding
    x, z, push, curving = (highest(jnp.abs(v)) for v in (at.x, at.z, left.push, left.curving))
    net, bare = jnp.maximum(curving, programme.force() * at.tau), stage == Stage.FEASIBILITY
    retried = (stage == Stage.AFRESH) & setting.powers
    accident = ~(bare | old.pressed | _is_relaxed(stage) | retried) & (rounding * z > net)
    proves = (limits.rounding * z > push) & (-summed(programme.b * at.z) > _ACCIDENT * push)
    accident |= bare & proves
    if not programme.scaled.problem.projects:
        accident |= (stage != Stage.AFRESH) & ~bare & (rounding * x > net)
    least = epsilon(x) ** jnp.where(stage >= Stage.RELAXED, _BEYOND, _SUSPECT + 0 * x)
    return accident | (at.tau < least * jnp.maximum(x, z / programme.force()))


def _descended(setting: Setting, units: Scaled, old: _State, due: Flags) -> _Descent:
    """The stage's run."""
    objective, limits, problem = setting.objective, setting.limits, units.problem
    stage, eps = old.stage, epsilon(old.at.x)
    first, bare = programme_of(units, objective, limits), stage == Stage.FEASIBILITY
    own = (problem.row_sums(old.progress.x, jnp.abs) + jnp.abs(problem.offsets)) / units.rows
    # The entries of a cone such as x² ≤ 1·t differ in size. The rounding of the largest could swamp
    # the others, so each is relaxed by its own.
    apart, together = (own, setting.problem.unit()), (problem.pooled(own), problem.unit())
    terms, inwards = select(setting.powers, apart, together)
    room = jnp.where(_is_relaxed(stage), limits.allowance * terms, 0)
    share = jnp.where(stage == Stage.FIRST, 1, jnp.minimum(terms + LEAST_TERMS, 1))
    compliance = jnp.maximum(share * first.compliance, room / 100)
    programme = first._replace(
        share=jnp.where(bare, 0, first.share),
        q=jnp.where(bare, 0, first.q),
        b=first.b + 2 * room * inwards,
        compliance=jnp.where(problem.equations() & ~bare & (stage != Stage.AFRESH), compliance, 0),
    )
    goal = eps ** jnp.where(stage == Stage.FIRST, _NEAR, _DEEPEST + 0 * old.at.tau)
    is_suspect = functools.partial(_is_suspect, programme, old, setting)

    def is_done(state: interior.State) -> Flags:
        at, left = state[:2]
        mu = left.mu / jnp.maximum(summed(at.x * left.curving), at.tau**2)
        return (mu <= goal) | is_suspect(state) | ((mu <= eps**_NEAR) & (state.idle > _PATIENCE))

    most = jnp.where(due, jnp.minimum(limits.max_steps - old.progress.steps, _MOST_STEPS), 0)
    start = select(stage == Stage.DEEPER, _in_units(old.at, units, -1), programme.start())
    end = interior.run(programme, start, most, is_done)
    x, z = highest(jnp.abs(end.at.x)), highest(jnp.abs(end.at.z))
    diverges = due & (is_suspect(end) | (end.at.kappa > programme.force() * end.at.tau))
    at = Iterate(*(v / jnp.where(diverges, jnp.maximum(x, z), end.at.tau) for v in end.at))
    given = programme.b - first.b + programme.compliance * at.z
    offsets = problem.offsets + jnp.where(_is_relaxed(stage), given * units.rows, 0)
    return _Descent(
        _in_units(at, units, 1), offsets, diverges, diverges & (bare | (z > x)), end.steps
    )


def _shift(units: Scaled, objective: Objective, at: Triple, offsets: Slack) -> Number:
    """To first order, the share by which these offsets have moved the answer."""
    problem, extent = units.problem, jnp.maximum(jnp.abs(at.x), jnp.abs(objective.center))
    work = summed(extent * jnp.abs(problem.gradient(objective, at.x))) + units.energy
    return summed(jnp.abs(at.z * (offsets - problem.offsets))) / work


def _binding(units: Scaled, s: Slack, z: Slack) -> Slack:
    """An iterate's multipliers are all positive. A row keeps one that outweighs its slack."""
    problem, _, _, rows, energy = units
    idle = problem.inequalities() & ~problem.curved() & (s / rows > z * rows / energy)
    return jnp.where(idle, 0, z)


def _proceeded(setting: Setting, old: _State) -> _State:
    """One stage."""
    (problem, _, objective, limits, *_), (x, z, last, _, steps) = setting, old.progress
    stage, live = old.stage, setting.is_live(old.progress)
    warm, bare, no = live & (stage == Stage.WARM), stage == Stage.FEASIBILITY, live & False
    before = select(bare, setting.columns, last)
    at, offsets, diverges, pressed, taken = _descended(
        setting, setting.scaled(before), old, live & ~warm
    )
    usable, pressed = live & ~(warm | bare | diverges), pressed | old.pressed
    reached = select(bare, (x, z), (objective.center + at.x / at.tau, at.z / at.tau))
    end = *reached, summed(at.s * reached[1])
    columns, seen, blind = revealed(problem, objective, setting.columns, before, end)
    # A run also seems to diverge if a power or a logarithm is far from its unit.
    misfit, blind = live & (diverges | bare) & setting.powers, usable & blind
    # An objective that even a deep run has not seen is 0, and so gives no units.
    tells = misfit | blind | (usable & (seen | (setting.powers & (stage == Stage.FIRST))))
    columns = select(tells, columns, jnp.minimum(before, setting.columns))
    x, z = select(usable | misfit, reached, (x, z))
    columns, usable = jnp.maximum(columns, jnp.abs(x - objective.center)), usable & ~blind
    units = setting.scaled(select(bare | diverges, jnp.maximum(before, setting.columns), columns))

    # If the run has diverged, the finish refines a certificate, which solves the conditions with
    # zero data. `Problem.gradient` adds the costs, so the linear term here cancels them.
    rays = diverges & (stage > Stage.FEASIBILITY) & old.feasible & (not problem.projects)
    certifies = rays | (bare & diverges)
    nothing = Objective(0 * x, 0 * x - problem.costs), 0 * offsets
    conditions = Conditions(
        units, *select(certifies, nothing, (objective, offsets)), limits, certifies, bare
    )
    start = Triple(*select(certifies, at[:3], (x, conditions.slack(x), z)))
    most = jnp.where(usable | certifies | warm, limits.max_steps - steps - taken, -1)
    found, more = finished(conditions, start, most, usable & (stage > Stage.FIRST))
    sure = found.good & found.settled
    forces = highest(jnp.where(problem.curved(), jnp.abs(z) * units.rows, 0)) / units.energy
    large = forces > limits.rounding**_LARGE

    def otherwise() -> tuple[Triple, Flags, Flags, Flags]:
        """The iterate itself may be good enough, and a relaxed answer may not be."""
        iterate = Triple(x, at.s, z)
        judged = conditions.judged(iterate, *conditions.residuals(iterate), None)
        judged = judged._replace(at=iterate._replace(z=_binding(units, at.s, z)))
        best = select(usable & (stage > Stage.FIRST) & ~sure & judged.good, judged, found)
        usual, loose = limits.usual(1 + 0 * units.energy), _TOUCHING * jnp.sqrt(limits.allowance)
        allowed = jnp.where(pressed & (large | ~setting.powers), loose, usual)
        empty, ray = certificates.proved(
            units, objective, limits, setting.powers, Triple(*at[:3]), found.at
        )
        return (
            best.at,
            (sure | (best.good & (stage > Stage.FIRST)))
            & (_shift(units, objective, best.at, offsets) <= allowed),
            (empty[0] | (bare & empty[1])) & diverges & (stage > Stage.FIRST),
            rays & (ray[0] | ray[1]),
        )

    late = anywhere(jnp.any(live & (stage > Stage.FIRST)))
    answer, good, empty, ray = cond(late, otherwise, lambda: (found.at, sure, no, no))
    solved, steps = good & (usable | warm), steps + taken + more
    touches = (stage == Stage.AFRESH) & ~old.pressed & (pressed | large)
    again = blind | (misfit & (stage >= Stage.AFRESH) & (highest(columns / before) > _GROWTH))
    again &= taken > 0  # or else the step limit would not end the loop
    ends = (stage >= Stage.AFRESH) & ~(touches | again)
    pressed = (pressed & ~misfit) | (touches & ~again)
    status = first_status(
        (solved, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (ray, Status.UNBOUNDED),
        (ends & (steps < limits.max_steps), Status.STALLED),
    )
    following = first_status(
        (diverges & (stage == Stage.FIRST), Stage.FEASIBILITY),
        (again | (bare & ~pressed & (misfit | problem.projects)), Stage.AFRESH),
        otherwise=stage + 1,
    )
    x, z = select(solved, (answer.x, answer.z), select(warm, (objective.center, 0 * z), (x, z)))
    progress = Progress(x, z, select(warm & ~solved, setting.columns, columns), status, steps)
    feasible = old.feasible | (bare & ~diverges)
    return select(live, _State(progress, at, following, pressed, feasible), old)


def setting_of(shared: tuple[Problem, Point, Limits], objective: Objective) -> Setting:
    """`shared` holds the problem, its `proportions` and the limits."""
    problem, limits = shared[0], Limits(*(x[None] for x in shared[2]))
    first = first_units(problem, objective, shared[1])
    return Setting(problem, grams_of(problem), objective, limits, *first)


def solved(setting: Setting, start: Progress) -> Progress:
    """Go on from `start` if that is `RUNNING`."""
    first, warm = setting.columns, start.columns[:1] > 0
    columns = jnp.where(start.columns > 0, jnp.minimum(start.columns, first), first)
    start = start._replace(x=jnp.where(warm, start.x, setting.objective.center), columns=columns)
    stage = jnp.where(warm, jnp.int32(Stage.WARM), jnp.int32(Stage.FIRST))
    at, no = Iterate(start.x, start.z, start.z, columns[:1], columns[:1]), warm & False
    state, proceed = _State(start, at, stage, no, no), functools.partial(_proceeded, setting)
    return repeat(lambda state: jnp.any(setting.is_live(state.progress)), proceed, state).progress


@across_lanes
def run(shared: tuple[Problem, Point, Limits], objective: Objective, start: Progress) -> Progress:
    """The whole solve."""
    return solved(setting_of(shared, objective), start)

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
from jaxhalpern._engines.conic.finish import Finish, Triple, compliance_for
from jaxhalpern._engines.conic.interior import Flags, Iterate, Programme
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled, length_of, scaled
from jaxhalpern._engines.conic.system import grams_of
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._linalg.lanes import across_lanes, highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select

_MOST_STEPS = 70  # of one run
_NEAR = 0.55  # the power of ε to which μ falls in the first run. In the others it falls to ε
_SUSPECT, _BEYOND = -0.55, -0.75  # the powers of ε to which x/τ or z/τ may grow, at first and at last
_ACCIDENT = 32  # roundings of the multipliers' forces: if those move the point, the sets only touch
_PATIENCE = 5  # steps in which μ has not fallen to a tenth, where rounding may be the cause


class Stage(enum.IntEnum):
    """A run of the interior-point method."""

    WARM = 0  # none: the finish starts from the warm start
    FIRST = 1
    DEEPER = 2  # it goes on, as the finish has failed
    FEASIBILITY = 3  # without the objective, which would blur a proof of emptiness
    RELAXED = 4  # the sets give way by their rounding, as they may only touch
    AFRESH = 5  # the answer is far out, or in a sharp corner


class Progress(NamedTuple):
    """A solve, as its caller sees it. A length of 0 marks a cold start."""

    x: Point
    z: Slack
    length: Number
    status: Int[Array, "1 lanes"]
    steps: Int[Array, "1 lanes"]


class _State(NamedTuple):
    progress: Progress
    at: Iterate  # in the problem's own units
    stage: Int[Array, "1 lanes"]
    pressed: Flags  # the multipliers have diverged
    feasible: Flags


class _Setting(NamedTuple):
    problem: Problem
    grams: list[Array | None]
    objective: Objective
    limits: Limits
    columns: Point  # the least units of the variables

    def scaled(self, x: Point) -> Scaled:
        columns = jnp.maximum(self.columns, jnp.abs(x - self.objective.center))
        return scaled(self.problem, self.grams, self.objective, columns)

    def is_live(self, progress: Progress) -> Flags:
        return (progress.status == RUNNING) & (progress.steps < self.limits.max_steps)


def programme_of(scaled: Scaled, objective: Objective, limits: Limits) -> Programme:
    """That of the first run."""
    problem, _, columns, rows, energy = scaled
    q = (objective.linear + problem.costs) * columns / energy
    b = (problem.times(objective.center) + problem.offsets) / rows
    compliance = compliance_for(limits.rounding) / jnp.maximum(highest(jnp.abs(q)), 1)
    compliance = jnp.where(problem.equations(), compliance, 0)
    return Programme(scaled, 1 + 0 * energy, q, b, compliance, 0 * energy, energy < 0)


def _in_units(at: Iterate, scaled: Scaled, power: int) -> Iterate:
    """For a power of −1 into these units, and for 1 out of them."""
    _, _, columns, rows, energy = scaled
    factors = columns, rows, energy / rows, jnp.ones_like(energy), energy
    return Iterate(*(value * factor**power for value, factor in zip(at, factors, strict=True)))


class _Descent(NamedTuple):
    at: Iterate
    offsets: Slack
    diverges: Flags
    steps: Int[Array, "1 lanes"]


def _descended(setting: _Setting, units: Scaled, old: _State, due: Flags) -> _Descent:
    """The stage's run."""
    (problem, _, objective, limits, _), stage, eps = setting, old.stage, epsilon(old.at.x)
    first, bare = programme_of(units, objective, limits), stage == Stage.FEASIBILITY
    terms = problem.pooled(problem.row_sums(old.progress.x, jnp.abs) + jnp.abs(problem.offsets)) / units.rows
    room = jnp.where(stage == Stage.RELAXED, limits.allowance * terms, 0)
    share = jnp.where(stage == Stage.FIRST, 1, jnp.minimum(terms + 1e-3, 1))
    compliance = jnp.maximum(share * first.compliance, room / 10)
    programme = first._replace(
        share=jnp.where(bare, 0, first.share),
        q=jnp.where(bare, 0, first.q),
        b=first.b + 2 * room * problem.unit(),
        compliance=jnp.where(problem.equations() & ~bare, compliance, 0),
    )
    cold = programme.start()
    goal = jnp.where(stage == Stage.FIRST, eps**_NEAR, jnp.maximum(eps**1.25, limits.default**2 / 1e5))
    growth = jnp.where(stage >= Stage.AFRESH, eps**_BEYOND, eps**_SUSPECT + 0 * cold.tau)

    def is_suspect(state: interior.State) -> Flags:
        """Also if forces cancel down to their rounding, so that an answer would be an accident."""
        at, x, z = state.at, highest(jnp.abs(state.at.x)), highest(jnp.abs(state.at.z))
        net = jnp.maximum(highest(jnp.abs(state.left.curving)), cold.kappa * at.tau)
        push, rounding = highest(jnp.abs(state.left.push)), _ACCIDENT * limits.rounding
        accident = (stage <= Stage.DEEPER) & (rounding * z > net)
        accident |= bare & (rounding * z > push) & (-summed(programme.b * at.z) > _ACCIDENT * push)
        if not problem.projects:
            accident |= (stage != Stage.AFRESH) & ~bare & (rounding * x > net)
        return accident | (jnp.maximum(x, z / cold.kappa) > growth * at.tau)

    def is_done(state: interior.State) -> Flags:
        at, left = state.at, state.left
        mu = left.mu / jnp.maximum(summed(at.x * left.curving), at.tau**2)
        return (mu <= goal) | is_suspect(state) | ((mu <= eps**_NEAR) & (state.idle > _PATIENCE))

    most = jnp.where(due, jnp.minimum(limits.max_steps - old.progress.steps, _MOST_STEPS), 0)
    start = select(stage == Stage.DEEPER, _in_units(old.at, units, -1), cold)
    end = interior.run(programme, start, most, is_done)
    at = end.at
    given = programme.b - first.b + programme.compliance * at.z / at.tau
    offsets = problem.offsets + jnp.where(stage == Stage.RELAXED, given * units.rows, 0)
    diverges = due & (is_suspect(end) | (at.kappa > cold.kappa * at.tau))
    size = jnp.where(diverges, jnp.maximum(highest(jnp.abs(at.x)), highest(jnp.abs(at.z))), at.tau)
    at = Iterate(*(divide(value, size) for value in at))
    return _Descent(_in_units(at, units, 1), offsets, diverges, end.steps)


def _proceeded(setting: _Setting, old: _State) -> _State:
    """One stage."""
    (problem, _, objective, limits, _), (x, z, length, _, steps), stage = setting, old.progress, old.stage
    live, warm, bare = setting.is_live(old.progress), stage == Stage.WARM, stage == Stage.FEASIBILITY
    units = setting.scaled(x)
    at, offsets, diverges, taken = _descended(setting, units, old, live & ~warm)
    usable = live & ~(warm | bare | diverges)
    x, z = select(usable, (objective.center + at.x, at.z), (x, z))
    units = setting.scaled(x)

    nothing = Objective(0 * x, -problem.costs + 0 * x), 0 * offsets
    rays = diverges & (stage > Stage.FEASIBILITY) & old.feasible & (not problem.projects)
    certifies = rays | (bare & diverges)
    finish = Finish(units, *select(certifies, nothing, (objective, offsets)), limits, certifies, bare)
    start = select(certifies, at[:3], (x, problem.times(x) + offsets, z))
    most = jnp.where(usable | certifies | (live & warm), limits.max_steps - steps - taken, -1)
    found, more = finish.run(Triple(*start), most)
    fails = usable & (stage > Stage.FIRST) & ~found.good  # the iterate itself may be good enough
    iterate = lambda: finish.judged(Triple(x, at.s, z))._replace(dual=None, primal=None, balance=None)
    found = cond(anywhere(jnp.any(fails)), lambda: select(fails, iterate(), found), lambda: found)

    def proofs() -> tuple[Flags, Flags]:
        empty = certifies & bare & certificates.is_empty(units, objective, found.at.z, limits)
        if problem.projects:
            return empty, no
        rough, exact = (certificates.is_ray(units, objective, *x[:2], limits) for x in (at, found.at))
        return empty, rays & (rough | exact)

    # To first order, the room that the sets were given has moved the answer by this share.
    scale = jnp.maximum(*(jnp.abs(jnp.where(problem.counted, v, 0)) for v in (x, objective.center)))
    work = summed(scale * jnp.abs(problem.gradient(objective, x)) + jnp.abs(problem.costs * x)) + units.energy
    shift = summed(jnp.abs(found.at.z * (offsets - problem.offsets))) / work
    allowed = jnp.maximum(limits.usual(1 + 0 * shift), jnp.where(old.pressed, 4 * jnp.sqrt(limits.allowance), 0))
    no, solved = jnp.zeros_like(live), found.good & (usable | warm) & (shift <= allowed)
    empty, ray = cond(anywhere(jnp.any(certifies)), proofs, lambda: (no, no))
    status = first_status(
        (solved, Status.CONVERGED),
        (empty, Status.INFEASIBLE),
        (ray, Status.UNBOUNDED),
        ((stage == Stage.AFRESH) & (steps + taken + more < limits.max_steps), Status.STALLED),
    )
    pressed = old.pressed | (diverges & (bare | (highest(jnp.abs(at.z * units.rows)) / units.energy > highest(jnp.abs(at.x / units.columns)))))
    following = first_status(
        (diverges & (stage == Stage.FIRST), Stage.FEASIBILITY),
        (bare & ~pressed & problem.projects, Stage.AFRESH),
        otherwise=stage + 1,
    )
    x, z = select(solved, found.at[::2], select(warm, (objective.center, 0 * z), (x, z)))
    new = _State(Progress(x, z, length, status, steps + taken + more), at, following, pressed, old.feasible | (bare & ~diverges))
    return select(live, new, old)


@across_lanes
def run(shared: tuple[Problem, Point, Limits], objective: Objective, start: Progress) -> Progress:
    """Go on from `start` if that is `RUNNING`. The second array has the `proportions`."""
    (problem, proportions, limits), warm = shared, start.length > 0
    limits, length = Limits(*(x[None] for x in limits)), length_of(problem, objective, proportions)
    setting = _Setting(problem, grams_of(problem), objective, limits, length * proportions)
    start = start._replace(x=jnp.where(warm, start.x, objective.center), length=length)
    stage = jnp.where(warm, jnp.int32(Stage.WARM), jnp.int32(Stage.FIRST))
    state = _State(start, Iterate(start.x, start.z, start.z, length, length), stage, warm & False, warm & False)
    proceed = functools.partial(_proceeded, setting)
    return repeat(lambda state: jnp.any(setting.is_live(state.progress)), proceed, state).progress

"""From a start to a status. Each stage is a run of the interior-point method, and then the finish.

Most anchors end with the first. All stages share one loop, so that each method is compiled once.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic import certificates, interior
from jaxhalpern._engines.conic.finish import Finish, compliance_for
from jaxhalpern._engines.conic.interior import Flags, Iterate, Programme
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled, length_of, scaled
from jaxhalpern._engines.conic.system import grams_of
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._linalg.lanes import across_lanes, highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import epsilon, select

_MOST_STEPS = 70  # of one run
_NEAR, _LAST = 0.55, 1.0  # the powers of ε to which μ falls in the first run, and in the others
_SUSPECT = -0.7  # the power of ε by which κ/τ has grown, where there seems to be no answer


class Stage(enum.IntEnum):
    """The run that comes next."""

    WARM = 0  # none yet: the finish is tried from the warm start
    FIRST = 1
    DEEPER = 2  # it goes on, as the finish has failed
    FEASIBILITY = 3  # without the objective, which would blur a proof of emptiness
    AFRESH = 4  # the sets meet, so the answer is far out, or there is a ray
    RELAXED = 5  # the sets miss each other by their rounding, and give way by that
    NONE = 6


class Progress(NamedTuple):
    """A run, as its caller sees it. A length of 0 marks a cold start."""

    x: Point
    z: Slack
    length: Number
    status: Int[Array, "1 lanes"]
    steps: Int[Array, "1 lanes"]


class _State(NamedTuple):
    progress: Progress
    at: Iterate  # in the problem's own units
    offsets: Slack
    stage: Int[Array, "1 lanes"]
    finishes: Flags


def programme_of(scaled: Scaled, objective: Objective, offsets: Slack, limits: Limits) -> Programme:
    """That of the first run."""
    problem, _, columns, rows, energy = scaled
    q = (objective.linear + problem.costs) * columns / energy
    b = (problem.times(objective.center) + offsets) / rows
    compliance = compliance_for(limits.rounding) / jnp.maximum(highest(jnp.abs(q)), 1)
    compliance = jnp.where(problem.equations(), compliance, 0)
    return Programme(scaled, 1 + 0 * energy, q, b, compliance, 0 * energy, energy < 0)


def _in_units(at: Iterate, scaled: Scaled, power: int) -> Iterate:
    """For a power of −1 into these units, and for 1 out of them."""
    _, _, columns, rows, energy = scaled
    factors = columns, rows, energy / rows, jnp.ones_like(energy), energy
    return Iterate(*(value * factor**power for value, factor in zip(at, factors, strict=True)))


@across_lanes
def run(shared: tuple[Problem, Point, Limits], objective: Objective, start: Progress) -> Progress:
    """Go on from `start` if that is `RUNNING`. The second array has the `proportions`."""
    (problem, proportions, limits), center, eps = shared, objective.center, epsilon(start.x)
    limits = Limits(*(limit[None] for limit in limits))
    grams, length = grams_of(problem), length_of(problem, objective, proportions)

    def proceed(old: _State) -> _State:
        (x, z, _, status, steps), stage = old.progress, old.stage
        live = (status == RUNNING) & (steps < limits.max_steps)
        columns = jnp.maximum(length * proportions, jnp.abs(x - center))
        units = scaled(problem, grams, objective, columns)
        finish, due = Finish(units, objective, old.offsets, limits), live & old.finishes
        found, taken = finish.run(x, z, due, limits.max_steps - steps)
        solved, steps = due & found.good, steps + taken
        status = first_status((solved, Status.CONVERGED), (live & (stage == Stage.NONE), Status.STALLED), otherwise=status)
        x, z = select(solved, found[:2], select(live & (stage == Stage.WARM), (center, 0 * z), (x, z)))
        stage = jnp.where(stage == Stage.WARM, jnp.int32(Stage.FIRST), stage)
        new = _State(Progress(x, z, length, status, steps), old.at, old.offsets, stage, live & False)
        due = live & (status == RUNNING) & (old.stage != Stage.WARM)
        return cond(anywhere(jnp.any(due)), lambda: select(due, descended(new, units, due), new), lambda: new)

    def descended(old: _State, units: Scaled, due: Flags) -> _State:
        stage, progress, first = old.stage, old.progress, programme_of(units, objective, old.offsets, limits)
        bare, relaxed = stage == Stage.FEASIBILITY, stage == Stage.RELAXED
        slack = limits.allowance * problem.pooled(problem.row_sums(progress.x, jnp.abs) + jnp.abs(old.offsets))
        slack = jnp.where(relaxed, slack / units.rows, 0)
        programme = first._replace(
            share=jnp.where(bare, 0, first.share),
            q=jnp.where(bare, 0, first.q),
            b=first.b + 2 * slack * problem.unit(),
            compliance=jnp.where(problem.equations() & ~bare, jnp.maximum(first.compliance, slack / 10), 0),
        )
        cold = programme.start()
        goal = jnp.where((stage == Stage.FIRST) | relaxed, eps**_NEAR, eps**_LAST + 0 * length)

        def is_near(state: interior.State) -> Flags:
            at, left = state.at, state.left
            size = jnp.maximum(summed(at.x * left.curving), at.tau**2)
            return left.mu <= goal * size

        def outcomes(state: interior.State) -> tuple[Flags, Flags, Flags]:
            no = jnp.zeros_like(due)
            misses, empty = cond(
                anywhere(jnp.any(bare & state.running)),
                lambda: certificates.emptiness(programme, problem.offsets, state, limits),
                lambda: (no, no),
            )
            ray = no if problem.projects else certificates.is_ray(programme, state, limits)
            return bare & misses, bare & empty, ray & (stage == Stage.AFRESH)

        def is_suspect(at: Iterate) -> Flags:
            return at.kappa > eps**_SUSPECT * cold.kappa * at.tau

        def is_done(state: interior.State) -> Flags:
            _, empty, ray = outcomes(state)
            return is_near(state) | empty | ray | (is_suspect(state.at) & (stage <= Stage.DEEPER))

        most = jnp.where(due, jnp.minimum(limits.max_steps - progress.steps, _MOST_STEPS), 0)
        start = select(stage == Stage.DEEPER, _in_units(old.at, units, -1), cold)
        end = interior.run(programme, start, most, is_done)
        (misses, empty, ray), at = outcomes(end._replace(running=due)), _in_units(end.at, units, 1)
        usable = ~bare & (end.at.kappa < end.at.tau * cold.kappa)
        following = first_status(
            ((stage == Stage.FIRST) & usable, Stage.DEEPER),
            (stage <= Stage.DEEPER, Stage.FEASIBILITY),
            (bare & misses, Stage.RELAXED),
            (bare, Stage.AFRESH),
            otherwise=Stage.NONE,
        )
        status = first_status((empty, Status.INFEASIBLE), (ray, Status.UNBOUNDED))
        x, z = select(usable, (center + at.x / at.tau, at.z / at.tau), progress[:2])
        given = programme.b - first.b + programme.compliance * end.at.z / end.at.tau
        offsets = old.offsets + jnp.where(relaxed, given * units.rows, 0)
        return _State(Progress(x, z, length, status, progress.steps + end.steps), at, offsets, following, usable)

    warm, zero = start.length > 0, 0 * length
    stage = jnp.where(warm, jnp.int32(Stage.WARM), jnp.int32(Stage.FIRST))
    start = start._replace(x=jnp.where(warm, start.x, center))
    state = _State(start, Iterate(start.x, start.z, start.z, zero, zero), problem.offsets + zero, stage, warm)

    def is_live(state: _State) -> Array:
        return jnp.any((state.progress.status == RUNNING) & (state.progress.steps < limits.max_steps))

    return repeat(is_live, proceed, state).progress

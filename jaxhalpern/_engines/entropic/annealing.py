"""From logits to a status, through higher temperatures where need be (Schmitzer, 2019).

With large logits the dual function is nearly piecewise linear, and Newton's method crawls. So a run
that has not ended after a few steps starts again with the logits divided by a temperature. Once a
run ends, the temperature falls in stages, and each begins where the last two point to.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.problem import flattened
from jaxhalpern._engines.entropic.derivative import Optimum
from jaxhalpern._engines.entropic.newton import Count, Flags, Number, Problem, descended, is_within
from jaxhalpern._engines.entropic.rows import Point, Sums, total
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._linalg.lanes import across_lanes, highest, summed
from jaxhalpern._plumbing.loops import anywhere, cond, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, select

_FINEST = 16  # roundings, which no tolerance can go below
_PATIENCE = 24  # steps of one run
_HEATING, _COOLING = 64, 4
_MILD = 16  # a range of the logits that needs no higher temperature


class Progress(NamedTuple):
    """A solve, as its caller sees it."""

    x: Float[Array, "n lanes"]
    y: Sums
    status: Count
    steps: Count


class _State(NamedTuple):
    progress: Progress
    coldness: Number  # the logits' factor
    last: Sums  # the multipliers of the last run that ended
    last_coldness: Number  # 0 if there is none


def _shifted(problem: Problem, logits: Point) -> tuple[Point, Sums]:
    """The logits plus Aᵀ·shift, so that the largest in each margin's equation is 0."""
    rows, shifts = problem.rows, problem.rows.split(jnp.zeros_like(problem.limits.lower))
    equal = rows.split(problem.limits.lower == problem.limits.upper)
    for i, margin in enumerate(rows.margins):
        top = margin.largest(logits)
        shifts[i] = jnp.where(equal[i] & jnp.isfinite(top), -top, 0)
        logits += margin.transposed_times(shifts[i])
    lanes = logits.shape[-1]
    return logits, jnp.concatenate([jnp.broadcast_to(y, (len(y), lanes)) for y in shifts])


def _is_empty(problem: Problem, logits: Point, y: Sums, allowance: Array) -> Flags:
    """Whether y proves it: by Farkas' lemma any feasible x has (Aᵀy)·x ≥ y·limit.

    An entry is at most its bound, or what the rows without a negative entry allow together, or
    else it lies within a horizon.
    """
    rows, (lower, upper), least = problem.rows, problem.limits, problem.clip(jnp.zeros_like(logits))
    sizes, y = rows.sizes(jnp.abs, logits), problem.allowed(y)
    caps = (rows.sizes(jnp.positive, logits) == sizes) & (upper > 0) & (upper < jnp.inf)
    shares = rows.transposed_times(jnp.where(caps, 1 / upper / summed(caps.astype(y.dtype)), 0))
    reach = divide(sum(jnp.nan_to_num(jnp.abs(x), posinf=0) for x in (lower, upper)), sizes)
    most = jnp.where(shares > 0, 1 / shares, rows.spread(horizon(highest(reach) + total(least))))
    push, work = rows.transposed_times(y), problem.work(y)
    work = jnp.where(problem.zero & (lower == upper), 0, work)
    x = jnp.where((push > 0) & (logits > -jnp.inf), problem.clip(most), least)
    size = summed(jnp.abs(work)) + total(jnp.abs(push) * x)
    return summed(work) - total(push * x) > allowance * size


@across_lanes
def run(shared: tuple[Problem, Limits], logits: Point, start: Progress) -> Progress:
    """Go on from `start` if that is `RUNNING`. Multipliers that are NaN mark a cold start."""
    problem, limits = shared[0], Limits(*(x[None] for x in shared[1]))
    logits, shift = _shifted(problem, logits)
    tolerance = jnp.maximum(limits.rtol, _FINEST * epsilon(logits)) / 2

    def is_live(progress: Progress) -> Flags:
        return (progress.status == RUNNING) & (progress.steps < limits.max_steps)

    def stage(old: _State) -> _State:
        (_, y, _, steps), coldness, live = old.progress, old.coldness, is_live(old.progress)
        most = jnp.where(live, jnp.minimum(limits.max_steps - steps, _PATIENCE), 0)
        end = descended(problem, problem.rows.spread(coldness) * logits, y, tolerance, most)
        done = end.solved & (coldness == 1)
        progress = Progress(end.x, end.y, first_status((done, Status.CONVERGED)), steps + end.steps)

        def following() -> _State:
            # The limits may disagree by their rounding.
            loose = 2 * (tolerance + limits.allowance)
            solved = is_within(problem, problem.rows.shaped(end.x), end.gradient, loose)
            solved &= end.value < jnp.inf
            sizes = jnp.where(logits > -jnp.inf, jnp.abs(logits), 0)
            mild = jnp.minimum(_MILD / highest(flattened([sizes])), 1)
            heats = ~solved & (old.last_coldness == 0) & (coldness > mild)
            colder = jnp.minimum(_COOLING * coldness, 1)
            share = (colder - coldness) / (coldness - old.last_coldness)
            ahead = problem.allowed(end.y + share * (end.y - old.last))
            proves = functools.partial(_is_empty, problem, logits, allowance=limits.allowance)
            empty = ~solved & (proves(end.y) | proves(end.step))
            new = progress._replace(
                y=jnp.where(heats, 0, jnp.where(solved & (coldness < 1), ahead, end.y)),
                status=first_status(
                    (solved & (coldness == 1), Status.CONVERGED), (empty, Status.INFEASIBLE)
                ),
            )
            hotter = jnp.where(heats, jnp.maximum(coldness / _HEATING, mild), coldness)
            kept = select(solved, (colder, end.y, coldness), (hotter, *old[2:]))
            return _State(new, *kept)

        new = cond(
            anywhere(jnp.any(live & ~done)), following, lambda: old._replace(progress=progress)
        )
        return select(live, new, old)

    y, one = jnp.where(jnp.isnan(start.y), 0, problem.allowed(start.y - shift)), 1 + 0 * shift[:1]
    state = _State(start._replace(y=y), one, 0 * y, 0 * one)
    found = repeat(lambda state: jnp.any(is_live(state.progress)), stage, state).progress
    return found._replace(y=found.y + shift)


@across_lanes
def outcome(problem: Problem, logits: Point, found: Progress) -> tuple[Point, Number, Optimum]:
    """The value, the distance to the farthest row, and what the derivative needs.

    In the value, the entries of a row whose terms are negligible are exactly 0.
    """
    rows, x, sizes = problem.rows, problem.rows.shaped(found.x), problem.rows.entrywise(jnp.abs)
    vanishes = (sizes.times(x) < 2 * problem.negligible(x)) & (found.y != 0)
    value = problem.clip(jnp.where(sizes.transposed_times(vanishes.astype(x.dtype)) > 0, 0, x))
    sums, lengths = rows.times(value), rows.sizes(jnp.square, x) ** 0.5
    violation = highest(divide(jnp.abs(sums - problem.limits.nearest(sums)), lengths))
    above = below = jnp.zeros(x.shape, bool)
    if problem.bounds is not None:
        (lower, upper), free = problem.bounds, jnp.exp(rows.transposed_times(found.y, logits))
        above = (x >= upper) & (logits > -jnp.inf) & ((lower < upper) | (free >= upper))
        below = (x <= lower) & (lower > 0) & ~above
    return value, violation, Optimum(x, found.y, above, below)

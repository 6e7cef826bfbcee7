"""The slacks and multipliers that give the derivative at a limit of a parameter's range.

With a radius of 0, or a budget or a turnover of 0, the sets have no interior. Many multipliers then
balance the objective's gradient, and every constraint of the ball seems active. The derivative from
the allowed side needs those multipliers that remain once the radius is positive. So such a problem
is solved a second time, widened a little along its `opening`. Only the derivative uses that answer.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic import stages
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Scaled
from jaxhalpern._engines.conic.stages import Progress
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._linalg.lanes import across_lanes, highest
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select

_WIDEST, _NARROWEST, _ZERO = 0.45, 0.65, 0.75  # powers of ε, times a row's unit
_AWAY = 1e3  # times the widest opening
_TIGHT = 8  # times the allowance for the data's rounding: a slack that stands for 0


class _Pass(NamedTuple):
    offsets: Slack
    start: Progress
    answer: Progress  # of the first pass, in the units that suit the derivative
    nearby: tuple[Slack, Slack]  # s and z
    number: Int[Array, ""]


def _wider(units: Scaled, opening: Slack, x: Point, z: Slack, allowance: Array) -> Slack:
    """The offsets of the widened problem.

    Slacks that are 0 to within the data's rounding are made exactly 0, as that rounding could
    exceed the widening. The other constraints move away, so that none of them becomes active.
    """
    problem, rows, eps = units.problem, units.rows, epsilon(x)
    s, shares = problem.times(x) + problem.offsets, jnp.abs(opening) / rows
    terms = problem.row_sums(x, jnp.abs) + jnp.abs(problem.offsets)
    holds = ~problem.inequalities() | (problem.pooled(jnp.abs(z)) > 0)
    noise = _TIGHT * allowance * (terms + jnp.where(holds, rows, 0)) + eps**_ZERO * rows
    tight, room = problem.pooled(jnp.abs(s) / noise) <= 1, eps**_WIDEST * rows
    away = jnp.where(holds, 0, _AWAY * room * problem.unit())
    room = jnp.maximum(room * divide(shares, highest(shares)), eps**_NARROWEST * (terms + rows))
    return problem.offsets + jnp.where(tight, -s, away) + jnp.sign(opening) * room


def _is_used(units: Scaled, opening: Slack, z: Slack) -> Array:
    """The constraints whose slacks are taken from the widened problem.

    Some widened constraint must have a multiplier, and one must act on this constraint's variables.
    The others keep their first slacks, so that an idle ball still holds its point.
    """
    problem, least = units.problem, epsilon(z) ** 0.5 * units.energy
    pressed = highest(jnp.abs(jnp.sign(opening) * z) * units.rows) > least
    forced = problem.column_sums(z, jnp.abs) * units.columns > least
    return pressed & (problem.pooled(problem.row_sums(forced.astype(z.dtype), jnp.abs)) > 0)


@across_lanes
def run(
    shared: tuple[Problem, Point, Limits], objective: Objective, start: Progress
) -> tuple[Progress, tuple[Slack, Slack]]:
    """`stages.run`, and the s and z for a derivative. One loop makes both passes.

    If the second pass fails, z is NaN. But to move an equation may make the problem empty, and
    then the first answer stands.
    """
    problem, setting = shared[0], stages.setting_of(shared, objective)
    opening = jnp.asarray(problem.opening)
    opens = jnp.any(opening != 0, 0, keepdims=True)

    def proceed(last: _Pass) -> _Pass:
        posed = dataclasses.replace(problem, offsets=last.offsets).with_widths(last.offsets)
        x, z, columns, status, steps = found = stages.solved(
            setting._replace(problem=posed), last.start
        )
        units, is_first = setting.scaled(jnp.maximum(columns, setting.columns)), last.number == 0
        s = posed.times(x) + posed.offsets
        s = jnp.where(is_first | _is_used(units, opening, z), s, last.nearby[0])
        converged = status == Status.CONVERGED
        shifts = jnp.any(posed.equations() & (opening != 0), 0, keepdims=True)
        counts = (last.start.status == RUNNING) & (converged | is_first | ~shifts)
        status = first_status((~(is_first & opens & converged), Status.STALLED))
        answer = select(is_first, found, last.answer)
        return _Pass(
            _wider(units, opening, x, z, setting.limits.allowance),
            Progress(x, 0 * z, 0 * columns, status, 0 * steps),
            answer._replace(columns=select(counts, columns, answer.columns)),
            select(counts, (s, jnp.where(converged | is_first, z, jnp.nan)), last.nearby),
            last.number + 1,
        )

    zeros = jnp.zeros_like(start.z)
    first = _Pass(problem.offsets + zeros, start, start, (zeros, zeros), jnp.int32(0))
    end = repeat(lambda last: jnp.any(last.start.status == RUNNING), proceed, first)
    return end.answer, end.nearby

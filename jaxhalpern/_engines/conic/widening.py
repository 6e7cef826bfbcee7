"""The slacks and multipliers that give the derivative at a limit of a parameter's range.

With a radius of 0, or a cap that equals its floor, the sets have no interior. Many multipliers then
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

_WIDEST, _NARROWEST = 0.45, 0.65  # powers of ε: of a row's unit, and of the sizes of its terms
_TIGHT = 8  # times the allowance for the data's rounding: a slack that stands for 0


class _Pass(NamedTuple):
    offsets: Slack
    start: Progress
    answer: Progress  # of the first pass, in the units that suit the derivative
    nearby: tuple[Slack, Slack]  # s and z
    number: Int[Array, ""]


def _wider(units: Scaled, opening: Slack, x: Point, allowance: Array) -> Slack:
    """The offsets. They first take up the rounding of the data, which would hide the opening."""
    problem, rows, eps = units.problem, units.rows, epsilon(x)
    s, shares = problem.times(x) + problem.offsets, jnp.abs(opening) / rows
    sizes = problem.row_sums(x, jnp.abs) + jnp.abs(problem.offsets) + rows
    tight = problem.pooled(jnp.abs(s) / sizes) <= _TIGHT * allowance
    room = jnp.maximum(
        eps**_WIDEST * rows * divide(shares, highest(shares)), eps**_NARROWEST * sizes
    )
    return problem.offsets - jnp.where(tight, s, 0) + jnp.sign(opening) * room


def _is_used(units: Scaled, opening: Slack, z: Slack) -> Array:
    """The constraints whose room the point may take. Without a force, a ball holds it as before."""
    problem, least = units.problem, epsilon(z) ** 0.5 * units.energy
    pressed = highest(jnp.abs(jnp.sign(opening) * z) * units.rows) > least
    forced = problem.column_sums(z, jnp.abs) * units.columns > least
    return pressed & (problem.pooled(problem.row_sums(forced.astype(z.dtype), jnp.abs)) > 0)


@across_lanes
def run(
    shared: tuple[Problem, Point, Limits], objective: Objective, start: Progress
) -> tuple[Progress, tuple[Slack, Slack]]:
    """`stages.run`, and the s and z for a derivative. One loop makes both passes.

    If the wider problem is empty, no side is allowed, and the first answer stands. If its solve
    fails otherwise, z is NaN.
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
        counts = (last.start.status == RUNNING) & (status != Status.INFEASIBLE)
        status = first_status((~(is_first & opens & converged), Status.STALLED))
        answer = select(is_first, found, last.answer)
        return _Pass(
            _wider(units, opening, x, setting.limits.allowance),
            Progress(x, 0 * z, 0 * columns, status, 0 * steps),
            answer._replace(columns=select(counts, columns, answer.columns)),
            select(counts, (s, jnp.where(converged | is_first, z, jnp.nan)), last.nearby),
            last.number + 1,
        )

    zeros = jnp.zeros_like(start.z)
    first = _Pass(problem.offsets + zeros, start, start, (zeros, zeros), jnp.int32(0))
    end = repeat(lambda last: jnp.any(last.start.status == RUNNING), proceed, first)
    return end.answer, end.nearby

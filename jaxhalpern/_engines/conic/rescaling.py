"""The units that the end of a run reveals.

A curved cone can state a power, a quotient or a logarithm, whose value and argument differ in size
by any factor. The data does not always tell their units, but a run does. Its *work* is the largest
term of z·(A x + b). Over its unit, a variable's forces or its curvature should do that much work.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Flags, Number, curvatures
from jaxhalpern._linalg.lanes import highest

_SEEN = 1e-3  # of the work: a gap that does not hide the objective
_FAINT, _FALLING = 1e-6, 1e-2  # of its first unit and of its last: a value that seems to be 0


class Revealed(NamedTuple):
    """New units. A duality gap as large as the work means that the objective is 0 or tiny."""

    units: Point  # at most the first ones
    seen: Flags  # the gap is far below the work, so the run has resolved the objective
    blind: Flags  # the objective is unresolved but cannot be 0, so a fresh run is needed


def revealed(
    problem: Problem,
    objective: Objective,
    first: Point,
    last: Point,
    end: tuple[Point, Slack, Number],
) -> Revealed:
    """By a run in the `last` units, whose `end` is x, z and the gap.

    The coordinates of a projection fall together, as its distance sets their proportions.
    """
    (x, z, gap), no = end, jnp.zeros_like(first[:1], bool)
    if len(problem.cones) == 1:
        return Revealed(first, ~no, no)
    forces, extent = problem.column_sums(z, jnp.abs), jnp.abs(x) + jnp.abs(objective.center)
    work = jnp.maximum(highest(forces * extent), highest(jnp.abs(problem.offsets * z)))
    units = work / jnp.maximum(forces, jnp.sqrt(work * curvatures(problem)))
    if problem.projects:
        together = highest(jnp.where(problem.counted, extent, 0) / first) * first
        units = together if problem.definite else jnp.where(problem.counted, together, units)
    units = jnp.where((units > 0) & (units < first), units, first)
    if problem.projects:
        return Revealed(units, ~no, no)
    seen = gap <= _SEEN * work
    return Revealed(units, seen, ~seen & _is_tiny(problem, first, last, x))


def _is_tiny(problem: Problem, first: Point, last: Point, x: Point) -> Flags:
    """Whether entries that seem to be 0 still fall, and their cones do not let them reach it."""
    s = problem.times(x) + problem.offsets
    faint = jnp.abs(s) <= _FAINT * problem.row_sums(first, jnp.abs)
    falling = faint & (jnp.abs(s) <= _FALLING * problem.row_sums(last, jnp.abs))
    face = problem.map(lambda cone, *rest: cone.face(*rest), s, falling)
    return jnp.any(problem.curved() & ~faint & (face == 0), 0, keepdims=True)

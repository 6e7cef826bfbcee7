"""The units of the first run, which come from the data alone."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Flags, Number, curvatures
from jaxhalpern._linalg.lanes import across_lanes, highest, summed
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide

_MOST_SWEEPS, _UNEVEN = 12, 100
_MOST_AVERAGES, _STILL = 50, 0.1  # the latter is a change of a logarithm
_EVEN = 3  # if no logarithm of a unit is off by more, the equilibrated units serve better


def _equilibrated(problem: Problem, pattern: Problem, logs: Problem) -> Point:
    """Units that bring the terms of each constraint near each other (Curtis and Reid, 1972).

    They minimise the squared deviations of the terms' logarithms from their constraint's mean, and
    so follow any change of the user's units. The roots of P's diagonal count as one more row.
    """
    ones, bent = jnp.ones((problem.n, 1), problem.costs.dtype), curvatures(problem) > 0
    counts, sums = problem.pooled(pattern.times(ones), summed), logs.times(ones)
    links = (jnp.abs(counts) > 1).astype(ones.dtype)
    roots = jnp.log(jnp.where(bent, curvatures(problem), 1)) / 2
    own, degrees = (each.column_sums(links, jnp.positive) for each in (logs, pattern))
    bent = bent.astype(ones.dtype)

    def sweep(last: tuple[Point, Array]) -> tuple[Point, Array]:
        means = links * divide(problem.pooled(sums + pattern.times(last[0]), summed), counts)
        curved = bent * divide(summed(bent * last[0] + roots), summed(bent)) - roots
        new = divide(pattern.column_sums(means, jnp.positive) - own + curved, degrees + bent)
        return new, jnp.any(jnp.abs(new - last[0]) > _STILL)

    start = 0 * (own + roots), jnp.array(True)
    return jnp.exp(repeat(lambda last: last[1], sweep, start, most=_MOST_AVERAGES)[0])


@across_lanes
def proportions(problem: Problem) -> Point:
    """The variables' units, up to one common factor, which `length_of` gives.

    A projection's coordinate of weight w has the unit √(max w / w). Those of `minimize` are
    equilibrated. Each sweep scales the auxiliary variables that share a row with a scaled variable,
    so that their terms are about as large as that row's known terms. A variable with a tiny
    coefficient there would get a huge unit, and dominate the rows that hold only auxiliary
    variables. So in those rows no term may be far above the geometric mean of the terms.
    """
    counted, present = problem.counted, problem.present()
    pattern = problem.entrywise(lambda a: (a != 0).astype(a.dtype))
    logs = problem.entrywise(lambda a: jnp.log(jnp.where(a != 0, jnp.abs(a), 1)))
    if problem.projects:
        first = jnp.sqrt(divide(highest(curvatures(problem)), curvatures(problem)))
    else:
        first = jnp.where(counted, _equilibrated(problem, pattern, logs), 0)
    if problem.definite:
        return first
    among_others = present & (pattern.times(first) == 0)

    def weighing(rows: Slack) -> Point:
        return divide(1, jnp.sqrt(problem.column_sums(divide(1, rows), jnp.square)))

    def sweep(last: tuple[Point, Array]) -> tuple[Point, Array]:
        old, known = last[0], (last[0] > 0).astype(first.dtype)
        sums = logs.times(known) + pattern.times(jnp.log(jnp.where(old > 0, old, 1)))
        counts = pattern.times(known)
        most = _UNEVEN * weighing(
            jnp.where(among_others & (counts != 0), jnp.exp(sums / counts), 0)
        )
        sizes = jnp.sqrt(problem.pooled(problem.row_sums(old, jnp.square)))
        new = jnp.where((most > 0) & (2 * most < old), most, old)
        new = jnp.where(old > 0, new, weighing(jnp.where(present, sizes, 0)))
        return new, jnp.any(jnp.isfinite(new) & (new != old))

    start = first + 0 * problem.column_sums(present.astype(first.dtype), jnp.abs)[:1]
    units = repeat(lambda last: last[1], sweep, (start, ~jnp.all(counted)), most=_MOST_SWEEPS)[0]
    return jnp.where(units > 0, units, 1)


def length_of(
    problem: Problem, objective: Objective, units: Point, constants: Slack | int = 0
) -> Number:
    """The common length: how far the center lies outside the constraints, in these units.

    Else it is how far the center can go before it meets one, or before the objective turns up.
    The `constants` are left out of the offsets.
    """
    s = problem.times(objective.center) + problem.offsets - constants
    present = problem.present()
    gains = jnp.sqrt(problem.pooled(problem.row_sums(units, jnp.square)))
    distances = jnp.where(present, divide(problem.pooled(jnp.abs(s)), gains), 0)
    inside = problem.map(lambda cone, s: jnp.broadcast_to(cone.contains(s), s.shape), s)
    length = highest(jnp.where(inside, 0, distances))
    nearest = -highest(jnp.where(distances > 0, -distances, -jnp.inf))
    if not problem.projects:
        free = highest(divide(jnp.abs(objective.linear), curvatures(problem) * units))
        nearest = jnp.minimum(nearest, jnp.where(free > 0, free, jnp.inf))
    return jnp.where(length > 0, length, jnp.where(nearest < jnp.inf, nearest, 1))


def first_units(problem: Problem, objective: Objective, proportions: Point) -> tuple[Point, Flags]:
    """The variables' units for the first run, and whether the problem has *powers*.

    A power, a quotient or a logarithm does not grow in proportion to the common length. It shows
    as a cone with a constant entry, or with a *free* variable: one without curvature that has no
    offset and no other variable beside it in any row. A free variable takes the unit that puts its
    cones on their boundary, so their constants are left out of the length. An upper limit on a sum
    of the cones' variables, as Σtᵢ ≤ c with 1/xᵢ ≤ tᵢ, also caps their units.
    """
    constants = problem.constants()
    if len(problem.cones) == 1 or problem.definite:
        powers = jnp.any(constants != 0, 0, keepdims=True)
        return length_of(problem, objective, proportions) * proportions, powers
    pattern, dtype = problem.entrywise(lambda a: (a != 0).astype(a.dtype)), constants.dtype

    def in_columns(entries: Array) -> Array:
        return pattern.column_sums(entries.astype(dtype), jnp.abs) > 0

    def in_rows(variables: Array) -> Slack:
        return pattern.row_sums(variables.astype(dtype), jnp.abs)

    values = in_columns(problem.curved() & problem.present()) & ~(
        problem.counted & problem.projects
    )
    ones = jnp.ones_like(problem.costs)
    shared = (problem.offsets != 0) | (in_rows(ones) > 1)
    free = values & ~in_columns(shared & problem.present()) & (curvatures(problem) == 0)
    exponents = problem.map(lambda cone, b: cone.exponents(b), problem.offsets)
    loose = jnp.where(in_rows(free) > 0, exponents, 0)
    powers = jnp.any((loose > 0) | (constants != 0), 0, keepdims=True)
    shares = divide(jnp.where(powers, loose, 0), problem.pooled(loose**2, summed))
    absorbed = jnp.where(problem.pooled(jnp.abs(loose)) > 0, constants, 0)
    length = length_of(problem, objective, proportions, 0 if problem.projects else absorbed)
    limits = powers & (in_rows(~values) == 0) & ~problem.curved() & (problem.offsets > 0)
    limits &= problem.entrywise(jnp.sign).times(ones) == -in_rows(ones)
    pull = problem.column_sums(jnp.where(limits, 1 / problem.offsets, 0), jnp.abs)
    means = divide(free.astype(dtype), pattern.column_sums(jnp.sign(loose), jnp.abs))

    def imbalance(units: Point) -> Slack:
        sizes = problem.row_sums(units + jnp.abs(objective.center), jnp.abs)
        logs = problem.pooled(exponents * jnp.log(sizes + jnp.abs(problem.offsets)), summed)
        return shares * jnp.where(jnp.isfinite(logs), logs, 0)

    def sweep(last: tuple[Point, Array]) -> tuple[Point, Array]:
        """Each cone shares its imbalance out, and each free variable takes the mean share."""
        change = jnp.where(uneven, means * pattern.column_sums(imbalance(last[0]), jnp.positive), 0)
        return last[0] * jnp.exp(-change), jnp.any(jnp.abs(change) > _STILL)

    units = jnp.minimum(length * proportions, 1 / pull)
    uneven = highest(jnp.abs(imbalance(units))) > _EVEN
    start = units, jnp.any(uneven)
    return repeat(lambda last: last[1], sweep, start, most=_MOST_AVERAGES)[0], powers

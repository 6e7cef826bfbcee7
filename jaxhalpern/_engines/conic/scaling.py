"""The units in which the general method starts, regularises and measures.

Newton's steps do not depend on units, so the matrices stay as they are, and the anchors share them.
A variable's unit is how far it is from the center, or is likely to be. A row's unit is how much
such changes move it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic import system
from jaxhalpern._engines.conic.cones import Cone, Operator
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._linalg.lanes import across_lanes, added, highest, summed
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, stored

Number = Float[Array, "1 lanes"]
Flags = Bool[Array, "1 lanes"]

_MOST_SWEEPS, _UNEVEN = 12, 100
_MOST_AVERAGES, _STILL = 50, 0.1  # the latter is a change of a logarithm
_CARRIED = 1e-3  # of the largest term
_FAINT = 1e-4  # of its unit: a value that seems to be 0
_LEAST_COST = 1e-9  # of the largest: a lesser one counts as this in the mean


def curvatures(problem: Problem) -> Point:
    """The diagonal of P, where it counts."""
    diagonal, P = problem.diagonal, problem.quadratic
    if P is not None:
        rows, columns = P.places()
        values = P.values.reshape(-1, P.values.shape[-1])[rows == columns]
        lanes = max(diagonal.shape[1], values.shape[1])
        diagonal = added(
            jnp.broadcast_to(diagonal, (len(diagonal), lanes)), rows[rows == columns], values
        )
    return jnp.where(problem.counted, diagonal, 0)


def _equilibrated(problem: Problem, pattern: Problem, logs: Problem) -> Point:
    """Units that bring the terms of each constraint near each other (Curtis and Reid, 1972).

    They minimise the squared deviations of the terms' logarithms from their constraint's mean, and
    so follow any change of the user's units. The roots of P's diagonal count as one more row.
    """

    def pooled(values: Slack) -> Slack:
        return problem.map(lambda cone, values: cone.pooled(values, summed), values)

    ones, bent = jnp.ones((problem.n, 1), problem.costs.dtype), curvatures(problem) > 0
    counts, sums = pooled(pattern.times(ones)), logs.times(ones)
    links = (jnp.abs(counts) > 1).astype(ones.dtype)
    roots = jnp.log(jnp.where(bent, curvatures(problem), 1)) / 2
    own, degrees = (each.column_sums(links, jnp.positive) for each in (logs, pattern))
    bent = bent.astype(ones.dtype)

    def sweep(last: tuple[Point, Array]) -> tuple[Point, Array]:
        means = links * divide(pooled(sums + pattern.times(last[0])), counts)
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


def length_of(problem: Problem, objective: Objective, units: Point) -> Number:
    """The common length: how far the center lies outside the constraints, in these units.

    Else it is how far the center can go before it meets one, or before the objective turns up.
    """
    s = problem.times(objective.center) + problem.offsets
    present = problem.present()
    gains = jnp.sqrt(problem.pooled(problem.row_sums(units, jnp.square)))
    distances = jnp.where(present, divide(problem.pooled(jnp.abs(s)), gains), 0)
    inside = problem.map(lambda cone, s: jnp.broadcast_to(cone.contains(s), s.shape), s)
    length = highest(jnp.where(inside, 0, distances))
    nearest = -highest(jnp.where(distances > 0, -distances, -jnp.inf))
    free = highest(divide(jnp.abs(objective.linear), curvatures(problem) * units))
    nearest = jnp.minimum(nearest, jnp.where(free > 0, free, jnp.inf))
    return jnp.where(length > 0, length, jnp.where(nearest < jnp.inf, nearest, 1))


def first_units(problem: Problem, proportions: Point, length: Number) -> Point:
    """Those of the first run. A power or a logarithm does not grow in proportion to the length.

    So a row that limits only such values, as in Σtᵢ ≤ c with 1/xᵢ ≤ tᵢ, also limits their units.
    """
    if len(problem.cones) == 1:
        return length * proportions
    cones = (problem.curved() & problem.has_constants()).astype(length.dtype)
    values = (problem.column_sums(cones, jnp.abs) > 0) & ~(problem.counted & problem.projects)
    alone = problem.row_sums((~values).astype(length.dtype), jnp.abs) == 0
    limits = alone & ~problem.curved() & (problem.offsets > 0)
    pull = problem.column_sums(jnp.where(limits, 1 / problem.offsets, 0), jnp.abs)
    return jnp.minimum(length * proportions, 1 / pull)


def is_carried(problem: Problem, x: Point, z: Slack) -> tuple[Flags, Point]:
    """Whether the cones' constants do much of the multipliers' work, and the units for that case.

    A cone with a constant states a power or a logarithm, whose value and argument can differ in
    size by any factor. Over its unit, a variable's forces or its curvature do the work of the
    largest term.
    """
    forces, work = _work(problem, x, z)
    units = work / jnp.maximum(forces, jnp.sqrt(work * curvatures(problem)))
    carried = highest(jnp.where(problem.constants(), jnp.abs(problem.offsets * z), 0))
    return carried > _CARRIED * work, units


def _work(problem: Problem, x: Point, z: Slack) -> tuple[Point, Number]:
    """The sizes of the forces on each variable, and the largest term of z·(A x + b)."""
    forces = problem.column_sums(z, jnp.abs)
    return forces, jnp.maximum(highest(forces * jnp.abs(x)), highest(jnp.abs(problem.offsets * z)))


def is_unseen(
    problem: Problem, first: Point, last: Point, x: Point, z: Slack, gap: Number
) -> tuple[Flags, Flags]:
    """Whether a run in the `last` units ended with a gap as large as its work, and whether blindly.

    The objective is then 0, or it is tiny, as 1/x is at 1e9. The run was blind to a tiny one if
    entries that seem to be 0 are still falling, and their cones do not let them reach it.
    """
    if problem.projects or len(problem.cones) == 1:
        return (jnp.zeros_like(gap, bool),) * 2
    s, unseen = problem.times(x) + problem.offsets, gap > _CARRIED * _work(problem, x, z)[1]
    faint = jnp.abs(s) <= _FAINT * problem.row_sums(first, jnp.abs)
    falling = faint & (jnp.abs(s) <= _FAINT**0.5 * problem.row_sums(last, jnp.abs))
    face = problem.map(lambda cone, *rest: cone.face(*rest), s, falling)
    return unseen, unseen & jnp.any(problem.curved() & ~faint & (face == 0), 0, keepdims=True)


def units_at(
    problem: Problem, objective: Objective, first: Point, x: Point, z: Slack, blind: Any = False
) -> Point:
    """The variables' units near an answer. The `first` ones rise to the variables' sizes.

    They also fall after a `blind` run, or if the answer `is_carried` and not 0, which has no scale.
    The coordinates of a projection fall together, as its distance sets their proportions.
    """
    size = jnp.abs(x - objective.center)
    if len(problem.cones) > 1:
        falls, units = is_carried(problem, x, z)
        falls = blind | (falls & (highest(size / first) > epsilon(x) ** 0.5))
        if problem.projects:
            extent = jnp.where(problem.counted, jnp.abs(x) + jnp.abs(objective.center), 0)
            units = jnp.where(problem.counted, highest(extent / first) * first, units)
        first = jnp.where(falls & (units > 0) & (units < first), units, first)
    return jnp.maximum(first, size)


class Scaled(NamedTuple):
    """The problem for x/columns, s/rows and z·rows/energy."""

    problem: Problem
    grams: list[Array | None]
    columns: Point  # the unit of each variable
    rows: Slack  # the unit of each slack
    energy: Number  # the unit of the objective

    def times(self, x: Point) -> Slack:
        """A x."""
        return self.problem.times(self.columns * x) / self.rows

    def transposed_times(self, z: Slack) -> Point:
        """Aᵀz."""
        return self.columns * self.problem.transposed_times(z / self.rows)

    def hessian(self, x: Point) -> Point:
        """P x."""
        return self.columns / self.energy * self.problem.hessian(self.columns * x)

    def solver(
        self, operators: list[Operator], ridge: Array, share: Array | int = 1
    ) -> system.Solve:
        """That of `system.py`, with this `share` of P."""
        problem, _, columns, rows, energy = self
        weights = problem.each(functools.partial(system.weights_of, energy=energy), operators, rows)
        solve = system.solver(
            problem, self.grams, weights, ridge * energy / columns / columns, share
        )

        def in_units(f: Point, g: Slack) -> tuple[Point, Slack]:
            dx, dz = solve(f * energy / columns, g * rows)
            return stored(dx / columns), stored(dz * rows / energy)

        return in_units


def scaled(
    problem: Problem, grams: list[Array | None], objective: Objective, columns: Point
) -> Scaled:
    """For these units of the variables."""

    def units(cone: Cone, gains: Array, sizes: Array) -> Array:
        shape = cone.balance(sizes)
        unit, size = cone.pooled(gains / shape), cone.pooled(sizes / shape)
        return shape * jnp.where(unit > 0, unit, jnp.where(size > 0, size, 1))

    gains = jnp.sqrt(problem.row_sums(columns, jnp.square))
    sizes = gains + problem.row_sums(objective.center, jnp.abs) + jnp.abs(problem.offsets)
    rows, energy = stored(problem.map(units, gains, sizes)), _energy(problem, objective, columns)
    return Scaled(problem.in_units(rows), grams, columns, rows, energy)


def _energy(problem: Problem, objective: Objective, columns: Point) -> Number:
    """How much the objective changes as a variable moves by its unit.

    A huge cost, such as a mask's, only holds its variable on a bound. So that it does not hide the
    others, `minimize` takes the geometric mean if that is less than the most.
    """
    own = columns * jnp.maximum(curvatures(problem) * columns, jnp.abs(objective.linear))
    soft = columns * jnp.maximum(problem.diagonal * columns, jnp.abs(problem.costs))
    energy, each = jnp.where(highest(own) > 0, highest(own), highest(soft)), jnp.maximum(own, soft)
    if not problem.projects:
        logs = jnp.where(each > 0, jnp.log(jnp.maximum(each, _LEAST_COST * energy)), 0)
        energy = jnp.minimum(energy, jnp.exp(divide(summed(logs), summed(jnp.sign(each)))))
    return jnp.where(energy > 0, energy, 1)

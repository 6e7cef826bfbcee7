"""The units in which the general method starts, regularises and measures.

Newton's steps do not depend on units, so the matrices stay as they are, and the anchors share them.
A variable's unit is how far it is from the center, or is likely to be. A row's unit is how much
such changes move it.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic import system
from jaxhalpern._engines.conic.cones import Cone, Operator
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._linalg.lanes import added, highest, summed
from jaxhalpern._plumbing.numerics import divide, stored

Number = Float[Array, "1 lanes"]
Flags = Bool[Array, "1 lanes"]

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
    if problem.definite:
        return highest(jnp.maximum(own, jnp.finfo(own.dtype).tiny))
    soft = columns * jnp.maximum(problem.diagonal * columns, jnp.abs(problem.costs))
    energy, each = jnp.where(highest(own) > 0, highest(own), highest(soft)), jnp.maximum(own, soft)
    if not problem.projects:
        logs = jnp.where(each > 0, jnp.log(jnp.maximum(each, _LEAST_COST * energy)), 0)
        energy = jnp.minimum(energy, jnp.exp(divide(summed(logs), summed(jnp.sign(each)))))
    return jnp.where(energy > 0, energy, 1)

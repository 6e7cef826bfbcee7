"""A problem that is plainly a weighted projection onto plain sets, which `solve` is fast at."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._cvxpy.affine import Numbers
from jaxhalpern._cvxpy.cones import merged
from jaxhalpern._cvxpy.conversion import Conversion, members_of
from jaxhalpern._cvxpy.objective import Objective, without_copies
from jaxhalpern._cvxpy.parameters import Declared, Theta, declared, places_of
from jaxhalpern._cvxpy.reduction import reduced, stand_ins
from jaxhalpern._front.axes import LAST
from jaxhalpern._front.derivative import solution_of
from jaxhalpern._front.input import checked
from jaxhalpern._front.solution import Solution
from jaxhalpern._linalg.lanes import rows_at
from jaxhalpern._plumbing.arrays import at_once, is_concrete


class Projection(NamedTuple):
    """The point holds the objective's variables, one after the other."""

    objective: Objective
    sets: Conversion
    n: int
    outputs: np.ndarray  # places in the point

    @property
    def finite(self) -> list[Numbers]:
        """The numbers that must be."""
        return self.objective.numbers

    def __call__(
        self, theta: Theta, poison: Array, settings: Any, report: bool
    ) -> tuple[Array, Solution]:
        """The outputs' entries. `poison` is NaN if a parameter is invalid, and else 0."""
        with at_once():
            P, q = self.objective(theta, self.n)
            weights, sets = (
                jax.ops.segment_sum(P, self.objective.places[0], self.n),
                self.sets.at(theta),
            )
        even = is_concrete(weights) and np.ptp(np.asarray(weights)) == 0
        if not is_concrete(weights):  # a parameter that is declared positive may still be 0
            poison += jnp.where(jnp.all(weights > 0), 0, jnp.nan)
            weights = jnp.where(weights > 0, weights, 1)
        metric, unit = (None, np.asarray(weights)[0].item()) if even else (weights, 1)
        settings = settings | {"smoothing": settings["smoothing"] / unit}
        task, x, _ = checked(poison - q / weights, sets, None, axis=LAST, metric=metric, **settings)
        found = solution_of(task._replace(has_zeros=False), x, None, report)
        return rows_at(found.value, self.outputs), found


def as_projection(
    problem: Any, parameters: Sequence[Any], outputs: Sequence[Any]
) -> Projection | None:
    """None unless the objective is a sum of squares with a positive weight for every entry."""
    variables = problem.variables()
    if {*map(id, outputs)} - {*map(id, variables)} or not problem.objective.expr.is_quadratic():
        return None
    (point,), plain = stand_ins(variables, cp.Variable)
    alone = cp.Problem(problem.objective.tree_copy(plain))
    if not alone.is_dpp():
        return None

    found = reduced(alone, parameters, [point])
    places, width = found.expressions.columns, len(found.gradient.counts)
    equations = np.repeat([type(x) is cp.Zero for x in found.cones], [x.size for x in found.cones])
    needed = np.isin(np.arange(width), places)
    objective, gone, copies = without_copies(*found[:2], equations.astype(bool), needed)
    if not (gone.all() and np.all(copies | needed) and np.all(np.equal(*objective.places))):
        return None
    numbering = np.zeros(width, int)
    numbering[places] = np.arange(point.size)
    objective, known = objective.renumbered(numbering), [*map(declared, parameters)]
    rows, columns, P, _ = objective.gradient
    weighs = _is_never_zero(P, known) & _is_never_zero(objective.slopes, known)[rows]
    if np.any(rows != columns) or len(np.unique(objective.places[0, weighs])) < point.size:
        return None

    members, every = members_of(variables, problem.constraints)
    if len(every) > len(variables):
        return None
    picked = places_of(outputs, variables)
    sets = Conversion(merged(members), variables, point.size, parameters)
    return Projection(objective, sets, point.size, picked) if sets.are_plain else None


def _is_never_zero(numbers: Numbers, parameters: Sequence[Declared]) -> np.ndarray:
    """Where all terms have one sign by the parameters' attributes, and one of them is not 0."""
    sizes = [x.zeros.size for x in parameters]
    signs = np.repeat([x.sign for x in parameters], sizes)
    strict = np.repeat([float(x.strict) for x in parameters], sizes)
    terms, constant = numbers.weights.sign(), np.sign(numbers.constant)
    count = np.diff(terms.indptr) + np.abs(constant)
    return (np.abs(terms @ signs + constant) == count) & (
        abs(terms) @ strict + np.abs(constant) > 0
    )

"""Any problem, as a cone programme for the general method.

The point holds the user's variables. Those that CVXPY adds are the set's own, so that they find
their units from the constraints.
"""

import collections
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpy.constraints import SvecPSD
from jaxtyping import Array
from scipy import sparse

from jaxhalpern._cvxpy.affine import AffineMap, Numbers, summing
from jaxhalpern._cvxpy.cones import without_absolute_values
from jaxhalpern._cvxpy.objective import Objective, without_copies
from jaxhalpern._cvxpy.openings import Opening, directions, opening_of
from jaxhalpern._cvxpy.parameters import Theta, distinct, places_of
from jaxhalpern._cvxpy.reduction import Reduced, owners, reduced
from jaxhalpern._cvxpy.sets import limits_of
from jaxhalpern._engines.conic.cones import Cone, Intervals
from jaxhalpern._engines.conic.exponential import Exponential
from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.conic.power import Power
from jaxhalpern._engines.conic.symmetric import Lorentz, PositiveSemidefinite, triangle
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._front.axes import LAST
from jaxhalpern._front.derivative import solution_of
from jaxhalpern._front.input import checked
from jaxhalpern._front.solution import Solution
from jaxhalpern._linalg.lanes import added, rows_at
from jaxhalpern._plumbing.arrays import at_once
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern.methods._interior import InteriorPoint, PrimalDual
from jaxhalpern.sets._conic import conic_form
from jaxhalpern.sets._described import Described
from jaxhalpern.sets._sparse import matrix_at

_Kind = tuple[type[Cone], int]
_EQUATION, _INEQUALITY = (Intervals, 0), (Intervals, 1)


class _Group(NamedTuple):
    """All cones of one kind and size."""

    kind: _Kind
    map: AffineMap
    parameters: tuple[np.ndarray, ...]
    opening: Opening


class Programme(NamedTuple):
    """The first n variables are the point."""

    objective: Objective
    groups: list[_Group]
    bounds: tuple[AffineMap, np.ndarray]  # and which of them are equations
    opening: Opening  # of the variables that have bounds
    n: int
    variables: int
    outputs: sparse.coo_array  # from the point and the groups' multipliers

    @property
    def finite(self) -> list[Numbers]:
        """The numbers that must be, which are all but the bounds."""
        return [*self.objective.numbers, *(x for group in self.groups for x in group.map[2:])]

    def __call__(
        self, theta: Theta, poison: Array, settings: Any, report: bool
    ) -> tuple[Array, Solution]:
        """The outputs' entries. `poison` is NaN if a parameter is invalid, and else 0."""
        n, dtype, (rows, columns) = self.n, theta.dtype, self.objective.places
        with at_once():
            P, q = self.objective(theta, self.variables)
            diagonal = jax.ops.segment_sum(P, np.where(rows == columns, rows, -1), self.variables)
            inner = np.flatnonzero(rows < n)
            matrix = (
                matrix_at(P[inner], (rows[inner], columns[inner]), (n, n))
                if np.any(rows != columns)
                else diagonal[:n]
            )
            offsets = [jnp.asarray(group.map.b(theta), dtype) for group in self.groups]
            limits = limits_of(*self.bounds, self.variables, theta)
            bounds = Bounds(*(jnp.asarray(limit, dtype) for limit in limits))
        described = functools.partial(self._described, theta, bounds, q[n:], diagonal[n:])

        has_duals = self.outputs.col.max(initial=0) >= n
        method = PrimalDual() if has_duals else InteriorPoint()
        task, costs, _ = checked(
            q[:n] + poison,
            described(offsets),
            method,
            axis=LAST,
            metric=matrix,
            minimises=True,
            **settings,
        )
        found = solution_of(task, costs, None, report)
        x, z = found.value[:n], found.value[n:]
        x += constant(jnp.clip(x, bounds.lower[:n], bounds.upper[:n]) - x)

        def in_standard_form(offsets: list[Array]) -> Array:
            return conic_form(task._replace(sets=(described(offsets),)).conic_sets(dtype)).offsets

        if has_duals:  # a multiplier is the Lagrangian's derivative in its offset
            pull_back = jax.vjp(in_standard_form, list(map(jnp.zeros_like, offsets)))[1]
            x = jnp.concatenate([x, *pull_back(z)[0]])
        terms = jnp.asarray(self.outputs.data, dtype) * rows_at(x, self.outputs.col)
        return added(jnp.zeros(self.outputs.shape[0], dtype), self.outputs.row, terms), found

    def _described(
        self, theta: Theta, bounds: Bounds, linear: Array, squares: Array, offsets: list[Array]
    ) -> Described:
        model, bounded = Model(self.n, theta.dtype, theta.dtype), np.unique(self.bounds[0].columns)
        model.variables(len(linear), linear, squares)
        ones = np.ones(len(bounded))
        entries = Expression(np.arange(len(bounded)), bounded, ones, 0 * ones)
        with at_once():  # known limits need no derivative
            lower, upper = (limit[bounded] for limit in bounds)
        model.within(entries, lower, upper)
        if (rates := self.opening(theta, upper)) is not None:
            model.opens(rates)
        for ((kind, size), map, parameters, opening), b in zip(self.groups, offsets, strict=True):
            x = Expression(map.rows, map.columns, map.values(theta), b)
            if kind is Intervals:
                model.within(x, 0, np.inf if size else 0, equal=not size)
            else:
                model.require(kind, x, *parameters, size=size)
            if (rates := opening(theta, b)) is not None:
                model.opens(rates)
        return Described(model.description())


def as_programme(problem: Any, parameters: Sequence[Any], outputs: Sequence[Any]) -> Programme:
    """The outputs are variables of the problem, or dual ones."""
    variables, known = problem.variables(), owners(problem)
    duals = [x for x in distinct(outputs) if x.id in known]
    wanted = {known[x.id][0].id for x in duals}
    constraints = [
        part
        for x in problem.constraints
        for part in ([x] if x.id in wanted else without_absolute_values(x))
    ]
    found = reduced(cp.Problem(problem.objective, constraints), parameters, variables, duals)
    picked = places_of(outputs, [*variables, *duals])
    given, width = found.expressions, len(found.gradient.counts)
    primal = sparse.csr_array((given.values.constant, given[:2]), (len(given.counts), width))
    results = sparse.block_diag([primal, found.duals], "csr")[picked]
    return _presolved(found, results[:, :width], results[:, width:])


def _presolved(found: Reduced, primal: Any, dual: Any) -> Programme:
    """The two matrices give the outputs, from CVXPY's variables and from its multipliers."""
    kinds = np.repeat([type(x) for x in found.cones], [x.size for x in found.cones])
    equations, free = kinds == cp.Zero, abs(dual).sum(0) == 0
    needed = abs(primal).sum(0) > 0
    objective, gone, copies = without_copies(*found[:2], equations & free, needed)

    rows, columns = objective.places
    in_point = ~copies & np.isin(
        np.arange(len(copies)), [*found.expressions.columns, *rows[rows != columns]]
    )
    order = np.argsort(np.where(copies, 2, ~in_point), stable=True)
    numbering, n = np.argsort(order), int(in_point.sum())
    map = found.rows._replace(columns=numbering[found.rows.columns])

    bounds = (equations | (kinds == cp.NonNeg)) & map.are_bounds & free & ~gone
    each = list(_grouped(found.cones, ~(gone | bounds)))
    maps, limits = [map.mapped(change) for _, change, _ in each], map.only(bounds)
    rooms = [_room(kind, own.b) for (kind, *_), own in zip(each, maps, strict=True)]
    _, places, counts = np.unique(limits.columns, return_inverse=True, return_counts=True)
    shares = ~equations[bounds] / (counts[places] * np.abs(limits.values.constant))
    widened = [room for (kind, *_), room in zip(each, rooms, strict=True) if kind != _EQUATION]
    signs = directions([*widened, map.only(bounds & ~equations).b], map.only(equations))
    groups = [
        _Group(kind, own, parameters, opening_of(room, signs, own if kind == _INEQUALITY else None))
        for (kind, _, parameters), own, room in zip(each, maps, rooms, strict=True)
    ]
    changes = [sparse.csr_array((0, len(kinds))), *(change for _, change, _ in each)]
    outputs = sparse.hstack([primal[:, order[:n]], dual @ sparse.vstack(changes).T], "coo")
    return Programme(
        objective.renumbered(numbering),
        groups,
        (limits, equations[bounds]),
        opening_of(limits.b.mapped(summing(places, len(counts), shares)), signs),
        n,
        int(np.sum(~copies)),
        outputs,
    )


def _room(kind: _Kind, offsets: Numbers) -> Numbers:
    """For each cone, its offset along a direction deep inside it. For a row that is the offset."""
    cone, size = kind[0], max(kind[1], 1)
    inwards = np.arange(size) < 2 if cone in (Intervals, Lorentz) else np.zeros(size)
    if cone is PositiveSemidefinite:
        inwards = np.equal(*triangle(math.isqrt(2 * size))[:2])
    cones = sparse.eye_array(len(offsets.constant) // size)
    return offsets.mapped(sparse.kron(cones, 1.0 * inwards[None], "csr"))


def _grouped(cones: list[Any], kept: np.ndarray) -> Iterator[tuple[_Kind, Any, tuple[Any, ...]]]:
    """For each kind of cone: the matrix from CVXPY's rows to ours, and its parameters."""
    alike, start = collections.defaultdict(list), 0
    for cone in cones:
        places, start = np.arange(start, start + cone.size), start + cone.size
        if kept[places].any():
            kind, change = _translated(cone)
            alike[kind].append((cone, change, places[kept[places]]))
    for kind, members in alike.items():
        changes = [
            sparse.kron(sparse.eye_array(len(places) // change.shape[1]), change, "csr")
            @ summing(places, len(kept)).T
            for _, change, places in members
        ]
        exponents = [np.ravel(cone.alpha.value) for cone, *_ in members if kind[0] is Power]
        yield kind, sparse.vstack(changes, "csr"), (np.concatenate(exponents),) if exponents else ()


def _translated(cone: Any) -> tuple[_Kind, Any]:
    """Our kind for CVXPY's constraint, and the matrix from one of its cones to one of ours."""
    if isinstance(cone, cp.ExpCone | cp.PowCone3D):
        return (Exponential if isinstance(cone, cp.ExpCone) else Power, 3), sparse.eye_array(3)
    size = cone.size // cone.num_cones() if isinstance(cone, cp.SOC | SvecPSD) else 1
    if size == 1:
        return _EQUATION if isinstance(cone, cp.Zero) else _INEQUALITY, sparse.eye_array(1)
    if isinstance(cone, cp.SOC):
        turn = np.array([[1, 1], [1, -1]]) * 0.5**0.5
        return (Lorentz, size), sparse.block_diag([turn, sparse.eye_array(size - 2)])
    rows, columns, _ = triangle(math.isqrt(2 * size))  # SCS goes through it by columns
    return (PositiveSemidefinite, size), summing(np.lexsort((rows, columns)), size)

"""Newton's method on the dual, and the interior-point method for the anchors that it leaves."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.dual import descent, newton
from jaxhalpern._engines.dual.lagrangian import dual_of
from jaxhalpern._engines.dual.lifted import Lifted, Linearised, factors, shared_rows
from jaxhalpern._engines.engine import Answer, Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import Limits, Status, is_live
from jaxhalpern._linalg.matrices import Matrix
from jaxhalpern._linalg.saddle import least_reactions
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.normal import factor_entries
from jaxhalpern._linalg.sparse.table import tabled
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.numerics import all_finite, length
from jaxhalpern._plumbing.vmaps import only_if

_HELD = 20  # the numbers that a run holds at once, for each that a step of Newton's method handles
_CANCELLED = 100  # their terms over their sum, from which float32 would lose too many digits


class DualMethods(Engine):
    """Bounds stay implicit, and the linear systems have the order of the other constraints."""

    lifted: Lifted
    A: Matrix | None  # in the form for products, unless that is the lifted matrix
    factorised: int | None = eqx.field(static=True)  # the interior-point method's footprint
    rounding: float = eqx.field(static=True, default=0.0)  # of the data

    max_steps = 300

    @classmethod
    def prepare(cls, problem: Problem, anchors: int) -> "DualMethods":
        lifted, A = Lifted(problem), problem.rows.A
        A = None if len(lifted.F) == 0 else tabled(A) if isinstance(A, Sparse) else A
        # On a chain most anchors go on to it, and gathering them would not pay.
        return cls(lifted, A, None if lifted.normal.is_direct else footprints(problem)[1])

    @classmethod
    def footprint(cls, problem: Problem) -> int:
        quick, factorised = footprints(problem)
        if not on_accelerator():
            return quick
        normal = eqx.filter_eval_shape(Lifted, problem).normal
        return min(_HELD * quick, factorised) if normal.iterates else factorised

    def for_data(self, rounding: float) -> "DualMethods":
        return dataclasses.replace(self, rounding=rounding)

    def fast(self, problem: Problem) -> Problem:
        A = self.lifted.matrix if self.A is None else self.A
        return dataclasses.replace(problem, rows=problem.rows._replace(A=A))

    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        skipped = jnp.where(again & is_live(limits, start), jnp.int32(Status.STALLED), start.status)
        found = newton.run(
            dual_of(problem, self.lifted, anchor), anchor, limits, start._replace(status=skipped)
        )
        due = (
            is_live(limits, start)
            & (found.status == Status.STALLED)
            & (found.steps < limits.max_steps)
        )
        arguments = problem, self.lifted, anchor, limits, found.steps, start.multipliers
        return only_if(due, descent.run, arguments, found, self.factorised)

    def _on_face(self, problem: Problem, at: Local, y: Array, face: Face) -> Linearised:
        zero = jnp.zeros((), y.dtype)
        resistance = jnp.where(face.bounds == 0, zero, jnp.inf) if problem.bounds else 0 * at.x
        compliance = jnp.where(face.constraints == 0, jnp.inf, zero)
        return self.lifted.linearised(problem, at, y, resistance, compliance)

    def settled(
        self, problem: Problem, anchor: Array, at: Local, y: Array, face: Face
    ) -> tuple[Array, Face]:
        """The shortest. They take factorisations, so they are found only where the choice matters.

        That is where their sum cancels, and where their signs choose between equal limits.
        """
        (lower, upper), is_row = problem.limits(), jnp.arange(len(y)) < problem.k
        own = jnp.where(is_row, y, 0)  # a quadric's multiplier is its curvature too, and stays
        push, free = problem.push(at, own), face.bounds == 0
        terms, net = (length(jnp.where(free, x, 0)) for x in (problem.push_sizes(at, own), push))
        due = (terms > _CANCELLED * net) | jnp.any((lower == upper)[problem.equations :])
        rows = face._replace(constraints=jnp.where(is_row, face.constraints, 0))
        arguments = self, self._on_face(problem, at, 0 * y, rows), push
        least = only_if(due, _least, arguments, y, self.factorised)
        return jnp.where(is_row & all_finite(least), least, y), face

    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        linear = self._on_face(problem, at, y, face)
        return self.lifted.solve(linear, at, y, force, shifts, self.rounding)


def _least(due: Array, engine: DualMethods, linear: Linearised, push: Array) -> Array:
    normal, rows = engine.lifted.normal, engine.lifted.matrix
    return linear.lower(least_reactions(due, normal, rows, linear.system, push, engine.rounding))


def lifted_shape(problem: Problem) -> Any:
    """The shape and the pattern of the rows that all anchors share."""
    return eqx.filter_eval_shape(lambda problem: shared_rows(problem, factors(problem)), problem)


def footprints(problem: Problem) -> tuple[int, int]:
    """For a step of Newton's method, and for one with a factorisation."""
    matrix, n = lifted_shape(problem), problem.n
    order = matrix.shape[0] + problem.m
    quick = (2 + problem.m) * n + 2 * order
    # A CPU's chunk is to fit its cache. An accelerator's is to fit its memory, where all counts.
    held = _HELD if on_accelerator() else 1
    if isinstance(matrix, Sparse):
        return (held * (2 * quick + factor_entries(matrix) // 2),) * 2
    return quick, order * (order + n) + 8 * n + (held - 1) * quick

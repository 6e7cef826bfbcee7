"""Newton's method on an augmented Lagrangian, for sets that have no conic form."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.assembly import assemble
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Interval, Level, Piece
from jaxhalpern._engines.primal import derivative, newton
from jaxhalpern._engines.primal.derivative import Optimum
from jaxhalpern._engines.primal.levels import Aids, Levels
from jaxhalpern._engines.primal.newton import State
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._linalg.normal import analyse
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.normal import SparseNormal, factor_entries
from jaxhalpern._plumbing.arrays import MAX_ENTRIES
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.numerics import epsilon, magnitude
from jaxhalpern._plumbing.stack import Stack
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family

_WARM_RHO = 100.0
_SMALL, _MOST_DENSE = 192, 2048  # coordinates: up to these the Hessian is formed, or may be


class _Prepared(NamedTuple):
    problem: Problem
    empty: Bool[Array, ""]
    rounding: float


class _Memory(NamedTuple):
    multipliers: Float[Array, " entries"]
    stiffness: Float[Array, ""]
    point: Float[Array, " n"]  # the value, before it is put on its bounds
    aids: Aids


class PrimalNewton(AbstractMethod):
    """It takes every set, and its linear systems have the order of the coordinates."""

    _max_steps = 1000
    _takes_metric, _ignores_entries, _symmetric = True, True, False

    def _prepare(self, sets: Family, cold_anchors: int) -> _Prepared:
        problem = problem_for(sets)
        if isinstance(problem.A, Sparse):
            normal = SparseNormal(problem.A)
            problem = dataclasses.replace(problem, A=normal.rows, normal=normal)
        elif not _is_dense(problem):
            problem = dataclasses.replace(problem, normal=analyse(jnp.asarray(problem.A), 0, True))
        return _Prepared(problem, sets.has_empty_set(), sets.rounding)

    def _footprint(self, sets: Family) -> int:
        problem, n = eqx.filter_eval_shape(problem_for, sets), sets.n
        A, size = problem.A, problem.size
        if _is_dense(problem) and on_accelerator():  # there it bounds the memory
            return (size + 4 * n) * (n + 16) + 2 * problem.levels.p * n
        if _is_dense(problem):
            return n * n // 2 + size + 2 * problem.levels.p * n  # copies of the Jacobian
        factor = factor_entries(A) if isinstance(A, Sparse) else len(A) ** 2
        return (4 + len(problem.levels)) * n + 2 * size + factor

    def _blank(self, problem: _Prepared) -> _Memory:
        x = jnp.zeros_like(problem.problem.counted)
        y = jnp.zeros(problem.problem.size, x.dtype)
        return _Memory(y, x[0], x, problem.problem.levels.without_cuts(x, x[0]))

    def _start(self, problem: _Prepared, anchor: Array, guess: Array, memory: _Memory) -> State:
        y = memory.multipliers.at[len(memory.multipliers) - problem.problem.levels.cuts :].set(0)
        rho = jnp.minimum(memory.stiffness, _WARM_RHO)
        status = first_status((problem.empty, Status.INFEASIBLE))
        state = newton.begin(problem.problem, anchor, guess, y, rho, memory.aids.gap)
        return state._replace(status=status)

    def _advance(self, problem: _Prepared, anchor: Array, limits: Limits, state: State) -> State:
        return self._finish(problem, anchor, limits._replace(max_steps=state.steps + 1), state)

    def _finish(self, problem: _Prepared, anchor: Array, limits: Limits, state: State) -> State:
        return newton.run(problem.problem, anchor, limits, state)

    def _memory(self, state: State) -> _Memory:
        return _Memory(state.penalty.y, state.penalty.rho, state.value, state.aids)

    def _amplified(self, memory: _Memory, factor: Array) -> _Memory:
        return memory._replace(multipliers=factor * memory.multipliers)

    def _onto_bounds(self, problem: _Prepared, state: State, bounds: Bounds) -> Array:
        x, y = state.value, state.penalty.y[: len(state.value)]
        near = jnp.maximum(16 * epsilon(x) * magnitude(x), 4 * state.residual)
        near = jnp.where(jnp.any(state.penalty.y != 0), near, 0)
        below, above = bounds.near(x, jnp.where(y != 0, 4 * near, near))
        x, levels = bounds.snapped(x, below & ~(above & (y > 0)), above), problem.problem.levels
        return jnp.where(levels.is_defined(x), x, bounds.clip(levels.inside(x, state.aids.gap)))

    def _optimum(self, problem: _Prepared, anchor: Array, value: Array, memory: _Memory) -> Optimum:
        y, rho, x, aids = memory
        return derivative.optimum(problem.problem, anchor, x, aids, y, rho, problem.rounding)

    def _differentiator(self, sets: Family) -> Differentiator:
        problem = problem_for(sets)
        return lambda *answer: derivative.differentiable(problem, *answer)

    def _inverse(
        self, problem: _Prepared, anchor: Array, optimum: Optimum
    ) -> tuple[Linear, Linear]:
        return derivative.inverse(problem.problem, optimum)


def _is_dense(problem: Problem) -> bool:
    """Whether the Hessian is formed."""
    n, k = len(problem.counted), len(problem.b)
    small = n <= max(_SMALL, min(_MOST_DENSE, 2 * (k + problem.levels.p)), k)
    return small and not isinstance(problem.A, Sparse)


def problem_for(sets: Family) -> Problem:
    """The sets as this method takes them."""
    bounds, x = sets.bounds(), jnp.zeros(sets.n, sets.dtype)
    functions, copies, mapped, sites = [], [] if bounds is None else [_within(bounds)], [], []
    for i, stack in ((i, stack) for i, stacks in enumerate(sets.pieces()) for stack in stacks):
        if isinstance(stack.kind.target, Level):
            functions.append(stack)
        elif stack.kind.map.b is None:
            copies.append(stack)
        elif stack.kind.map.b.size:
            mapped.append(stack)
            sites += [] if sets.sites is None else [sets.sites[i]]
    levels = Levels(tuple(functions), bounds, x)
    if len(levels) * sets.n > MAX_ENTRIES:
        raise ValueError(
            f"Sublevel: {levels.p:,} functions of {sets.n:,} variables have too large a Jacobian, "
            f"beyond the limit of {MAX_ENTRIES:,} entries. Write them with Box, Block or Preimage."
        )
    A, b, _ = assemble([stack.map(_rows) for stack in mapped], sites or None, sets.n, sets.dtype)
    images = jax.eval_shape(lambda: [s.map(lambda piece: piece.map(x)) for s in copies + mapped])
    stacks = *copies, *mapped, _within(Bounds(x[:1] - jnp.inf, x[:1]))
    return Problem(
        copies=tuple(Stack(s.own.map, s.shared.map, s.size, s.name) for s in copies),
        A=A,
        b=b,
        levels=levels,
        targets=tuple(Stack(s.own.target, s.shared.target, s.size, s.name) for s in stacks),
        shapes=(*(image.shape for image in images), (1, len(levels))),
        counted=1 + x if sets.ignored is None else jnp.where(sets.ignored, x, 1),
    )


def _within(bounds: Bounds) -> Stack:
    piece = Piece(Interval(bounds))
    return Stack(eqx.filter(piece, False), piece, 1, "Box")


def _rows(piece: Piece) -> Parts:
    A, b, _, indices = piece.map
    assert b is not None
    return Parts(rows=Rows(A, b, b), indices=indices)

"""The methods that put the sets into the standard form, and hand that to an engine."""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines import derivative, engine
from jaxhalpern._engines.active_set.sqp import ActiveSet
from jaxhalpern._engines.derivative import Optimum
from jaxhalpern._engines.dual.engine import DualMethods
from jaxhalpern._engines.engine import Answer, Engine
from jaxhalpern._engines.problem import Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.single.equations import Equations
from jaxhalpern._engines.single.root import Root
from jaxhalpern._engines.single.secular import Secular
from jaxhalpern._engines.size import check_size
from jaxhalpern._engines.status import Limits, roundings
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family


class _Prepared(NamedTuple):
    problem: Problem
    engine: Engine


class _Memory(NamedTuple):
    multipliers: Float[Array, " k+m"]


class _State(NamedTuple):
    """An `Answer`, and the length of the residual that its verdict found."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    residual: Float[Array, ""]


class Exact(AbstractMethod):
    """All of them share the verdict, the proof of emptiness and the derivative."""

    _engine: ClassVar[type[Engine]]
    _takes_metric = _chunks_derivative = True

    @property
    def _max_steps(self) -> int:  # type: ignore[override]
        return self._engine.max_steps

    def _prepare(self, sets: Family, cold_anchors: int) -> _Prepared:
        problem = sets.problem().through_centres(roundings(sets.coarsest)[1])
        return _Prepared(
            problem, self._engine.prepare(problem, cold_anchors).for_data(sets.rounding)
        )

    def _footprint(self, sets: Family) -> int:
        return self._engine.footprint(eqx.filter_eval_shape(Family.problem, sets))

    def _blank(self, problem: _Prepared) -> _Memory:
        return _Memory(jnp.zeros(problem.problem.k + problem.problem.m, problem.problem.dtype))

    def _start(self, problem: _Prepared, anchor: Array, guess: Array, memory: _Memory) -> _State:
        return _State(*engine.begin(problem.problem, guess, memory.multipliers), 0 * anchor[0])

    def _finish(self, problem: _Prepared, anchor: Array, limits: Limits, state: _State) -> _State:
        start = Answer(*state[:-1])
        answer, residual = engine.solve(problem.engine, problem.problem, anchor, limits, start)
        return _State(*answer, residual)

    def _advance(self, problem: _Prepared, anchor: Array, limits: Limits, state: _State) -> _State:
        """An engine cannot pause, so it runs again from the start, for one step more."""
        cold = self._start(problem, anchor, anchor, self._blank(problem))
        return self._finish(problem, anchor, limits._replace(max_steps=state.steps + 1), cold)

    def _memory(self, state: _State) -> _Memory:
        return _Memory(state.multipliers)

    def _onto_bounds(self, problem: _Prepared, state: _State, bounds: Bounds) -> Array:
        return state.value

    def _violation(self, sets: Family, state: _State, x: Array) -> Array:
        return state.residual

    def _optimum(self, problem: _Prepared, anchor: Array, value: Array, memory: _Memory) -> Optimum:
        fast = problem.engine.fast(problem.problem)
        return derivative.optimum(fast, anchor, value, memory.multipliers)

    def _settles(self, sets: Family) -> bool:
        return True

    def _settled(self, problem: _Prepared, anchor: Array, optimum: Optimum) -> Optimum:
        return derivative.settled(problem.engine, problem.problem, anchor, optimum)

    def _differentiator(self, sets: Family) -> Differentiator:
        problem = sets.problem()
        return lambda *answer: derivative.differentiable(problem, *answer)

    def _inverse(self, problem: _Prepared, anchor: Array, optimum: Any) -> Linear:
        return lambda right: derivative.respond(problem.engine, problem.problem, optimum, right)


class Newton(Exact):
    """Sequential quadratic programming, with an exact active-set method inside.

    It takes halfspaces, polyhedra, affine sets, boxes, simplices, balls, ellipsoids and
    blocks of these. It is exact to rounding, in one step if no set is curved and in
    about six otherwise, and it proves emptiness. Its matrices are dense, so it is a poor
    choice for a box or a ball in more than a few dozen dimensions: leave `method=None`.
    """

    _engine = ActiveSet

    def _footprint(self, sets: Family) -> int:
        if sets.counts is None:
            raise TypeError(
                f"Newton cannot take {sets.without_parts()}: it needs sets that are made "
                "of linear and quadratic constraints. The default, method=None, takes any set, and "
                "RestartedHalpern() any that has a projection."
            )
        check_size(*sets.counts.dense, sets.n)
        return super()._footprint(sets)


class DualNewton(Exact):
    """Bounds on many coordinates, or a sparse matrix."""

    _engine = DualMethods


class ScalarRoot(Exact):
    """Bounds, and at most one row or ball."""

    _engine = Root

    def _takes_any_anchor(self, sets: Family) -> bool:
        return True


class LeastSquares(Exact):
    """Equations alone."""

    _engine = Equations


class SecularEquation(Exact):
    """One ellipsoid alone."""

    _engine = Secular

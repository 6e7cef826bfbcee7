"""The general method, for any sets that have a conic form."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.conic import derivative, sides, stages, widening
from jaxhalpern._engines.conic.derivative import Optimum
from jaxhalpern._engines.conic.equilibration import proportions
from jaxhalpern._engines.conic.problem import Objective, Problem
from jaxhalpern._engines.conic.stages import Progress
from jaxhalpern._engines.conic.system import condensing, plan_for
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status, default_limits, first_status
from jaxhalpern._linalg.sparse.elimination import TooLargeError
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.implicit import Linear, constant
from jaxhalpern._plumbing.numerics import epsilon
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._conic import conic_form, rests_on_hints, without_conic_form
from jaxhalpern.sets._family import Family

_SNAP = 0.75  # the power of ε within which a bound with a multiplier is met exactly
_CACHED, _MOST_GAIN = 2**15, 8  # entries, and times as many anchors in a CPU's chunk
_HELD = 16  # vectors that a step holds at once


class Prepared(NamedTuple):
    """What all anchors share."""

    problem: Problem
    proportions: Float[Array, " n"]
    empty: Bool[Array, ""]
    limits: Limits  # only their roundings count
    coordinates: int
    widens: bool = False


class _Memory(NamedTuple):
    variables: Float[Array, " own"]
    multipliers: Float[Array, " m"]
    units: Float[Array, " n+own"]
    transient: tuple[Array, Array] | None  # what `widening.run` finds for the derivative


class _State(NamedTuple):
    value: Float[Array, " n"]
    memory: _Memory
    status: Int[Array, ""]
    steps: Int[Array, ""]


class InteriorPoint(AbstractMethod):
    """A conic interior-point method, with an exact finish by Newton's method.

    It takes every built-in set but `Sublevel`, any metric, and the objectives of `minimize`. It
    needs 10 to 25 steps, however the problem is scaled, and each is a sparse factorisation. For
    bounds, rows, balls and ellipsoids alone, the default methods are several times as fast.
    """

    _max_steps = 300
    _takes_metric = _ignores_entries = _chunks_derivative = True

    def _prepare(self, sets: Family, cold_anchors: int, apart: bool = False) -> Prepared:
        problem = conic_form(sets, apart)
        limits = default_limits(sets.dtype, 0, sets.coarsest)
        return Prepared(problem, proportions(problem), sets.has_empty_set(), limits, sets.n)

    def _footprint(self, sets: Family) -> int:
        problem = eqx.filter_eval_shape(conic_form, sets)
        vectors = problem.n + len(problem.offsets)
        factor = plan_for(problem).footprint + condensing(problem)
        if on_accelerator():
            return 4 * factor + _HELD * vectors
        # A large dense matrix does not stay in the cache, and so is better read for more anchors.
        dense = sum(A.values.size for A in problem.matrices[1:])
        return (factor + 2 * vectors) // min(1 + dense // _CACHED, _MOST_GAIN)

    def _takes_any_anchor(self, sets: Family) -> bool:
        return not sets.quadratic.projects

    def _blank(self, problem: Prepared) -> _Memory:
        x, z = jnp.zeros_like(problem.problem.costs), jnp.zeros_like(problem.problem.offsets)
        return _Memory(x[problem.coordinates :], z, x, (z, z) if problem.widens else None)

    def _start(self, problem: Prepared, anchor: Array, guess: Array, memory: _Memory) -> _State:
        return _State(guess, memory, first_status((problem.empty, Status.INFEASIBLE)), jnp.int32(0))

    def _finish(self, problem: Prepared, anchor: Array, limits: Limits, state: _State) -> _State:
        objective = objective_of(problem.problem, anchor)
        given = (problem.problem, problem.proportions, limits), objective, _progress(*state)
        found, nearby = widening.run(*given) if problem.widens else (stages.run(*given), None)
        x, z, units, status, steps = found
        if problem.problem.projects:
            x = jnp.where(problem.problem.counted & jnp.all(z == 0), objective.center, x)
        memory = _Memory(x[len(anchor) :], z, units, nearby)
        return _State(x[: len(anchor)], memory, status[0], steps[0])

    def _advance(self, problem: Prepared, anchor: Array, limits: Limits, state: _State) -> _State:
        """It cannot pause, so it runs again from the start, for one step more."""
        cold = self._start(problem, anchor, anchor, self._blank(problem))
        return self._finish(problem, anchor, limits._replace(max_steps=state.steps + 1), cold)

    def _memory(self, state: _State) -> _Memory:
        return state.memory

    def _amplified(self, memory: _Memory, factor: Array) -> _Memory:
        nearby = memory.transient and (memory.transient[0], factor * memory.transient[1])
        return memory._replace(multipliers=factor * memory.multipliers, transient=nearby)

    def _onto_bounds(self, problem: Prepared, state: _State, bounds: Bounds) -> Array:
        """The bounds are the first rows."""
        x, n = bounds.clip(state.value), problem.coordinates
        share = jnp.maximum(epsilon(x) ** _SNAP, 4 * problem.limits.allowance)
        below, above = bounds.near(x, share * (state.memory.units[:n] + jnp.abs(x)))
        holds, rows = state.memory.multipliers > 0, problem.problem.cones[0].shape[1]
        return bounds.snapped(x, below & holds[:n], above & holds[rows : rows + n])

    def _violation(self, sets: Family, state: _State, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def _optimum(self, problem: Prepared, anchor: Array, value: Array, memory: _Memory) -> Optimum:
        found = _progress(value, memory, jnp.int32(0), jnp.int32(0))
        return derivative.optimum(
            problem.problem, objective_of(problem.problem, anchor), found, memory.transient
        )

    def _one_sided(self, problem: Prepared) -> Prepared:
        return problem._replace(widens=problem.problem.opening is not None)

    def _settles(self, sets: Family) -> bool:
        return eqx.filter_eval_shape(conic_form, sets).has_ranges

    def _settled(self, problem: Prepared, anchor: Array, optimum: Optimum) -> Optimum:
        return sides.settled(problem.problem, optimum)

    def _differentiator(self, sets: Family, exact: bool = True) -> Differentiator:
        problem = conic_form(sets, not exact)

        def attach(anchor: Array, found: Optimum, solve: Any) -> Array:
            known = constant(found.x)
            center, linear = objective_of(problem, anchor, known)
            linear = linear.at[: sets.n].add(sets.dormant_slope(known[: sets.n]))
            lane = in_a_lane((problem, Objective(center, linear), found))
            wanted = isinstance(self, PrimalDual)
            x, z = derivative.differentiable(lane[0], lane[1], lane[2], solve, exact, wanted)
            return jnp.concatenate([x[: sets.n, 0], z[:, 0]])

        return attach

    def _inverse(self, problem: Prepared, anchor: Array, optimum: Optimum) -> Linear:
        return lambda right: derivative.respond((problem.problem, problem.limits), optimum, right)


class PrimalDual(InteriorPoint):
    """The same method, whose value is followed by the multipliers of the standard form."""


def core_of(sets: Family) -> float:
    """The order of the factor's dense core, or ∞ if the default must avoid this method."""
    if without_conic_form(sets) or rests_on_hints(sets):
        return math.inf
    try:
        return len(plan_for(eqx.filter_eval_shape(conic_form, sets)).signs)
    except TooLargeError:
        return math.inf


def check_fit(sets: Family) -> None:
    """Raise if this method cannot take the sets."""
    users = "InteriorPoint, minimize and smoothing"
    if others := without_conic_form(sets):
        raise TypeError(
            f"{users} cannot take {others}. They need sets that are made of cones: any built-in "
            "set but Sublevel. A projection with the default method, method=None, takes any set."
        )
    try:
        plan_for(eqx.filter_eval_shape(conic_form, sets))
    except TooLargeError as error:
        raise ValueError(f"The problem is too large for {users}: {error}") from None


def in_a_lane(tree: Any) -> Any:
    """One problem's arrays, as the engine takes them."""
    return jax.tree.map(lambda leaf: leaf[..., None], tree)


def objective_of(problem: Problem, anchor: Array, answer: Array | None = None) -> Objective:
    """An ignored entry of the anchor is 0. For a derivative it stays, unless it is not finite."""
    anchor = jnp.pad(anchor, (0, problem.n - len(anchor)))
    if not problem.projects:
        return Objective(jnp.zeros_like(anchor), anchor)
    if answer is None:
        return Objective(jnp.where(problem.counted, anchor, 0), jnp.zeros_like(anchor))
    return Objective(jnp.where(jnp.isfinite(anchor), anchor, answer), jnp.zeros_like(anchor))


def _progress(value: Array, memory: _Memory, status: Array, steps: Array) -> Progress:
    x = jnp.concatenate([value, memory.variables])
    return Progress(x, memory.multipliers, memory.units, status[None], steps[None])

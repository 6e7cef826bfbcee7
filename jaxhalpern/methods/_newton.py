"""Newton's method, for sets that are made of rows and quadrics."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.active_set import kkt, sqp
from jaxhalpern._engines.active_set.pivoting import pivot_weights, worthwhile
from jaxhalpern._engines.active_set.size import check_size, dimension
from jaxhalpern._engines.active_set.subproblem import Problem, prepare
from jaxhalpern._engines.constraints import Constraints
from jaxhalpern._engines.parts import Bounds
from jaxhalpern._engines.status import Limits
from jaxhalpern._plumbing.numerics import epsilon, magnitude
from jaxhalpern.methods._base import AbstractMethod, Differentiator
from jaxhalpern.sets._family import Family

_ROUNDINGS = 16  # of the largest entry: an active bound is met this well
_MASK = 32  # an entry on a bound, whose anchor is this many times the value's size


class _Memory(NamedTuple):
    multipliers: Float[Array, " k+m"]


class Newton(AbstractMethod):
    """Sequential quadratic programming, with an exact active-set method inside.

    It takes halfspaces, polyhedra, affine sets, boxes, simplices, balls, ellipsoids and
    blocks of these. It is exact to rounding, in one step if no set is curved and in
    about six otherwise, and it proves emptiness. Its matrices are dense, so it is a poor
    choice for a box or a ball in more than a few dozen dimensions: leave `method=None`.
    """

    _max_steps = sqp.MAX_STEPS
    _takes_metric = _chunks_derivative = True

    def _prepare(self, sets: Family, cold_anchors: int) -> Problem:
        constraints = _constraints(sets)
        steer = not constraints.curved and worthwhile(constraints.rows, cold_anchors)
        return prepare(constraints, pivot_weights(constraints.rows) if steer else None)

    def _footprint(self, sets: Family) -> int:
        k, m = _counts(sets)
        frame = dimension(k, m, sets.n) * sets.n
        # A pivot is many passes over a small frame, which gain from staying in the inner caches.
        return max(frame + (k + m) * (sets.n if m else 1), min(10 * frame, 2**12))

    def _blank(self, problem: Problem) -> _Memory:
        return _Memory(jnp.zeros(problem.constraints.size, problem.weights.dtype))

    def _start(self, problem: Problem, anchor: Array, guess: Array, memory: _Memory) -> sqp.State:
        return sqp.start(problem, guess, memory.multipliers)

    def _finish(
        self, problem: Problem, anchor: Array, limits: Limits, state: sqp.State
    ) -> sqp.State:
        return sqp.run_small_first(problem, anchor, limits, state)

    def _advance(
        self, problem: Problem, anchor: Array, limits: Limits, state: sqp.State
    ) -> sqp.State:
        return sqp.run(problem, anchor, limits._replace(max_steps=state.steps + 1), state)

    def _memory(self, state: sqp.State) -> _Memory:
        return _Memory(state.multipliers)

    def _onto_bounds(self, problem: Problem, state: sqp.State, bounds: Bounds) -> Array:
        x = state.value
        near = jnp.where(jnp.any(state.multipliers != 0), _ROUNDINGS * epsilon(x) * magnitude(x), 0)
        for bound in bounds:
            x = jnp.where(jnp.abs(x - bound) <= near, bound, x)
        return bounds.clip(x)

    def _differentiator(self, sets: Family) -> Differentiator:
        constraints, footprint, bounds = _constraints(sets), self._footprint(sets), sets.bounds()

        def attach(anchor: Array, x: Array, memory: _Memory) -> Array:
            if bounds is not None:  # the anchor's size says which constraints count as tight
                held = (x == bounds.lower) | (x == bounds.upper)
                anchor = jnp.where(held & (jnp.abs(anchor) > _MASK * magnitude(x)), x, anchor)
            return kkt.differentiable(anchor, constraints, x, memory.multipliers, footprint)

        return attach


def _counts(sets: Family) -> tuple[int, int]:
    if sets.counts is None:
        raise TypeError(
            f"Newton cannot take {sets.without_parts()}: it needs sets that are made "
            "of linear and quadratic constraints. The default, method=None, takes any set, and "
            "RestartedHalpern() any that has a projection."
        )
    return sets.counts.dense


def _constraints(sets: Family) -> Constraints:
    check_size(*_counts(sets), sets.n)
    return sets.constraints()

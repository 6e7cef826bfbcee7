"""What a method provides, and the one loop that drives them all."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, default_rtol, is_live
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import select
from jaxhalpern._plumbing.vmaps import until_done
from jaxhalpern.sets._family import Family

Differentiator = Callable[[Array, Any, Any], Array]
"""From an anchor, its optimum and the solves of `_inverse`, the projection with its derivative."""


class AbstractMethod(eqx.Module):
    """Immutable settings. What changes during a run is in a separate state.

    A *problem* is what all anchors share. A *state* is a named tuple for one anchor,
    with at least `value`, `status` and `steps`. A *memory* is the part of a final state
    that a warm start needs; all zeros is the cold start. An *optimum* is what the derivative needs.
    """

    _max_steps: ClassVar[int]
    _is_rough: ClassVar[bool] = False  # it ends far above rounding, and gives no derivative
    _takes_metric: ClassVar[bool] = False
    _ignores_entries: ClassVar[bool] = False  # it takes a weight of 0 by itself
    _chunks_derivative: ClassVar[bool] = False  # its differentiator may be mapped over any batch
    _symmetric: ClassVar[bool] = True  # the Jacobian of its optimality conditions is

    @property
    def _has_users_code(self) -> bool:
        return False

    def _users_code(self, sets: Family, x: Array) -> Any:
        """Call each function that the user gave."""
        return None

    def _takes_any_anchor(self, sets: Family) -> bool:
        """Whether neither a mask nor the distance can blur its value."""
        return False

    @staticmethod
    def _rtol(dtype: jnp.dtype) -> float:
        return default_rtol(dtype)

    @abc.abstractmethod
    def _prepare(self, sets: Family, cold_anchors: int) -> Any:
        """The problem. `cold_anchors` says how much work it can save."""

    def _footprint(self, sets: Family) -> int:
        """About how many numbers a step handles for each anchor."""
        return sets.n * (sets.size + 1)

    def _blank(self, problem: Any) -> Any:
        """The memory of a cold start."""
        return None

    @abc.abstractmethod
    def _start(self, problem: Any, anchor: Array, guess: Array, memory: Any) -> Any:
        """The first state."""

    @abc.abstractmethod
    def _advance(self, problem: Any, anchor: Array, limits: Limits, state: Any) -> Any:
        """Take one or more steps, within the limit, and set the status."""

    def _step(self, problem: Any, anchor: Array, limits: Limits, state: Any) -> Any:
        """Take exactly one step. The status need not be set."""
        return self._advance(problem, anchor, limits, state)

    def _finish(self, problem: Any, anchor: Array, limits: Limits, state: Any) -> Any:
        """Advance until there is an outcome, or no step is left."""
        return until_done(
            lambda given, state: is_live(given[-1], state),
            lambda given, state: type(self)._advance(*given, state),  # type: ignore[call-arg]
            (self, problem, anchor, limits),
            state,
        )

    def _memory(self, state: Any) -> Any:
        """What to keep of the last state."""
        return None

    def _amplified(self, memory: Any, factor: Array) -> Any:
        """The memory for an anchor that is this many times as far from the same value."""
        return jax.tree.map(lambda forces: factor * forces, memory)

    def _onto_bounds(self, problem: Any, state: Any, bounds: Bounds) -> Array:
        """The converged value, within the bounds, and on those where the method has it."""
        return bounds.clip(state.value)

    def _violation(self, sets: Family, state: Any, x: Array) -> Array:
        """About how far `x`, the value of a final state, lies outside the sets."""
        return sets.violation(x)

    def _optimum(self, problem: Any, anchor: Array, value: Array, memory: Any) -> Any:
        return None

    def _one_sided(self, problem: Any) -> Any:
        """The problem for a run whose optimum must serve a derivative in the sets."""
        return problem

    def _settles(self, sets: Family) -> bool:
        """Whether a derivative in these sets needs `_settled`."""
        return False

    def _settled(self, problem: Any, anchor: Array, optimum: Any) -> Any:
        """The optimum, with the multipliers that such a derivative needs if they are not unique."""
        raise NotImplementedError

    def _inverse(self, problem: Any, anchor: Array, optimum: Any) -> Linear | tuple[Linear, Linear]:
        """The solve with the optimality conditions' Jacobian, and a transpose that differs."""
        raise NotImplementedError

    def _differentiator(self, sets: Family) -> Differentiator:
        """Hand the optimality conditions of these sets to the implicit rule, unless it is rough."""
        raise NotImplementedError


def block(step: Callable[[Any], Any], state: Any, length: int, max_steps: Array) -> Any:
    """A fixed number of steps, which a GPU takes without waiting for the host."""

    def body(state: Any, _: None) -> tuple[Any, None]:
        return select(state.steps < max_steps, step(state), state), None

    return scan(body, state, None, length)[0]

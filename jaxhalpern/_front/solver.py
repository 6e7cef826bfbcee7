"""A method with its prepared sets, which solves for one anchor in the method's coordinates."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._front import masks
from jaxhalpern._front.attempts import Attempts, Start
from jaxhalpern._front.solution import Solution, unpacked
from jaxhalpern._plumbing.loops import if_due
from jaxhalpern._plumbing.numerics import all_finite, select, total
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.sets._family import Family


class Outcome(NamedTuple):
    """A solution in the method's coordinates and dtype."""

    found: Solution
    depth: Float[Array, ""]  # of the masks, in the anchor that its multipliers belong to
    usable: Bool[Array, ""]  # whether its value means anything


class Solver(NamedTuple):
    """What all anchors share."""

    method: AbstractMethod
    sets: Family
    problem: Any
    bounds: Bounds | None
    limits: Limits

    def checked(self, given: Array, valid: Array) -> tuple[Float[Array, " n"], Array, Array]:
        """The anchor as the method takes it, whether it is `valid` too, and if it was finite."""
        finite = all_finite(given)

        def stopped() -> tuple[Array, Array]:
            anchor = masks.stopped(given, self.bounds)
            return jnp.where(all_finite(anchor), anchor, 0), all_finite(anchor)

        anchor, bounded = if_due(~finite, stopped, (given, finite))
        return anchor, valid & bounded, finite

    def start(self, anchor: Array, live: Array, guess: Any = None) -> Any:
        """The method's first state, from a value and a memory or else cold."""
        guess = (anchor, self.method._blank(self.problem)) if guess is None else guess
        state = self.method._start(self.problem, anchor, *guess)
        return state._replace(status=jnp.where(live, state.status, jnp.int32(Status.INVALID_INPUT)))

    def warm_start(self, init: Solution | None) -> Start | None:
        """None unless `init` is of the same method and shapes. It is usable if it did not fail."""
        if init is None:
            return None
        try:
            warm = init.value, unpacked(init._memory, self.method._blank(self.problem))
        except LookupError:
            return None
        finite = jnp.stack([all_finite(leaf) for leaf in jax.tree.leaves(warm)])
        return Start(*warm, jnp.all(finite) & init.converged)

    def solve(self, given: Array, valid: Array, start: Start | None) -> Outcome:
        """Check the anchor, and solve for it unless it or the task is not `valid`."""
        anchor, valid, finite = self.checked(given, valid)
        blank = self.method._blank(self.problem)
        if self.method._takes_any_anchor(self.sets):
            guess = None if start is None else select(start.usable, start[:2], (anchor, blank))
            found, depth = self._once(anchor, valid, guess, self.limits), jnp.inf + 0 * anchor[0]
        else:
            # With no tolerance a rough method must take the iteration's own steps, if it can.
            wanted = (self.limits.rtol > 0) | (self.limits.atol > 0)
            masked = wanted | ~finite if self.method._is_rough else jnp.array(True)
            attempts = Attempts(self._once, self.method, self.bounds, self.limits, anchor)
            found, depth = attempts.run(valid, masked, start, blank, self.sets.is_soft)

        # One sum finds a value that is not finite, and an infinite entry that has left its bound.
        def inspect() -> Array:
            x, marks = found.value, found.value - found.value
            if self.bounds is not None:
                left = jnp.isinf(given) & (x != jnp.where(given > 0, *self.bounds[::-1]))
                marks += (left & found.converged).astype(x.dtype)
            return total(marks)

        marks = if_due(~(finite & found.converged), inspect, jnp.zeros_like(depth))
        status = jnp.where(marks > 0, jnp.int32(Status.INVALID_INPUT), found.status)
        usable = (status != Status.INVALID_INPUT) & (marks == 0)
        return Outcome(dataclasses.replace(found, status=status), depth, usable)

    def _once(self, anchor: Array, live: Array, guess: Any, limits: Limits) -> Solution:
        state = self.method._finish(self.problem, anchor, limits, self.start(anchor, live, guess))
        x = state.value
        if self.bounds is not None:
            exact = self.method._onto_bounds(self.problem, state, self.bounds)
            x = x if exact is x else jnp.where(state.status == Status.CONVERGED, exact, x)
        violation = self.method._violation(self.sets, state, x)
        return Solution(x, state.status, state.steps, violation, self.method._memory(state))

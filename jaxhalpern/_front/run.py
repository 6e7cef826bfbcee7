"""One anchor, from its first state to its `Solution`."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.parts import Bounds
from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._front import attempts, masks
from jaxhalpern._front.attempts import Plan
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import all_finite, select
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._direct import Direct
from jaxhalpern.sets._family import Family


class _Attempts(NamedTuple):
    plan: Plan  # of the next
    warm: Bool[Array, ""]
    found: Solution


class Run(NamedTuple):
    """A task, made ready for anchors of one shape and dtype."""

    sets: Family
    method: AbstractMethod
    limits: Limits
    problem: Any
    bounds: Bounds | None
    faults: list[Bool[Array, ""]]  # apart, so that a shared parameter is checked once

    def start(self, anchor: Float[Array, " n"]) -> tuple[Array, Any]:
        """The anchor, made finite, and its cold first state."""
        anchor, valid = self._checked(anchor.astype(self.sets.dtype))
        return anchor, self._begin(anchor, (anchor, self.method._blank(self.problem)), valid)

    def _checked(self, anchor: Array) -> tuple[Array, Bool[Array, ""]]:
        valid = all_finite(anchor) & ~functools.reduce(jnp.logical_or, self.faults)
        return jnp.where(valid, anchor, 0), valid

    def _begin(self, point: Array, guess: tuple[Array, Any], live: Array) -> Any:
        state = self.method._start(self.problem, point, *guess)
        return state._replace(status=jnp.where(live, state.status, jnp.int32(Status.INVALID_INPUT)))

    def solve(self, item: tuple[Array, Solution | None]) -> Solution:
        """Solve for an anchor and its warm start. If that stalls, it is redone cold."""
        (given, init), blank = item, self.method._blank(self.problem)
        anchor, valid = self._checked(masks.stopped(given.astype(self.sets.dtype), self.bounds))
        guess, warm = _guess((anchor, blank), init)

        def attempt(plan: Plan, warm: Array, spent: Array) -> tuple[Any, Solution]:
            cold, limits = (plan.point, blank), self.limits
            limits = limits._replace(
                rtol=plan.share * limits.rtol, max_steps=limits.max_steps - spent
            )
            state = self._begin(
                plan.point, cold if init is None else select(warm, guess, cold), plan.due
            )
            state = self.method._finish(self.problem, plan.point, limits, state)
            memory = self.method._memory(state)
            return state, Solution(
                state.value, state.status, spent + state.steps, jnp.nan * plan.share, memory
            )

        def proceed(last: _Attempts) -> _Attempts:
            state, found = attempt(last.plan, last.warm, last.found.steps)
            plan, found = self._review(anchor, last.plan, state, found, last.found)
            again = last.warm & (found.status == Status.STALLED)
            plan = plan._replace(due=last.plan.due & (plan.due | again))
            return _Attempts(plan, jnp.array(False), select(last.plan.due, found, last.found))

        plan, zero = attempts.plain(anchor, valid), jnp.int32(0)
        if self.bounds is not None and isinstance(
            self.method, Direct
        ):  # exact, whatever the anchor
            found = self._measured(attempt(plan, warm, zero)[1])
        else:
            nothing = Solution(anchor, jnp.int32(Status.INVALID_INPUT), zero, plan.share, blank)
            first = _Attempts(self._masked(plan, given), warm, nothing)
            found = repeat(lambda last: last.plan.due, proceed, first).found
        return self._report(given, found)

    def _masked(self, plan: Plan, given: Array) -> Plan:
        anchor, bounds = plan.point, self.bounds
        if bounds is None:
            return plan
        suspect = masks.suspected(anchor, bounds)
        if self.method._is_rough:  # with no tolerance, the iteration itself is wanted
            suspect &= (self.limits.rtol > 0) | (self.limits.atol > 0) | ~all_finite(given)
        return rarely(
            suspect,
            lambda: attempts.with_masks(plan, anchor, bounds, masks.first_depth(anchor, bounds)),
            plan,
        )

    def _review(
        self, anchor: Array, plan: Plan, state: Any, new: Solution, old: Solution
    ) -> tuple[Plan, Solution]:
        """The next attempt, and the outcome of this one, on its bounds and with its violation."""
        bounds, limits, x = self.bounds, self.limits, new.value
        following, deepens = plan._replace(due=jnp.array(False)), jnp.array(False)
        if bounds is not None:
            exact = self.method._onto_bounds(self.problem, state, bounds)
            x, masked = (
                jnp.where(new.converged, exact, x),
                (plan.depth < jnp.inf) & (plan.pulls == 0),
            )

            def unmask() -> tuple[Array, Plan, Array]:
                shallow = attempts.is_shallow(plan, anchor, bounds, limits, x)
                held = jnp.where(shallow | (plan.point == anchor), x, bounds.clip(anchor))
                return (
                    shallow,
                    select(shallow, attempts.deepened(plan, anchor, bounds, x), following),
                    held,
                )

            deepens, following, x = rarely(masked & new.converged, unmask, (deepens, following, x))
        x = jnp.where(new.converged, self.sets.secured(x, bounds), x)
        new = self._measured(dataclasses.replace(new, value=x))
        if self.method._is_rough or self.sets.is_soft:  # a pull would change a soft set's answer
            return following, new

        def pull() -> tuple[Plan, Solution]:
            start = anchor if bounds is None else masks.at_depth(anchor, bounds, plan.depth)
            return attempts.pulled(plan, start, self.method, limits, new, old)

        return rarely(
            plan.due & ~deepens & attempts.may_be_far(plan, limits, new), pull, (following, new)
        )

    def _measured(self, found: Solution) -> Solution:
        return dataclasses.replace(found, violation=self.sets.violation(found.value))

    def _report(self, given: Array, found: Solution) -> Solution:
        x, status = found.value, found.status
        # One sum finds a value that is not finite, and an infinite entry that has left its bound.
        marks = x - x
        if self.bounds is not None:
            left = jnp.isinf(given) & (x != jnp.where(given > 0, *self.bounds[::-1]))
            marks += (left & found.converged).astype(x.dtype)
        total = jnp.sum(marks)
        status = jnp.where(total > 0, jnp.int32(Status.INVALID_INPUT), status)
        usable = (status != Status.INVALID_INPUT) & (total == 0)
        value = jnp.where(usable, x.astype(given.dtype), given)
        return Solution(
            value, status, found.steps, jnp.where(usable, found.violation, jnp.nan), found._memory
        )


def _guess(cold: tuple[Array, Any], init: Solution | None) -> tuple[Any, Bool[Array, ""]]:
    """The warm start, and whether it is of the same method and shapes and did not fail."""
    if init is None:
        return cold, jnp.array(False)
    warm = (init.value, init._memory)
    new, old = (jax.tree.flatten(jax.tree.map(jnp.shape, guess)) for guess in (warm, cold))
    if new != old:
        return cold, jnp.array(False)
    warm = jax.tree.map(lambda new, old: new.astype(old.dtype), warm, cold)
    finite = jnp.stack([all_finite(leaf) for leaf in jax.tree.leaves(warm)])
    return warm, jnp.all(finite) & init.converged

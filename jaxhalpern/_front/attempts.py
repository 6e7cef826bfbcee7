"""Run a method on one anchor, and again on a nearer one if the first was too far. Most are not.

An anchor's size sets the tolerance and the rounding. So two kinds of anchor are replaced by a
nearer one that has the same projection:

- A masked entry is taken at a modest depth, and deeper only if it then leaves its bound.
- A far anchor is *pulled in*, to a point between it and the value. Projections are nonexpansive,
  so the error cannot grow by that.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._front import masks
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.loops import if_due, rarely, repeat
from jaxhalpern._plumbing.numerics import divide, norms, select, total
from jaxhalpern.methods._base import AbstractMethod

_LOOSE = 10  # times the tolerance for the value's own length: a violation that is too large
_BLURRED, _MOVED = 1e-2, 1e-3  # of that length: a tolerance, or a change, that is too large
_NEAR, _SHARP = 4, 64  # times that length: where a pull ends, for each of those two reasons
_MOST_PULLS = 12  # each gains four digits or more


class _Attempt(NamedTuple):
    """The next attempt, and the outcome of the last."""

    due: Bool[Array, ""]
    warm: Bool[Array, ""]
    point: Float[Array, " n"]  # stands for the anchor
    depth: Float[Array, ""]  # of the masks
    deepenings: Int[Array, ""]
    pulls: Int[Array, ""]
    found: Solution


class Start(NamedTuple):
    """A warm start."""

    value: Float[Array, " n"]
    memory: Any
    usable: Any


class Attempts(NamedTuple):
    """Those for one anchor. `once(anchor, live, guess, limits)` runs the method."""

    once: Callable[[Array, Array, Any, Limits], Solution]
    method: AbstractMethod
    bounds: Bounds | None
    limits: Limits
    anchor: Float[Array, " n"]

    def run(
        self, valid: Array, masked: Array, start: Start | None, blank: Any, is_soft: bool
    ) -> tuple[Solution, Float[Array, ""]]:
        """The solution, and the last depth of the masks. There are none unless `masked`."""
        anchor, limits, zero, no = self.anchor, self.limits, jnp.int32(0), jnp.array(False)
        pulls = not (self.method._is_rough or is_soft)  # a pull would change a soft set's answer

        def review(last: _Attempt, new: _Attempt) -> _Attempt:
            new = self._deepened(last, new)
            return select(new.due, new, self._pulled(last, new)) if pulls else new

        def proceed(last: _Attempt) -> _Attempt:
            spent, cold = last.found.steps, (last.point, blank)
            left = limits._replace(
                rtol=self._share(last) * limits.rtol, max_steps=limits.max_steps - spent
            )
            first = cold if start is None else select(last.warm, start[:2], cold)
            found = self.once(last.point, last.due, first, left)
            new = last._replace(due=no, found=dataclasses.replace(found, steps=spent + found.steps))
            reach, size = total(((last.point - found.value) ** 2, found.value**2))
            unusual = (last.depth < jnp.inf) | (last.pulls > 0) | ~(reach < (2 * _NEAR) ** 2 * size)
            new = rarely(last.due & unusual, lambda: review(last, new), new)
            again = last.warm & (found.status == Status.STALLED)  # it is redone cold
            return select(last.due, new._replace(due=new.due | again, warm=no), last)

        warm = no if start is None else start.usable
        nothing = Solution(anchor, jnp.int32(Status.INVALID_INPUT), zero, 0 * anchor[0], blank)
        depth = masks.first_depth(anchor, self.bounds, masked)
        point = masks.at_depth(anchor, self.bounds, depth)
        first = _Attempt(valid, warm, point, depth, zero, zero, nothing)
        end = repeat(lambda last: last.due, proceed, first)
        return end.found, end.depth

    def _share(self, attempt: _Attempt) -> Float[Array, ""]:
        """Of the relative tolerance."""
        share = jnp.where(attempt.pulls > 0, 1 / _SHARP, jnp.ones_like(attempt.depth))
        if (bounds := self.bounds) is None:
            return share
        masked = (attempt.depth < jnp.inf) & (attempt.pulls == 0)
        return if_due(
            masked, lambda: masks.share(self.anchor, bounds, attempt.point, attempt.depth), share
        )

    def _deepened(self, last: _Attempt, new: _Attempt) -> _Attempt:
        """Take the masks deeper, if one has left its bound."""
        found, bounds, anchor = new.found, self.bounds, self.anchor
        if bounds is None:
            return new
        x, near = found.value, bounds.clip(anchor)
        masked = (last.point != anchor) & (last.pulls == 0)
        left, size = norms(jnp.where(masked, x - near, 0), x)
        shallow = found.converged & (left > self.limits.usual(size))
        x = jnp.where(masked & found.converged & ~shallow, near, x)
        before = jnp.maximum(last.depth, size)
        depth = jnp.where(
            shallow, masks.deeper(anchor, bounds, before, last.deepenings), last.depth
        )
        return new._replace(
            due=shallow & (depth > before),  # an infinite entry may never reach its bound
            point=jnp.where(shallow, masks.at_depth(anchor, bounds, depth), last.point),
            depth=depth,
            deepenings=last.deepenings + shallow.astype(jnp.int32),
            found=dataclasses.replace(found, value=x),
        )

    def _pulled(self, last: _Attempt, new: _Attempt) -> _Attempt:
        """Pull the anchor in, if that helps. The `last` attempt may itself have been a pull."""
        anchor = masks.at_depth(self.anchor, self.bounds, new.depth)
        found, old, again, rtol = new.found, last.found, last.pulls > 0, self.limits.default
        x = found.value
        size, before, moved, reach, distance = norms(
            x, old.value, x - old.value, last.point - x, anchor - x
        )
        loose, was_loose = (
            s.violation > _LOOSE * self.limits.usual(r) for s, r in ((found, size), (old, before))
        )
        moving = again & (moved > _MOVED * size)
        blurred = (rtol * reach > _BLURRED * size) | moving
        size = jnp.maximum(size, found.violation)
        size = jnp.where(again | (size > 0), size, rtol * reach)  # a first 0 may be a cancellation
        far = jnp.where(moving, distance, reach) > 2 * _NEAR * size
        due = found.converged & (blurred | loose) & far & (size > 0)
        factor = jnp.where(blurred & (_NEAR * rtol * reach < size), _SHARP, _NEAR)
        point = x + (anchor - x) * divide(jnp.minimum(factor * size, distance), distance)

        # If the answer is 0, as at a cone's apex, each pull only leaves smaller rounding, or fails.
        # The origin is then tried as the anchor.
        failed = again & ~found.converged
        vanished = (before <= rtol * distance) & (old.violation > _BLURRED * before)
        to_origin = failed & vanished & (last.pulls < _MOST_PULLS)
        origin = to_origin | ((last.pulls > 1) & (size <= rtol * reach))
        memory = self.method._amplified(found._memory, jnp.where(again, divide(distance, reach), 1))
        in_vain = again & ((reach == 0) | (size <= rtol * reach))
        found = dataclasses.replace(found, _memory=select(in_vain, old._memory, memory))
        found = select(
            to_origin | (failed & ~was_loose), dataclasses.replace(old, steps=found.steps), found
        )
        due = (due | to_origin) & (last.pulls < _MOST_PULLS)
        return new._replace(
            due=due,
            point=jnp.where(due, jnp.where(origin, 0, point), new.point),
            pulls=jnp.where(due, jnp.where(to_origin, _MOST_PULLS, last.pulls + 1), last.pulls),
            found=found,
        )

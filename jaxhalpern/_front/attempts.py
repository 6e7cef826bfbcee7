"""What an anchor's next attempt is, if it needs one. Most do not.

One follows if a masked entry leaves its bound, or if the anchor is so far away that its rounding
blurs the value. Any point between an anchor and its projection has the same projection, so such an
anchor is pulled in towards the value. As projections are nonexpansive, the error cannot grow.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.parts import Bounds
from jaxhalpern._engines.status import Limits, default_rtol
from jaxhalpern._front import masks
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.numerics import divide, norm, select
from jaxhalpern.methods._base import AbstractMethod

# An anchor is pulled in to this many times the value's length: firmly for a better value, and
# gently while that length is unknown, or for a smaller violation.
_FIRM, _GENTLE = 64, 4
_LOOSE = 10  # times the tolerance for the value's own length: a violation that is too large
_BLURRED, _MOVED = 1e-2, 1e-3  # of that length: a tolerance, or a change, that calls for a pull
_MOST_PULLS = 12  # each gains four digits or more


class Plan(NamedTuple):
    """One attempt."""

    point: Float[Array, " n"]  # stands for the anchor
    share: Float[Array, ""]  # of the relative tolerance: masks and pulls must not loosen it
    depth: Float[Array, ""]  # of the masks
    deepenings: Int[Array, ""]
    pulls: Int[Array, ""]
    due: Bool[Array, ""]


def plain(anchor: Array, due: Array) -> Plan:
    """The anchor as it is."""
    one, zero = jnp.ones((), anchor.dtype), jnp.int32(0)
    return Plan(anchor, one, jnp.inf * one, zero, zero, due)


def with_masks(plan: Plan, anchor: Array, bounds: Bounds, depth: Array) -> Plan:
    """With the masks at this depth."""
    point = masks.at_depth(anchor, bounds, depth)
    rest, whole = norm(jnp.stack([jnp.where(point == anchor, point, bounds.clip(anchor)), point]))
    share = jnp.where(whole > 0, jnp.minimum(jnp.maximum(rest, depth / masks.DEPTH) / whole, 1), 1)
    return plan._replace(point=point, share=share, depth=depth)


def is_shallow(plan: Plan, anchor: Array, bounds: Bounds, limits: Limits, x: Array) -> Array:
    """Whether a masked entry of the value `x` has left its bound."""
    near, masked = bounds.clip(anchor), (plan.point != anchor) & (plan.pulls == 0)
    scale = jnp.max(norm(jnp.stack([jnp.where(masked, near, plan.point), x])))
    return jnp.max(jnp.where(masked, jnp.abs(x - near), 0)) > _LOOSE * limits.usual(scale)


def deepened(plan: Plan, anchor: Array, bounds: Bounds, x: Array) -> Plan:
    """The attempt after a shallow one. An infinite entry may never reach its bound."""
    last = jnp.maximum(plan.depth, jnp.max(jnp.abs(x)))
    depth = masks.deeper(anchor, bounds, last, plan.deepenings)
    plan = plan._replace(deepenings=plan.deepenings + 1, due=depth > last)
    return with_masks(plan, anchor, bounds, depth)


def may_be_far(plan: Plan, limits: Limits, found: Solution) -> Bool[Array, ""]:
    """A quick test that holds whenever `pulled` would change something."""
    size, reach = (jnp.sqrt(jnp.sum(x**2)) for x in (found.value, plan.point))
    sharp = default_rtol(size.dtype) * reach <= _BLURRED * size
    fine = sharp & (reach < jnp.inf) & ~_is_loose(limits, found, size)
    return (plan.pulls > 0) | (found.converged & ~fine)


def _is_loose(limits: Limits, found: Solution, size: Array) -> Bool[Array, ""]:
    return found.violation > _LOOSE * limits.usual(size)


def pulled(
    plan: Plan, anchor: Array, method: AbstractMethod, limits: Limits, new: Solution, old: Solution
) -> tuple[Plan, Solution]:
    """Pull the anchor in, if that helps. `new` may itself come from a pull, and `old` before it."""
    x, again, rtol = new.value, plan.pulls > 0, default_rtol(anchor.dtype)
    vectors = jnp.stack([x, old.value, x - old.value, plan.point - x, anchor - x])
    size, before, moved, reach, distance = norm(vectors)
    unsettled = (rtol * reach > _BLURRED * size) | (again & (moved > _MOVED * size))
    loose, known = _is_loose(limits, new, size), _GENTLE * rtol * reach < size
    size = jnp.maximum(size, new.violation)
    size = jnp.where(again | (size > 0), size, rtol * reach)  # a first 0 may be a cancellation
    due = new.converged & (unsettled | (loose & (reach > 2 * _GENTLE * size))) & (size > 0)
    length = jnp.minimum(jnp.where(unsettled & known, _FIRM, _GENTLE) * size, distance)
    # At a cone's apex each pull would only leave smaller rounding, if it does not fail.
    failed = again & ~new.converged
    needless = failed & ~_is_loose(limits, old, before)
    # A far anchor's value is tiny beside it too, but is much longer than its own violation.
    vanished = (before <= rtol * distance) & (old.violation > _BLURRED * before)
    retreats = failed & vanished & jnp.any(plan.point != 0)
    apex, due = retreats | ((plan.pulls > 1) & (size <= rtol * reach)), due | retreats
    point = jnp.where(apex, 0, x + divide(anchor - x, distance) * length)

    memory = method._amplified(new._memory, jnp.where(again, divide(distance, reach), 1))
    found = dataclasses.replace(new, _memory=select(again & (reach == 0), old._memory, memory))
    found = select(needless | retreats, dataclasses.replace(old, steps=new.steps), found)
    share, due = jnp.full_like(plan.share, 1 / _FIRM), due & (plan.pulls < _MOST_PULLS)
    return plan._replace(point=point, share=share, pulls=plan.pulls + 1, due=due), found

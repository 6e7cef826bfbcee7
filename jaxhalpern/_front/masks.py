"""Entries far beyond a bound, such as masked logits, which would swamp the others.

An entry that ends on its bound gives the same projection from any greater *depth* beyond it. So a
solve takes such entries at a modest depth, and goes deeper only if one then leaves its bound.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.parts import Bounds
from jaxhalpern._plumbing.loops import repeat

DEPTH = 4  # times the size of the other entries
_APART = 32  # a mask is this many times farther beyond its bound than all lesser entries are large
_DEEPER, _DEEPENINGS = 16, 6


def stopped(anchor: Array, bounds: Bounds | None) -> Float[Array, " n"]:
    """The anchor, with a huge number for each infinite entry that a bound stops."""
    if bounds is None:
        return anchor
    held = jnp.isinf(anchor) & jnp.isfinite(bounds.clip(anchor))
    return jnp.where(held, jnp.where(anchor > 0, _huge(anchor), -_huge(anchor)), anchor)


def _huge(like: Array) -> Array:
    return jnp.array(jnp.finfo(like.dtype).max / 8, like.dtype)


def suspected(anchor: Array, bounds: Bounds) -> Bool[Array, ""]:
    """Whether there may be a mask."""
    near = bounds.clip(anchor)
    return jnp.max(jnp.abs(anchor - near)) > _APART * jnp.max(jnp.abs(near))


def first_depth(anchor: Array, bounds: Bounds) -> Float[Array, ""]:
    """The depth to try first. It is infinite if no entry is a mask."""
    near = bounds.clip(anchor)
    gaps = jnp.abs(anchor - near)

    def widened(sizes: tuple[Array, Array]) -> tuple[Array, Array]:
        return sizes[1], jnp.max(jnp.where(gaps <= _APART * sizes[1], gaps, 0), initial=sizes[1])

    least = jnp.where(jnp.min(gaps) < _huge(gaps), jnp.min(gaps), 0)
    start = -jnp.ones_like(least), jnp.max(jnp.abs(near), initial=least)
    usual = repeat(lambda sizes: sizes[1] > sizes[0], widened, start)[1]
    return jnp.where(jnp.max(gaps) > usual, DEPTH * usual, jnp.inf)


def deeper(anchor: Array, bounds: Bounds, depth: Array, tries: Int[Array, ""]) -> Float[Array, ""]:
    """The depth to try next. After some tries it takes in every finite entry, and stays."""
    gaps = jnp.abs(anchor - bounds.clip(anchor))
    finite = jnp.max(jnp.where(gaps == _huge(gaps), 0, jnp.minimum(gaps, _huge(gaps))))
    return jnp.where(tries < _DEEPENINGS, _DEEPER * depth, jnp.maximum(depth, DEPTH * finite))


def at_depth(anchor: Array, bounds: Bounds, depth: Array) -> Float[Array, " n"]:
    """The anchor, with its masks brought in to this depth."""
    return jnp.clip(anchor, bounds.lower - depth, bounds.upper + depth)

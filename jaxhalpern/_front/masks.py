"""Entries far beyond a bound, such as masked logits, which would swamp the others.

An entry that ends on its bound gives the same projection from any greater *depth* beyond it. So a
solve takes such entries at a modest depth, and goes deeper only if one then leaves its bound.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import largest, norms, select

_DEPTH = 4  # times the size of the other entries
_APART = 32  # a mask is this many times farther beyond its bound than all lesser entries are large
_DEEPER, _DEEPENINGS = 16, 6
_HUGE = 1e60  # beyond any float32, and far from overflowing a float64


def stopped(anchor: Array, bounds: Bounds | None) -> Float[Array, " n"]:
    """The anchor, with a huge number for each infinite entry that a bound stops."""
    if bounds is None:
        return anchor
    held = jnp.isinf(anchor) & jnp.isfinite(bounds.clip(anchor))
    return jnp.where(held, jnp.where(anchor > 0, _huge(anchor), -_huge(anchor)), anchor)


def _huge(like: Array) -> Array:
    return jnp.array(min(float(jnp.finfo(like.dtype).max) / 8, _HUGE), like.dtype)


def share(anchor: Array, bounds: Bounds, point: Array, depth: Array) -> Float[Array, ""]:
    """Of the relative tolerance for the anchor at a depth, so that its masks do not loosen that."""
    rest, whole = norms(jnp.where(point == anchor, point, bounds.clip(anchor)), point)
    return jnp.where(whole > rest, jnp.minimum(jnp.maximum(rest, depth / _DEPTH) / whole, 1), 1)


def first_depth(anchor: Array, bounds: Bounds | None, wanted: Array) -> Float[Array, ""]:
    """The depth to try first. It is infinite if no entry is a mask, or none is `wanted`."""
    if bounds is None:
        return jnp.array(jnp.inf, anchor.dtype)
    near = bounds.clip(anchor)
    gaps = jnp.abs(anchor - near)
    widest, narrowest, size = largest((gaps, -gaps, jnp.abs(near)))
    size = jnp.maximum(size, jnp.where(-narrowest < _huge(gaps), -narrowest, 0))

    def grows(sizes: tuple[Array, Array]) -> Array:
        return wanted & (sizes[1] > sizes[0]) & (widest > _APART * sizes[1])

    def widened(sizes: tuple[Array, Array]) -> tuple[Array, Array]:
        lesser = largest(jnp.where(gaps <= _APART * sizes[1], gaps, 0))
        return select(grows(sizes), (sizes[1], jnp.maximum(lesser, sizes[1])), sizes)

    usual = repeat(grows, widened, (-jnp.ones_like(size), size))[1]
    return jnp.where(wanted & (widest > _APART * usual), _DEPTH * usual, jnp.inf)


def deeper(anchor: Array, bounds: Bounds, depth: Array, tries: Int[Array, ""]) -> Float[Array, ""]:
    """The depth to try next. After some tries it takes in every finite entry, and stays."""
    gaps = jnp.abs(anchor - bounds.clip(anchor))
    finite = jnp.max(jnp.where(gaps == _huge(gaps), 0, jnp.minimum(gaps, _huge(gaps))))
    return jnp.where(tries < _DEEPENINGS, _DEEPER * depth, jnp.maximum(depth, _DEPTH * finite))


def at_depth(anchor: Array, bounds: Bounds | None, depth: Array) -> Float[Array, " n"]:
    """The anchor, with its masks brought in to this depth."""
    return (
        anchor if bounds is None else jnp.clip(anchor, bounds.lower - depth, bounds.upper + depth)
    )

"""How far rounding can move the answer, at a corner that is sharper than its multipliers show.

A row of the basis moves the point along its dual vector. A row outside it may be violated by no
more than a rounding, and yet carry the point far if it entered: by its violation over ‖z‖.

A corner with the tangent of a quadric does not count, as that bends away long before.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.frame import worst
from jaxhalpern._engines.active_set.metric import Coordinates
from jaxhalpern._engines.active_set.pivots import Basis
from jaxhalpern._plumbing.loops import rarely
from jaxhalpern._plumbing.numerics import entry, epsilon, largest, length, total

_SHARE = 1e-3  # of a tangent in a corner, from which it is a part of that


def blur(
    space: Coordinates,
    basis: Basis,
    x: Float[Array, " n"],
    excess: Float[Array, " k"],
    signs: Float[Array, " k"],
    outside: Bool[Array, " k"],
) -> Float[Array, ""]:
    """For the first k rows, each with its `excess` over its nearer limit, and that side's sign."""
    frame, noise, k = basis.frame, epsilon(x) / 2 * length(x), len(excess)
    stretch = jnp.broadcast_to(space.stretch, len(space.rows))
    gains = frame.by_slot(jnp.where(jnp.arange(len(stretch)) < k, stretch, 0))
    curved, squares = frame.rows >= k, total(frame.matrix**2)
    if k < len(stretch):
        gains = jnp.where(largest(jnp.where(curved, squares, 0)) > _SHARE**2 * squares, 0, gains)
    slot = jnp.maximum(worst(gains**2 * squares), 0)
    held = noise * entry(gains, slot) * length(space.step(0 * x, entry(frame.matrix, slot)))
    row = worst(jnp.where(outside, excess + noise, 0))

    def entering() -> Array:
        place = jnp.maximum(row, 0)
        normal = frame.split(entry(signs, place) * entry(space.rows, place))
        r, least = normal.r, normal.noise()
        partial = -largest(jnp.where(r > least, (basis.floors - basis.multipliers) / r, -jnp.inf))
        full = (entry(excess, place) + noise) * entry(stretch, place) / normal.zz
        flat = ~jnp.any(curved & (jnp.abs(r) > _SHARE))
        t = jnp.where(flat & (normal.zz > least**2), jnp.minimum(full, partial), 0)
        return jnp.maximum(held, t * length(space.step(0 * x, normal.z)))

    return rarely(row >= 0, entering, held)

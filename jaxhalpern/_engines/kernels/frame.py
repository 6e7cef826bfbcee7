"""The frame of `active_set.search`, for one anchor."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.kernels.vectors import at, mix
from jaxhalpern._linalg.lanes import stored


class Entry(NamedTuple):
    """A normal as Nᵀr + z, where `free` holds the coordinates of z in the free slots."""

    r: Float[Array, " n"]
    free: Float[Array, " n"]
    z: Float[Array, " n"]
    zz: Float[Array, ""]


def entry_of(frame: Array, occupied: Array, normal: Array) -> Entry:
    """A normal in terms of the frame."""
    coordinates = jnp.sum(frame * normal[None], 1)
    r, free = jnp.where(occupied, coordinates, 0), jnp.where(occupied, 0, coordinates)
    return Entry(r, free, stored(mix(free, frame)), jnp.sum(free**2))


def entered(frame: Array, slot: Array, entry: Entry) -> Array:
    """The frame with this normal in a free slot, whose vector is reflected onto z."""
    r, free, z, zz = entry
    along = at(free, slot)
    sigma = jnp.copysign(jnp.sqrt(zz), along)
    reflect = free * (1 / (zz + sigma * along))
    on_z, on_w = r * (1 / zz) + reflect, sigma * reflect
    reflected = frame - on_z[:, None] * z[None] - on_w[:, None] * at(frame, slot)[None]
    return jnp.where(
        (jnp.arange(len(z), dtype=slot.dtype) == slot)[:, None], (z * (1 / zz))[None], reflected
    )

"""One anchor's function on many: in chunks, and without undoing a sharding."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from jaxhalpern._plumbing.numerics import take

# The numbers that one chunk may handle in a step, and its most anchors. On a CPU a chunk
# should stay in the cache, and it waits for its slowest anchor. An accelerator is the
# faster the more it does at once, so there the chunks only bound the memory.
_CPU_CHUNK = (2**18, 64)
_ACCELERATOR_CHUNK = (2**26, 2**16)
_VECTOR = 8  # anchors that a CPU handles with one instruction


def chunk_size(footprint: int) -> int:
    """How many anchors to take at once on each device."""
    budget, most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    return min(max(budget // footprint, 1), most)


def map_sparingly(function: Callable[[Any], Any], items: Any, count: int) -> tuple[Any, Any]:
    """`jax.vmap(function)(items)`, but what does not depend on the item is kept once.

    Returns the leaves that have a new axis and those that do not, as `equinox.partition` does.
    """
    if count == 1:
        result = function(take(items, 0))
        return eqx.filter(result, False), result
    found: dict[str, Any] = {}

    @custom_vmap
    def probe(place: Array, arrays: Any) -> Array:
        return place

    @probe.def_vmap
    def note(size: int, is_mapped: list[Any], place: Array, arrays: Any) -> tuple[Array, bool]:
        found["mapped"] = is_mapped[1]
        return place, True

    def parted(place: Array, item: Any) -> tuple[Any, Any]:
        arrays, found["static"] = eqx.partition(function(item), eqx.is_array)
        probe(place, lax.stop_gradient(arrays))
        return eqx.partition(arrays, found["mapped"])

    own, shared = jax.vmap(parted, out_axes=(0, None))(jnp.arange(count), items)
    return own, eqx.combine(shared, found["static"])


def in_chunks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`jax.vmap(function)(items)`, on at most about `size` items of each device at a time."""
    count = len(jax.tree.leaves(items)[0])
    if count == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), items)
        shapes = jax.eval_shape(function, one)
        return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

    # Each chunk takes its items from all shards alike, so that none has to move.
    manual = jax.sharding.get_abstract_mesh().manual_axes
    shards = 1 if manual else math.gcd(count, jax.device_count())
    each = count // shards
    chunks = math.ceil(each / size)
    size = math.ceil(each / chunks)
    if chunks > 1 and size > _VECTOR:
        size = math.ceil(size / _VECTOR) * _VECTOR
        chunks = math.ceil(each / size)

    def mapped(chunk: Any) -> Any:
        if shards * size == 1:  # leaves the lanes to an outer `vmap`
            return jax.tree.map(lambda x: x[None], function(take(chunk, 0)))
        return jax.vmap(function)(chunk)

    def deal(x: Array) -> Array:
        rest = x.shape[1:]
        x = x.reshape(shards, each, *rest)
        padding = jnp.repeat(x[:, -1:], chunks * size - each, 1)
        x = jnp.concatenate([x, padding], 1).reshape(shards, chunks, size, *rest)
        return x.swapaxes(0, 1).reshape(chunks, shards * size, *rest)

    def collect(x: Array) -> Array:
        rest = x.shape[2:]
        x = x.reshape(chunks, shards, size, *rest).swapaxes(0, 1)
        return x.reshape(shards, chunks * size, *rest)[:, :each].reshape(count, *rest)

    if chunks == 1:
        return mapped(items)
    return jax.tree.map(collect, lax.map(mapped, jax.tree.map(deal, items)))

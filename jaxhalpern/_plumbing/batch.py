"""One anchor's function on many: in chunks, and without undoing a sharding."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool

from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import cond, while_loop
from jaxhalpern._plumbing.numerics import select, take

# The numbers that one chunk may handle in a step, and its most anchors. On a CPU a chunk
# should stay in the cache, and it waits for its slowest anchor. An accelerator is the
# faster the more it does at once, so there the chunks only bound the memory.
_CPU_CHUNK = (2**18, 256)
_ACCELERATOR_CHUNK = (2**28, 2**20)
_STRAGGLERS = 8  # on a CPU, a chunk of the items that are due is this many times smaller
_VECTOR = 8  # anchors that a CPU handles with one instruction


def chunk_size(footprint: int) -> int:
    """How many anchors to take at once, on all devices together."""
    budget, most = _ACCELERATOR_CHUNK if on_accelerator() else _CPU_CHUNK
    return min(max(budget // max(footprint, 1), 1), most)


def _count(items: Any) -> int:
    """The length of the leading axis."""
    return jax.tree.leaves(items)[0].shape[0]


def merge_axes(tree: Any, batch: tuple[int, ...]) -> Any:
    """Make one axis of the leading axes of every leaf."""
    return jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), tree)


def split_axis(tree: Any, batch: tuple[int, ...]) -> Any:
    """The inverse of `merge_axes`."""
    return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]) if batch else x[0], tree)


def _shards(count: int) -> int:
    """A chunk takes its items from all shards alike, so that none has to move.

    A trace cannot tell whether the batch is sharded, so this is what it would be.
    """
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return 1 if manual else math.gcd(count, jax.device_count())


def _mapped(function: Callable[[Any], Any], chunk: Any) -> Any:
    if _count(chunk) == 1:  # leaves the lanes to an outer `vmap`
        return jax.tree.map(lambda x: x[None], function(take(chunk, 0)))
    return jax.vmap(function)(chunk)


def _fitting(count: int, most: int) -> int:
    """A chunk's size near the `most`. It fills whole vectors, and if it can it leaves no rest."""
    if count <= most:
        return count
    unit = _VECTOR if most > _VECTOR else 1
    even = unit * math.ceil(count / math.ceil(count / most) / unit)
    return next((size for size in range(even, even // 2, -unit) if count % size == 0), even)


def in_chunks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`jax.vmap(function)(items)`, on at most about `size` items at a time."""
    count = _count(items)
    if is_symbolic_dim(count):  # as in an export for any batch size
        return jax.vmap(function)(items)
    if count == 0:
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), items)
        shapes = jax.eval_shape(function, one)
        return jax.tree.map(lambda x: jnp.zeros((0, *x.shape), x.dtype), shapes)

    shards = _shards(count)
    each = count // shards
    size = _fitting(each, max(size // shards, 1))
    chunks = math.ceil(each / size)

    def deal(x: Array) -> Array:
        rest = x.shape[1:]
        x = x.reshape(shards, each, *rest)
        padding = jnp.repeat(x[:, -1:], chunks * size - each, 1)
        x = jnp.concatenate([x, padding], 1) if padding.size else x
        x = x.reshape(shards, chunks, size, *rest)
        return x.swapaxes(0, 1).reshape(chunks, shards * size, *rest)

    def collect(x: Array) -> Array:
        rest = x.shape[2:]
        x = x.reshape(chunks, shards, size, *rest).swapaxes(0, 1)
        return x.reshape(shards, chunks * size, *rest)[:, :each].reshape(count, *rest)

    if chunks == 1:
        return _mapped(function, items)
    results = lax.map(lambda chunk: _mapped(function, chunk), jax.tree.map(deal, items))
    return jax.tree.map(collect, results)


def in_groups(function: Callable[[Any], Any], items: Any, most: int) -> Any:
    """`jax.vmap(function)(items)`, with never more than `most` items of a shard in one call."""
    count = _count(items)
    if is_symbolic_dim(count):
        return lax.map(function, items)
    shards = _shards(count)
    size = max(size for size in range(1, most + 1) if count // shards % size == 0)
    if shards == 1:
        return lax.map(function, items, batch_size=size if size > 1 else None)
    each = jax.vmap(lambda own: lax.map(function, own, batch_size=size))
    return merge_axes(each(split_axis(items, (shards, count // shards))), (shards, count // shards))


def revisit(
    function: Callable[..., Any], items: Any, results: Any, due: Bool[Array, " count"], size: int
) -> Any:
    """Replace the results that are `due` by `function(item, due)`, up to `size` at a time.

    The others cost nothing, except where they fill up a chunk. They then have `due` False.
    """
    if is_symbolic_dim(due.shape[0]) or (on_accelerator() and len(due) <= size):
        each = jax.vmap(lambda item, due, old: select(due, function(item, due), old))
        return cond(jnp.any(due), lambda: each(items, due, results), lambda: results)
    shards = _shards(len(due))
    batch = shards, len(due) // shards
    size = max(size // shards, 1)
    size = size if on_accelerator() else min(size, max(batch[1] // _STRAGGLERS, 1))
    items, results, due = split_axis((items, results, due), batch)

    @jax.vmap
    def put(old: Array, new: Array, places: Array) -> Array:
        return old.at[places].set(new, mode="drop")

    def treat(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        due = carry[1]
        ranks = jnp.cumsum(due, 1, jnp.int32)
        places = jnp.sum(
            ranks[:, None] <= jnp.arange(size, dtype=jnp.int32)[None, :, None], 2, jnp.int32
        )
        real = places < batch[1]
        chunk = merge_axes((jax.vmap(take)(items, jnp.where(real, places, 0)), real), real.shape)
        new = split_axis(_mapped(lambda pair: function(*pair), chunk), real.shape)
        results = jax.tree.map(lambda old, new: put(old, new, places), carry[0], new)
        return results, due & (ranks > size)

    return merge_axes(while_loop(lambda c: jnp.any(c[1]), treat, (results, due))[0], batch)

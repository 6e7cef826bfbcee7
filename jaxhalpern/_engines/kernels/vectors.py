"""Operations on short vectors, written so that a kernel can compile and vectorise them."""

import functools
import operator

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhalpern._linalg.lanes import label_of, ranks
from jaxhalpern._plumbing.loops import scan


def mix(weights: Array, vectors: Array) -> Array:
    """`weights @ vectors`, written out."""
    return functools.reduce(operator.add, map(operator.mul, weights, vectors))


def at(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for an index that is in range."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def put(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def best(scores: Array) -> tuple[Array, Array]:
    """The largest score, and a place where it is."""
    best = jnp.max(scores)
    return best, jnp.max(jnp.where(scores == best, jnp.arange(len(scores), dtype=jnp.int32), 0))


def worst(scores: Array) -> Int[Array, ""]:
    """The place of about the largest positive score, or -1.

    XLA leaves a reduction of two arrays in one loop, which for integers is then vectorised.
    """
    keys = ranks(scores, jnp.arange(len(scores)), len(scores))
    least = jnp.array(-1, keys.dtype)
    both = lax.reduce((keys, keys), (least, least), lambda a, b: tuple(map(lax.max, a, b)), (0,))
    return label_of(lax.max(*both), len(scores))


def length(vector: Array) -> Float[Array, ""]:
    """The norm. Callers check that the squares have stayed in range."""
    return jnp.sqrt(jnp.sum(vector**2))


def by_row(rows: Int[Array, " n"], amounts: Array, k: int) -> Float[Array, " k"]:
    """Spread each slot's amount to its row, which is -1 for a free slot."""

    def add(spread: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        return put(spread, jnp.where(slot[0] < 0, k, slot[0]), slot[1]), None

    return scan(add, jnp.zeros(k + 1, amounts.dtype), (rows, amounts))[0][:k]

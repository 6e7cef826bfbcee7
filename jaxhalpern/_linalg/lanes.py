"""Small linear algebra with the batch as the last axis.

`jax.vmap` puts the batch first, so the innermost loop of every operation runs over a
few coordinates and does not vectorise. With one problem in each *lane* of the last
axis, it runs over the batch. An array that all lanes share has a last axis of 1.
The helpers are jitted, so that each is traced and lowered once for a shape.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import dot

Result = TypeVar("Result")

SHORT = 32
"""The longest sum that is written out.

It then fuses with its neighbours into one vectorised loop, which a reduction does not.
Longer sums would cost more to compile than they save.
"""


def across_lanes(function: Callable[..., Result]) -> Callable[..., Result]:
    """Turn a function on lanes into one on a single problem; `vmap` fills the lanes.

    The arrays of its first argument may be shared. All others come with every lane.
    """
    function = jax.jit(function)

    @custom_vmap
    def single(*args: Any) -> Result:
        result = function(*jax.tree.map(lambda leaf: leaf[..., None], args))
        return jax.tree.map(lambda leaf: leaf[..., 0], result)

    @single.def_vmap
    def batched(size: int, is_batched: list[Any], *args: Any) -> tuple[Result, Any]:
        def to_lanes(leaf: Array, mapped: bool) -> Array:
            return jnp.moveaxis(leaf, 0, -1) if mapped else leaf[..., None]

        def fill(leaf: Array) -> Array:
            return jnp.broadcast_to(leaf, (*leaf.shape[:-1], size))

        shared, *own = jax.tree.map(to_lanes, args, tuple(is_batched))
        result = function(shared, *jax.tree.map(fill, own))
        result = jax.tree.map(lambda leaf: jnp.moveaxis(fill(leaf), -1, 0), result)
        return result, jax.tree.map(lambda _: True, result)

    return single


@jax.jit
def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory.

    XLA's CPU compiler recomputes a chain of cheap operations for every element of every
    consumer, which turns a rank-one update from n² work into n³. It does not look past
    a division, and cannot see that this one changes nothing. (JAX 0.10 removes
    `lax.optimization_barrier` before that stage.)
    """
    return x / jnp.where(x == x, jnp.ones_like(x), x)


@jax.jit
def inner(a: Float[Array, "... q #lanes"], b: Float[Array, "... q #lanes"]) -> Array:
    """The sum of `a * b` along the axis before the lanes."""
    if not 0 < a.shape[-2] <= SHORT:
        return jnp.sum(a * b, -2)
    pairs = zip(*(jnp.unstack(x, axis=-2) for x in (a, b)), strict=True)
    return stored(functools.reduce(operator.add, itertools.starmap(operator.mul, pairs)))


def matvec(
    matrix: Float[Array, "*stack p q #lanes"], vector: Float[Array, "*stack q lanes"]
) -> Float[Array, "*stack p lanes"]:
    """`matrix @ vector` in each lane."""
    if matrix.shape[-1] == 1:
        return dot(matrix[..., 0], vector)
    return inner(matrix, vector[..., None, :, :])


def multiplier(matrix: Float[Array, "p q #lanes"]) -> Callable[[Array], Array]:
    """`matvec` with this matrix, for use in a loop. XLA would copy a shared one that has lanes."""
    if matrix.shape[-1] == 1:
        return functools.partial(dot, matrix[..., 0])
    return functools.partial(matvec, matrix)


@jax.jit
def vecmat(
    vector: Float[Array, "p lanes"], matrix: Float[Array, "p q #lanes"]
) -> Float[Array, "q lanes"]:
    """`vector @ matrix` in each lane."""
    if vector.shape[-1] == 1:
        return dot(vector[:, 0], matrix[..., 0])[:, None]
    if matrix.shape[-1] == 1 or len(vector) == 0:
        # XLA's fast CPU product does not take a transposed operand.
        return dot(stored(matrix[..., 0].T), vector)
    if len(vector) > SHORT:
        return jnp.sum(matrix * vector[:, None], 0)
    terms = (row * weight[None] for row, weight in zip(matrix, vector, strict=True))
    return stored(functools.reduce(operator.add, terms))


@jax.jit
def total(array: Float[Array, "p lanes"]) -> Float[Array, "1 lanes"]:
    """The sum in each lane."""
    if not 0 < len(array) <= SHORT:
        return jnp.sum(array, 0, keepdims=True)
    return stored(functools.reduce(operator.add, array))[None]


@jax.jit
def length(vector: Float[Array, "p lanes"], unit: Array) -> Float[Array, "1 lanes"]:
    """The norm in each lane. A `unit` of its rough size, or 0, keeps the squares in range."""
    unit = jnp.where(unit > 0, unit, 1)
    return unit * jnp.sqrt(total(jnp.square(vector * (1 / unit))))


def inverse_factor(hessian: Float[Array, "n n lanes"]) -> Float[Array, "n n lanes"]:
    """L⁻¹ for H = LLᵀ, by elimination in place: each cleared column makes room for one."""
    place = jnp.arange(len(hessian))[:, None]

    def eliminate(S: Array, j: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(S, j, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, j)
        # What is left of H is symmetric, so its column j can be read from the row.
        below = stored(jnp.where(place > j, row, 0) / pivot)
        row = stored(jnp.where(place == j, 1, row))
        kept = jnp.where((place > j)[:, None] & (place == j)[None], 0, S)
        return kept - below[:, None] * row[None], None

    S, _ = scan(eliminate, hessian, place[:-1, 0])
    pivots = jnp.diagonal(S).T
    unit_lower = jnp.where(
        place[:, None] > place[None], S, jnp.eye(len(S), dtype=S.dtype)[..., None]
    )
    return stored(unit_lower * (1 / jnp.sqrt(pivots))[:, None])


def gather(array: Array, indices: Int[Array, "d lanes"]) -> Array:
    """`array[indices]` in each lane. An array of length 1 stands for all its entries."""
    if len(array) == 1:
        return array
    return jnp.take_along_axis(array, indices, 0, mode="promise_in_bounds")


@jax.jit
def pick(array: Array, index: Int[Array, "1 lanes"]) -> Array:
    """`array[index]` in each lane, from `(p, lanes)` or `(p, q, lanes)`."""
    array = array[:, None] if array.ndim == 2 else array
    if array.shape[-1] == 1:
        return array[..., 0].at[index[0]].get(mode="promise_in_bounds").T
    return jnp.take_along_axis(array, index[None], 0, mode="promise_in_bounds")[0]


def ranks(score: Float[Array, "p lanes"], label: Int[Array, "p #lanes"], labels: int) -> Array:
    """Integers in the rough order of the positive scores, that hold a label.

    Positive floats are ordered like their bits. With the label in the lowest bits, a
    plain maximum replaces `argmax`, which is five times slower on a CPU. This also takes
    so little arithmetic that XLA does not wake a second thread for it.
    """
    bits = lax.bitcast_convert_type(score, f"int{8 * score.dtype.itemsize}")
    return (bits & ~_label_mask(labels)) | label.astype(bits.dtype)


def label_of(rank: Int[Array, "1 lanes"], labels: int) -> Int[Array, "1 lanes"]:
    """The label that `ranks` stored with a positive, finite score, or -1."""
    mask = _label_mask(labels)
    score = lax.bitcast_convert_type(rank & ~mask, f"float{8 * rank.dtype.itemsize}")
    return jnp.where((score > 0) & (score < jnp.inf), rank & mask, -1).astype(jnp.int32)


def _label_mask(labels: int) -> int:
    return (1 << (labels - 1).bit_length()) - 1

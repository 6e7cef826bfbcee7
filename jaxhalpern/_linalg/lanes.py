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
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

from jaxhalpern._linalg.sparse.matrix import on_device
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import SHORT, dot, gathered, stored, take, total
from jaxhalpern._plumbing.platforms import has_kernels

Result = TypeVar("Result")

_WRITTEN_OUT = 4  # terms along a first axis
_TILE = 32  # XLA's GPU product pads its sums to a divisor of this, and would do so in each trip

_most = functools.partial(jnp.max, initial=-jnp.inf)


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


def laid_out(x: Float[Array, "... lanes"]) -> Array:
    """`x`, which a CPU must keep in this order. It would fuse a transposition into each reader."""
    return x if x.shape[-1] == 1 or on_accelerator() else stored(x)


@across_lanes
def permuted(order: Int[Array, "k 1"], x: Float[Array, "k lanes"]) -> Float[Array, "k lanes"]:
    """`x[order]` in each lane."""
    return laid_out(gathered(laid_out(x), order[:, 0]))


@jax.jit
def inner(a: Float[Array, "... q #lanes"], b: Float[Array, "... q #lanes"]) -> Array:
    """The sum of `a * b` along the axis before the lanes."""
    if not 0 < a.shape[-2] <= SHORT:
        return jnp.sum(a * b, -2)
    pairs = zip(*(jnp.unstack(x, axis=-2) for x in (a, b)), strict=True)
    return stored(functools.reduce(operator.add, itertools.starmap(operator.mul, pairs)))


def sums_of(terms: Callable[..., tuple[Array, ...]], *arrays: Float[Array, "k *lanes"]) -> Any:
    """The sum of each of the entrywise `terms` along the first axis, in one pass."""
    if arrays[0].size == len(arrays[0]) or not has_kernels():
        return total(terms(*arrays), 0)
    # In a kernel a reduction would take one lane after another.
    zeros = jnp.zeros_like(jnp.stack(terms(*take(arrays, 0))))
    return scan(lambda sums, rows: (sums + jnp.stack(terms(*rows)), None), zeros, arrays)[0]


def _reduced(x: Array, combine: Callable[..., Array], whole: Callable[..., Array]) -> Array:
    if 0 < len(x) <= _WRITTEN_OUT:
        return functools.reduce(combine, jnp.split(x, len(x)))
    if len(x) == 0 or x.shape[-1] == 1 or not has_kernels():
        return whole(x, 0, keepdims=True)
    return _row_by_row(x, combine, whole)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _row_by_row(x: Array, combine: Callable[..., Array], whole: Callable[..., Array]) -> Array:
    """In a kernel this is vectorised across the lanes, which a reduction is not."""
    return scan(lambda known, row: (combine(known, row), None), whole(x[:0], 0), x)[0][None]


def summed(x: Float[Array, "k ... lanes"]) -> Float[Array, "1 ... lanes"]:
    """The sum along the first axis."""
    return _reduced(x, jnp.add, jnp.sum)


def highest(x: Float[Array, "k ... lanes"]) -> Float[Array, "1 ... lanes"]:
    """The maximum along the first axis."""
    return _reduced(x, jnp.maximum, _most)


def rows_at(x: Float[Array, "k ... lanes"], places: np.ndarray) -> Array:
    """`x[places]`, for places that are known at trace time."""
    if len(places) and np.array_equal(places, places[0] + np.arange(len(places))):
        return x[places[0] : places[-1] + 1]
    return gathered(x, on_device(places)) if len(places) else x[:0]


def added(x: Float[Array, "k ... lanes"], places: np.ndarray, rows: Array) -> Array:
    """With the rows added at those places. A place beyond the end is left out."""
    if np.array_equal(places, np.arange(len(x))):
        return x + rows
    mode = "drop" if places.max(initial=0) >= len(x) else "promise_in_bounds"
    return (
        x.at[on_device(places)].add(rows, mode=mode, wrap_negative_indices=False)
        if len(places)
        else x
    )


def contracted(subscripts: str, a: Array, b: Array) -> Array:
    """`jnp.einsum` at full precision. An operand may have one lane for all."""
    return jnp.einsum(subscripts, a, b, precision=lax.Precision.HIGHEST)


def matvec(
    matrix: Float[Array, "*stack p q #lanes"], vector: Float[Array, "*stack q lanes"]
) -> Float[Array, "*stack p lanes"]:
    """`matrix @ vector` in each lane."""
    if matrix.shape[-1] == 1:
        return dot(matrix[..., 0], vector)
    return inner(matrix, vector[..., None, :, :])


def padding(terms: int) -> int:
    """The zeros that a product needs after this many terms."""
    return -terms % _TILE if on_accelerator() else 0


def multiplier(matrix: Float[Array, "p q #lanes"]) -> Callable[[Array], Array]:
    """`matvec` with this matrix, for use in a loop. XLA would copy a shared one that has lanes."""
    if matrix.shape[-1] != 1:
        return functools.partial(matvec, matrix)
    extra = padding(matrix.shape[1])
    shared = jnp.pad(matrix[..., 0], ((0, 0), (0, extra)))
    return lambda vector: dot(shared, jnp.pad(vector, ((0, extra), (0, 0))))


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

"""Products and norms that behave alike on every device and at every scale.

Those that are used all over are jitted, so that each is traced and lowered once for a shape.
"""

import functools
import itertools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

from jaxhalpern._plumbing.context import in_kernel, on_accelerator

Carry = TypeVar("Carry")

SHORT = 32
"""The longest sum that is written out.

It then fuses with its neighbours into one vectorised loop, which a reduction does not.
Longer sums would cost more to compile than they save.
"""


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: a GPU would round float32 operands to TF32."""
    return _written_out(a, b) if in_kernel() else jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _written_out(a: Array, b: Array) -> Array:
    """`a @ b` without a library, for operands whose leading axes agree."""
    if b.ndim == 1:
        return total(a * b) if a.ndim == 1 else _written_out(b, jnp.moveaxis(a, -1, 0))
    if a.ndim == 1:
        a = jnp.expand_dims(a, range(1, b.ndim))
    else:
        a, b = jnp.moveaxis(a, -1, 0)[..., None], jnp.moveaxis(b, -2, 0)[..., None, :]
    if not 0 < len(a) <= SHORT:
        zeros = jnp.zeros(jnp.broadcast_shapes(a.shape[1:], b.shape[1:]), a.dtype)
        return lax.scan(lambda sum, pair: (sum + pair[0] * pair[1], None), zeros, (a, b))[0]
    return stored(functools.reduce(operator.add, map(operator.mul, jnp.unstack(a), jnp.unstack(b))))


@jax.jit
def stored(x: Array) -> Array:
    """`x`, computed once and kept in memory.

    XLA's CPU compiler recomputes a chain of cheap operations for every element of every
    consumer, which turns a rank-one update from n² work into n³. It does not look past
    a division, and cannot see that this one changes nothing. (JAX 0.10 removes
    `lax.optimization_barrier` before that stage.)
    """
    return x / jnp.where(x == x, jnp.ones_like(x), x)


def total(terms: Any, axis: int = -1) -> Any:
    """The sum of an array, or of each array of a tuple. Those take one kernel together."""
    return _reduced(jnp.sum, lax.add, 0, terms, axis)


def largest(terms: Any, axis: int = -1) -> Any:
    """Like `total`, for the maximum."""
    floating = jnp.issubdtype(jax.tree.leaves(terms)[0].dtype, jnp.floating)
    least = -jnp.inf if floating else -1
    return _reduced(functools.partial(jnp.max, initial=least), lax.max, least, terms, axis)


def _reduced(plain: Any, combine: Any, identity: Any, terms: Any, axis: int) -> Any:
    if isinstance(terms, tuple):
        starts = tuple(jnp.array(identity, term.dtype) for term in terms)
        axes = (axis % terms[0].ndim,)
        return lax.reduce(terms, starts, lambda a, b: tuple(map(combine, a, b)), axes)
    if in_kernel() and terms.size > SHORT**2:  # a pair of arrays is never handed to a library
        pair = terms, jnp.full_like(terms, identity)
        return combine(*_reduced(plain, combine, identity, pair, axis))
    return plain(terms, axis)


def length(x: Array) -> Array:
    """The norm along the last axis, in one pass. Its square must be in the dtype's range."""
    return jnp.sqrt(total(x * x))


def argmax(scores: Array, axis: int = 0) -> Array:
    """The first place of the largest score. In float64 with x64 off, `jnp.argmax` cannot lower."""
    places = lax.broadcasted_iota(jnp.int32, scores.shape, axis)
    best = scores >= jnp.expand_dims(largest(scores, axis), axis)
    return jnp.min(jnp.where(best, places, scores.shape[axis] - 1), axis)


def joined(*arrays: Array) -> Array:
    """`jnp.concatenate`, which is no operation at all unless two arrays have entries.

    A GPU would launch a kernel for it, whereas a sum of padded vectors fuses with its users.
    """
    full = [array for array in arrays if len(array)] or arrays[:1]
    if len(full) == 1:
        return full[0]
    if not (on_accelerator() and full[0].ndim == 1):
        return jnp.concatenate(full)
    ends = list(itertools.accumulate(map(len, full)))
    padded = (jnp.pad(x, (end - len(x), ends[-1] - end)) for x, end in zip(full, ends, strict=True))
    return functools.reduce(operator.add, padded)


def epsilon(x: Array) -> float:
    """The spacing of floating-point numbers at 1, in the dtype of `x`."""
    return float(jnp.finfo(x.dtype).eps)


@jax.jit
def divide(numerator: ArrayLike, denominator: Array) -> Array:
    """A quotient that is 0 where the denominator is, with a finite derivative."""
    nonzero = denominator != 0
    return jnp.where(nonzero, numerator / jnp.where(nonzero, denominator, 1), 0)


@jax.jit
def sqrt(x: Array) -> Array:
    """The square root of max(x, 0), with derivative 0 at 0. NaN stays NaN."""
    zero = x <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


@functools.partial(jax.jit, static_argnames="axis")
def magnitude(x: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """The largest |entry| along `axis`, or 1 if all are 0: a constant to divide by."""
    largest = jnp.max(jnp.abs(lax.stop_gradient(x)), axis, initial=0)
    return jnp.where(largest > 0, largest, 1)


def binade(x: Array) -> Array:
    """The power of 2 at or below a positive number: dividing by it is exact."""
    bits = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{8 * x.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(x.dtype).nmant), x.dtype)


@functools.partial(jax.jit, static_argnames="axis")
def norm(x: Array, axis: int = -1) -> Array:
    """The Euclidean norm, without overflow or underflow, with derivative 0 at 0."""
    unit = magnitude(x, axis)
    return unit * sqrt(jnp.sum(jnp.square(x / jnp.expand_dims(unit, axis)), axis))


@jax.jit
def all_finite(x: Array) -> Bool[Array, ""]:
    """Whether no entry is NaN or infinite. On a CPU a sum is faster than `jnp.all`."""
    return jnp.sum((x - x).ravel()) == 0


def rounding(*points: Array) -> Array:
    """The length below which a difference of points this large is only rounding."""
    size = jnp.max(jnp.stack([norm(lax.stop_gradient(point)) for point in points]))
    return 8 * epsilon(size) * size


def horizon(scale: Array) -> Array:
    """The distance beyond which "no feasible point is nearer" counts as emptiness.

    Sets that first meet so far away differ from disjoint ones by a tilt that half of the digits
    cannot see.
    """
    return scale / epsilon(scale) ** 0.5


def select(condition: Bool[Array, ""], chosen: Carry, otherwise: Carry) -> Carry:
    """`jnp.where` on two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def gathered(array: Array, indices: ArrayLike) -> Array:
    """`array[indices]`, for indices that are known to be in range and not negative."""
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take(tree: Any, index: ArrayLike) -> Any:
    """One item along the leading axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def entry(array: Array, index: Array, axis: int = 0) -> Array:
    """`array[index]` along an axis, for an index that is in range."""
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def with_entry(array: Array, index: Array, value: Array) -> Array:
    """`array.at[index].set(value)`, without a scatter."""
    return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def norms(*vectors: Array) -> tuple[Array, ...]:
    """The `norm` of each, in two kernels for all."""
    units = [jnp.where(unit > 0, unit, 1) for unit in largest(tuple(map(jnp.abs, vectors)))]
    squares = total(tuple((x / unit) ** 2 for x, unit in zip(vectors, units, strict=True)))
    return tuple(unit * jnp.sqrt(square) for unit, square in zip(units, squares, strict=True))

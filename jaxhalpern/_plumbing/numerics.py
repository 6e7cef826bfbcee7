"""Products and norms that behave alike on every device and at every scale.

Those that are used all over are jitted, so that each is traced and lowered once for a shape.
"""

import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool

Carry = TypeVar("Carry")


def dot(a: Array, b: Array) -> Array:
    """`a @ b` at full precision: a GPU would round float32 operands to TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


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


@jax.jit
def length_in(unit: Array, x: Array) -> Array:
    """The norm along the last axis, given a power of 2 within half the dtype's range of it.

    It takes one pass, where `norm` takes two.
    """
    return unit * jnp.sqrt(jnp.sum(jnp.square(x * (1 / unit)), -1))


def rounding(*points: Array) -> Array:
    """The length below which a difference of points this large is only rounding."""
    size = jnp.max(jnp.stack([norm(lax.stop_gradient(point)) for point in points]))
    return 8 * epsilon(size) * size


def horizon(scale: Array) -> Array:
    """The distance beyond which "no feasible point is nearer" counts as emptiness.

    Sets that first meet so far away differ from disjoint ones by a tilt that half of
    the dtype's digits cannot see.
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

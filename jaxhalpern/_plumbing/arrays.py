"""From what users bring to arrays of the right kind and shape, or to a clear error."""

import contextlib
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

MAX_ENTRIES = 2**28
"""The largest dense array that the library makes of its own accord: 2 GB in float64."""


def is_concrete(tree: Any) -> bool:
    """Whether this process can read the values now."""
    return not any(
        isinstance(leaf, jax.core.Tracer) or not getattr(leaf, "is_fully_addressable", True)
        for leaf in jax.tree.leaves(tree)
    )


def at_once() -> contextlib.AbstractContextManager[Any]:
    """A context in which operations on concrete values give concrete values, where they can."""
    return contextlib.nullcontext() if _in_shard_map() else jax.ensure_compile_time_eval()


def _in_shard_map() -> bool:
    """There no JAX array can be made at once, and constants stay NumPy arrays."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def as_array(value: Any, name: str) -> Array:
    """Convert real numbers in any ordinary container. Concrete values stay concrete."""
    if not isinstance(value, jax.Array):
        with at_once():
            value = _convert(value, name)
    if jnp.iscomplexobj(value):
        raise TypeError(
            f"{name} is complex, but only real numbers can be projected. Stack the real "
            "and imaginary parts into one real vector."
        )
    return value


def check_dense(shape: tuple[int, ...], name: str) -> None:
    """Refuse to make a sparse array dense that would exhaust the memory."""
    if np.prod(shape, dtype=float) > MAX_ENTRIES:
        raise ValueError(
            f"{name} is sparse with shape {shape}, and would be made dense, beyond the limit "
            f"of {MAX_ENTRIES:,} entries. It stays sparse as the matrix of a Polyhedron, Affine "
            "or Halfspace in project or solve, with method=None, if all other sets are linear "
            "or are a few balls and ellipsoids."
        )


def _convert(value: Any, name: str) -> Array:
    if hasattr(value, "todense"):
        check_dense(value.shape, name)
        value = value.todense()
    try:
        if not is_concrete(value) or isinstance(value, jax.Array):
            return jnp.asarray(value)
        if value is None:
            raise TypeError("it is None; a missing bound is inf or -inf")
        array = np.asarray(value)
        array = array.astype(float) if array.dtype == object else array
        if _in_shard_map():
            return array.astype(jnp.result_type(array))  # type: ignore[return-value]
        return jnp.asarray(array)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be an array of real numbers: {error}") from None


def as_floats(value: Any, name: str) -> Array:
    """`as_array`, with integers made floating."""
    array = as_array(value, name)
    if jnp.issubdtype(array.dtype, jnp.floating):
        return array
    with at_once():
        return array.astype(jnp.result_type(float))


def as_points(x: Any, name: str) -> Array:
    """Floating points with their coordinates along the last axis."""
    x = as_floats(x, name)
    if x.ndim == 0 or x.shape[-1] == 0:
        raise ValueError(
            f"{name} has shape {x.shape}, but needs shape (..., n) with n ≥ 1 coordinates "
            "along the last axis. Write a single number as [x]."
        )
    return x


def as_shape(shape: Any, owner: str) -> tuple[int, ...] | None:
    """A static shape, or None."""
    sizes = None if shape is None else tuple(map(operator.index, np.atleast_1d(shape)))
    if sizes is not None and min(sizes, default=0) < 1:
        raise ValueError(f"{owner}: shape is {shape}, but its sizes must be positive.")
    return sizes


def working_dtype(x: Array) -> jnp.dtype:
    """The dtype to compute in: that of `x`, but at least float32."""
    return jnp.dtype(jnp.float64 if x.dtype == jnp.float64 else jnp.float32)


class Parameter(NamedTuple):
    """What one parameter of one set may be."""

    axes: str  # a letter for each axis; n is the number of coordinates
    scalar: bool = False  # one number may stand for all entries
    infinite: bool = False
    nonnegative: bool = False
    sparse: bool = False  # a set may keep it so
    limit: bool = False  # a bound, a radius or a right-hand side


def leading_shapes(
    owner: str,
    parameters: Mapping[str, Parameter],
    arrays: Mapping[str, Array],
    anchor_shape: tuple[int, ...] | None = None,
) -> dict[str, tuple[int, ...]]:
    """Check that the parameters' own axes agree, and return the axes before those."""
    sizes = {} if anchor_shape is None else {"n": (anchor_shape[-1], "the anchor", anchor_shape)}
    leading = {}
    for name, parameter in parameters.items():
        shape, rank = arrays[name].shape, len(parameter.axes)
        leading[name] = shape[: max(len(shape) - rank, 0)]
        if shape == () and parameter.scalar:
            continue
        expected = f"({', '.join(parameter.axes)}{',' if rank == 1 else ''})"
        if len(shape) < rank:
            raise ValueError(f"{owner}: {name} has shape {shape}, but needs shape {expected}.")
        for axis, size in zip(parameter.axes, shape[len(shape) - rank :], strict=True):
            known, source, other = sizes.setdefault(axis, (size, name, shape))
            if size != known:
                column = any(len(s) > 1 and s[-1] == 1 for s in (shape, other))
                raise ValueError(
                    f"{owner}: {name} has shape {shape} and {source} has shape {other}, "
                    f"but {name} needs shape {expected} with {axis} = {known}."
                    + (" Flatten a column vector with .ravel()." if column else "")
                )
    return leading

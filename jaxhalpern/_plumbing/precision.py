"""Float64 inside a program that has x64 off."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr

from jaxhalpern._plumbing.compile import Skeleton, split
from jaxhalpern._plumbing.context import NARROW
from jaxhalpern._plumbing.platforms import WITHOUT_FLOAT64, for_each_platform
from jaxhalpern._plumbing.vmaps import all_mapped


def widest_dtype() -> jnp.dtype:
    """Float64, unless the platform has none or the user has asked for float32."""
    lacks = NARROW.value or jax.default_backend().lower() in WITHOUT_FLOAT64
    return jnp.dtype(jnp.float32 if lacks else jnp.float64)


def having(dtype: jnp.dtype) -> contextlib.AbstractContextManager[Any]:
    """A context in which this dtype exists."""
    return jax.enable_x64(True) if _is_hidden(dtype) else contextlib.nullcontext()


def _is_hidden(dtype: jnp.dtype) -> bool:
    return jax.dtypes.canonicalize_dtype(dtype) != dtype


def cast(tree: Any, dtype: jnp.dtype) -> Any:
    """With every float in this dtype."""

    def convert(leaf: Any) -> Any:
        floating = eqx.is_inexact_array(leaf) or isinstance(leaf, float)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(convert, tree)


def computed_in(dtype: jnp.dtype, function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, which may use this dtype inside. It has no derivative.

    The function must not return that dtype if x64 is off, nor close over arrays. JAX's rules for
    `vmap` would narrow a float64, so a `vmap` around this call enters the context again.
    """
    skeleton, arrays = split((function, arguments))
    x64 = dtype == jnp.float64 or not _is_hidden(jnp.dtype(jnp.float64))
    with jax.enable_x64(x64):
        return _reentrant(functools.partial(_traced_once, skeleton), x64)(arrays)


@functools.partial(jax.jit, static_argnums=0)
def _traced_once(skeleton: Skeleton, arrays: list[Any]) -> Any:
    """JAX's rules for a linear solve and for `vmap` ask for the same call several times."""
    function, arguments = skeleton.fill(arrays)
    if NARROW.value:  # as it is traced again for a platform that has no float64
        narrow = jnp.dtype(jnp.float32)
        arguments = jax.tree.map(
            lambda x: narrow if isinstance(x, jnp.dtype) and x == jnp.float64 else x, arguments
        )
    return function(*arguments)


def _reentrant(function: Callable[[Any], Any], x64: bool) -> Callable[[Any], Any]:
    call = custom_vmap(lambda arrays: for_each_platform(function, arrays))

    @call.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: Any) -> Any:
        axes = jax.tree.map(lambda flag: 0 if flag else None, is_mapped[0])
        with jax.enable_x64(x64):
            return all_mapped(_reentrant(jax.vmap(function, (axes,), axis_size=size), x64)(arrays))

    return call


def in_two_parts(tree: Any, dtype: jnp.dtype) -> tuple[Any, Any]:
    """`tree` in this dtype, and what that rounds away. Integers have no such part."""
    info = jnp.finfo(dtype)

    def rest(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf) or leaf.dtype.itemsize <= info.bits // 8:
            return None
        head = lax.reduce_precision(leaf, info.nexp, info.nmant)  # XLA may drop a mere cast
        return jnp.where(jnp.isfinite(head), leaf - head, 0).astype(dtype)

    return cast(tree, dtype), jax.tree.map(rest, tree)


def in_one_part(parts: tuple[Any, Any], dtype: jnp.dtype) -> Any:
    """The inverse of `in_two_parts`."""
    heads, rests = cast(parts, dtype)
    return jax.tree.map(lambda head, rest: head if rest is None else head + rest, heads, rests)


def keeps_float64(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a user's code, given float64, computes in it and can be compiled so."""
    skeleton, arrays = split(arguments)

    def wide(arrays: list[Any]) -> Any:
        return function(*cast(skeleton.fill(arrays), jnp.dtype(jnp.float64)))

    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(jnp.shape(x), jnp.result_type(x)), arrays)
    try:
        with jax.enable_x64(True):
            traced = jax.jit(wide).trace(shapes)
            traced.lower()
    except Exception:  # if the code is wrong in any dtype, it raises again in the solve
        return False
    return not _narrows(traced.jaxpr.jaxpr)


def _narrows(jaxpr: Jaxpr) -> bool:
    """Whether an operation rounds a float64. So does a callback, which runs with x64 off."""
    for equation in jaxpr.eqns:
        settings = (getattr(x, "jaxpr", x) for x in jax.tree.leaves(equation.params))
        inner = [x for x in settings if isinstance(x, Jaxpr)]
        sides = equation.invars, equation.outvars
        given, made = ({str(getattr(v.aval, "dtype", "")) for v in side} for side in sides)
        rounds = "float64" in given and made & {"float32", "float16", "bfloat16"}
        calls_back = "callback" in equation.primitive.name and made
        if any(map(_narrows, inner)) if inner else rounds or calls_back:
            return True
    return False

"""A user's function, made fit to be traced inside the solver's loops."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.pieces import Level
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.compile import compiled, split
from jaxhalpern._plumbing.precision import cast

Function = Callable[..., Array]


def traceable(g: Function, x: jax.ShapeDtypeStruct, parameters: tuple[Any, ...]) -> Function:
    """`g` itself, or the same function with all that it needs to be traced or static made so."""
    try:
        closed_over = _closed_over(g, x, parameters)
    except (TypeError, ValueError):  # a float field may be the order of a norm, say
        g = _WithStaticFloats(g)
        closed_over = _closed_over(g, x, parameters)
    if closed_over and not any(map(eqx.is_inexact_array, closed_over)):
        g = _WithoutClosure(g, x, parameters)
    try:
        eqx.filter_eval_shape(_jacobian, g, x, parameters)
    except TypeError as error:
        if "custom_vjp" not in str(error):
            raise
        raise TypeError(
            "Sublevel: g has a jax.custom_vjp, but Newton's method needs derivatives in forward "
            "mode. Write that rule with jax.custom_jvp, or leave it out."
        ) from None
    return g


def _closed_over(g: Function, x: jax.ShapeDtypeStruct, parameters: Any) -> list[Array]:
    """The traced values that g reads, and that are not among its arguments."""
    skeleton, leaves = split((g, parameters))

    def call(leaves: list[Any], x: Array) -> Array:
        g, parameters = cast(skeleton.fill(leaves), x.dtype)
        return g(x, *parameters)

    return [value for value in jax.make_jaxpr(call)(leaves, x).consts if not is_concrete(value)]


@compiled
def _jacobian(g: Function, x: Array, parameters: Any) -> Array:
    g, parameters = cast((g, parameters), x.dtype)
    return jax.jacfwd(Level(g, parameters))(x)


class _WithStaticFloats(eqx.Module):
    """A pytree whose Python floats are compiled in, as they are by `equinox.filter_jit`."""

    others: Any
    floats: tuple[float | None, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, g: Function) -> None:
        leaves, self.structure = jax.tree.flatten(g)
        self.others, floats = eqx.partition(leaves, lambda leaf: not isinstance(leaf, float))
        self.floats = tuple(floats)

    def __call__(self, *arguments: Any) -> Array:
        leaves = eqx.combine(self.others, list(self.floats))
        return jax.tree.unflatten(self.structure, leaves)(*arguments)


class _WithoutClosure(eqx.Module):
    """The masks and indices that a function closed over are leaves. Its dtype is then fixed."""

    converted: Function
    dtype: jnp.dtype = eqx.field(static=True)

    def __init__(self, g: Function, x: jax.ShapeDtypeStruct, parameters: Any) -> None:
        def call(x: Array, parameters: Any) -> Array:
            return g(x, *parameters)

        self.dtype = x.dtype
        self.converted = eqx.filter_closure_convert(call, x, cast(parameters, x.dtype))

    def __call__(self, x: Array, *parameters: Any) -> Array:
        converted, x, parameters = cast((self.converted, x, parameters), self.dtype)
        return converted(x, parameters)

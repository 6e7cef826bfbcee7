"""`jax.jit` for pytrees that also hold functions, strings or other plain objects."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import lax

Result = TypeVar("Result")

_TRACED = (jax.Array, np.ndarray, np.number, float)


class Skeleton(NamedTuple):
    """A pytree without its arrays and floats. It is hashable."""

    structure: Any
    leaves: tuple[Any, ...]

    def fill(self, arrays: list[Any]) -> Any:
        """The pytree that `split` took apart."""
        pairs = zip(self.leaves, arrays, strict=True)
        return self.structure.unflatten([leaf if x is None else x for leaf, x in pairs])


def split(tree: Any) -> tuple[Skeleton, list[Any]]:
    """Separate what is compiled in from what is traced."""
    leaves, structure = jax.tree.flatten(tree)
    arrays = [leaf if isinstance(leaf, _TRACED) else None for leaf in leaves]
    rest = (leaf if x is None else None for leaf, x in zip(leaves, arrays, strict=True))
    return Skeleton(structure, tuple(rest)), arrays


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Like `equinox.filter_jit`, but Python floats are traced, and a call does not block."""

    def call(skeleton: Skeleton, arrays: list[Any]) -> Result:
        return function(*skeleton.fill(arrays))

    call.__name__ = function.__name__
    jitted = jax.jit(call, static_argnums=0)
    return functools.wraps(function)(lambda *args: jitted(*split(args)))


def opaque(tree: Result) -> Result:
    """Hide constant arrays from XLA, which would spend seconds on computing with them itself."""

    def hide(leaf: Any) -> Any:
        return lax.optimization_barrier(leaf) if isinstance(leaf, jax.Array) and leaf.ndim else leaf

    return jax.tree.map(hide, tree)


class _Function(jax.tree_util.Partial):
    """With no children. Orbax cannot store the empty arguments of a plain `Partial`."""


jax.tree_util.register_pytree_with_keys(
    _Function, lambda function: ((), function.func), lambda func, _: _Function(func)
)


def as_pytree(function: Any, name: str) -> Any:
    """A user's callable, in a form that can pass through `jax.jit`."""
    if isinstance(function, type):
        raise TypeError(f"{name} is a class. Pass an instance, such as {function.__name__}().")
    if not callable(function):
        raise TypeError(f"{name} must be callable, but is {type(function).__name__}.")
    is_leaf = jax.tree_util.all_leaves([function])
    return _Function(function) if is_leaf else function

"""Wrong values: an error where they are concrete, INVALID_INPUT where they are traced."""

import functools
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxhalpern._plumbing.arrays import as_floats, is_concrete


class Fault(NamedTuple):
    """One check, and what to say if it finds something."""

    found: Any
    message: str


def raise_faults(owner: str, faults: Iterable[Fault]) -> None:
    """Raise the first fault that is found."""
    for fault in faults:
        if fault.found:
            raise ValueError(f"{owner}: {fault.message}")


def any_fault(faults: Iterable[Fault]) -> Bool[Array, ""]:
    """Whether any is found."""
    return functools.reduce(jnp.logical_or, (f.found for f in faults), jnp.array(False))


class Settings(eqx.Module):
    """The numbers of a schedule or an operator, with the values that they may have."""

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        """Checks of the values, computed with `numpy` or `jax.numpy`."""
        yield from ()

    def __check_init__(self) -> None:
        if is_concrete(self):
            on_host = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, self)
            raise_faults(type(self).__name__, on_host._faults(np))


def has_wrong_settings(tree: Any) -> Bool[Array, ""]:
    """Whether any `Settings` within `tree` has a fault."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Settings))
    return any_fault(f for node in nodes if isinstance(node, Settings) for f in node._faults(jnp))


def as_number(value: Any, name: str) -> Array:
    """One floating-point number."""
    array = as_floats(value, name)
    if array.ndim:
        raise ValueError(f"{name} has shape {array.shape}, but must be one number.")
    return array

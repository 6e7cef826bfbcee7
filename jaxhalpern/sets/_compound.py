"""The template of a set that is made from another set and some parameters."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxhalpern._plumbing.faults import Fault
from jaxhalpern.sets._base import AbstractSet, BuiltInSet


class Compound(BuiltInSet):
    """Its fields are that set, and then the arrays that `_parameters` describes."""

    set: AbstractSet

    def _hold(self, set: Any, *values: Any) -> None:
        self.set = one_set(set, type(self).__name__)
        self._assign(*values)

    @property
    def _name(self) -> str:
        return f"{type(self).__name__}({type(self.set).__name__.strip('_')})"

    def _with(self, values: Any) -> Self:
        return eqx.tree_at(lambda self: list(self._arrays().values()), self, list(values))

    def _around(self, set: Any) -> Self:
        return eqx.tree_at(lambda self: self.set, self, set)

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        yield from super()._faults(xp)
        if xp is jnp:  # its concrete values were checked as it was built
            yield from self.set._faults(xp)

    def _learnable(self) -> AbstractSet:
        return self._around(self.set._learnable())

    def _repaired(self) -> Self:
        return super()._repaired()._around(self.set._repaired())

    def _unbounded(self) -> Any:
        return super()._unbounded()._around(self.set._unbounded())


def one_set(set: Any, owner: str) -> AbstractSet:
    """`set`, or an error if it is none."""
    if not isinstance(set, AbstractSet):
        raise TypeError(
            f"{owner}: set must be one set, not {type(set).__name__}. For several sets, "
            f"give each a {owner} of its own."
        )
    return set


def stack_lengths(set: AbstractSet, marks: Any) -> set[int]:
    """The lengths of the leaves that `set._stacked` has marked."""
    pairs = zip(jax.tree.leaves(set), jax.tree.leaves(marks), strict=True)
    return {len(leaf) for leaf, stacked in pairs if stacked}

"""Sets of one kind and shape, which are traced once and mapped over."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import take
from jaxhalpern._plumbing.vmaps import map_sparingly
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._form import Form


class Stack(eqx.Module):
    """`size` forms. The leaves that all members share are kept once."""

    own: Any  # a form, with None for the shared leaves
    shared: Any
    size: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def kind(self) -> Form:
        """A form of the members' type, to ask about the type alone."""
        return eqx.combine(self.own, self.shared)

    def _ask(self, question: Callable[..., Any], own: Any, *items: Any) -> Any:
        return question(eqx.combine(own, self.shared), *items)

    def member(self, question: Callable[[Any], Any], index: Array | int) -> Any:
        """Ask one member."""
        return self._ask(question, take(self.own, index))

    def map(self, question: Callable[..., Any], *items: Any) -> Any:
        """Ask all members at once, each with its entry of `items`."""
        if self.size == 1:  # leaves `vmap`, and with it the lanes, to the anchors
            answer = self._ask(question, *take((self.own, *items), 0))
            return jax.tree.map(lambda leaf: leaf[None], answer)
        ask = jax.vmap(lambda *args: self._ask(question, *args), axis_size=self.size)
        return ask(self.own, *items)

    def scan(self, step: Callable[..., Any], carry: Any, items: Any = None) -> Any:
        """Run `step(member, carry, item)` through the members in order."""

        def body(carry: Any, entry: Any) -> Any:
            return self._ask(step, entry[0], carry, entry[1])

        return scan(body, carry, (self.own, items), self.size)


def stack(sets: Sequence[AbstractSet], anchor_shape: tuple[int, ...]) -> Stack:
    """Join sets that are alike, any of which may be a stack, and describe their members."""
    marks = sets[0]._stacked(anchor_shape)
    own, shared = eqx.partition(sets[0], marks)
    size = next((len(leaf) for leaf in jax.tree.leaves(own)), 1)
    if len(sets) > 1:

        def join(stacked: bool, *leaves: Array) -> Array | None:
            if not eqx.is_array(leaves[0]):
                return None
            if stacked:
                return jnp.concatenate(leaves)
            return jnp.repeat(jnp.stack(leaves), size, 0)

        own = jax.tree.map(join, marks, *sets)
        shared, size = eqx.filter(shared, eqx.is_array, inverse=True), size * len(sets)

    def describe(own: AbstractSet) -> Form:
        return eqx.combine(own, shared)._describe(anchor_shape[-1])

    return Stack(*map_sparingly(describe, own, size), size, sets[0]._name)


def likeness(set: AbstractSet) -> Any:
    """A key that is equal for sets that can be joined in a stack."""
    leaves, structure = jax.tree.flatten(set)
    return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]

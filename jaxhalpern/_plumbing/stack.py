"""Pytrees of one structure and shape, which are traced once and mapped over."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import take
from jaxhalpern._plumbing.vmaps import map_sparingly


class Stack(eqx.Module):
    """`size` members. The leaves that all of them share are kept once."""

    own: Any  # a member, with None for the shared leaves
    shared: Any
    size: int = eqx.field(static=True)
    name: str = eqx.field(static=True)

    @property
    def kind(self) -> Any:
        """Something of the members' type, to ask about the type alone."""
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

    def split(self, question: Callable[[Any], list[Any]]) -> list["Stack"]:
        """A stack for each item of the list that every member gives."""
        own, shared = map_sparingly(lambda own: self._ask(question, own), self.own, self.size)
        return [Stack(*pair, self.size, self.name) for pair in zip(own, shared, strict=True)]

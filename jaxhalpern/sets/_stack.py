"""Sets of one kind and shape, which are traced once and mapped over."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.maps import Map
from jaxhalpern._engines.projector import Projector
from jaxhalpern._plumbing.stack import Stack
from jaxhalpern._plumbing.vmaps import map_sparingly
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._form import Form
from jaxhalpern.sets._mapped import Mapped


class Change(NamedTuple):
    """The coordinates u in which a metric is the Euclidean one."""

    forward: Map  # from x to u
    back: Map


def stack(
    sets: Sequence[AbstractSet],
    anchor_shape: tuple[int, ...],
    change: Change | None,
    coarsest: jnp.dtype,
) -> Stack:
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

    def for_data(node: Any) -> Any:
        return node.for_data(coarsest) if isinstance(node, Projector) else node

    def describe(own: AbstractSet) -> Form:
        form = eqx.combine(own, shared)._describe(anchor_shape[-1])
        form = jax.tree.map(for_data, form, is_leaf=lambda node: isinstance(node, Projector))
        return form if change is None else Mapped(sets[0]._name, form, change.back, change.forward)

    return Stack(*map_sparingly(describe, own, size), size, sets[0]._name)


def likeness(set: AbstractSet) -> Any:
    """A key that is equal for sets that can be joined in a stack."""
    leaves, structure = jax.tree.flatten(set)
    return structure, [(x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves]

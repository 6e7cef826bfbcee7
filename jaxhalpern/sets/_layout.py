"""What is known at trace time of where the sets' rows lie. It must be read outside `jax.jit`."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np

from jaxhalpern._engines.parts import Sites
from jaxhalpern._linalg.sparse.matrix import Indices
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._sparse import FEW_COLUMNS, is_sparse

_FEW_BLOCKS = 8  # fewer are no pattern worth compiling for
FEW_PICKED = 2**16
"""Entries of a dense matrix that picks the blocks' coordinates, up to which that is cheap."""


class Layout(eqx.Module):
    """The `Sites` of each set. It has no leaves, so another layout compiles anew."""

    sites: tuple[Sites, ...] = eqx.field(static=True)

    def of_stack(self, first: int, count: int, size: int) -> Sites:
        """For the stack of `size` members that joins `count` sets."""
        sites = self.sites[first : first + count]
        known = [site.expected.array for site in sites if site.expected is not None]
        if len(known) < count:
            return Sites()
        each = [np.broadcast_to(array, (size // count, array.shape[-1])) for array in known]
        return Sites(Indices(np.concatenate(each)), all(site.certain for site in sites))


def layout_of(sets: Sequence[AbstractSet], n: int, always: bool = False) -> Layout | None:
    """The layout, if the sets have a sparse matrix, many blocks, or a long one.

    The general method can `always` use one.
    """
    if n <= FEW_COLUMNS and not always:
        return None
    found = [set._sites() for set in sets]
    shapes = [_indices(set) for set, sites in zip(sets, found, strict=True) if sites]
    many = sum(math.prod(shape[:-1]) for shape in shapes) >= _FEW_BLOCKS
    long = any(math.prod(shape) * n > FEW_PICKED for shape in shapes)
    if not (always or many or long or any(map(is_sparse, jax.tree.leaves(sets, is_sparse)))):
        return None
    pairs = (sites or (None, False) for sites in found)
    return Layout(tuple(Sites(None if at is None else Indices(at), sure) for at, sure in pairs))


def _indices(set: AbstractSet) -> tuple[int, ...]:
    """The shape of its longest stack of indices."""
    leaves = jax.tree.leaves(eqx.filter(set, eqx.is_array))
    return max(
        (x.shape for x in leaves if x.dtype.kind == "i"), key=lambda shape: (shape[:-1], shape)
    )

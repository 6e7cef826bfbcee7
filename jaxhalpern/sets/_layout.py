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


def layout_of(sets: Sequence[AbstractSet], n: int) -> Layout | None:
    """The layout, if the sets have a sparse matrix or many blocks of rows."""
    if n <= FEW_COLUMNS:
        return None
    found = [set._sites() for set in sets]
    blocks = sum(_blocks(set) for set, sites in zip(sets, found, strict=True) if sites)
    if blocks < _FEW_BLOCKS and not any(map(is_sparse, jax.tree.leaves(sets, is_sparse))):
        return None
    pairs = (sites or (None, False) for sites in found)
    return Layout(tuple(Sites(None if at is None else Indices(at), sure) for at, sure in pairs))


def _blocks(set: AbstractSet) -> int:
    """The length of its longest stack of indices."""
    leaves = jax.tree.leaves(eqx.filter(set, eqx.is_array))
    return max(math.prod(x.shape[:-1]) for x in leaves if x.dtype.kind == "i")

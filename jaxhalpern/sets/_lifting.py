"""Sets that need auxiliary variables, as plain sets on a longer point."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Array

from jaxhalpern._plumbing.arrays import at_once
from jaxhalpern.sets._base import AbstractSet, Lifting
from jaxhalpern.sets._block import placed
from jaxhalpern.sets._linear import Affine
from jaxhalpern.sets._sparse import SparseMatrix, beside_identity


def lifted(sets: Sequence[AbstractSet], n: int) -> Lifting:
    """An intersection. Each set's auxiliary variables follow those of the sets before it."""
    return joined([set._lifted(n) or Lifting((set,)) for set in sets], n)


def joined(liftings: Sequence[Lifting], n: int) -> Lifting:
    """Liftings that share the first n coordinates."""
    total, start = n + sum(lifting.variables for lifting in liftings), n
    sets: list[AbstractSet] = []
    for lifting in liftings:
        places = np.r_[:n, start : start + lifting.variables]
        sets += (set if len(places) == total else placed(set, places) for set in lifting.sets)
        start += lifting.variables
    return Lifting(tuple(sets), total - n)


def behind(inner: Lifting, n: int, A: Array | SparseMatrix, b: Array, image: bool) -> Lifting:
    """New variables z in `inner`, with x = A z + b for an `image`, and else z = A x + b."""
    x, z = np.arange(n), n + np.arange(A.shape[image])
    with at_once():
        equations = Affine(beside_identity(A), -b)
    sets = [placed(set, n + np.arange(len(z) + inner.variables)) for set in inner.sets]
    sets.append(placed(equations, np.r_[z, x] if image else np.r_[x, z]))
    return Lifting(tuple(sets), len(z) + inner.variables)

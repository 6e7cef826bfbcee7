"""The rows of all stacks as one matrix, dense or sparse."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxhalpern._engines.parts import Parts, Sites, widen
from jaxhalpern._engines.rows import Rows
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse, in_full, vstack


def assemble(
    stacks: Sequence[Parts], sites: Sequence[Sites] | None, n: int, dtype: jnp.dtype
) -> Rows:
    """The equations, and then the other rows. With `sites` for each stack, the matrix is sparse."""
    pieces = [(s.equations, i) for i, s in enumerate(stacks) if s.equations is not None]
    pieces += [(s.rows, i) for i, s in enumerate(stacks) if s.rows is not None]
    nothing = jnp.zeros((0, n), dtype)
    lower = jnp.concatenate([nothing[:, 0], *(rows.lower.ravel() for rows, _ in pieces)])
    upper = jnp.concatenate([nothing[:, 0], *(rows.upper.ravel() for rows, _ in pieces)])
    if sites is None:
        wide = [widen_each(rows.A, stacks[i].indices, n).reshape(-1, n) for rows, i in pieces]
        return Rows(jnp.concatenate([nothing, *wide]), lower, upper)
    matrices = [_spread(rows.A, stacks[i].indices, sites[i], n) for rows, i in pieces]
    return Rows(vstack([in_full(nothing), *matrices]), lower, upper)


def widen_each(array: Array, indices: Array | None, n: int) -> Array:
    """`widen`, for each member of a stack."""
    return jax.vmap(lambda array, indices: widen(array, indices, n))(array, indices)


def _spread(
    A: Array | Sparse, indices: Int[Array, "m width"] | None, sites: Sites, n: int
) -> Sparse:
    """The matrices of a stack below each other, each on its own coordinates."""
    A = A if isinstance(A, Sparse) else in_full(A)
    m, k = len(A.values), len(A)

    def moved(xp: ModuleType, places: Any, indices: Any) -> Array:
        places = xp.broadcast_to(places, (m, 2, A.values.shape[1]))
        rows, columns = places[:, 0] + k * xp.arange(m, dtype=np.int32)[:, None], places[:, 1]
        if indices is not None:
            columns = xp.take_along_axis(indices % n, columns, 1)
        return xp.stack([rows.ravel(), columns.ravel()])

    expected = None if sites.expected is None else sites.expected.array
    known = A.pattern is not None and (indices is None or expected is not None)
    certain = known and A.places is None and (indices is None or sites.certain)
    return Sparse(
        A.values.ravel(),
        None if certain else moved(jnp, A.coordinates(), indices),
        Indices(moved(np, A.pattern.array, expected)) if A.pattern is not None and known else None,
        (m * k, n),
    )

"""Factorising a symmetric band, whose row i holds the entries (i, i) to (i, i + width).

A narrow band goes row by row on a CPU, with an anchor in each lane, and by cyclic reduction on an
accelerator. A wide one, or one with a term of low rank, is cut into dense blocks. An infinite
diagonal entry takes its row out. If the matrix is not positive definite, a solve gives NaN.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._linalg.lanes import across_lanes
from jaxhalpern._linalg.sparse.blocks import BLOCK, by_blocks
from jaxhalpern._linalg.sparse.cyclic import by_cyclic_reduction
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.kernel import as_kernel
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import gathered

NARROW = 32  # the widest band that a CPU takes row by row
_FEW_BLOCKS = 6  # up to here they take fewer launches than cyclic reduction


def factorise_band(
    band: Float[Array, "k width+1"], V: Float[Array, "k rank"]
) -> Callable[[Array], Array]:
    """The solve with this matrix plus V·Vᵀ."""
    if V.size or band.shape[1] > NARROW + 1:
        return by_blocks(band, V)
    if band.shape[1] == 1:
        return lambda right: right / band[:, 0]
    if on_accelerator() and len(band) <= _FEW_BLOCKS * BLOCK:
        return by_blocks(band, V)
    if on_accelerator():
        return by_cyclic_reduction(band)
    rows = _by_rows(None, band)
    return lambda right: _solve_by_rows(None, rows, right)


class _Rows(NamedTuple):
    """LDLᵀ."""

    columns: Float[Array, "k width lanes"]  # of L, below the diagonal
    rows: Float[Array, "k width lanes"]  # before the diagonal, with both axes reversed
    inverse: Float[Array, "k lanes"]  # of D


def _eliminate(array: Array, width: int, update: Callable[..., Array], *others: Array) -> Array:
    """For each i in turn, take `update(array[i], *others[i])` from the next `width` rows."""

    def loop(arrays: tuple[Array, ...]) -> Array:
        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            i, array = carry
            below = lax.dynamic_slice_in_dim(array, i + 1, width, allow_negative_indices=False)
            below -= update(*(_row(x, i) for x in (array, *arrays[1:])))
            return i + 1, lax.dynamic_update_slice_in_dim(
                array, below, i + 1, 0, allow_negative_indices=False
            )

        return while_loop(lambda carry: carry[0] < k, step, (jnp.int32(0), arrays[0]))[1]

    k, arrays = len(array), (jnp.pad(array, [(0, width)] + [(0, 0)] * (array.ndim - 1)), *others)
    return as_kernel(loop, arrays)[:k]


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


@across_lanes
def _by_rows(_: None, band: Float[Array, "k width+1 lanes"]) -> _Rows:
    k, width = len(band), band.shape[1] - 1
    sums = np.add.outer(np.arange(1, width + 1), np.arange(width + 1))

    def update(row: Array) -> Array:
        shifted = jnp.where((sums <= width)[..., None], gathered(row, np.minimum(sums, width)), 0)
        return (row[1:] / row[:1])[:, None] * shifted

    band = _eliminate(band, width, update)
    columns, pivots = band[:, 1:] / band[:, :1], band[:, 0]
    padded = jnp.pad(columns, ((width, 0), (0, 0), (0, 0)))
    rows = jnp.stack([padded[width - 1 - d :][:k, d] for d in range(width)], 1)
    return _Rows(columns, rows[::-1], jnp.where(pivots > 0, 1 / pivots, jnp.nan))


@across_lanes
def _solve_by_rows(_: None, factors: _Rows, right: Float[Array, "k lanes"]) -> Array:
    def sweep(factor: Array, right: Array) -> Array:
        return _eliminate(right, factor.shape[1], lambda known, by: by * known[None], factor)

    return sweep(factors.rows, (factors.inverse * sweep(factors.columns, right))[::-1])[::-1]

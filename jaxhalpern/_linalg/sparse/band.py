"""Factorising a symmetric band, whose row i holds the entries (i, i) to (i, i + width).

A narrow band on a CPU goes row by row, with an anchor in each lane. Otherwise it is cut into
dense blocks, for few steps of large products. An infinite diagonal entry takes its row out. If the
matrix is not positive definite, a solve gives NaN.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import cholesky, solve_lower
from jaxhalpern._linalg.lanes import across_lanes
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import dot, gathered

NARROW = 32  # the widest band that a CPU takes row by row
_BLOCK = 64  # the least order of a block: an accelerator pays for each step, hardly for its size


def factorise_band(band: Float[Array, "k width+1"]) -> Callable[[Array], Array]:
    """The solve with this matrix."""
    if band.shape[1] == 1:
        return lambda right: right / band[:, 0]
    if band.shape[1] > NARROW + 1:
        blocks = _by_blocks(band)
        return lambda right: _solve_by_blocks(blocks, right)

    def blank(function: Callable[[Array], Any]) -> Any:  # which the compiler drops
        shapes = jax.eval_shape(function, band)
        return jax.tree.map(lambda x: jnp.full_like(band, 0, x.dtype, x.shape), shapes)

    rows, blocks = lax.platform_dependent(
        cpu=lambda: (_by_rows(None, band), blank(_by_blocks)),
        default=lambda: (blank(lambda band: _by_rows(None, band)), _by_blocks(band)),
    )
    return lambda right: lax.platform_dependent(
        cpu=lambda: _solve_by_rows(None, rows, right),
        default=lambda: _solve_by_blocks(blocks, right),
    )


class _Rows(NamedTuple):
    """LDLᵀ."""

    columns: Float[Array, "k width lanes"]  # of L, below the diagonal
    rows: Float[Array, "k width lanes"]  # before the diagonal, with both axes reversed
    inverse: Float[Array, "k lanes"]  # of D


def _eliminate(array: Array, width: int, update: Callable[[Array, Array], Array]) -> Array:
    """For each i in turn, take `update(i, array[i])` from the next `width` rows, in place."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        i, array = carry
        below = lax.dynamic_slice_in_dim(array, i + 1, width, allow_negative_indices=False)
        below -= update(i, _row(array, i))
        array = lax.dynamic_update_slice_in_dim(
            array, below, i + 1, 0, allow_negative_indices=False
        )
        return (i + 1, array), None

    padded = jnp.pad(array, [(0, width)] + [(0, 0)] * (array.ndim - 1))
    return scan(step, (jnp.int32(0), padded), None, len(array))[0][1][: len(array)]


def _row(array: Array, i: Array) -> Array:
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


@across_lanes
def _by_rows(_: None, band: Float[Array, "k width+1 lanes"]) -> _Rows:
    k, width = len(band), band.shape[1] - 1
    sums = np.add.outer(np.arange(1, width + 1), np.arange(width + 1))

    def update(_: Array, row: Array) -> Array:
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
        return _eliminate(right, factor.shape[1], lambda i, known: _row(factor, i) * known[None])

    return sweep(factors.rows, (factors.inverse * sweep(factors.columns, right))[::-1])[::-1]


class _Blocks(NamedTuple):
    """Cholesky's factor of the matrix, scaled to a unit diagonal."""

    scaling: Float[Array, " k"]
    inverses: Float[Array, "count size size"]  # of the diagonal blocks
    couplings: Float[Array, "count size size"]  # the transposes of the blocks below those


@jax.jit
def _by_blocks(band: Float[Array, "k width+1"]) -> _Blocks:
    k, width = len(band), band.shape[1] - 1
    count = max(k // max(width, _BLOCK), 1)
    size = math.ceil(k / count)
    scaling, identity = lax.rsqrt(band[:, 0]), jnp.eye(size, dtype=band.dtype)
    # Rows that are one entry too long shear into the upper triangle of two blocks.
    rows = jnp.pad(band[:, 1:], ((0, count * size - k), (1, 2 * size - width)))
    rows = rows.reshape(count, -1)[:, : 2 * size * size].reshape(count, size, 2 * size)
    scales = jnp.pad(scaling, (0, (count + 1) * size - k)).reshape(count + 1, size)
    rows *= scales[:-1, :, None] * jnp.concatenate([scales[:-1], scales[1:]], 1)[:, None]

    def step(above: Array, rows: Array) -> tuple[Array, tuple[Array, Array]]:
        factor = cholesky(identity + rows[:, :size].T - dot(above.T, above))
        inverse = solve_lower(factor, identity)
        coupling = solve_lower(factor, rows[:, size:])
        return coupling, (inverse, coupling)

    return _Blocks(scaling, *scan(step, jnp.zeros_like(identity), rows)[1])


@jax.jit
def _solve_by_blocks(blocks: _Blocks, right: Float[Array, " k"]) -> Array:
    (scaling, inverses, couplings), k = blocks, len(right)
    count, size = inverses.shape[:2]

    def forward(pushed: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        known = dot(item[0], item[2] - pushed)
        return dot(known, item[1]), known

    def backward(later: Array, item: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        known = dot(item[2] - dot(item[1], later), item[0])
        return known, known

    right = jnp.pad(scaling * right, (0, count * size - k)).reshape(count, size)
    _, half = scan(forward, jnp.zeros_like(right[0]), (inverses, couplings, right))
    _, full = scan(backward, jnp.zeros_like(right[0]), (inverses, couplings, half), reverse=True)
    return scaling * full.ravel()[:k]

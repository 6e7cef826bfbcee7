"""Cholesky's method on a band plus V·Vᵀ, in dense blocks, for few steps of large products.

Below its diagonal blocks Lᵢ the factor has the blocks Vⱼ·Kᵢᵀ, and Gᵢᵀ more on the first rows of the
next block. So it is stored in the space of the band and of V. The Schur complement that is left
after block i is the band plus V·S·Vᵀ, but for those same rows.

This is the arithmetic of the dense method, and as stable. Woodbury's formula is not, as it
solves with the band alone, which is singular near an answer.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import cholesky, solve_lower, solve_transposed
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import dot, joined, stored

BLOCK = 64  # the least order of a block, at which products are fast


class _Block(NamedTuple):
    upper: Float[Array, "*count size size"]  # Lᵀ, which is L as LAPACK stores it
    beside: Float[Array, "*count size width+rank"]  # G and K
    V: Float[Array, "*count size rank"]


def by_blocks(
    band: Float[Array, "k width+1"], V: Float[Array, "k rank"]
) -> Callable[[Array], Array]:
    """The solve with the matrix, which is scaled to a unit diagonal first."""
    scaling = lax.rsqrt(band[:, 0] + jnp.sum(V**2, 1))
    blocks = _factorise(band, V, scaling)
    return lambda right: scaling * _solve(blocks, scaling * right)


def _cut(array: Array, count: int, size: int) -> Array:
    padding = [(0, count * size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, padding).reshape(count, size, *array.shape[1:])


@jax.jit
def _factorise(band: Array, V: Array, scaling: Array) -> _Block:
    (k, rank), width = V.shape, band.shape[1] - 1
    count = max(k // max(width, BLOCK), 1)
    size = math.ceil(k / count)

    def step(last: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, _Block]:
        (taken, S), (rows, V, own, following) = last, item
        # Rows that are one entry too long shear into the upper triangle, and the corner beside it.
        rows = jnp.where(own[:, None] > 0, own[:, None] * rows, 0)
        rows = jnp.pad(rows, ((0, 0), (0, size))).ravel()[: size * (size + width)]
        rows = rows.reshape(size, size + width) * joined(own, following[:width])[None]
        cross = jnp.pad(taken[:, width:], ((0, size - width), (0, 0)))
        U = dot(V, S) - cross
        upper = rows[:, :size] + jnp.diag((own == 0).astype(own.dtype))
        upper -= jnp.pad(taken[:, :width], (0, size - width))
        if rank:
            upper += dot(U, V.T) - (dot(V, cross.T) if width else 0)
        L = cholesky(upper.T)
        beside = solve_lower(L, jnp.concatenate([rows[:, size:], U], 1))
        gram = dot(stored(beside.T), beside)
        return (gram[:width], S - gram[width:, width:]), _Block(L.T, beside, V)

    scales = _cut(scaling, count + 1, size)
    items = _cut(band, count, size), _cut(scaling[:, None] * V, count, size)
    first = jnp.zeros((width, width + rank), V.dtype), jnp.eye(rank, dtype=V.dtype)
    return scan(step, first, (*items, scales[:-1], scales[1:]))[1]


@jax.jit
def _solve(blocks: _Block, right: Float[Array, " k"]) -> Array:
    count, size, rank = blocks.V.shape
    width = blocks.beside.shape[2] - rank

    def forward(sums: Array, item: tuple[_Block, Array]) -> tuple[Array, Array]:
        (upper, beside, V), right = item
        right -= jnp.pad(sums[:width], (0, size - width)) + dot(V, sums[width:])
        known = solve_lower(upper.T, right[:, None])[:, 0]
        return dot(known, beside) + jnp.pad(sums[width:], (width, 0)), known

    def backward(sums: Array, item: tuple[_Block, Array]) -> tuple[Array, Array]:
        (upper, beside, V), right = item
        known = solve_transposed(upper.T, (right - dot(beside, sums))[:, None])[:, 0]
        return joined(known[:width], sums[width:] + dot(known, V)), known

    zeros = jnp.zeros(width + rank, right.dtype)
    _, half = scan(forward, zeros, (blocks, _cut(right, count, size)))
    _, full = scan(backward, zeros, (blocks, half), reverse=True)
    return full.ravel()[: len(right)]

"""A symmetric band by block cyclic reduction (Heller, 1976), in log₂ k sequential steps.

Cut into blocks of its width, the band is block tridiagonal. The even blocks do not touch each
other, so one step eliminates them all, and leaves such a matrix of half the size. That is
Cholesky's method in another order. Each level is padded to one size, so that one loop serves all.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxhalpern._linalg.factors import cholesky, solve_lower, solve_transposed
from jaxhalpern._plumbing.loops import scan


class _Level(NamedTuple):
    """The even blocks' factors L, and L⁻¹ on their couplings to the odd block on each side."""

    factor: Float[Array, "half w w"]
    before: Float[Array, "half w w"]
    after: Float[Array, "half w w"]


def by_cyclic_reduction(band: Float[Array, "k w+1"]) -> Callable[[Array], Array]:
    """The solve with this matrix."""
    k, w = len(band), band.shape[1] - 1
    half, scaling = -(-k // (2 * w)), lax.rsqrt(band[:, 0])

    def blocks(rows: Array) -> Array:
        rows = jnp.pad(rows, ((0, 2 * half * w - k), (0, 0)))
        return rows.reshape(2 * half, w, rows.shape[1])

    # Scaled to a unit diagonal, each block of rows is sheared into [D U].
    following = jnp.stack([jnp.pad(scaling, (0, w))[d : d + k] for d in range(1, w + 1)], 1)
    rows = jnp.pad(blocks(scaling[:, None] * band[:, 1:] * following), ((0, 0), (0, 0), (1, w)))
    rows = rows.reshape(2 * half, -1)[:, : 2 * w * w].reshape(2 * half, w, 2 * w)
    upper, identity = rows[..., :w], np.eye(w, dtype=band.dtype)[None]

    def eliminate(matrix: tuple[Array, Array], _: None) -> tuple[Any, _Level]:
        D, U = matrix  # the diagonal blocks less I, and each one's coupling to the next
        factor = cholesky(identity + D[::2])
        both = solve_lower(factor, jnp.concatenate([_previous(U[1::2]).mT, U[::2]], 2))
        before, after = both[..., :w], both[..., w:]
        D = D[1::2] - _product(after.mT, after) - _next(_product(before.mT, before))
        U = -_next(_product(before.mT, after))
        return (_padded(D), _padded(U)), _Level(factor, before, after)

    _, levels = scan(eliminate, (upper + upper.mT, rows[..., w:]), None, (2 * half).bit_length())

    def solve(right: Array) -> Array:
        right = blocks((scaling * right)[:, None])
        _, halfway = scan(_forward, right, levels)
        x, _ = scan(_backward, jnp.zeros_like(right), (levels, halfway), reverse=True)
        return scaling * x.ravel()[:k]

    return solve


def _forward(right: Array, level: _Level) -> tuple[Array, Array]:
    z = solve_lower(level.factor, right[::2])
    odd = right[1::2] - _product(level.after.mT, z) - _next(_product(level.before.mT, z))
    return _padded(odd), z


def _backward(x: Array, item: tuple[_Level, Array]) -> tuple[Array, None]:
    (factor, before, after), z = item
    odd = x[: len(z)]
    even = solve_transposed(factor, z - _product(after, odd) - _product(before, _previous(odd)))
    return jnp.stack([even, odd], 1).reshape(x.shape), None


def _product(a: Array, b: Array) -> Array:
    """As a sum, which fuses with its neighbours where a product of small blocks would not."""
    return jnp.sum(a[..., None] * b[:, None], 2)


def _previous(blocks: Array) -> Array:
    return jnp.pad(blocks[:-1], ((1, 0), (0, 0), (0, 0)))


def _next(blocks: Array) -> Array:
    return jnp.pad(blocks[1:], ((0, 1), (0, 0), (0, 0)))


def _padded(blocks: Array) -> Array:
    return jnp.concatenate([blocks, jnp.zeros_like(blocks)])

"""Factorisations of matrices or stacks of them, which have no derivative and cannot hang.

On a CPU, jaxlib 0.10 hands a large batch to the thread pool that it is itself running on,
and waits. As many such calls at once as there are cores wait for each other for ever. So
there a batch goes to LAPACK in groups too small to be handed on.

On a GPU, an iterative routine that meets a NaN may fail for the whole batch. So none is shown one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from jaxhalpern._plumbing.batch import in_groups
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import dot

_GROUP = 100_000  # operations; jaxlib's own limit is twice that


def _cubic(*matrices: Array) -> int:
    return 10 * max(size for matrix in matrices for size in matrix.shape[-2:]) ** 3


def _substitution(factor: Array, right: Array) -> int:
    return factor.shape[-1] ** 2 * right.shape[-1]


def _in_groups(function: Callable[..., Any], cost: Callable[..., int] = _cubic) -> Any:
    @custom_vmap
    def apply(*matrices: Array) -> Any:
        batch = jnp.broadcast_shapes(*(matrix.shape[:-2] for matrix in matrices))
        matrices = tuple(jnp.broadcast_to(x, batch + x.shape[-2:]) for x in matrices)
        count, group = math.prod(batch), max(_GROUP // max(cost(*matrices), 1), 1)
        if not is_symbolic_dim(count) and count <= group:
            return function(*matrices)

        def grouped() -> Any:
            flat = [matrix.reshape(count, *matrix.shape[-2:]) for matrix in matrices]
            results = in_groups(lambda one: function(*one), flat, group)
            return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), results)

        return lax.platform_dependent(cpu=grouped, default=lambda: function(*matrices))

    @apply.def_vmap
    def mapped(size: int, is_mapped: list[bool], *matrices: Array) -> tuple[Any, Any]:
        pairs = zip(matrices, is_mapped, strict=True)
        results = apply(*(x if has else jnp.broadcast_to(x, (size, *x.shape)) for x, has in pairs))
        return results, jax.tree.map(lambda _: True, results)

    return lambda *matrices: apply(*lax.stop_gradient(matrices))


def _of_finite(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """All results are NaN for a matrix that is not finite."""

    def call(matrix: Array) -> Any:
        if not on_accelerator():
            return tuple(function(matrix))
        finite = jnp.all(jnp.isfinite(matrix), (-2, -1))

        def where(x: Array, otherwise: float) -> Array:
            return jnp.where(jnp.expand_dims(finite, range(finite.ndim, x.ndim)), x, otherwise)

        return tuple(where(x, jnp.nan) for x in function(where(matrix, 0)))

    return call


def _thin_svd(A: Array) -> tuple[Array, Array, Array]:
    """On a GPU by way of a square factor, as JAX would make a full basis for the long side."""
    if not on_accelerator():
        U, singular, V = jnp.linalg.svd(A, full_matrices=False)
        return U, singular, V
    if A.shape[-2] < A.shape[-1]:
        V, singular, U = _thin_svd(A.mT)
        return U.mT, singular, V.mT
    Q, R = jnp.linalg.qr(A)
    U, singular, V = jnp.linalg.svd(R)
    return dot(Q, U), singular, V


cholesky = _in_groups(functools.partial(jnp.linalg.cholesky, symmetrize_input=False))
eigh = _in_groups(_of_finite(functools.partial(jnp.linalg.eigh, symmetrize_input=False)))
eigvalsh = _in_groups(
    lambda M: _of_finite(lambda M: [jnp.linalg.eigvalsh(M, symmetrize_input=False)])(M)[0]
)
qr = _in_groups(jnp.linalg.qr)
svd = _in_groups(_of_finite(_thin_svd))
solve_lower = _in_groups(functools.partial(solve_triangular, lower=True), _substitution)
solve_transposed = _in_groups(
    functools.partial(solve_triangular, lower=True, trans=1), _substitution
)


@functools.partial(_in_groups, cost=lambda M: M.shape[-1] ** 3)
def _lu(M: Array) -> tuple[Array, Array]:
    LU, swaps, _ = lax.linalg.lu(M.mT)
    return LU.mT, swaps


@functools.partial(_in_groups, cost=_substitution)
def _solve_unit(LU: Array, right: Array) -> Array:
    return solve_triangular(LU.mT, solve_triangular(LU.mT, right, lower=True, unit_diagonal=True))


def lu(M: Float[Array, "batch n n"]) -> tuple[Array, Int[Array, "batch n"]]:
    """Of a symmetric matrix, with partial pivoting: both factors in one, and the rows' order.

    The factors are kept transposed, which is LAPACK's order, so that no solve has to copy them.
    """
    (LU, swaps), places = _lu(M), jnp.arange(M.shape[-1], dtype=jnp.int32)
    if on_accelerator():
        return LU, lax.linalg.lu_pivots_to_permutation(swaps, len(places))

    # On a CPU, JAX's own loop would take several times as long as the factorisation.
    def undo(order: Array, swap: tuple[Array, Array]) -> tuple[Array, None]:
        i, j = swap[0], swap[1][:, None]
        return jnp.where(order == i, j, jnp.where(order == j, i, order)), None

    start = jnp.broadcast_to(places, swaps.shape)
    return LU, scan(undo, start, (places, swaps.T), reverse=True)[0]


def solve_lu(LU: Array, order: Array, right: Array) -> Array:
    """Solve with the results of `lu`, for one vector each."""
    return _solve_unit(
        LU, jnp.take_along_axis(right, order, -1, mode="promise_in_bounds")[..., None]
    )[..., 0]

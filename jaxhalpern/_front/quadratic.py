"""The matrix of `minimize`, which must be symmetric and positive semidefinite."""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._linalg.matrices import entrywise, times, transposed_times
from jaxhalpern._linalg.sparse.ldl import is_definite
from jaxhalpern._linalg.sparse.matrix import Sparse, in_full
from jaxhalpern._plumbing.arrays import at_once, is_concrete, working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.faults import Fault, raise_faults
from jaxhalpern._plumbing.numerics import all_finite, divide
from jaxhalpern.projections._quadratic import semidefinite_shift
from jaxhalpern.sets._sparse import SparseMatrix, as_matrix

_LOPSIDED = 1e-3  # of a row's terms: more than rounding or a finite difference would leave


def checked_quadratic(quadratic: Any, point: tuple[int, ...], dtype: jnp.dtype) -> Array | Sparse:
    """A diagonal, or a matrix whose pattern is known."""
    n = math.prod(point)
    P: Any = as_matrix(np.zeros(n, dtype) if quadratic is None else quadratic, "quadratic")
    if P.shape not in ((), (n,), point, (n, n)):
        raise ValueError(
            f"quadratic has shape {P.shape}, but needs shape {point} for a diagonal, or {(n, n)} "
            "for a matrix. Use jax.vmap for one that differs from sample to sample."
        )
    with at_once():
        if isinstance(P, SparseMatrix):
            P = P.todense() if P.pattern is None else P.matrix()
        elif P.size <= n:
            P = jnp.broadcast_to(P.ravel(), n)
        if is_concrete(P):
            raise_faults("quadratic", quadratic_faults(P, P.dtype))
    return P


def quadratic_faults(P: Array | Sparse, given: jnp.dtype) -> Iterator[Fault]:
    """Checks of the values, which were `given` in some dtype."""
    messages = (
        "it contains NaN or an infinite number.",
        "the matrix is not symmetric. Give both of its triangles. For a diagonal that differs from "
        "sample to sample use jax.vmap.",
        "it is indefinite, so the objective is not convex. It must be positive semidefinite.",
    )
    return map(Fault, _flags(P, jnp.dtype(given)), messages)


@compiled
def _flags(P: Any, given: jnp.dtype) -> tuple[Any, ...]:
    if not isinstance(P, Sparse) and P.ndim == 1:
        return ~all_finite(P), jnp.array(False), jnp.any(P < 0)
    P = entrywise(lambda x: x.astype(working_dtype(x)), P)
    probe = jnp.asarray(np.random.default_rng(0).uniform(1, 2, len(P)), P.dtype)
    terms = times(entrywise(jnp.abs, P), probe)
    lopsided = jnp.abs(times(P, probe) - transposed_times(P, probe)) > _LOPSIDED * jnp.max(terms)
    P = P if isinstance(P, Sparse) else in_full(P)
    assert P.pattern is not None
    scaled = P.with_values(divide(P.values, jnp.max(jnp.abs(P.values), initial=0)))
    return (
        ~all_finite(P.values),
        jnp.any(lopsided),
        ~is_definite(scaled, semidefinite_shift(len(P), given)),
    )

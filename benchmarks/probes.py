"""What only a GPU can tell of its libraries. Each probe says whether it passed, and what it saw.

On a CPU the batches are smaller, and the figures say nothing of a GPU.
"""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks import workloads
from benchmarks.harness import interleaved
from benchmarks.problems import lengths
from jaxhalpern._linalg import factors
from jaxhalpern._plumbing.context import ACCELERATOR


def _many(count):
    return count // 64 if jax.default_backend() == "cpu" else count


def _normal(*shape):
    return jax.random.normal(jax.random.key(0), shape, jnp.float64)


def _product(*parts):
    return functools.reduce(functools.partial(jnp.matmul, precision="highest"), parts)


@jax.enable_x64(True)
def beyond_a_batched_routine(function, rebuild, side):
    """A routine that loops over the batch shows as a jump in the time."""
    matrices = {order: _normal(_many(256), order, order) for order in (side, side + 1)}
    calls = {order: functools.partial(jax.jit(function), A) for order, A in matrices.items()}
    error = np.max([abs(rebuild(*calls[order]()) - A).max() for order, A in matrices.items()])
    small, large = interleaved(calls, 3).values()
    return error < 1e-10, f"order {side + 1} takes {large / small:.1f} times as long as {side}"


@jax.enable_x64(True)
def many_tiny_factors():
    blocks = 1 + _normal(_many(2**22), 1, 1) ** 2
    error = abs(jax.jit(factors.cholesky)(blocks) ** 2 / blocks - 1).max()
    return error < 1e-14, f"{len(blocks):,} blocks of order 1 are off by {error:.0e}"


@jax.enable_x64(True)
def many_tiny_spectra():
    M = _normal(_many(2**20), 3, 3)
    values, V = jax.jit(factors.eigh)(M := M + M.mT)
    error = abs(_product(V * values[:, None], V.mT) - M).max()
    return error < 1e-12, f"{len(M):,} matrices of order 3 are off by {error:.0e}"


@jax.enable_x64(True)
def one_nan_among_spectra():
    kept = []
    for order in (8, 40):  # on each side of Jacobi's method
        M = jnp.tile(jnp.eye(order), (16, 1, 1)).at[1, 0, 0].set(jnp.nan)
        values, _ = jax.jit(factors.eigh)(M)
        kept.append(int(jnp.all(abs(values - 1) < 1e-14, 1).sum()))
    return kept == [15, 15], f"of 15 good matrices, {kept} are right at the orders 8 and 40"


@jax.enable_x64(True)
def zero_eigenvalues():
    """The semidefinite cone takes an eigenvalue within 4ε of the largest for 0."""
    worst = {}
    for order in (4, 16, 32):
        F = jnp.round(8 * _normal(_many(1024), order, order // 2))  # so that FFᵀ is exact
        for dtype in (jnp.float32, jnp.float64):
            values, _ = jax.jit(factors.eigh)(_product(F, F.mT).astype(dtype))
            zeros = abs(values[:, : order // 2]) / values[:, -1:] / jnp.finfo(dtype).eps
            worst[order] = max(worst.get(order, 0), round(float(zeros.max()), 1))
    return max(worst.values()) <= 4, f"in ε of the largest, by the order: {worst}"


def the_interior_point_method_alone(make):
    """If it is within 1.5 times of Newton's method with its rescue, a GPU needs only one."""
    work, calls = make(np.random.default_rng(0), batch=_many(2048)), {}
    newton = "jaxhalpern._engines.dual.newton.run"

    def give_up(dual, anchor, limits, start):
        return start._replace(status=jnp.maximum(start.status, 2))

    for name, patch in (("both", mock.MagicMock()), ("alone", mock.patch(newton, give_up))):
        jax.clear_caches()
        with patch, ACCELERATOR(True):
            call = workloads.jitted(workloads.project, work, np.float32)
            calls[name] = functools.partial(call.func.lower(*call.args).compile(), *call.args)
    jax.clear_caches()
    first, second = (np.float64(call()) for call in calls.values())
    both, alone = interleaved(calls, 3).values()
    agree = np.all(lengths(first - second) <= 1e-4 * lengths(work.anchors))
    return agree, f"it takes {alone / both:.1f} times as long"


PROBES = {
    "a NaN in eigh": one_nan_among_spectra,
    "Jacobi's zero eigenvalues": zero_eigenvalues,
    "gesvdj": functools.partial(
        beyond_a_batched_routine, factors.svd, lambda U, s, V: _product(U * s[:, None], V), 32
    ),
    "orgqr": functools.partial(beyond_a_batched_routine, factors.qr, _product, 128),
    "the interior-point method alone, portfolio": functools.partial(
        the_interior_point_method_alone, workloads.portfolio
    ),
    "the interior-point method alone, dc3-100": functools.partial(
        the_interior_point_method_alone, functools.partial(workloads.dc3, n=100)
    ),
    "potrf": many_tiny_factors,
    "syevj": many_tiny_spectra,
}

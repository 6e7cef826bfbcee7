"""`python -m jaxhalpern`: a demonstration, and a check of the installation."""

import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxhalpern as jh

_ASSETS, _SECTORS, _BATCH = 500, 10, 128
_MOST_IN_ASSET, _MOST_IN_SECTOR = 0.02, 0.115


def _timed(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    function, times = jax.jit(function), []
    for _ in range(6):
        began = time.perf_counter()
        result = jax.block_until_ready(function(*arguments))
        times.append(time.perf_counter() - began)
    each = 1e6 * statistics.median(times[1:]) / _BATCH
    print(f"{name:<15} first call {times[0]:4.1f} s, then {each:4.0f} µs a portfolio", flush=True)
    return jax.device_get(result)


def main() -> int:
    """Turn scores into portfolios. Return 0 if all converge and keep the limits."""
    rng = np.random.default_rng(0)
    sectors = rng.integers(_SECTORS, size=_ASSETS) == np.arange(_SECTORS)[:, None]
    sets = [jh.Simplex(), jh.Box(0, _MOST_IN_ASSET), jh.Polyhedron(sectors, _MOST_IN_SECTOR)]
    scores, returns = jax.device_put(0.02 * rng.normal(size=(2, _BATCH, _ASSETS)))
    print(f"jaxhalpern {jh.__version__}, JAX {jax.__version__}, device {jax.devices()[0]}")
    print(
        f"{_BATCH} portfolios of {_ASSETS} assets in {scores.dtype}: no short positions, at most "
        f"{_MOST_IN_ASSET:.0%} in an asset and {_MOST_IN_SECTOR:.1%} in a sector.\n",
        flush=True,
    )

    def profit(scores: jax.Array, sets: Any) -> jax.Array:
        return (jh.solve(scores, sets).value * returns).sum()

    solution = _timed("projection", jh.solve, scores, sets)
    gradient = _timed("with gradient", jax.grad(profit), scores, sets)
    weights = solution.value.astype(float)
    budget, sector = np.abs(weights.sum(1) - 1).max(), (weights @ sectors.T).max()
    print(
        f"\n{solution.converged.sum()}/{_BATCH} converged, in at most {solution.steps.max()} steps."
        f"\nThe weights lie in [{weights.min():g}, {weights.max():.2g}], and sum to 1 within "
        f"{budget:.0e}. The largest sector has {sector:.3%}."
    )
    feasible = max(budget, sector - _MOST_IN_SECTOR) < 1e-4
    return 0 if solution.converged.all() and feasible and np.isfinite(gradient).all() else 1


if __name__ == "__main__":
    sys.exit(main())

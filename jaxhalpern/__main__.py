"""`python -m jaxhalpern`: a demonstration, and a check of the installation."""

import sys
import time

import jax
import numpy as np

import jaxhalpern as jh
from jaxhalpern._instances import ellipsoids

_SETS, _DIMENSION, _ANCHORS = 10, 10, 256


def main() -> int:
    """Project a batch with two methods. Return 0 if both converge and they agree."""
    rng = np.random.default_rng(0)
    sets = jh.Ellipsoid(*ellipsoids(rng, _SETS, _DIMENSION))
    anchors = jax.numpy.asarray(20 * rng.normal(size=(_ANCHORS, _DIMENSION)))
    print(f"jaxhalpern {jh.__version__}, JAX {jax.__version__}, device {jax.devices()[0]}")
    print(f"{_ANCHORS} anchors onto {_SETS} ellipsoids in {_DIMENSION} dimensions, {anchors.dtype}")
    row = "{:<18}{:>11}{:>12}{:>11}{:>10}{:>12}".format
    print("\n" + row("method", "converged", "mean steps", "violation", "compile", "run"))

    solutions = []
    for name, method in {"default (Newton)": None, "Halpern (A3PM)": jh.Halpern()}.items():
        began = time.perf_counter()
        solve = jax.jit(jh.solve).lower(anchors, sets, method).compile()
        ready = time.perf_counter()
        solution = jax.device_get(jax.block_until_ready(solve(anchors, sets, method)))
        times = f"{ready - began:.1f} s", f"{1e3 * (time.perf_counter() - ready):.1f} ms"
        converged = f"{solution.converged.sum()}/{_ANCHORS}"
        steps, violation = f"{solution.steps.mean():.1f}", f"{solution.violation.max():.1e}"
        print(row(name, converged, steps, violation, *times))
        solutions.append(solution)

    exact, rough = solutions
    apart = np.linalg.norm(exact.value - rough.value, axis=1) / np.linalg.norm(anchors, axis=1)
    print(f"\nThe two differ by at most {apart.max():.1e} of an anchor's length.")
    # Halpern's default tolerance is 1e-3, and its error estimate is good to a factor of 3.
    return 0 if exact.converged.all() and rough.converged.all() and apart.max() <= 3e-3 else 1


if __name__ == "__main__":
    sys.exit(main())

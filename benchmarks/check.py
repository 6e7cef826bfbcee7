"""Is a GPU right? Each engine in both dtypes, against planted answers and the CPU's program.

Without a GPU it runs the accelerator's program on the CPU. Each line is printed as it is ready.
"""

import argparse
import concurrent.futures
import functools
import os
import sys
import time

import jax
import numpy as np

import jaxhalpern as jh
from benchmarks import probes
from benchmarks.engines import ENGINES, OWN, with_gradient
from benchmarks.harness import machine
from benchmarks.problems import lengths
from jaxhalpern._plumbing.context import ACCELERATOR

TOLERANCES = {np.float32: (1e-4, 1e-3), np.float64: (1e-8, 1e-5)}  # of a value, and of a gradient
_BAD = 1  # the sample that is NaN


def errors(name, dtype, batch):
    """Whether the statuses are right, and the worst relative errors of the values and gradients."""
    rng, own = np.random.default_rng(0), name in OWN
    planted = ENGINES[name](rng)
    anchors, parameter = planted.anchors(rng, batch), planted.parameter
    if own:  # then its matrix, which goes to a factorisation with the others, is what is NaN
        parameter = np.repeat(parameter[None], batch, 0)
    (parameter if own else anchors)[_BAD] = np.nan

    def run(device, accelerator):
        with jax.enable_x64(dtype == np.float64), ACCELERATOR(accelerator):
            arguments = jax.device_put((dtype(anchors), dtype(parameter)), device)
            return jax.tree.map(np.float64, jax.jit(with_gradient(planted, own))(*arguments))

    values, status, *gradients = run(jax.devices()[0], True)
    expected, good = run(jax.devices("cpu")[0], False)[2:], np.arange(batch) != _BAD
    scale = np.maximum(lengths(anchors[good]), lengths(planted.point))
    misses = [
        lengths(np.ravel(found - wanted)) / max(lengths(np.ravel(wanted)), 1)
        for found, wanted in zip(gradients, expected, strict=True)
    ]
    right = np.array_equal(status, np.where(good, jh.Status.CONVERGED, jh.Status.INVALID_INPUT))
    return right, np.max(lengths(values[good] - planted.point) / scale), np.max(misses)


def engine(name, dtype, batch):
    """Whether it passes, and what was seen."""
    right, value, gradient = errors(name, dtype, batch)
    passed = right and value <= TOLERANCES[dtype][0] and gradient <= TOLERANCES[dtype][1]
    statuses = "right" if right else "wrong"
    return passed, f"statuses {statuses}, values off by {value:.0e}, gradients by {gradient:.0e}"


def reported(began, label, check):
    try:
        passed, seen = check()
    except Exception as error:  # the other checks may still tell something
        passed, seen = False, repr(error)[:400]
    line = (
        f"{time.perf_counter() - began:4.0f} s  {'ok  ' if passed else 'FAIL'}  {label}: {seen}\n"
    )
    print(line, end="", flush=True)
    return passed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the checks whose name contains this text")
    only, began = parser.parse_args().only, time.perf_counter()
    print(machine(), flush=True)
    checks = {
        f"{name}, {dtype.__name__}": functools.partial(engine, name, dtype, 64)
        for dtype in TOLERANCES
        for name in ENGINES
    }
    checks = {label: check for label, check in checks.items() if only in label}
    # Most of the time goes to compiling, which runs beside Python. The probes time, and go alone.
    with concurrent.futures.ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:
        passed = list(pool.map(functools.partial(reported, began), checks, checks.values()))
    passed += [reported(began, *probe) for probe in probes.PROBES.items() if only in probe[0]]
    print(f"{sum(passed)} passed, {len(passed) - sum(passed)} failed")
    sys.exit(not (passed and all(passed)))


if __name__ == "__main__":
    main()

"""The first call of `project`, in a new process each time: tracing, and XLA's compilation."""

import argparse
import functools
import json
import subprocess
import sys
import tempfile
import time

import jax
import numpy as np
from tqdm import tqdm

from benchmarks import instances, workloads
from benchmarks.harness import report, table
from benchmarks.workloads import project


def paper(rng, ellipsoids=None, rows=None, batch=128):
    shared = {}
    if ellipsoids:
        shared |= zip(("mean", "Q", "risk"), instances.ellipsoids(rng, *ellipsoids), strict=True)
    if rows:
        shared |= zip("Gh", instances.polyhedron(rng, *rows), strict=True)
    return workloads.Workload(20 * rng.normal(size=(batch, (ellipsoids or rows)[1])), shared, {})


def beside_rows(rng):
    work = paper(rng, ellipsoids=(10, 10))
    return work._replace(shared=work.shared | {"G": rng.normal(size=(30, 10)), "h": 1.0})


CONSTANT = "safety, as constants"
WORKS = workloads.WORKLOADS | {
    CONSTANT: workloads.safety,
    "ellipsoids 10 × 10": functools.partial(paper, ellipsoids=(10, 10), batch=1024),
    "ellipsoids 20 × 100": functools.partial(paper, ellipsoids=(20, 100)),
    "polyhedron 200 × 10": functools.partial(paper, rows=(200, 10), batch=1024),
    "polyhedron 400 × 20": functools.partial(paper, rows=(400, 20), batch=512),
    "ellipsoids and rows": beside_rows,
}


def first_call(name, gradient, cache):
    """The seconds for tracing and lowering, and for compiling or reading from the cache."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    work = WORKS[name](np.random.default_rng(0))

    def function(anchors, *data):
        data = work[1:] if name == CONSTANT else data
        if not gradient:
            return project(anchors, *data)
        return jax.value_and_grad(lambda x: (project(x, *data) ** 2).sum())(anchors)

    call, began = workloads.jitted(function, work), time.perf_counter()
    lowered, traced = call.func.lower(*call.args), time.perf_counter()
    lowered.compile()
    return traced - began, time.perf_counter() - traced


def in_new_process(*arguments):
    command = [sys.executable, "-m", "benchmarks.startup", "--child", json.dumps(arguments)]
    tracing, compiling = json.loads(subprocess.check_output(command))
    return f"{tracing + compiling:.1f} ({tracing:.1f} + {compiling:.1f})"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=WORKS, default=WORKS)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(first_call(*json.loads(options.child))))
    rows = []
    for name in tqdm(options.only):
        with tempfile.TemporaryDirectory() as cache:
            times = [in_new_process(name, gradient, cache) for gradient in (False, True, False)]
        rows.append([name, *times])
    header = ["Work", "First call", "With gradient", "From the persistent cache"]
    return report("startup", "Seconds (tracing + compiling).", table(header, rows))


if __name__ == "__main__":
    main()

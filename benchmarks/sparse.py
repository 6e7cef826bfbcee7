"""Sparse matrices: public problems beside PIQP, growth with the size, and the largest problems."""

import argparse
import functools
import os
import resource
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from scipy import sparse, stats
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import workloads
from benchmarks.harness import figure, interleaved, report, seconds, table
from benchmarks.workload_peers import strict_piqp

GROWING = {  # from a factor on the size
    "trajectory, horizon 30 → 300": lambda rng, by: workloads.trajectory(rng, 30 * by),
    "monotone, n = 200 → 2,000": lambda rng, by: workloads.monotone(rng, 200 * by),
}
LARGEST = {
    "monotone, n = 1,000,000": lambda rng: workloads.monotone(rng, 10**6, 1),
    "birkhoff-1000": lambda rng: workloads.birkhoff(rng, 1000, 1, form=sparse.csr_array),
}


def load(path):
    """A public problem's arrays, with its matrix as `A`."""
    data = dict(np.load(path))
    shape = len(data["lower"]), len(data["anchor"])
    return data | {"A": sparse.csr_array((data["data"], data["indices"], data["indptr"]), shape)}


def sets_of(data):
    rows = jh.Polyhedron(data["A"], data["upper"], data["lower"])
    return [rows, jh.Box(data["box_lower"], data["box_upper"])]


def error(value, data):
    scale = max(np.linalg.norm(data["anchor"]), np.linalg.norm(data["answer"]))
    return np.linalg.norm(value - data["answer"]) / scale


def piqp(data):
    solver, equal = strict_piqp(), data["lower"] == data["upper"]
    solver.setup(
        P=sparse.identity(len(data["anchor"]), format="csc"),
        c=-data["anchor"],
        A=sparse.csc_matrix(data["A"][equal]),
        b=data["upper"][equal],
        G=sparse.csc_matrix(data["A"][~equal]),
        h_l=data["lower"][~equal],
        h_u=data["upper"][~equal],
        x_l=data["box_lower"],
        x_u=data["box_upper"],
    )

    def solve():
        solver.update(c=-data["anchor"])
        solver.solve()
        return np.array(solver.result.x)

    return solve


def public(paths, rounds):
    rows, ratios = [], []
    for path in tqdm(paths):
        data = load(path)
        arguments = jax.device_put((data["anchor"], sets_of(data)))
        project = jax.jit(functools.partial(jh.project, throw=False))
        calls = {"ours": functools.partial(project, *arguments), "PIQP": piqp(data)}
        errors = {name: error(call(), data) for name, call in calls.items()}
        assert errors["ours"] <= 1e-6
        times = interleaved(calls, rounds)
        ratios.append(times["PIQP"] / times["ours"])
        cells = [f"{figure(1e3 * times[name])} ({errors[name]:.0e})" for name in calls]
        size = "{:,} × {:,}".format(*data["A"].shape)
        rows.append([path.stem.removeprefix("sparse_"), size, *cells, f"{ratios[-1]:.2f}×"])
    rows.append(["Geometric mean", "", "", "", f"{stats.gmean(ratios):.2f}×"])
    return table(["Problem", "Matrix", "jaxhalpern, ms", "PIQP, ms", "PIQP / ours"], rows)


def status(*work):
    solution = workloads.each(jh.solve, *work)
    return solution.value, solution.status


def growth(make, rounds):
    calls, memory, compiling = {}, {}, {}
    for by in (1, 10):
        jax.clear_caches()
        call = workloads.jitted(status, make(np.random.default_rng(1), by))
        compiling[by] = seconds(call)
        assert not call()[1].any()
        used = call.func.lower(*call.args).compile().memory_analysis()
        calls[by], memory[by] = call, used.temp_size_in_bytes + used.argument_size_in_bytes
    return [f"{x[10] / x[1]:.1f}×" for x in (interleaved(calls, rounds), memory, compiling)]


def solve_largest(name):
    """It prints the seconds of a solve and the megabytes of the process at its peak."""
    call = workloads.jitted(status, LARGEST[name](np.random.default_rng(1)))
    assert not call()[1].any()
    print(f"{seconds(call):.1f} {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000:,}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", default=os.environ.get("JAXHALPERN_TEST_DATA"), type=Path)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--largest", choices=LARGEST, help="only solve this one")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.largest:
        return solve_largest(options.largest)
    # First, as a child process inherits its parent's peak.
    command = [sys.executable, "-m", "benchmarks.sparse", "--largest"]
    largest = [[x, *subprocess.check_output([*command, x], text=True).split()] for x in LARGEST]
    grown = [[name, *growth(make, options.rounds)] for name, make in GROWING.items()]
    parts = [
        table(["Work", "Time", "Memory", "First call"], grown),
        table(["One anchor", "Seconds", "Peak of the process, MB"], largest),
    ]
    if options.data:
        parts.insert(0, public(sorted(options.data.glob("sparse_*.npz")), options.rounds))
    return report("sparse", *parts)


if __name__ == "__main__":
    main()

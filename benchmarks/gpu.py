"""A table to send us from a GPU: the workloads with their gradients, at the published batches.

On a CPU the batches are 32 times smaller. Each row is printed as it is ready, and those of the
default settings come first.
"""

import argparse
import functools
import time

import jax
import numpy as np

import jaxhalpern as jh
from benchmarks import plain_jax, workloads
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.workload_peers import with_gradient

WORKS = {  # the generator, and the batch
    "top-k": (workloads.top_k, 2048),
    "portfolio": (workloads.portfolio, 2048),
    "dc3-100": (functools.partial(workloads.dc3, n=100), 2048),
    "dc3-1000": (functools.partial(workloads.dc3, n=1000), 2048),
    "safety": (workloads.safety, 256),
    "trajectory": (workloads.trajectory, 512),
    "monotone": (workloads.monotone, 512),
    "birkhoff-4": (functools.partial(workloads.birkhoff, order=4), 131_072),
    "birkhoff-16": (functools.partial(workloads.birkhoff, order=16), 2048),
    "sudoku": (workloads.sudoku, 256),
}
PEERS = {  # Sinkhorn's iteration finds another point of the same set
    "top-k": ("bisection", lambda x, shared, _: plain_jax.bisection(x, shared["e"][0])),
    "birkhoff-4": ("Sinkhorn, 20 sweeps", lambda x, *_: plain_jax.sinkhorn(x)),
    "birkhoff-16": ("Sinkhorn, 20 sweeps", lambda x, *_: plain_jax.sinkhorn(x)),
}
NARROW = "top-k", "portfolio", "dc3-1000", "birkhoff-4"  # also with compute_dtype=float32


def doubly_stochastic(logits, *_):
    """The point that Sinkhorn's iteration tends to."""
    shape = 2 * [round(logits.shape[1] ** 0.5)]
    return jh.softmax(
        logits, [jh.Sums(1, axis=axis, shape=shape) for axis in (-1, -2)], throw=False
    )


def violation(work, x):
    """The most by which any value misses a constraint."""
    data, misses = work.shared | work.own, []
    for matrix, limit, size in (("E", "e", np.abs), ("G", "h", np.positive)):
        if (A := data.get(matrix)) is not None:
            values = np.einsum("bkn,bn->bk", A, x) if matrix in work.own else (A @ x.T).T
            misses.append(size(values - data[limit]))
    misses += [data.get("lower", -np.inf) - x, x - data.get("upper", np.inf)]
    return max(np.fmax.reduce(miss, None, initial=0) for miss in misses)


def measure(function, work):
    """The first call, the time, the violation, the share of answers, and the memory reserved."""
    jax.clear_caches()
    call, began = workloads.jitted(with_gradient(function), work, np.float32), time.perf_counter()
    program = call.func.lower(*call.args).compile()
    values = np.float64(program(*call.args)[0])
    first, each = time.perf_counter() - began, interleaved({0: lambda: program(*call.args)}, 3)[0]
    return [
        f"{first:.1f}",
        figure(1e6 * each / len(values)),
        f"{violation(work, values):.0e}",
        f"{np.isfinite(values).all(1).mean():.1%}",
        figure(program.memory_analysis().temp_size_in_bytes / 1e6),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=WORKS, default=list(WORKS))
    names, rows = parser.parse_args().only, []
    narrow = functools.partial(jh.project, throw=False, compute_dtype=np.float32)
    runs = [(name, "default", workloads.project) for name in names]
    runs += [(name, "softmax", doubly_stochastic) for name in names if "birkhoff" in name]
    runs += [(name, *PEERS[name]) for name in names if name in PEERS]
    runs += [
        (x, "float32", functools.partial(workloads.each, narrow)) for x in names if x in NARROW
    ]
    header = [
        "Work",
        "Batch",
        "Solver",
        "First call, s",
        "µs an anchor",
        "Violation",
        "Answers",
        "MB",
    ]
    print(*header, sep=" | ")
    for name, solver, function in runs:
        generate, batch = WORKS[name]
        batch //= 32 if jax.default_backend() == "cpu" else 1
        work = generate(np.random.default_rng(0), batch=batch)
        rows.append([name, batch, solver, *measure(function, work)])
        print(*rows[-1], sep=" | ", flush=True)
    rows.sort(key=lambda row: names.index(row[0]))
    report("gpu", "Float32 data, with the gradient in the anchors.", table(header, rows))


if __name__ == "__main__":
    main()

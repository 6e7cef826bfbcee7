"""A table to send us from a GPU: the workloads with their gradients, at the published batches.

On a CPU the batches are 32 times smaller. qpax is timed too, if it is installed.
"""

import argparse
import functools
import importlib.util

import jax
import numpy as np
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import startup, workloads
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.problems import lengths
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
FOR_QPAX = "dc3-100", "safety"


def measure(function, work, answers):
    """The µs an anchor, the largest error, the share of answers, and the megabytes reserved."""
    call = workloads.jitted(with_gradient(function), work, np.float32)
    program = call.func.lower(*call.args).compile()
    values = np.float64(program(*call.args)[0])
    errors = lengths(values - answers) / np.maximum(lengths(work.anchors), lengths(answers))
    time = interleaved({0: lambda: program(*call.args)}, 5)[0]
    return [
        figure(1e6 * time / len(values)),
        f"{np.fmax.reduce(errors):.0e}",
        f"{np.isfinite(errors).mean():.1%}",
        figure(program.memory_analysis().temp_size_in_bytes / 1e6),
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=WORKS, default=list(WORKS))
    narrow = functools.partial(jh.project, throw=False, compute_dtype=np.float32)
    ours = {"default": workloads.project, "float32": functools.partial(workloads.each, narrow)}
    rows = []
    for name in tqdm(parser.parse_args().only):
        generate, batch = WORKS[name]
        batch //= 32 if jax.default_backend() == "cpu" else 1
        work = generate(np.random.default_rng(0), batch=batch)
        with jax.enable_x64(True):
            answers = np.asarray(workloads.jitted(workloads.project, work)())
        peer = name in FOR_QPAX and importlib.util.find_spec("qpax")
        for solver, function in (ours | ({"qpax": startup.with_qpax} if peer else {})).items():
            rows.append([name, batch, solver, *measure(function, work, answers)])
        jax.clear_caches()
    header = ["Work", "Batch", "Solver", "µs an anchor", "Error", "Answers", "MB"]
    note = "Float32 data. The error is from our answer with x64 on, over max(‖anchor‖, ‖answer‖)."
    report("gpu", note, table(header, rows))


if __name__ == "__main__":
    main()

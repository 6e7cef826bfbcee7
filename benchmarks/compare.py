"""This checkout beside another, in turn: `python -m benchmarks.compare FOLDER`.

Each checkout runs in a process of its own. Float32 data is solved with x64 off.
"""

import argparse
import functools
import json
import statistics
import subprocess
import sys
from pathlib import Path

import numpy as np
from tqdm import tqdm

MODES = {  # the data's dtype, and the keywords
    "float64": ("float64", {}),
    "float32": ("float32", {}),
    "narrow": ("float32", {"compute_dtype": "float32"}),
}


def serve(folder):
    """Answer each line [work, mode, seed] with an anchor's µs, and the share that converged."""
    sys.path.insert(0, folder)
    import jax

    import jaxhalpern as jh

    sys.path.pop(0)
    from benchmarks import curved, routes, startup, workloads
    from benchmarks.harness import interleaved

    def in_dtype(dtype, x):
        return jax.numpy.asarray(x, dtype if jax.numpy.result_type(x).kind == "f" else None)

    @functools.lru_cache(len(MODES))
    def compiled(name, mode, seed):
        (dtype, options), rng = MODES[mode], np.random.default_rng(seed)

        def solve(anchors, sets, **more):
            solution = jh.solve(anchors, sets, **options, **more)
            return solution.value, solution.converged

        if name in ("socp", "qcqp"):
            call = curved.jitted(
                lambda x, work: solve(x, work.sets()),
                getattr(curved, name)(rng),
                getattr(np, dtype),
            )
        elif name in routes.ROUTES:
            anchors, sets, more = routes.ROUTES[name](rng)
            metric, plain = more.pop("metric", None), functools.partial(solve, **more)

            def function(anchors, sets, metric):
                each = functools.partial(plain, sets=sets, metric=metric)
                if name == routes.IN_A_SCAN:
                    return jax.lax.map(each, anchors)
                if "smoothing" in more:
                    value, pull_back, converged = jax.vjp(each, anchors, has_aux=True)
                    return pull_back(value), converged
                return each(anchors)

            arrays = jax.tree.map(functools.partial(in_dtype, dtype), (anchors, sets, metric))
            call = functools.partial(jax.jit(function), *arrays)
        else:
            call = workloads.jitted(
                functools.partial(workloads.each, solve), startup.WORKS[name](rng), dtype
            )
        return call, call()[1]

    for name, mode, seed in map(json.loads, sys.stdin):
        with jax.enable_x64(MODES[mode][0] == "float64"):
            call, converged = compiled(name, mode, seed)
            time = interleaved({name: call}, 1)[name]
        print(
            json.dumps([1e6 * time / len(converged), float(np.mean(np.asarray(converged)))]),
            flush=True,
        )


def server(folder):
    command = [sys.executable, "-m", "benchmarks.compare", "--serve", str(folder)]
    return subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)


def ask(servers, question):
    """All the servers at once."""
    for process in servers:
        print(json.dumps(question), file=process.stdin, flush=True)
    return [json.loads(process.stdout.readline()) for process in servers]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="another checkout")
    parser.add_argument("--only", nargs="*", help="names of workloads or of routes")
    parser.add_argument("--modes", nargs="*", choices=MODES, default=list(MODES))
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.folder)
    from benchmarks.harness import figure, report, table
    from benchmarks.routes import ROUTES
    from benchmarks.workloads import WORKLOADS

    with server(Path(__file__).parent.parent) as ours, server(options.folder) as theirs:
        turns = {mode: [ours] if mode == "narrow" else [ours, theirs] for mode in options.modes}
        rows, ratios = [], []
        for name in tqdm(options.only or [*WORKLOADS, "socp", "qcqp", *ROUTES]):
            converged = [
                ask(each, [name, mode, options.seed])[0][1] for mode, each in turns.items()
            ]
            times = {(mode, process): [] for mode, each in turns.items() for process in each}
            for mode, process in list(times) * options.rounds:
                times[mode, process].append(ask([process], [name, mode, options.seed])[0][0])
            times = {key: statistics.median(values) for key, values in times.items()}
            ratios.append([times[mode, ours] / times[MODES[mode][0], theirs] for mode in turns])
            rows.append(
                [
                    name,
                    *map(figure, times.values()),
                    *(f"{x:.2f}" for x in ratios[-1]),
                    f"{min(converged):.1%}",
                ]
            )
            tqdm.write(" | ".join(rows[-1]), sys.stderr)
    means = np.exp(np.mean(np.log(ratios), 0))
    rows.append(["Geometric mean", *[""] * len(times), *(f"{x:.2f}" for x in means), ""])
    header = [f"{mode}, {'this' if process is ours else 'other'}" for mode, process in times]
    header = ["Work", *header, *(f"{mode}, ratio" for mode in turns), "Converged"]
    return report(
        "compare", "µs an anchor, and this checkout's time over the other's.", table(header, rows)
    )


if __name__ == "__main__":
    main()

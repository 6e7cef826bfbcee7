"""The first call of a jitted gradient on float32 data, each in a new process, beside qpax's."""

import argparse
import functools
import json
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import correlation, curved, instances, workloads
from benchmarks.harness import report, table
from benchmarks.kernels import count_apart, count_kernels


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


PEER, README = "qpax on dc3-100", "The README's example, as a whole process"


def with_qpax(anchors, shared, own):
    import qpax

    def one(anchor, own):
        data, eye = shared | own, np.eye(len(anchor), dtype=anchor.dtype)
        E, e, G, h = data.get("E", eye[:0]), data.get("e", eye[0, :0]), data["G"], data["h"]
        if "lower" in data:
            limits = (jnp.full(len(eye), x) for x in (data["upper"], -data["lower"]))
            G, h = jnp.concatenate([G, eye, -eye]), jnp.concatenate([h, *limits])
        return qpax.solve_qp_primal(eye, -anchor, E, e, G, h)

    return jax.vmap(one)(anchors, own)


def with_gradient(name):
    """A call of the value and the gradient, on float32 data."""
    rng, jitted, function = np.random.default_rng(0), workloads.jitted, workloads.project
    if name == "correlation":
        G, sets, _ = correlation.plain(rng, 30)
        work = workloads.Workload(G[None], {}, {})

        def function(x, *_):
            return jh.project(x, sets, axis=(-2, -1), throw=False)
    elif name in ("socp", "qcqp"):
        work, jitted, function = getattr(curved, name)(rng), curved.jitted, curved.project
    elif name.startswith("qpax on "):
        work, function = WORKS[name.removeprefix("qpax on ")](rng), with_qpax
    else:
        work = WORKS[name](rng)

    def both(anchors, *data):
        data = work[1:] if name == CONSTANT else data
        return jax.value_and_grad(lambda x: (function(x, *data) ** 2).sum())(anchors)

    return jitted(both, work, np.float32)


def first_call(name):
    """The seconds for tracing and lowering, those for compiling, and both counts of kernels."""
    call, began = with_gradient(name), time.perf_counter()
    lowered, traced = call.func.lower(*call.args), time.perf_counter()
    program, compiled = lowered.compile(), time.perf_counter()
    return traced - began, compiled - traced, count_kernels(program), count_apart(program)


def in_new_process(name):
    if name == README:
        text = (Path(__file__).parent.parent / "README.md").read_text("utf-8")
        example, began = re.search(r"```python\n(.*?)```", text, re.DOTALL)[1], time.perf_counter()
        subprocess.check_output([sys.executable, "-c", example])
        return 0, time.perf_counter() - began, 0, 0
    return json.loads(
        subprocess.check_output([sys.executable, "-m", "benchmarks.startup", "--child", name])
    )


def main():
    names = [*WORKS, "socp", "qcqp", README]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=names, default=names)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        return print(json.dumps(first_call(options.child)))
    runs = {name: [] for name in [PEER, *options.only]}
    for name in tqdm(list(runs) * options.rounds):
        runs[name].append(in_new_process(name))
    medians = {
        name: list(map(statistics.median, zip(*found, strict=True))) for name, found in runs.items()
    }
    peer = sum(medians[PEER][:2])
    rows = [
        [
            name,
            f"{a + b:.1f}",
            f"{a:.1f}" if a else "–",
            *(f"{count:.0f}" if count else "–" for count in kernels),
            f"{(a + b) / peer:.2f}",
        ]
        for name, (a, b, *kernels) in medians.items()
    ]
    header = ["Work", "First call, s", "Of that tracing", "Kernels", "Once grouped", "Over qpax's"]
    return report("startup", table(header, rows))


if __name__ == "__main__":
    main()

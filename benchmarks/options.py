"""What soft rows, a metric and a smoothed gradient cost, beside the plain workload."""

import argparse
import functools

import jax
import numpy as np

import jaxhalpern as jh
from benchmarks import workloads
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.workload_peers import with_gradient
from benchmarks.workloads import jitted


def contradicted(rng, work):
    """In a quarter of the samples, the second row faces the first across a gap."""
    G, h = work.own["G"].copy(), work.own["h"].copy()
    G[::4, 1] = -G[::4, 0]
    h[::4, 0] = rng.uniform(-1, 1, len(h[::4]))
    h[::4, 1] = -h[::4, 0] - rng.uniform(0.1, 1, len(h[::4]))
    return work._replace(own={"G": G, "h": h})


def softly(anchors, shared, own):
    def project(anchor, sets):
        return jh.project(anchor, [jh.Soft(sets[0], shared["penalty"]), sets[1]], throw=False)

    return workloads.each(project, anchors, shared, own)


def project(anchors, shared, own):
    options = {name: shared[name] for name in ("metric", "smoothing") if name in shared}
    call = functools.partial(jh.project, throw=False, **options)
    return workloads.each(call, anchors, shared, own)


def _with(work, **shared):
    return work._replace(shared=work.shared | shared)


def comparisons(rng):
    """For each name: the plain function and work, and the other two."""
    safety, top_k, both = workloads.safety(rng), workloads.top_k(rng), with_gradient(project)
    soft = _with(contradicted(rng, safety), penalty=1e3)
    yield "safety, soft rows", (project, safety), (softly, soft)
    weighted = _with(top_k, metric=rng.uniform(0.2, 5, top_k.anchors.shape[1]))
    yield "top-k, weights", (project, top_k), (project, weighted)
    for name, values in {"portfolio": (1e-4, 1e-7), "dc3-100": (1e-1, 1e-4)}.items():
        work = workloads.WORKLOADS[name](rng)
        for mu in values:
            yield f"{name}, gradient, μ = {mu:g}", (both, work), (both, _with(work, smoothing=mu))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the rows whose name contains this text")
    parser.add_argument("--rounds", type=int, default=9)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name, plain, other in comparisons(np.random.default_rng(options.seed)):
        if options.only not in name:
            continue
        calls = {"plain": jitted(*plain), "other": jitted(*other)}
        finite = [
            np.isfinite(np.hstack(jax.tree.leaves(call()))).all(1).mean()
            for call in (calls["plain"], calls["other"], jitted(*other, np.float32))
        ]
        times = [
            1e6 * t / len(plain[1].anchors) for t in interleaved(calls, options.rounds).values()
        ]
        shares = [f"{share:.1%}" for share in finite[1:]]
        rows.append([name, *map(figure, times), f"{times[1] / times[0]:.2f}×", *shares])
    header = ["Work", "Plain", "With it", "Ratio", "Converged", "In float32"]
    report("options", "µs an anchor.", table(header, rows))


if __name__ == "__main__":
    main()

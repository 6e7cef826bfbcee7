"""The default method beside Moreau, DAQP, qpax and Clarabel, on the paper's instances."""

import argparse
import functools

import jax
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from benchmarks import contestants, instances
from benchmarks.contestants import Problem
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.reference import nearest

OURS, OURS_32 = "jaxhalpern", "jaxhalpern, float32"
ELLIPSOIDS = [(10, 10, 1024), (20, 20, 1024), (20, 100, 128)]
POLYHEDRA = [(30, 10, 1024), (200, 10, 1024), (400, 20, 512), (2000, 100, 16)]
# The anchors whose error is measured. They are all that Clarabel takes, as it does not batch,
# and all that any peer takes of the largest ellipsoids, where one takes it a second.
CHECKED = 8


def cases():
    """The name, problem and anchors of each row."""
    works = [("ellipsoids", *size, False) for size in ELLIPSOIDS]
    works += [("polyhedron", *size, gradient) for gradient in (False, True) for size in POLYHEDRA]
    works += [("ellipsoids", 10, 10, 1, False), ("polyhedron", 200, 10, 1, False)]
    for kind, m, n, batch, gradient in works:
        rng = np.random.default_rng(0)
        if kind == "ellipsoids":
            problem = Problem(ellipsoids=instances.ellipsoids(rng, m, n))
        else:
            problem = Problem(rows=instances.polyhedron(rng, m, n), gradient=gradient)
        name = f"{kind} {m} × {n}, batch {batch}" + ", gradient" * gradient
        yield name, problem, 20 * rng.normal(size=(batch, n))


def entrants(problem, peers):
    yield OURS, contestants.ours(problem)
    yield OURS_32, contestants.ours(problem, np.float32)
    for name in peers:
        try:
            solver = contestants.PEERS[name](problem)
        except ImportError as error:
            tqdm.write(f"{name} is skipped: {error}")
            continue
        if solver is not None:
            yield name, solver


def measure(problem, anchors, peers, rounds):
    """For each solver: µs an anchor, and the largest error over ‖anchor‖."""
    checked = anchors[:CHECKED]
    answers = np.array([nearest(anchor, problem.rows, problem.ellipsoids) for anchor in checked])
    calls, sizes, errors = {}, {}, {}
    jax.clear_caches()
    for name, solver in entrants(problem, peers):
        slow = problem.ellipsoids and anchors.shape[1] >= 100 and name not in (OURS, OURS_32)
        batch = checked if slow or name == "Clarabel" else anchors
        batch = jax.device_put(batch.astype(np.float32 if name == OURS_32 else float))
        calls[name], sizes[name] = functools.partial(solver, batch), len(batch)
        result = jax.block_until_ready(calls[name]())
        values = np.asarray(jax.tree.leaves(result)[0])[:CHECKED]
        misses = np.linalg.norm(values - answers, axis=1) / np.linalg.norm(checked, axis=1)
        errors[name] = misses.max()
    times = interleaved(calls, rounds)
    return {k: (1e6 * t / sizes[k], errors[k]) for k, t in times.items()}


def tables(results):
    summary, details = [], []
    for case, rows in results.items():
        peers = {name: row for name, row in rows.items() if name not in (OURS, OURS_32)}
        best = min(peers, key=peers.get, default=None)
        cell = {name: f"{figure(t)} ({error:.0e})" for name, (t, error) in rows.items()}
        ratio = f"{peers[best][0] / rows[OURS][0]:.3g}×" if best else "no peer"
        summary.append([case, cell[OURS], cell[OURS_32], best, ratio])
        details.append([case, *(cell.get(name, "–") for name in contestants.PEERS)])
    return (
        "µs an anchor, and in brackets the largest error over ‖anchor‖.",
        table(["Work", "float64", "float32", "Fastest peer", "Ratio"], summary),
        table(["Work", *contestants.PEERS], details),
    )


def picture(results):
    fig = Figure((9, 1.2 + 0.36 * len(results)), layout="constrained")
    ax = fig.subplots()
    for name, marker in zip([OURS, OURS_32, *contestants.PEERS], "o.s^vDx", strict=True):
        points = [(rows[name][0], i) for i, rows in enumerate(results.values()) if name in rows]
        if points:
            color = {"color": "k"} if name in (OURS, OURS_32) else {"alpha": 0.8}
            ax.scatter(*zip(*points, strict=True), marker=marker, label=name, zorder=2, **color)
    ax.set(xscale="log", xlabel="µs an anchor (less is better)", ylim=(len(results) - 0.5, -0.5))
    ax.set_yticks(range(len(results)), list(results))
    ax.grid(color="0.9")
    fig.legend(loc="outside upper center", ncols=4, frameon=False)
    return fig


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the rows whose name contains this text")
    parser.add_argument("--peers", nargs="*", choices=contestants.PEERS, default=contestants.PEERS)
    parser.add_argument("--rounds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    results = {
        name: measure(problem, anchors, options.peers, options.rounds)
        for name, problem, anchors in tqdm([case for case in cases() if options.only in case[0]])
    }
    if results:
        report("peers", *tables(results), picture=picture(results))


if __name__ == "__main__":
    main()

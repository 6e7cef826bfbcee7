"""The default method beside what a user would write or pick for one job, on float32 data."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import optimize
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import correlation, workload_peers, workloads
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.plain_jax import bisection
from benchmarks.problems import lengths


def calls(work, peer):
    """Ours, ours with the gradient, and the peer."""
    functions = workloads.project, workload_peers.with_gradient(workloads.project)
    return *(workloads.jitted(function, work, np.float32) for function in functions), peer


def top_k(rng, n, k, batch):
    work = workloads.top_k(rng, n, k, batch)
    return calls(work, functools.partial(bisection, jnp.float32(work.anchors), k))


def birkhoff(rng):
    work = workloads.birkhoff(rng, 4, 8192)
    return calls(work, workload_peers.daqp(work))


def monotone(rng):
    work = workloads.monotone(rng)
    return calls(work, lambda: np.array([optimize.isotonic_regression(x).x for x in work.anchors]))


def given(function, anchors, peer):
    functions = function, workload_peers.with_gradient(function)
    return *(functools.partial(jax.jit(f), jnp.float32(anchors)) for f in functions), peer


def simplex(rng):
    anchors = jnp.float32(rng.normal(size=(256, 1000)))
    peer = functools.partial(jax.jit(jax.vmap(optax.projections.projection_simplex)), anchors)
    return given(lambda x: jh.project(x, jh.Simplex(), throw=False), anchors, peer)


def nearest_correlation(rng):
    G, sets, _ = correlation.plain(rng, 200)
    project = functools.partial(jh.project, sets=sets, axis=(-2, -1), throw=False)
    return given(project, G, lambda: correlation.newton_cg(G))


JOBS = {
    ("top-k, n = 1,000, batch 256", "bisection in JAX"): lambda rng: top_k(rng, 1000, 50, 256),
    ("top-k, n = 64, batch 8,192", "bisection in JAX"): lambda rng: top_k(rng, 64, 3.2, 8192),
    ("birkhoff-4, batch 8,192", "DAQP"): birkhoff,
    ("correlation matrix of order 200", "Newton-CG in NumPy"): nearest_correlation,
    ("monotone", "SciPy's isotonic regression"): monotone,
    ("simplex, n = 1,000, batch 256", "Optax"): simplex,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the rows whose name contains this text")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    for names in tqdm([names for names in JOBS if options.only in names[0]]):
        each = JOBS[names](np.random.default_rng(options.seed))
        ours, _, theirs = (np.float64(jax.tree.leaves(call())[0]) for call in each)
        difference = np.max(lengths(ours - theirs) / lengths(theirs))
        assert difference < 1e-4
        times = [1e3 * t for t in interleaved(dict(enumerate(each)), options.rounds).values()]
        rows.append(
            [*names, *map(figure, times), f"{times[2] / times[0]:.2f}×", f"{difference:.0e}"]
        )
    header = ["Work", "Peer", "Ours, ms", "With gradient", "Peer, ms", "Peer / ours", "Difference"]
    report("special", table(header, rows))


if __name__ == "__main__":
    main()

"""The paper's four tables: the steps and time until ‖x − s*‖ ≤ ε."""

import argparse
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import instances
from benchmarks.harness import figure, interleaved, report, seconds, table
from benchmarks.reference import nearest

ELLIPSOIDS = [(10, 10), (20, 10), (20, 20), (20, 100)]
POLYHEDRA = [(10, 10, 20), (10, 10, 10), (10, 10, 5), (10, 10, 3), (20, 20, 20), (100, 100, 20)]
NAMES = ["A3PM", "ThreePM", "MAP", "Cimmino", "SCCRM", "CRM", "Dykstra", "default"]


def cases(as_code, quick):
    """The table, name, sets, number of sets, anchor, answer and exponents of each instance."""
    for theta, (m, n) in itertools.product((0.01, 1), ELLIPSOIDS[: 1 if quick else None]):
        data = instances.ellipsoids(np.random.default_rng(0), m, n, theta, frobenius=as_code)
        anchor = np.full(n, 20.0)
        answer = nearest(anchor, ellipsoids=data)
        yield f"ellipsoids, θ = {theta}", (m, n), jh.Ellipsoid(*data), m, anchor, answer, (1, 0.5)
    for m, n, k in [] if quick else POLYHEDRA:
        rng, anchor = np.random.default_rng(0), np.full(n, 20.0)
        count, rows = (k, m) if as_code else (m, k)
        A = np.broadcast_to(rng.normal(size=(count if as_code else 1, rows, n)), (count, rows, n))
        b = A @ rng.normal(size=n) + rng.uniform(0, 1, (count, rows))
        answer = nearest(anchor, (A.reshape(-1, n), b.ravel()))
        yield "polyhedra", (m, n, k), jh.Polyhedron(A, b), count, anchor, answer, (1,)


def next_pair(count, k):
    return jnp.array([k - 1, k]) % count


def method(name, exponent, count, as_code):
    if name in ("Dykstra", "default"):
        return jh.Dykstra() if name == "Dykstra" else None
    pairs = [jax.tree_util.Partial(next_pair, np.int32(count))] * (name == "SCCRM" and as_code)
    return jh.Halpern(getattr(jh, name)(*pairs), jh.Power(exponent))


def within(answer, eps, x):
    return jnp.linalg.norm(x - answer) <= eps


def race(anchor, sets, method, until, cap):
    """The steps and seconds that it takes, and whether it got there within about `cap`."""
    run, limit = functools.partial(jh.record, anchor, sets, method, until=until), 1
    while True:
        result = jax.block_until_ready(run(at=limit))
        call = functools.partial(run, at=limit)
        if result.stopped:
            return int(result.steps), interleaved({0: call}, 1)[0], True
        elapsed = seconds(call)
        if elapsed > cap / 8 or result.steps < limit:
            last = jax.block_until_ready(run(at=int(limit * max(cap / elapsed, 1))))
            return int(last.steps), elapsed * int(last.steps) / limit, bool(last.stopped)
        limit *= 4


def cell(steps, time, reached):
    return f"{steps:,} ({figure(1e3 * time)})" if reached else f"over {steps:,}"


def picture(results):
    fig = Figure((8, 4.5), layout="constrained")
    ax = fig.subplots()
    rows = {f"{key[0]} {key[2]}": row for key, row in results.items() if key[1] == 1}
    for name, marker in zip(next(iter(rows.values())), "os^vDP*X", strict=False):
        times = [1e3 * row[name][1] if row[name][2] else np.nan for row in rows.values()]
        ax.plot(times, list(rows), marker, label=name)
    ax.set(xscale="log", xlabel="ms to reach ε, with α = 1/k")
    ax.invert_yaxis()
    ax.grid(color="0.9")
    fig.legend(loc="outside right center", frameon=False)
    return fig


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--protocol", choices=["text", "code"], default="code", help="whose set-up")
    parser.add_argument("--cap", type=float, default=10, help="seconds for each run")
    parser.add_argument("--quick", action="store_true", help="the smallest ellipsoids, for 0.1 s")
    parser.add_argument("--size", type=int, nargs="*", help="only this instance, such as 10 10 3")
    parser.add_argument("--methods", nargs="*", choices=NAMES, default=NAMES)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    as_code, cap = options.protocol == "code", 0.1 if options.quick else options.cap
    eps, results = 0.1 if as_code else 0.01, {}
    chosen = [case for case in cases(as_code, options.quick) if options.size in (None, [*case[1]])]
    for kind, size, sets, count, anchor, answer, exponents in tqdm(chosen):
        until = jax.tree_util.Partial(within, answer, eps)
        for exponent in exponents:
            results[kind, exponent, size] = {
                name: race(anchor, sets, method(name, exponent, count, as_code), until, cap)
                for name in options.methods
            }
    parts = [f"Protocol of the {options.protocol}, ε = {eps}, {cap} s a run. Steps (ms)."]
    for (kind, exponent), keys in itertools.groupby(sorted(results), lambda key: key[:2]):
        rows = [[key[2], *(cell(*result) for result in results[key].values())] for key in keys]
        parts += [f"{kind}, α = k^−{exponent}", table(["Size", *options.methods], rows)]
    report("paper", *parts, picture=picture(results))


if __name__ == "__main__":
    main()

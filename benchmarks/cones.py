"""The general method: cones from CVXPY, a training step, smoothing, and growth with the size."""

import argparse
import functools
import time

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
from cvxpylayers.jax import CvxpyLayer
from scipy import sparse

import jaxhalpern as jh
from benchmarks import workloads
from benchmarks.harness import figure, interleaved, report, table
from benchmarks.problems import lengths
from benchmarks.workload_peers import with_gradient

CONSTRAINTS = {
    "group norms": lambda x: [
        sum(cp.norm(x[i : i + 4]) for i in range(0, 20, 4)) <= 2,
        cp.sum(x) == 1,
    ],
    "entropy": lambda x: [cp.sum(cp.entr(x)) >= 2.5, cp.sum(x) == 1],
    "nuclear norm": lambda x: [cp.normNuc(cp.reshape(x, (4, 5), "C")) <= 2, x >= 0],
    "geo_mean": lambda x: [cp.geo_mean(x) >= 0.3, x <= 1],
}


def _first_call(call):
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def from_cvxpy(rng):
    """With the gradient in 256 anchors, in float64."""
    anchors, rows = jnp.array(0.5 * rng.normal(size=(256, 20))), []
    for name, constraints in CONSTRAINTS.items():
        x, anchor = cp.Variable(20), cp.Parameter(20)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - anchor)), constraints(x))
        layer, sets = (
            CvxpyLayer(problem, [anchor], [x], solver="MOREAU"),
            jh.from_cvxpy(x, constraints(x))(),
        )
        both = lambda x, sets=sets: jh.project(x, sets), lambda x, layer=layer: layer(x)[0]
        calls = dict(enumerate(functools.partial(jax.jit(with_gradient(f)), anchors) for f in both))
        (found, first), (expected, _) = map(_first_call, calls.values())
        ours, peer = interleaved(calls, 5).values()
        apart = np.max(lengths(found[0] - expected[0]))
        rows.append(
            [
                name,
                figure(1e3 * ours),
                figure(1e3 * peer),
                f"{peer / ours:.2f}",
                f"{first:.1f}",
                f"{apart:.0e}",
            ]
        )
        print(rows[-1], flush=True)
    return table(
        ["Constraint", "ms", "cvxpylayers, ms", "Speed-up", "First call, s", "Apart"], rows
    )


def training(rng):
    """200 steps of a least-squares fit in float32, whose parameters stay in the sets."""
    rows = []
    for n in (50, 2000):
        target = np.float32(rng.normal(size=n))
        noise = np.float32(0.3 * rng.normal(size=(200, n)))
        for name, sets in {
            "ℓ₁ ball and box": [jh.L1Ball(0.2 * n), jh.Box(-0.8, 0.8)],
            "cone and box": [jh.SecondOrderCone(), jh.Box(-0.8, 0.3 * n**0.5)],
        }.items():
            optimiser = optax.chain(optax.sgd(0.05), jh.keep_params_in(sets))

            def step(carry, noise, optimiser=optimiser, target=target):
                updates, state = optimiser.update(carry[0] - target + noise, carry[1], carry[0])
                return (carry[0] + updates, state), state[1].solution.steps

            start = np.zeros(n, np.float32)
            with jax.enable_x64(False):
                run = jax.jit(functools.partial(jax.lax.scan, step))
                call = functools.partial(run, (start, optimiser.init(start)), noise)
                (_, steps), first = _first_call(call)
                seconds = interleaved({name: call}, 5)[name]
            rows.append(
                [
                    name,
                    n,
                    figure(1e6 * seconds / 200),
                    f"{np.mean(np.asarray(steps)):.1f}",
                    f"{first:.1f}",
                ]
            )
            print(rows[-1], flush=True)
    return table(["Sets", "n", "µs a step", "Solver's steps", "First call, s"], rows)


def smoothed(rng):
    """The gradient with `smoothing`, over the plain one."""
    portfolio, rows = workloads.WORKLOADS["portfolio"](rng), []
    for name, anchors, sets in (
        ("simplex, n = 100", rng.normal(size=(256, 100)), [jh.Simplex()]),
        ("portfolio", portfolio.anchors, workloads.sets_of(portfolio.shared)),
        ("ℓ₁ ball and box, n = 50", rng.normal(size=(256, 50)), [jh.L1Ball(5), jh.Box(-1, 1)]),
    ):
        calls = {
            mu: functools.partial(
                jax.jit(with_gradient(functools.partial(jh.project, sets=sets, smoothing=mu))),
                jnp.array(anchors),
            )
            for mu in (0, 1e-4)
        }
        plain, smooth = interleaved(calls, 5).values()
        rows.append([name, figure(1e3 * plain), figure(1e3 * smooth), f"{smooth / plain:.1f}"])
        print(rows[-1], flush=True)
    return table(["Sets", "Plain, ms", "Smoothed, ms", "Ratio"], rows)


def _hull(rng, k):
    return 3, jh.Image(jh.Simplex(), rng.normal(size=(3, k)))


def _scenarios(rng, k):
    x, level, returns = cp.Variable(20), cp.Variable(), rng.normal(size=(k, 20))
    risk = level + cp.sum(cp.pos(-returns @ x - level)) / (0.05 * k)
    return 20, jh.from_cvxpy(x, [cp.sum(x) == 1, x >= 0, risk <= 0.7])()


def _cones(rng, k):
    cones = jh.Block(jh.SecondOrderCone(), np.arange(3 * k).reshape(k, 3))
    return 3 * k, [cones, jh.Halfspace(np.ones(3 * k), k)]


def _horizon(rng, k):
    """Positions in the plane, and the steps between them, which are limited singly and in sum."""
    differences = sparse.eye_array(2 * k) - sparse.eye_array(2 * k, k=-2)
    dynamics = jh.Affine(sparse.hstack([differences, -sparse.eye_array(2 * k)], "csr"), 0)
    steps = 2 * k + np.arange(2 * k)
    limits = [jh.Block(jh.Ball(0, 1), steps.reshape(k, 2)), jh.Block(jh.L1Ball(k / 2), steps)]
    return 4 * k, [dynamics, *limits]


def growth(rng):
    """For 16 anchors, as a size grows tenfold."""
    rows = []
    for name, make in {
        "points": _hull,
        "scenarios": _scenarios,
        "cones": _cones,
        "horizon": _horizon,
    }.items():
        times, memories = [], []
        for size in (100, 1000):
            n, sets = make(rng, size)
            anchors = jnp.array(3 * rng.normal(size=(16, n)))
            program = jax.jit(functools.partial(jh.project, sets=sets)).lower(anchors).compile()
            times += interleaved({name: functools.partial(program, anchors)}, 3).values()
            memories.append(program.memory_analysis().temp_size_in_bytes)
        rows.append(
            [
                name,
                *(figure(1e3 * t) for t in times),
                *(f"{b / a:.1f}" for a, b in (times, memories)),
            ]
        )
        print(rows[-1], flush=True)
    return table(["Of 100 and 1,000", "ms", "ms", "Ratio", "Ratio of memory"], rows)


def main():
    parts = {part.__name__: part for part in (from_cvxpy, training, smoothed, growth)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    jax.config.update("jax_enable_x64", True)
    report("cones", *(parts[name](np.random.default_rng(0)) for name in parser.parse_args().parts))


if __name__ == "__main__":
    main()

"""Eight CVXPY programs as layers, beside cvxpylayers with Moreau: float64, with every gradient."""

import argparse
import functools
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxhalpern as jh
from benchmarks.harness import figure, interleaved, report, seconds, table


class Program(NamedTuple):
    """A problem, its variables, and a batch of values for each parameter."""

    problem: cp.Problem
    variables: list[cp.Variable]
    values: dict[cp.Parameter, Any]

    def layer(self, kind=jh.CvxpyLayer, **settings):
        return kind(self.problem, list(self.values), self.variables, **settings)


def _factors(rng, n):
    return rng.normal(size=(n, n)) / n**0.5


def trading(rng, batch, n=20):
    w, mu, held = cp.Variable(n), cp.Parameter(n), cp.Parameter(n)
    cost = cp.sum_squares(_factors(rng, n) @ w) - mu @ w + 0.05 * cp.norm1(w - held)
    values = {mu: 0.3 * rng.normal(size=(batch, n)), held: rng.dirichlet(np.ones(n), batch)}
    return Program(cp.Problem(cp.Minimize(cost), [cp.sum(w) == 1, cp.norm1(w) <= 1.6]), [w], values)


def impact(rng, batch, n=20):
    w, mu, F = cp.Variable(n), cp.Parameter(n), _factors(rng, n)
    cost = cp.sum(cp.power(cp.abs(w - 1 / n), 1.5)) / 2 - mu @ w
    constraints = [cp.sum(w) == 1, w >= 0, cp.norm(F @ w) <= 1.2 * np.linalg.norm(F.mean(1))]
    values = {mu: 0.3 * rng.normal(size=(batch, n))}
    return Program(cp.Problem(cp.Minimize(cost), constraints), [w], values)


def deviations(rng, batch):
    x, A, b = cp.Variable(10), cp.Parameter((30, 10)), cp.Parameter(30)
    values = {A: rng.normal(size=(batch, 30, 10)), b: rng.normal(size=(batch, 30))}
    return Program(cp.Problem(cp.Minimize(cp.norm1(A @ x - b)), [x >= 0]), [x], values)


def control(rng, batch, steps=10):
    A, B = np.kron([[1, 0.1], [0, 1]], np.eye(2)), np.kron([[0.005], [0.1]], np.eye(2))
    x, u = cp.Variable((steps + 1, 4)), cp.Variable((steps, 2))
    first, weights = cp.Parameter(4), cp.Parameter(4, nonneg=True)
    cost = cp.sum(cp.square(x) @ weights) + 0.1 * cp.sum_squares(u)
    constraints = [x[0] == first, x[1:] == x[:-1] @ A.T + u @ B.T, cp.abs(u) <= 1]
    values = {first: rng.normal(size=(batch, 4)), weights: rng.uniform(0.5, 2, (batch, 4))}
    return Program(cp.Problem(cp.Minimize(cost), constraints), [u], values)


def logistic(rng, batch):
    w, A = cp.Variable(8), cp.Parameter((50, 8))
    cost = cp.sum(cp.logistic(-A @ w)) / 50 + 0.01 * cp.norm1(w) + 0.01 * cp.sum_squares(w)
    return Program(cp.Problem(cp.Minimize(cost)), [w], {A: 0.3 + rng.normal(size=(batch, 50, 8))})


def allocation(rng, batch, n=10):
    x, prices, budget = cp.Variable(n), cp.Parameter(n), cp.Parameter()
    utility = cp.sum(cp.log(1 + cp.multiply(rng.uniform(1, 5, n), x)))
    values = {prices: rng.uniform(0.5, 2, (batch, n)), budget: rng.uniform(0.5, 5, batch)}
    return Program(cp.Problem(cp.Maximize(utility), [prices @ x <= budget, x >= 0]), [x], values)


def groups(rng, batch):
    x, b = cp.Variable(20), cp.Parameter(30)
    norms = sum(cp.norm(x[i : i + 4]) for i in range(0, 20, 4))
    cost = cp.sum_squares(rng.normal(size=(30, 20)) @ x - b) + 15 * norms
    return Program(cp.Problem(cp.Minimize(cost)), [x], {b: rng.normal(size=(batch, 30))})


def low_rank(rng, batch):
    X, Y = cp.Variable((4, 5)), cp.Parameter((4, 5))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y) + 2 * cp.normNuc(X)), [X >= 0])
    return Program(problem, [X], {Y: 0.5 + rng.normal(size=(batch, 4, 5))})


PROGRAMS = {
    make.__name__.replace("_", " "): make
    for make in (trading, impact, deviations, control, logistic, allocation, groups, low_rank)
}


def reference(program, samples):
    """By SCS, which unlike an interior-point method keeps its digits on a curved set."""
    answers = []
    for i in range(samples):
        for parameter, values in program.values.items():
            parameter.value = values[i]
        with warnings.catch_warnings(action="ignore"):
            program.problem.solve(cp.SCS, eps=1e-12, max_iters=200_000)
        answers.append(program.variables[0].value)
    return np.array(answers)


def with_gradients(layer):
    def loss(values):
        x = layer(*values)[0]
        return jnp.sum(jnp.sin(x)), x

    return jax.jit(jax.grad(loss, has_aux=True))


def main():
    from cvxpylayers.jax import CvxpyLayer

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--seed", type=int, default=0)
    jax.config.update("jax_enable_x64", True)
    options, rows, ratios = parser.parse_args(), [], []
    for name in options.only:
        program = PROGRAMS[name](np.random.default_rng(options.seed), 256)
        layers = program.layer(throw=False), program.layer(CvxpyLayer, solver="MOREAU")
        values = jax.device_put(list(program.values.values()))
        calls = {i: functools.partial(with_gradients(x), values) for i, x in enumerate(layers)}
        first, expected = seconds(calls[0]), reference(program, 16)
        found = [np.asarray(call()[1]) for call in calls.values()]
        errors = [f"{np.abs(x[:16] - expected).max():.0e}" for x in found]
        ours, peer = interleaved(calls, 5).values()
        ratios.append(peer / ours)
        solved = int(np.isfinite(found[0]).reshape(256, -1).all(1).sum())
        times = figure(1e3 * ours), figure(1e3 * peer), f"{peer / ours:.2f}"
        rows.append([name, *times, solved, *errors, f"{first:.1f}"])
        print(rows[-1], flush=True)
    header = ["Program", "ms", "Peer, ms", "Speed-up", "Solved", "Error", "Peer's", "First call, s"]
    mean = f"The geometric mean of the speed-ups is {np.exp(np.mean(np.log(ratios))):.2f}."
    report("programs", table(header, rows), mean)


if __name__ == "__main__":
    main()

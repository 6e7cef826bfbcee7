"""RestartedHalpern beside SCS and Dykstra, each tightened until it has the same error."""

import functools
import os
import statistics
import warnings
from pathlib import Path

import cvxpy
import jax
import numpy as np
from scipy.optimize import brentq

import jaxhalpern as jh
from benchmarks.harness import figure, report, seconds, table

ERROR = 1e-6  # in each coordinate
MOST_STEPS = 2000


def correlation():
    """Higham and Strabić's 94 × 94 matrix, from the folder that the tests use."""
    with np.load(Path(os.environ["JAXHALPERN_TEST_DATA"]) / "correlation_usgs13.npz") as data:
        anchor, fixed, answer = data["anchor"], data["fixed"], data["answer"]
    X, bounds = cvxpy.Variable(anchor.shape, PSD=True), (-np.inf, np.inf)
    kept = np.nonzero(np.triu(fixed))
    model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(X - anchor)), [X[kept] == anchor[kept]])
    box = jh.Box(*(np.where(fixed, anchor, bound).ravel() for bound in bounds))
    return anchor.ravel(), [jh.PSDCone(), box], model, answer.ravel()


def capped_simplex(total, cap, n=100_000):
    anchor, x = np.random.default_rng(0).normal(size=n), cvxpy.Variable(n)
    shift = brentq(lambda t: np.clip(anchor - t, 0, cap).sum() - total, -10, 10, xtol=1e-15)
    constraints = [x >= 0, x <= cap, cvxpy.sum(x) == total]
    model = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x) - 2 * anchor @ x), constraints)
    return anchor, [jh.Simplex(total), jh.Box(0, cap)], model, np.clip(anchor - shift, 0, cap)


def ours(anchor, sets, method, tolerance):
    call = functools.partial(jh.solve, anchor, sets, method, rtol=tolerance, max_steps=MOST_STEPS)
    solution = jax.block_until_ready(call())
    return seconds(call), solution.value, solution.steps


def scs(model, tolerance):
    limits = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iters": MOST_STEPS}
    with warnings.catch_warnings(action="ignore"):  # of an inaccuracy, which the table shows
        model.solve("SCS", warm_start=False, **limits)
    stats = model.solver_stats
    return stats.solve_time + stats.setup_time, model.variables()[0].value.ravel(), stats.num_iters


def contest(solvers, answer):
    """Each solver's median ms, steps and error, at the loosest tolerance that reaches ERROR."""
    tuned = {}
    for name, solver in solvers.items():
        for tolerance in 10.0 ** -np.arange(3, 12):
            _, value, steps = solver(tolerance)
            error = np.abs(value - answer).max()
            if error <= ERROR or steps >= MOST_STEPS:
                break
        tuned[name] = (tolerance, steps, error)
    times = [{name: solvers[name](tuned[name][0])[0] for name in solvers} for _ in range(3)]
    return {k: (1e3 * statistics.median(t[k] for t in times), *tuned[k][1:]) for k in solvers}


def main():
    jax.config.update("jax_enable_x64", True)
    problems = {
        "simplex of total 1,000, cap 1": capped_simplex(1000, 1),
        "simplex of total 1, cap 0.001": capped_simplex(1, 1e-3),
    }
    if os.environ.get("JAXHALPERN_TEST_DATA"):
        problems["94 × 94 correlation matrix"] = correlation()
    else:
        print("The correlation matrix is skipped: JAXHALPERN_TEST_DATA is not set.")
    rows = []
    for name, (anchor, sets, model, answer) in problems.items():
        solvers = {
            "RestartedHalpern": functools.partial(ours, anchor, sets, jh.RestartedHalpern()),
            "SCS": functools.partial(scs, model),
            "Dykstra": functools.partial(ours, anchor, sets, jh.Dykstra()),
        }
        results = contest(solvers, answer)
        cells = [f"{figure(t)} ({steps:,}; {error:.0e})" for t, steps, error in results.values()]
        rows.append([name, *cells, f"{results['SCS'][0] / results['RestartedHalpern'][0]:.2g}×"])
    report("large", "ms (steps; error)", table(["Problem", *solvers, "SCS / ours"], rows))


if __name__ == "__main__":
    main()

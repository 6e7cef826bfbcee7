"""Constraints from CVXPY, beside the same sets by hand and beside cvxpylayers, in float64."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from cvxpylayers.jax import CvxpyLayer

import jaxhalpern as jh
from benchmarks import workloads
from benchmarks.harness import figure, interleaved, report, seconds, table
from benchmarks.problems import lengths
from benchmarks.workload_peers import with_gradient


def beside_the_sets_by_hand(work):
    """The ms for the batch: by hand, from `from_cvxpy` and from a layer."""
    data, x = work.shared, cp.Variable(work.anchors.shape[1])
    e = cp.Parameter(data["E"].shape[0])
    constraints = [data["E"] @ x == e, x >= data["lower"], x <= data["upper"]]
    constraints += [data["G"] @ x <= data["h"]] if "G" in data else []
    sets = jh.from_cvxpy(x, constraints, [e])

    def project(anchors, e):
        return jh.project(anchors, sets(e), throw=False)

    arguments = jax.device_put((work.anchors, (data | work.own)["e"]))
    converted = functools.partial(jax.jit(jax.vmap(project) if work.own else project), *arguments)
    calls = {"hand": workloads.jitted(workloads.project, work), "CVXPY": converted}
    anchor = cp.Parameter(x.size)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - anchor)), constraints)
    layer = jh.CvxpyLayer(problem, [anchor, e], [x], throw=False)
    calls["layer"] = functools.partial(jax.jit(lambda *values: layer(*values)[0]), *arguments)
    for call in calls.values():
        np.testing.assert_allclose(call(), calls["hand"](), atol=1e-8)
    return [1e3 * time for time in interleaved(calls, 9).values()]


def value_at_risk(rng, n=50, scenarios=200, batch=64):
    """The mean loss in the worst 5% of the scenarios is at most that of equal weights."""
    returns = 0.01 * (
        rng.normal(size=(scenarios, 1)) * rng.uniform(0, 2, n) + rng.normal(size=(scenarios, n))
    )
    x, level, anchor = cp.Variable(n), cp.Variable(), cp.Parameter(n)
    risk = level + cp.sum(cp.pos(-returns @ x - level)) / (0.05 * scenarios)
    limit = np.sort(-returns.mean(1))[-scenarios // 20 :].mean()
    constraints = [cp.sum(x) == 1, x >= 0, risk <= 0.8 * limit]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - anchor)), constraints)
    sets = jh.from_cvxpy(x, constraints)()

    def peer(solver, **settings):
        layer = CvxpyLayer(problem, [anchor], [x], solver=solver, solver_args=settings)
        return with_gradient(lambda x: layer(x)[0])

    anchors, answers = (1 + 3 * rng.normal(size=(batch, n))) / n, []
    for anchor.value in anchors:
        problem.solve(
            cp.PIQP,
            eps_abs=1e-12,
            eps_rel=1e-12,
            eps_duality_gap_abs=1e-13,
            eps_duality_gap_rel=1e-13,
        )
        answers.append(x.value)
    tight = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-12)
    functions = {
        "jaxhalpern": jax.jit(with_gradient(lambda x: jh.project(x, sets, throw=False))),
        "cvxpylayers with Moreau": jax.jit(peer("MOREAU")),
        "cvxpylayers with Moreau, at 1e-12": jax.jit(peer("MOREAU", ipm_settings=tight)),
        "cvxpylayers with diffcp, at 1e-9": peer("DIFFCP", eps=1e-9),  # it cannot be jitted
    }
    calls = {name: functools.partial(f, jnp.array(anchors)) for name, f in functions.items()}
    errors = [
        np.max(lengths(call()[0] - np.array(answers)) / lengths(anchors)) for call in calls.values()
    ]
    times = interleaved(calls, 3)
    return [
        [name, figure(1e3 * times[name]), f"{error:.0e}"]
        for name, error in zip(times, errors, strict=True)
    ]


LIKE = {
    "balls": lambda x, i: cp.norm(x[i : i + 3]) <= 1,
    "cones": lambda x, i: cp.norm(x[i : i + 2] - 0.1 * i) <= x[i + 2] + i + 1,
}


def like_constraints(make, count):
    """The seconds to make a layer, and for its first call with the gradient."""

    def call():
        x, anchor = cp.Variable(102), cp.Parameter(102)
        problem = cp.Problem(
            cp.Minimize(cp.sum_squares(x - anchor)), [make(x, i) for i in range(count)]
        )
        layer = jh.CvxpyLayer(problem, [anchor], [x])
        return jax.jit(with_gradient(lambda x: layer(x)[0]))(jnp.ones((8, 102)))

    return seconds(call)


def main():
    jax.config.update("jax_enable_x64", True)
    rng, rows = np.random.default_rng(1), []
    risk = table(["Value at risk, with gradient", "ms", "Error"], value_at_risk(rng))
    for name in ("top-k", "portfolio", "trajectory"):
        rows.append([name, *map(figure, beside_the_sets_by_hand(workloads.WORKLOADS[name](rng)))])
    times = table(["Work", "By hand, ms", "`from_cvxpy`, ms", "`CvxpyLayer`, ms"], rows)
    lists = [
        [name, *(f"{like_constraints(make, k):.1f}" for k in (10, 100))]
        for name, make in LIKE.items()
    ]
    report("converted", times, risk, table(["A list of", "10, s", "100, s"], lists))


if __name__ == "__main__":
    main()

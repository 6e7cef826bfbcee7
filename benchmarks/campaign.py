"""Many generated problems: is a status ever wrong, and how often does a method converge?"""

import argparse
import collections
import itertools

import jax
import numpy as np
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks.harness import report, table
from benchmarks.problems import (
    KINDS,
    LAYER_KINDS,
    ORDINARY_KINDS,
    generate,
    generate_layer,
    lengths,
    stacked,
)

SHAPES = [(2, 3, 2), (5, 8, 4), (12, 10, 6), (6, 0, 3), (3, 6, 0), (10, 25, 0), (40, 8, 4)]
LAYERS = [  # n, rows, ellipsoids, equations, balls, and whether there are bounds
    (200, 6, 0, 3, 0, True),
    (120, 30, 0, 20, 0, True),
    (80, 40, 0, 30, 0, False),
    (100, 8, 0, 4, 2, True),
    (60, 6, 2, 3, 1, True),
]
ORDINARY = [(8, 3, 0, 1, 0, True), (20, 5, 1, 2, 1, True), (90, 10, 0, 5, 1, True)]
LEVELS = {  # the condition number of Q, and the angle or gap
    "easy": (1e1, 1e-1),
    "medium": (1e2, 1e-2),
    "hard": (1e4, 1e-3),
    "extreme": (1e8, 1e-5),
}
EXACT = {"default": None, "RestartedHalpern": jh.RestartedHalpern()}
OPERATORS = [jh.A3PM(), jh.MAP(), jh.Cimmino(), jh.ThreePM(), jh.SCCRM(), jh.CRM()]
SLOW = {"Dykstra": jh.Dykstra()} | {type(T).__name__: jh.Halpern(T) for T in OPERATORS}


@jax.jit
def _solve(problems, method, max_steps):
    def solve(problem):
        A, upper, lower = problem.rows
        sets = problem.sets()
        if isinstance(method, jh.Halpern | jh.Dykstra):  # each row as a set of its own
            sets[0] = [jh.Halfspace(A, upper), jh.Halfspace(-A, -lower)]
        return jh.solve(problem.anchor, sets, method, max_steps=max_steps)

    return jax.lax.map(solve, problems)


def violations(problems, x):
    """The farthest that each point lies beyond a constraint's cut; infinite if beyond a bound."""
    (A, upper, lower), (centers, Q, radii), (E, e) = *problems[2:4], problems.equations
    values, offsets = np.einsum("pkn,pn->pk", A, x), x[:, None] - centers
    slopes = np.einsum("pmij,pmj->pmi", Q, offsets)
    distances = [
        np.maximum(values - upper, lower - values) / lengths(A),
        np.abs(np.einsum("pkn,pn->pk", E, x) - e) / lengths(E),
        (np.sum(slopes * offsets, 2) - radii**2) / (2 * lengths(slopes)),
        lengths(x[:, None] - problems.balls[0]) - problems.balls[1],
        np.where((x < problems.box[0]) | (x > problems.box[1]), np.inf, 0),
    ]
    return np.concatenate(distances, 1).max(1)


def trial(problems, method, dtype, max_steps=None):
    """For each problem: its status, and its error over the tolerance (NaN if it is empty).

    Rounding to float32 changes a problem, so its answer is then found anew in float64.
    With bounds, the default method's violation counts too, against the answer's own size.
    A problem is left out if that fails, or if rounding has made it empty or non-empty.
    """
    planted = stacked(problems)
    problems = jax.tree.map(dtype, planted)
    solution, answers, known = _solve(problems, method, max_steps), planted.answer, slice(None)
    if dtype == np.float32:
        exact = _solve(jax.tree.map(np.float64, problems), None, None)
        # Rows that conflict may, once rounded, meet a million lengths away.
        near = exact.converged & (lengths(exact.value) < 1e3 * lengths(problems.anchor))
        empty = (exact.converged & ~near) | (exact.status == jh.Status.INFEASIBLE)
        known = np.where(np.isnan(planted.answer[:, 0]), empty, near)
        answers = np.where(near[:, None], exact.value, np.nan)
    rtol = 1e-3 if isinstance(method, jh.Halpern | jh.Dykstra) else 1e-9
    rtol = max(rtol, 1e-5) if dtype == np.float32 else rtol
    anchors = problems.anchor
    if problems.box is not None:  # an entry that ends on a bound counts with that bound
        anchors = np.where(
            (answers <= problems.box[0]) | (answers >= problems.box[1]), answers, anchors
        )
    tolerance = rtol * np.maximum(lengths(anchors), lengths(answers))
    errors = lengths(np.float64(solution.value) - answers) / tolerance
    if problems.box is not None and method is None:
        loose = violations(jax.tree.map(np.float64, problems), np.float64(solution.value))
        errors = np.maximum(errors, loose / (rtol * lengths(answers)))
    return np.stack([solution.status, errors])[:, known]


def summary(status, errors, allowed):
    """Counts of the outcomes."""
    empty, converged = np.isnan(errors), status == jh.Status.CONVERGED
    infeasible = status == jh.Status.INFEASIBLE
    return {
        "problems": len(status),
        "non-empty converged": f"{converged[~empty].mean():.2%}",
        "empty proved": f"{infeasible[empty].mean():.1%}" if empty.any() else "–",
        "worst error / tolerance": f"{errors[converged & ~empty].max(initial=0):.2g}",
        "CONVERGED, but off": int(np.sum(converged & (errors > allowed))),
        "CONVERGED, but empty": int(np.sum(converged & empty)),
        "INFEASIBLE, but not": int(np.sum(infeasible & ~empty)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="*", choices=EXACT | SLOW, default=list(EXACT | SLOW))
    parser.add_argument("--each", type=int, default=80, help="problems of a kind, level and shape")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    outcomes = collections.defaultdict(list)
    shapes = {"default": SHAPES, "RestartedHalpern": SHAPES[:4]}
    runs = [(name, shape) for name in options.methods for shape in shapes.get(name, SHAPES[1:2])]
    runs += [("default", shape) for shape in LAYERS + ORDINARY if "default" in options.methods]
    for name, shape in tqdm(runs):
        label, make, kinds = "Halpern, Dykstra" if name in SLOW else name, generate, KINDS
        each = options.each if name == "default" else max(options.each // 10, 1)
        if shape in LAYERS:
            label, make, kinds = "default, layers", generate_layer, LAYER_KINDS
            each = max(options.each // 2, 1)
        if shape in ORDINARY:
            label, make, kinds = "default, bounds", generate_layer, ORDINARY_KINDS
            each = max(options.each // 2, 1)
        method, most = (EXACT | SLOW)[name], None if name in EXACT else 20_000
        for dtype, (level, hardness) in itertools.product((np.float64, np.float32), LEVELS.items()):
            rng = np.random.default_rng([options.seed, *shape])
            problems = [make(rng, kind, *shape, *hardness) for kind in kinds * each]
            outcomes[label, dtype.__name__, level].append(trial(problems, method, dtype, most))
        jax.clear_caches()
    rows = {
        key: summary(*np.concatenate(results, 1), allowed=3 if "Dykstra" in key[0] else 10)
        for key, results in outcomes.items()
    }
    header = ["Method", "dtype", "level", *next(iter(rows.values()))]
    report("campaign", table(header, [[*key, *row.values()] for key, row in rows.items()]))


if __name__ == "__main__":
    main()

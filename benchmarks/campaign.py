"""Many generated problems: is a status ever wrong, and how often does a method converge?"""

import argparse
import collections
import itertools

import jax
import numpy as np
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import applied, conic, general
from benchmarks.harness import report, table
from benchmarks.problems import (
    DISGUISES,
    KINDS,
    LAYER_KINDS,
    ORDINARY_KINDS,
    generate,
    generate_disguised,
    generate_layer,
    lengths,
    stacked,
)
from benchmarks.reference import by_daqp

SHAPES = [(2, 3, 2), (5, 8, 4), (12, 10, 6), (6, 0, 3), (3, 6, 0), (10, 25, 0), (40, 8, 4)]
LAYERS = [  # n, rows, ellipsoids, equations, balls, and whether there are bounds
    (200, 6, 0, 3, 0, True),
    (120, 30, 0, 20, 0, True),
    (80, 40, 0, 30, 0, False),
    (100, 8, 0, 4, 2, True),
    (60, 6, 2, 3, 1, True),
]
ORDINARY = [(8, 3, 0, 1, 0, True), (20, 5, 1, 2, 1, True), (90, 10, 0, 5, 1, True)]
DISGUISED = [(12, 9, 0, 3, 0, True), (60, 24, 0, 12, 0, True)]
LEVELS = {  # the condition number of Q, and the angle or gap
    "easy": (1e1, 1e-1),
    "medium": (1e2, 1e-2),
    "hard": (1e4, 1e-3),
    "extreme": (1e8, 1e-5),
}
RTOL = {np.float64: 1e-9, np.float32: 1e-5}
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
        return jh.solve(problem.anchor, sets, method, max_steps=max_steps, metric=problem.metric)

    return jax.lax.map(solve, problems)


def violations(problems, x):
    """The farthest that each point lies beyond a constraint's cut; infinite if beyond a bound."""
    (A, upper, lower), (centers, Q, radii), box, equations, balls = problems[2:7]
    values, offsets = np.einsum("pkn,pn->pk", A, x), x[:, None] - centers
    slopes = np.einsum("pmij,pmj->pmi", Q, offsets)
    distances = [
        np.maximum(values - upper, lower - values) / np.maximum(lengths(A), 1e-300),
        (np.sum(slopes * offsets, 2) - radii**2) / (2 * lengths(slopes)),
    ]
    if equations is not None:
        E, e = equations
        distances.append(np.abs(np.einsum("pkn,pn->pk", E, x) - e) / lengths(E))
        distances.append(lengths(x[:, None] - balls[0]) - balls[1])
    if box is not None:
        distances.append(np.where((x < box[0]) | (x > box[1]), np.inf, 0))
    return np.concatenate(distances, 1).max(1)


def trial(problems, method, dtype, max_steps=None):
    """For each problem: its status, and its error over the tolerance (NaN if it is empty).

    Rounding to float32 changes a problem, so DAQP then finds its answer anew in float64, and we
    run with x64 off. A problem is left out if DAQP fails, or if rounding has made it empty or not.
    With bounds, the default method's violation counts too, against the answer's own size.
    """
    planted = stacked(problems)
    problems, answers, known = jax.tree.map(dtype, planted), planted.answer, slice(None)
    with jax.enable_x64(dtype == np.float64):
        solution = jax.device_get(_solve(problems, method, max_steps))
    if dtype == np.float32:
        each = (
            jax.tree.map(lambda x, i=i: np.float64(x[i]), problems) for i in range(len(answers))
        )
        answers = np.array(list(map(by_daqp, each)))
        # Rows that conflict may, once rounded, meet a million lengths away.
        answers[
            ~(lengths(answers) < 1e3 * np.fmax(lengths(problems.anchor), lengths(planted.answer)))
        ] = np.nan
        empty, value = np.isnan(planted.answer[:, 0]), np.float64(solution.value)
        met = violations(jax.tree.map(np.float64, problems), value) <= 1e-6 * lengths(value)
        known = np.where(empty, np.isnan(answers[:, 0]) & ~met, ~np.isnan(answers[:, 0]))
    rtol = 1e-3 if isinstance(method, jh.Halpern | jh.Dykstra) else RTOL[dtype]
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


def applied_trial(programmes, dtype):
    """The same for programmes of one kind and size. The error is against the answer's size."""
    outcomes = []
    for programme in (programme.rounded(dtype) for programme in programmes):
        with jax.enable_x64(dtype == np.float64):
            solution = jax.device_get(programme.solve())
        answer = applied.by_daqp(programme)
        outcomes.append(
            (solution.status, lengths(solution.value - answer) / lengths(answer) / RTOL[dtype])
        )
    return np.array([outcome for outcome in outcomes if not np.isnan(outcome[1])]).T


def summary(status, errors, allowed):
    """Counts of the outcomes. An unbounded problem counts as an empty one, with its own proof."""
    empty, converged = np.isnan(errors) | (errors == -np.inf), status == jh.Status.CONVERGED
    proved = np.isin(status, [jh.Status.INFEASIBLE, jh.Status.UNBOUNDED])
    infeasible = status == np.where(errors == -np.inf, jh.Status.UNBOUNDED, jh.Status.INFEASIBLE)
    return {
        "problems": len(status),
        "non-empty converged": f"{converged[~empty].mean():.2%}",
        "empty proved": f"{infeasible[empty].mean():.1%}" if empty.any() else "–",
        "worst error / tolerance": f"{errors[converged & ~empty].max(initial=0):.2g}",
        "CONVERGED, but off": int(np.sum(converged & (errors > allowed))),
        "CONVERGED, but empty": int(np.sum(converged & empty)),
        "INFEASIBLE, but not": int(np.sum(proved & ~(infeasible & empty))),
    }


GROUPS = (
    {  # the shapes, the generator, its kinds, and their share of `--each`
        "default": (SHAPES, generate, KINDS, 1),
        "layers": (LAYERS, generate_layer, LAYER_KINDS, 1 / 2),
        "bounds": (ORDINARY, generate_layer, ORDINARY_KINDS, 1 / 2),
        "disguised": (DISGUISED, generate_disguised, DISGUISES, 1 / 2),
        "RestartedHalpern": (SHAPES[:4], generate, KINDS, 1 / 10),
    }
    | dict.fromkeys(SLOW, (SHAPES[1:2], generate, KINDS, 1 / 10))
)


def generated(group, dtype, each, seed):
    """The outcomes for each level."""
    shapes, make, kinds, share = GROUPS[group]
    method, most = (EXACT | SLOW).get(group), 20_000 if group in SLOW else None
    for shape, (level, hardness) in itertools.product(shapes, LEVELS.items()):
        rng = np.random.default_rng([seed, *shape])
        problems = [
            make(rng, kind, *shape, *hardness) for kind in kinds * max(int(each * share), 1)
        ]
        yield level, trial(problems, method, dtype, most)


def from_applications(_, dtype, each, seed):
    """The outcomes for each kind."""
    for name, (make, sizes) in applied.KINDS.items():
        for size in sizes:
            rng = np.random.default_rng([seed, size])
            yield name, applied_trial([make(rng, size) for _ in range(each // 2)], dtype)


def with_kinks(_, dtype, each, seed):
    """The same, against the planted answers."""
    for name, n in itertools.product(general.KINKED, (5, 12)):
        rng = np.random.default_rng([seed, n])
        problems = stacked([general.generate(rng, name, n) for _ in range(2 * each)])
        with jax.enable_x64(dtype == np.float64):
            yield name, general.trial(name, problems, dtype)[:2]


def with_cones(_, dtype, each, seed):
    """The same for `conic.py`. A wrong derivative counts as an error beyond all tolerances."""
    for family, (level, hardness) in itertools.product(conic.FAMILIES, LEVELS.items()):
        kinds = conic.kinds_of(family) * each
        seeds = [[seed, i] for i in range(len(kinds))]
        status, errors, slopes, _ = conic.trial(family, kinds, seeds, hardness, dtype)
        wrong = np.isfinite(errors) & ~(slopes <= conic.SLOPE[dtype])
        yield level, np.stack([status, np.where(wrong, np.inf, errors)])


def main():
    groups = dict.fromkeys(GROUPS, generated)
    groups |= {"applied": from_applications, "kinks": with_kinks, "cones": with_cones}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="*", choices=groups, default=list(groups))
    parser.add_argument("--dtypes", nargs="*", default=["float64", "float32"])
    parser.add_argument("--each", type=int, default=80, help="problems of a kind, level and shape")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    outcomes = collections.defaultdict(list)
    for group, name in tqdm(list(itertools.product(options.groups, options.dtypes))):
        label = "Halpern, Dykstra" if group in SLOW else group
        for level, results in groups[group](group, getattr(np, name), options.each, options.seed):
            outcomes[label, name, level].append(results)
        jax.clear_caches()
    rows = {
        key: summary(*np.concatenate(results, 1), allowed=3 if "Dykstra" in key[0] else 10)
        for key, results in outcomes.items()
    }
    header = ["Group", "dtype", "level", *next(iter(rows.values()))]
    report("campaign", table(header, [[*key, *row.values()] for key, row in rows.items()]))


if __name__ == "__main__":
    main()

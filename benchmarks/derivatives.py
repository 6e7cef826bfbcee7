"""The campaign's derivatives, in both modes, against differences of an independent answer."""

import argparse
import collections
import functools
from typing import NamedTuple

import jax
import numpy as np

import jaxhalpern as jh
from benchmarks import plain
from benchmarks.families import CASES, RADII, SETS, Case, Kind, directions, draw, masked
from benchmarks.harness import report, table
from benchmarks.problems import lengths, stacked

_ALONE = "box halfspace equations rows simplex ball ellipsoid factored cone"
_FLAT, _CURVED = ("boxes", "equations", "rows"), ("boxes", "equations", "balls", "ellipsoids")
GROUPS = {
    "one set": {name: Kind((name,)) for name in [*_ALONE.split(), "l1 ball"]}
    | {"semidefinite": Kind(("semidefinite",), 9), "exponential": Kind(("exponential",), 3)},
    "linear and quadratic": {
        "bounds and a row": Kind(("boxes", "halfspace")),
        "bounds and an equation": Kind(("boxes", "equation"), metric="weights"),
        "capped simplex": Kind(("boxes", "simplex"), 12),
        "bounds and a ball": Kind(("boxes", "ball"), metric="weights"),
        "small": Kind(_FLAT, 10),
        "small, weights": Kind(_FLAT, 10, metric="weights"),
        "small, matrix": Kind((*_FLAT, "ellipsoid"), 10, metric="matrix"),
        "small, curved": Kind(_CURVED, 10),
        "small, blocks": Kind(("two balls", "mapped box"), 8),
        "Newton": Kind(_FLAT, 40, 6, method=jh.Newton()),
        "few rows": Kind(_FLAT, 40, metric="weights"),
        "many rows": Kind(_FLAT, 80, 10),
        "no bounds": Kind(("equations", "rows"), 60, 10),
        "large, balls": Kind((*_FLAT, "two balls"), 40),
        "large, curved": Kind(("boxes", "equations", "balls", "factored"), 40),
        "large, ellipsoids": Kind(("boxes", "simplex", "ellipsoids"), 34),
        "sparse": Kind(("boxes", "chain"), 48),
    },
    "others": {
        "l1 ball and bounds": Kind(("boxes", "l1 ball")),
        "cone and rows": Kind((*_FLAT, "mapped cone"), 10),
        "ball behind a matrix": Kind(("boxes", "mapped ball")),
        "correlation": Kind(("semidefinite", "unit diagonal"), 9),
        "soft rows": Kind(("boxes", "soft")),
        "function": Kind(("boxes", "equations", "function")),
        "hull": Kind(("hull",), 4),
        "weight of 0": Kind(_FLAT, 10, metric="zeros"),
        "RestartedHalpern": Kind((*_FLAT, "balls"), 10, method=jh.RestartedHalpern()),
    },
}
KINDS = {name: kind for group in GROUPS.values() for name, kind in group.items()}
DTYPES, ALLOWED = (np.float64, np.float32), 1e-3
PINNED = "a radius of 0, where others fix its point too"
_STEP, _AGREED = 1e-4, 1e-5


class Check(NamedTuple):
    """One direction of one problem. The error is NaN where there is no derivative to compare."""

    case: Case
    parameter: str
    converged: bool
    error: float


def moved(parameters, change, step):
    return {name: value + step * change[name] for name, value in parameters.items()}


def slope(kind, family, answer, change, forwards):
    """From one side, to second order. It is NaN unless the other side or a shorter step agrees."""

    def one_sided(h):
        values = [plain.answer(kind, moved(family.plain, change, i * h), answer) for i in (1, 2, 3)]
        return np.dot([-2.5, 4, -1.5], values) / h

    first, second = one_sided(_STEP), one_sided(_STEP / 2 if forwards else -_STEP)
    return second if lengths(first - second) <= _AGREED * max(lengths(first), 1) else np.nan * first


def tangent(family, change):
    """Of the disguise, which is affine. An infinite limit does not move."""
    ahead, behind = (family.disguise(moved(family.plain, change, step)) for step in (1, -1))
    with np.errstate(invalid="ignore"):
        return jax.tree.map(lambda a, b: np.where(np.isinf(a), 0, (a - b) / 2), ahead, behind)


@functools.cache
def _program(name):
    kind = KINDS[name]

    def solve(data):
        anchor, metric, arrays = data
        sets = [SETS[name][1](*each) for name, each in zip(kind.sets, arrays, strict=True)]
        solution = jh.solve(anchor, sets, kind.method, metric=metric)
        return solution.value, solution.converged

    def both_modes(problem):
        data, tangents, weights = problem
        _, push, converged = jax.linearize(solve, data, has_aux=True)
        return converged, jax.lax.map(push, tangents), jax.linear_transpose(push, data)(weights)[0]

    return jax.jit(lambda problems: jax.lax.map(both_modes, problems))


def prepared(name, cases, seed):
    """For each case: our input, and what its derivatives should be."""
    kind, inputs, wanted = KINDS[name], [], []
    for number, case in enumerate(cases):
        rng = np.random.default_rng([seed, number])
        family = draw(rng, kind, case)
        answer = plain.answer(kind, family.plain)
        family = masked(family, answer) if case.scale == "anchor" else family
        counted = family.plain["metric"] > 0 if kind.metric == "zeros" else np.ones(kind.n)
        changes, weights = list(directions(rng, family.plain)), counted * rng.normal(size=kind.n)
        tangents = stacked([tangent(family, change) for _, change, _ in changes])
        inputs.append((family.disguise(family.plain), tangents, weights / family.units))
        slopes = {name: counted * slope(kind, family, answer, *rest) for name, *rest in changes}
        wanted.append((case, counted / family.units, weights, slopes))
    return stacked(inputs), wanted


def trial(name, problems, dtype):
    """The error is that of the worse mode in the plain units, over the slope's length or over 1."""
    inputs, wanted = problems
    with jax.enable_x64(dtype == np.float64):
        found = jax.tree.map(np.float64, _program(name)(jax.tree.map(dtype, inputs)))
    converged, pushed, pulled = found
    products = jax.tree.map(
        lambda change, gradient: (change * gradient[:, None]).reshape(*pushed.shape[:2], -1).sum(2),
        inputs[1],
        pulled,
    )
    along = sum(jax.tree.leaves(products))
    for i, (case, gains, weights, slopes) in enumerate(wanted):
        for j, (parameter, expected) in enumerate(slopes.items()):
            reverse = abs(along[i, j] - weights @ expected) / lengths(weights)
            error = np.maximum(lengths(gains * pushed[i, j] - expected), reverse)
            error = np.nan_to_num(error, nan=np.inf) / np.maximum(lengths(expected), 1)
            yield Check(case, parameter, bool(converged[i]), error)


def is_pinned(name, check):
    """Whether it moves a radius of 0 whose point an equation or another such radius also fixes.

    The multipliers are then far from unique, and only one choice of them gives the derivative.
    """
    shared = {"equations", "simplex", "ellipsoids"} & set(KINDS[name].sets)
    return bool(shared) and check.case.limits == "radius 0" and check.parameter in RADII


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="*", choices=[*GROUPS, *KINDS], default=list(GROUPS))
    parser.add_argument("--each", type=int, default=3, help="problems of a kind and a case")
    parser.add_argument("--seed", type=int, default=0)
    options, results = parser.parse_args(), collections.defaultdict(list)
    for group, kinds in GROUPS.items():
        for name in (name for name in kinds if {name, group} & set(options.only)):
            problems = prepared(name, CASES * options.each, options.seed)
            for dtype in DTYPES:
                checks = [c for c in trial(name, problems, dtype) if not np.isnan(c.error)]
                for check in checks:
                    results[PINNED if is_pinned(name, check) else group, dtype].append(check)
                checks = [check for check in checks if not is_pinned(name, check)]
                wrong = [c for c in checks if c.converged and c.error > ALLOWED]
                print(name, dtype.__name__, *summary(checks), sep=" | ", flush=True)
                for case in dict.fromkeys(check.case for check in wrong):
                    errors = (f"{c.parameter} {c.error:.0e}" for c in wrong if c.case == case)
                    print("   ", "/".join(case) + ":", ", ".join(errors), flush=True)
            jax.clear_caches()
    header = ["Group", "dtype", "Derivatives", "Converged", "Worst error", "Wrong"]
    rows = [[group, t.__name__, *summary(x)] for (group, t), x in results.items()]
    report("derivatives", table(header, rows))


def summary(checks):
    errors = np.array([check.error for check in checks if check.converged])
    share = len(errors) / len(checks)
    return f"{len(checks):,}", f"{share:.1%}", f"{errors.max():.0e}", int(np.sum(errors > ALLOWED))


if __name__ == "__main__":
    main()

"""Independent answers in float64 to the plain problems of `families`. NaN where none is found."""

import warnings

import cvxpy as cp
import numpy as np

from benchmarks.problems import Problem
from benchmarks.reference import by_daqp

_CONES = {"l1 ball", "cone", "mapped cone", "semidefinite", "exponential", "soft", "hull"}


def answer(kind, p, guess=None):
    """By LAPACK for a matrix alone, by DAQP where the objective is strictly convex, or by SCS."""
    if kind.sets == ("semidefinite",):
        M = p["anchor"].reshape(3, 3)
        values, V = np.linalg.eigh((M + M.T) / 2)
        return ((V * np.maximum(values, p["floor"])) @ V.T).ravel()
    if _CONES & set(kind.sets) or kind.metric == "zeros" or "mapped ball" in kind.sets:
        return _by_scs(kind, p)
    return by_daqp(_standard(kind, p, p["anchor"] if guess is None else guess), 80)


def _linear(kind, p):
    """The bounds, the rows with their upper and lower limits, and the equations."""
    n, none = kind.n, np.full(kind.n, np.inf)
    lower, upper = p.get("lower", -none), p.get("upper", none)
    rows, equations = [(np.zeros((0, n)), [], [])], [(np.zeros((0, n)), [])]
    if "a" in p:
        rows.append((p["a"][None], [p["b"]], [-np.inf]))
    if "G" in p:
        rows.append((p["G"], p["high"], p["low"]))
    if "mapped box" in kind.sets:
        rows.append((p["A"], p["size"] - p["offset"], -p["size"] - p["offset"]))
    if "E" in p:
        equations.append((p["E"], p["e"]))
    if "total" in p:
        lower = np.maximum(lower, 0)
        equations.append((np.ones((1, n)), [p["total"]]))
    return (lower, upper), *(
        list(map(np.concatenate, zip(*x, strict=True))) for x in (rows, equations)
    )


def _quadrics(kind, p):
    """The centre, a factor F of Q = FFᵀ, and the radius of each."""
    eye = np.eye(kind.n)
    if "radius" in p and "l1 ball" not in kind.sets:
        yield p["center"], eye, p["radius"]
    for half, radius in enumerate(p.get("radii", ())):
        yield p["center"], eye[:, half::2], radius
    if "risk" in p:
        yield p["mean"], p["F"] if "F" in p else np.linalg.cholesky(p["Q"]), p["risk"]


def _standard(kind, p, guess):
    """A radius of 0 leaves equations, which are given as rows in case others depend on them."""
    box, rows, equations = _linear(kind, p)
    quadrics = [(np.zeros((0, kind.n)), np.zeros((0, kind.n, kind.n)), [])]
    for center, F, radius in _quadrics(kind, p):
        if radius > 0:
            quadrics.append(([center], [F @ F.T], [radius]))
        else:
            rows = list(map(np.concatenate, zip(rows, (F.T, center @ F, center @ F), strict=True)))
    quadrics = tuple(map(np.concatenate, zip(*quadrics, strict=True)))
    return Problem(p["anchor"], guess, rows, quadrics, box, equations, None, p.get("metric"))


def _by_scs(kind, p):
    x, names = cp.Variable(kind.n), kind.sets
    (lower, upper), (G, high, low), (E, e) = _linear(kind, p)
    A, b = np.r_[np.eye(kind.n), -np.eye(kind.n), G, -G], np.r_[upper, -lower, high, -low]
    constraints = [A[b < np.inf] @ x <= b[b < np.inf]] * bool(np.any(b < np.inf))
    constraints += [E @ x == e] if len(e) else []
    constraints += [cp.norm(F.T @ (x - center)) <= r for center, F, r in _quadrics(kind, p)]
    cost = p.get("metric", np.ones(kind.n)) @ cp.square(x - p["anchor"]) / 2
    z = p["A"] @ x + p["offset"] if "A" in p else x
    if "l1 ball" in names:
        constraints.append(cp.norm1(x - p["center"]) <= p["radius"])
    if "mapped ball" in names:
        constraints.append(cp.norm(z) <= p["size"])
    if {"cone", "mapped cone"} & set(names):
        constraints.append(cp.norm(z[:-1]) <= p.get("slope", p.get("size")) * z[-1])
    if "semidefinite" in names:
        X = cp.reshape(x, (3, 3), order="C")
        constraints += [X == X.T, X >> p["floor"] * np.eye(3)]
    if "unit diagonal" in names:
        constraints.append(x[::4] == p["diagonal"][::4])
    if "exponential" in names:
        constraints.append(cp.ExpCone(*x))
    if "hull" in names:
        shares = cp.Variable(8, nonneg=True)
        constraints += [x == p["corners"] @ shares + p["middle"], cp.sum(shares) == 1]
    if "soft" in names:
        cost += p["penalty"] / np.linalg.norm(p["S"], axis=1) @ cp.pos(p["S"] @ x - p["goal"])
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with warnings.catch_warnings(action="ignore"):  # that it did not reach this accuracy
        problem.solve(cp.SCS, eps=1e-12, max_iters=20_000)
    return x.value if problem.status == cp.OPTIMAL else np.full(kind.n, np.nan)

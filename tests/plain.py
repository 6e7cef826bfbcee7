"""The paper's methods in plain NumPy, from their definitions, on independent projections."""

import itertools
from typing import NamedTuple

import daqp
import numpy as np
from scipy.optimize import brentq


class Set(NamedTuple):
    project: object
    cut: object  # the subgradient projection


def onto_rows(x, A, upper, lower=None):
    lower = np.full(len(A), -1e30) if lower is None else lower
    sense = np.where(lower == upper, 5, 0).astype(np.intc)
    value, _, flag, _ = daqp.solve(np.eye(len(x)), -x, A, upper, lower, sense, primal_tol=1e-13)
    assert flag == 1
    return value


def polyhedron(A, b):
    def cut(x):
        row = np.argmax((A @ x - b) / np.linalg.norm(A, axis=1))
        return x - max(A[row] @ x - b[row], 0) * A[row] / (A[row] @ A[row])

    return Set(lambda x: onto_rows(x, A, b), cut)


def ellipsoid(center, Q, radius):
    def g(x):
        return (x - center) @ Q @ (x - center) - radius**2

    def project(x):
        def at(mu):
            return center + np.linalg.solve(np.eye(len(x)) + mu * Q, x - center)

        return x if g(x) <= 0 else at(brentq(lambda mu: g(at(mu)), 0, 1e6, xtol=1e-300))

    def cut(x):
        gradient = 2 * Q @ (x - center)
        return x - max(g(x), 0) * gradient / (gradient @ gradient)

    return Set(project, cut)


def box(lower, upper):
    return Set(*[lambda x: np.clip(x, lower, upper)] * 2)


def circumcentre(first, *others):
    edges = np.array(others) - first
    edges = edges[np.linalg.norm(edges, axis=1) > 1e-11]
    if len(edges) == 0:
        return first
    return first + np.linalg.lstsq(edges, np.sum(edges**2, 1) / 2, rcond=1e-9)[0]


def MAP(x, sets):
    for U in sets:
        x = U.project(x)
    return x


def Cimmino(x, sets):
    return np.mean([U.project(x) for U in sets], 0)


def ThreePM(x, sets):
    images = [p for p in (U.project(x) for U in sets) if np.linalg.norm(p - x) > 1e-11]
    if not images:
        return x
    A = np.array([(x - p) / np.linalg.norm(x - p) for p in images])
    return onto_rows(x, A, np.sum(A * images, 1))


def A3PM(x, sets):
    return max((U.cut(x) for U in sets), key=lambda p: np.linalg.norm(p - x))


def SCCRM(x, sets, pairs=None):
    for i, j in pairs or itertools.pairwise(range(len(sets))):
        B, A = sets[i].project, sets[j].project
        z = A(B(x))
        c = (A(z) + B(z)) / 2
        x = circumcentre(c, 2 * A(c) - c, 2 * B(c) - c)
    return x


def CRM(x, sets):
    z = np.tile(x, (len(sets), 1))
    reflected = 2 * np.array([U.project(x) for U in sets]) - z
    again = 2 * reflected.mean(0) - reflected
    return circumcentre(z.ravel(), reflected.ravel(), again.ravel())[: len(x)]


def halpern(operator, anchor, sets, steps, schedule=lambda k: 1 / k):
    path = [anchor]
    for k in range(1, steps + 1):
        path.append(schedule(k) * anchor + (1 - schedule(k)) * operator(path[-1], sets))
    return np.array(path)


def dykstra(anchor, sets, steps):
    path, y = [anchor], np.zeros((len(sets), len(anchor)))
    for _ in range(steps):
        x = path[-1]
        for i, U in enumerate(sets):
            shifted = x - y[i]
            x = U.project(shifted)
            y[i] = x - shifted
        path.append(x)
    return np.array(path)

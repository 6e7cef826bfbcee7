"""Nearest correlation matrices. Each kind gives an anchor, the sets and the weights."""

import numpy as np
from scipy.sparse import linalg

import jaxhalpern as jh


def _symmetric(matrix):
    return np.triu(matrix) + np.triu(matrix, 1).T


def _within(rng, lower, upper, weights=None):
    diagonal = np.eye(len(lower), dtype=bool)
    box = jh.Box(*(np.where(diagonal, 1.0, bound) for bound in (lower, upper)))
    return _symmetric(rng.uniform(-1, 1, diagonal.shape)), [jh.PSDCone(), box], weights


def plain(rng, order):
    none = np.full((order, order), np.inf)
    return _within(rng, -none, none)


def fixed_blocks(rng, order):
    """The first two fifths of the variables form two groups, whose correlations are known."""
    group = np.arange(order) // (order // 5)
    known = (group[:, None] == group) & (group < 2)
    values = np.corrcoef(rng.normal(size=(order, order)) + rng.normal(size=order))
    return _within(rng, *(np.where(known, _symmetric(values), x) for x in (-np.inf, np.inf)))


def weighted(rng, order):
    return *plain(rng, order)[:2], _symmetric(10 ** rng.uniform(-1, 1, (order, order)))


def bounded(rng, order):
    return _within(rng, np.full((order, order), -0.1), np.full((order, order), 0.3))


KINDS = {"fixed blocks": fixed_blocks, "weights": weighted, "bounds": bounded}


def newton_cg(G, tolerance=1e-6):
    """The method of Qi and Sun (2006) for a unit diagonal, with full steps."""
    n, y = len(G), 1 - np.diag(G)
    while True:
        values, V = np.linalg.eigh(G + np.diag(y))
        positive = np.maximum(values, 0)
        gradient = V**2 @ positive - 1
        if (size := np.linalg.norm(gradient)) <= tolerance:
            return V * positive @ V.T
        gains = np.add.outer(positive, positive) / np.add.outer(abs(values), abs(values))

        def product(h, V=V, gains=gains):
            return np.sum(V @ (gains * (V.T * h @ V)) * V, 1) + 1e-10 * h

        jacobi = np.diag(1 / np.sum(V**2 @ gains * V**2, 1))
        hessian = linalg.LinearOperator((n, n), product, dtype=float)
        y = y - linalg.cg(hessian, gradient, rtol=min(0.01, size), M=jacobi)[0]

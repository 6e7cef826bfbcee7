"""Answers from independent solvers, refined to rounding in NumPy."""

import clarabel
import numpy as np
from scipy import sparse
from scipy.optimize import nnls


def conic_form(centers, Q, radii):
    """G and h such that the ellipsoids are h − G x in a product of second-order cones."""
    values, V = np.linalg.eigh(Q)
    roots = np.sqrt(np.maximum(values, 0))[..., None] * V.swapaxes(1, 2)
    G = np.concatenate([np.zeros_like(roots[:, :1]), -roots], 1)
    h = np.concatenate([radii[:, None], -np.einsum("mij,mj->mi", roots, centers)], 1)
    return G.reshape(-1, Q.shape[-1]), h.reshape(-1)


def clarabel_solver(G, h, cones, tolerance=None, n=None):
    """A function from an anchor to its projection onto h − G x in `cones`.

    Variables beyond the first n are auxiliary.
    """
    settings, width, n = clarabel.DefaultSettings(), G.shape[1], n or G.shape[1]
    settings.verbose, settings.presolve_enable = False, False
    settings.chordal_decomposition_enable = False
    if tolerance:
        settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    P = sparse.diags(1.0 * (np.arange(width) < n), format="csc")
    solver = clarabel.DefaultSolver(P, np.zeros(width), sparse.csc_matrix(G), h, cones, settings)

    def solve(anchor):
        solver.update(q=np.pad(-anchor, (0, width - n)))
        return np.array(solver.solve().x[:n])

    return solve


def nearest(anchor, rows=None, ellipsoids=None):
    """The projection onto `rows` = (A, b), for A x ≤ b, and `ellipsoids` = (centers, Q, radii).

    Clarabel finds the active constraints, and Newton's method solves their optimality
    conditions. It raises unless the result is feasible and has nonnegative multipliers.
    """
    n = len(anchor)
    A, b = rows or (np.zeros((0, n)), np.zeros(0))
    centers, Q, radii = ellipsoids or (np.zeros((0, n)), np.zeros((0, n, n)), np.zeros(0))
    Q = (Q + Q.swapaxes(1, 2)) / 2
    G, h = conic_form(centers, Q, radii)
    cones = [clarabel.NonnegativeConeT(len(b))] + [clarabel.SecondOrderConeT(n + 1)] * len(radii)
    x = clarabel_solver(np.concatenate([A, G]), np.concatenate([b, h]), cones, 1e-11)(anchor)
    scale = max(np.linalg.norm(anchor), np.linalg.norm(x))

    def linearise(x):
        slopes = np.einsum("mij,mj->mi", Q, x - centers)
        levels = (np.sum(slopes * (x - centers), 1) - radii**2) / 2
        return np.concatenate([A @ x - b, levels]), np.concatenate([A, slopes])

    def distances(x):
        values, J = linearise(x)
        return values / np.maximum(np.linalg.norm(J, axis=1), 1e-300)

    def refine(x, near):
        multipliers = np.zeros(len(near))
        if near.any():
            multipliers[near] = nnls(linearise(x)[1][near].T, anchor - x, maxiter=50 * len(near))[0]
        active = multipliers > 0
        for _ in range(5):
            values, J = linearise(x)
            H = np.eye(n) + np.einsum("m,mij->ij", multipliers[len(b) :], Q)
            lengths = np.linalg.norm(J[active], axis=1)
            N = J[active] / lengths[:, None]
            K = np.block([[H, N.T], [N, np.zeros((len(N), len(N)))]])
            residual = np.concatenate([x - anchor + multipliers @ J, values[active] / lengths])
            step = np.linalg.lstsq(K, -residual, rcond=None)[0]
            x, multipliers[active] = x + step[:n], multipliers[active] + step[n:] / lengths
        return x, multipliers

    for gap in (1e-6, 1e-8, 1e-4, 1e-7, 1e-9, 1e-5, 1e-10):
        answer, multipliers = refine(x, distances(x) > -gap * scale)
        balance = np.linalg.norm(answer - anchor + multipliers @ linearise(answer)[1])
        misses = np.where(multipliers > 0, np.abs(distances(answer)), distances(answer))
        if multipliers.min(initial=0) >= 0 and misses.max(initial=balance) <= 1e-12 * scale:
            return answer
    raise RuntimeError("The reference answer does not meet the optimality conditions.")

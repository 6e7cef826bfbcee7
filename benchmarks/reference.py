"""Answers from independent solvers, refined to rounding in NumPy."""

import clarabel
import daqp
import numpy as np
from scipy import sparse
from scipy.linalg import lu_factor, lu_solve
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


def by_daqp(problem, steps=40):
    """The answer to one of `problems` in float64, or NaN if none is found from its own answer on.

    Quadrics are replaced by their tangents, in the metric of the Lagrangian, until that settles.
    Of equations that depend on each other, the later ones are dropped.
    """
    anchor, x, (A, upper, lower), (centers, Q, radii), box, equations, balls, weights = problem
    n, x = len(anchor), np.where(np.isnan(x), anchor, x)
    E, e = equations or (np.zeros((0, n)), np.zeros(0))
    kept, M = independent(E), np.ones(n) if weights is None else weights
    M = M if M.ndim == 2 else np.diag(M)
    if balls is not None:
        centers, radii = np.r_[centers, balls[0]], np.r_[radii, balls[1]]
        Q = np.r_[Q, np.broadcast_to(np.eye(n), (len(balls[1]), n, n))]
    low, high = box or np.outer([-1, 1], np.full(n, np.inf))
    G, lower, upper = np.r_[E[kept], A], np.r_[low, e[kept], lower], np.r_[high, e[kept], upper]
    masked = np.abs(anchor - x) > 1e7 * np.median(np.abs(anchor - x) + np.abs(x))
    lower[:n], upper[:n] = (np.where(masked, np.clip(anchor, low, high), b) for b in (low, high))
    anchor, mu = np.where(masked, x, anchor), np.zeros(len(radii))
    scale = np.linalg.norm(x) + np.linalg.norm(anchor) * 1e-4
    for _ in range(steps):
        slopes = np.einsum("mij,mj->mi", Q, x - centers)
        normals, H = np.r_[G, slopes], M + np.einsum("m,mij->ij", mu, Q)
        sizes = np.r_[np.ones(n), np.maximum(np.linalg.norm(normals, axis=1), 1e-300)]
        values = np.r_[x, G @ x, (np.sum(slopes * (x - centers), 1) - radii**2) / 2]
        limits = np.r_[upper, 0 * radii], np.r_[lower, radii - np.inf]
        limits = [np.clip((limit - values) / sizes / scale, -1e30, 1e30) for limit in limits]
        if np.linalg.eigvalsh(H)[0] <= 0:
            break
        step, y = solve_qp(H, M @ (x - anchor) / scale, normals / sizes[n:, None], *limits)
        x, last = x + scale * step, mu
        mu = np.maximum(scale * y / sizes, 0)[len(y) - len(radii) :]
        if not np.isfinite(x).all() or (
            np.linalg.norm(step) < 1e-8 and np.all(last <= 2 * mu + 1e-3)
        ):
            return x
    return np.nan * x


def solve_qp(H, f, A, upper, lower):
    """Minimise ½xᵀHx + f·x by DAQP, whose first limits are bounds. Also the multipliers."""
    unit = np.diag(H).min()  # DAQP takes a small pivot for a singular matrix
    settings = {"primal_tol": 1e-12, "sing_tol": 1e-14, "zero_tol": 1e-20, "iter_limit": 10**5}
    sense = np.zeros(len(upper), np.intc)
    x, _, flag, info = daqp.solve(H / unit, f / unit, A, upper, lower, sense, **settings)
    return x + (0 if flag == 1 else np.nan), unit * np.asarray(info["lam"])


def refined(x, anchor, M, N, b):
    """Iterative refinement on the active rows N x = b. DAQP alone squares their conditioning.

    So would the augmented system, unless M is scaled down until the pivots come from N (Björck).
    """
    if np.isnan(x).any():
        return x
    M = 1e-8 * M / M.max()
    factors, y = lu_factor(np.block([[M, N.T], [N, np.zeros((len(b), len(b)))]])), np.zeros(len(b))
    for _ in range(3):
        step = lu_solve(factors, np.r_[M @ (anchor - x) - y @ N, b - N @ x])
        x, y = x + step[: len(x)], y + step[len(x) :]
    return x


def independent(E):
    """The rows that do not depend on the ones before them."""
    kept, basis = [], E[:0]
    for i, row in enumerate(E):
        rest = row - (basis @ row) @ basis
        rest -= (basis @ rest) @ basis
        if np.linalg.norm(rest) > 1e-10 * np.linalg.norm(row):
            kept, basis = [*kept, i], np.r_[basis, rest[None] / np.linalg.norm(rest)]
    return np.array(kept, int)

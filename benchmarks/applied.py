"""Ordinary quadratic programmes from finance, statistics, energy, transport and control.

Each kind takes a generator and a size, and has the badly scaled numbers that its field has.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

import jaxhalpern as jh
from benchmarks.reference import independent, refined, solve_qp

INF = np.inf


class Programme(NamedTuple):
    """The nearest point, in a metric, with lower ≤ x ≤ upper, E x = e and low ≤ G x ≤ high."""

    anchor: np.ndarray
    box: tuple | None = None  # lower, upper
    equations: tuple | None = None  # E, e
    rows: tuple | None = None  # G, high, low
    metric: Any = None

    def sets(self):
        pairs = zip((jh.Box, jh.Affine, jh.Polyhedron), self[1:4], strict=True)
        return [kind(*data) for kind, data in pairs if data is not None]

    def solve(self, **options):
        return jh.solve(self.anchor, self.sets(), metric=self.metric, **options)

    def rounded(self, dtype):
        """With all its numbers in this dtype."""
        return jax.tree.map(lambda x: x.astype(dtype) if sparse.issparse(x) else dtype(x), self)

    def with_matrices(self, form):
        """With each matrix in this form, such as `dense` or `scipy.sparse.csr_array`."""
        equations, rows = (part and (form(part[0]), *part[1:]) for part in self[2:4])
        return self._replace(equations=equations, rows=rows)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def by_daqp(programme):
    """The answer in float64. Of equations that depend on each other, the later ones are dropped."""
    anchor, box, equations, rows, metric = programme.with_matrices(dense).rounded(np.float64)
    n = len(anchor)
    E, e = equations or (np.zeros((0, n)), np.zeros(0))
    kept = independent(E)
    E, e = E[kept], np.broadcast_to(e, len(E))[kept]
    G, *limits = rows or (np.zeros((0, n)), 0, 0)
    upper, lower = (
        np.clip(np.r_[np.broadcast_to(bound, n), e, np.broadcast_to(limit, len(G))], -1e30, 1e30)
        for bound, limit in zip((box or (-INF, INF))[::-1], limits, strict=True)
    )
    M = np.eye(n) if metric is None else metric if metric.ndim == 2 else np.diag(metric)
    x, multipliers = solve_qp(M, -M @ anchor, np.r_[E, G], upper, lower)
    active, limits = multipliers != 0, np.where(multipliers > 0, upper, lower)
    return refined(x, anchor, M, np.r_[np.eye(n), E, G][active], limits[active])


def padded(programme, rows, columns):
    """To this size, with rows of zeros that have no bounds, and coordinates that are unused."""
    anchor, box, _, (G, high, low), _ = programme
    more, wider = rows - len(G), columns - len(anchor)

    def pad(array, count, value):
        return np.pad(array, (0, count), constant_values=value)

    box = pad(box[0], wider, -1), pad(box[1], wider, 1)
    G = np.pad(G, ((0, more), (0, wider)))
    return Programme(
        pad(anchor, wider, 0), box, rows=(G, pad(high, more, INF), pad(low, more, -INF))
    )


def region(path):
    """A public problem, and its answer."""
    with np.load(path) as data:
        box, rows = (
            (data["box_lower"], data["box_upper"]),
            (data["A"], data["upper"], data["lower"]),
        )
        return Programme(data["anchor"], box, rows=rows), data["answer"]


def differences(n):
    """The rows xᵢ − xᵢ₊₁."""
    return sparse.eye_array(n - 1, n, format="csr") - sparse.eye_array(n - 1, n, k=1)


def covariance(deviations, correlation):
    n = len(deviations)
    return np.outer(deviations, deviations) * (correlation + (1 - correlation) * np.eye(n))


def portfolio(anchor, metric):
    n = len(anchor)
    return Programme(anchor, (0.0, INF), (np.ones((1, n)), 1.0), metric=metric)


def least_variance(rng, n):
    """The anchor is 0."""
    deviations = np.sort(rng.uniform(0.05, 0.4, n)) * 10 ** rng.uniform(-2, 0)
    return portfolio(np.zeros(n), covariance(deviations, rng.uniform(0, 0.95)))


def calm_asset(rng, n, deviation=None):
    """A mean-variance portfolio with one asset that is nearly cash."""
    deviations = np.linspace(0.1, 0.3, n)
    deviations[0] = deviation or 10 ** rng.uniform(-5, -2)
    P = 5 * covariance(deviations, 0.3)
    P[0, 1:] = P[1:, 0] = 0
    return portfolio(np.linalg.solve(P, 0.025 + 0.3 * deviations), P)


def rising(anchor, weights):
    G = differences(len(anchor))
    return Programme(np.asarray(anchor, float), rows=(G, 0.0, -INF), metric=weights)


def tiny_weights(rng, n):
    """Isotonic regression in which some values hardly count."""
    weights = np.where(rng.uniform(size=n) < 0.2, 10 ** rng.uniform(-12, -6), 1)
    return rising(np.linspace(0, 6, n) + 2 * rng.normal(size=n), weights)


def battery(rng, steps, watts=None, period=6):
    """Powers in watts, and the charges that they lead to, as fractions."""
    if watts is None:
        watts, period = 10 ** rng.uniform(2, 6), rng.uniform(3, 9)
    gain, eye = 0.125 / watts, np.eye(steps)
    E, e = np.c_[-gain * eye, eye - np.eye(steps, k=-1)], 0.5 * eye[0]
    powers = watts * np.sin(np.arange(steps) / period)
    box = np.repeat([-watts, 0.1], steps), np.repeat([watts, 1], steps)
    return Programme(np.r_[powers, 0.5 + gain * np.cumsum(powers)], box, (E, e))


def transport(rng, order, cost=None):
    """A plan with all its sums given. Those of the rows and the columns agree only to rounding."""
    cost = cost or 10 ** rng.uniform(0, 2)
    sums = np.exp(2 * rng.normal(size=(2, order)))
    i, j = np.indices((order, order)).reshape(2, -1)
    E = np.r_[i == np.arange(order)[:, None], j == np.arange(order)[:, None]].astype(float)
    e = (sums / sums.sum(1, keepdims=True)).ravel()
    return Programme(-cost * (i - j) ** 2 / (order - 1) ** 2, (0.0, INF), (E, e))


def concave_fit(rng, n):
    """A concave, rising curve through noisy values."""
    x = np.linspace(0, 2, n)
    G = sparse.vstack([differences(n - 1) @ differences(n), differences(n)], "csr")
    return Programme(np.minimum(x, 1) + 0.05 * rng.normal(size=n), (0.0, INF), rows=(G, 0.0, -INF))


def control(rng, steps, penalty=None):
    """A double integrator whose limit on the position has slacks: states, inputs, slacks."""
    penalty, h = penalty or 10 ** rng.uniform(3, 7), 0.1
    A, B, eye = np.array([[1, h], [0, 1]]), np.array([[h * h / 2], [h]]), np.eye(steps)
    E = np.c_[
        np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), A), -np.kron(eye, B), 0 * np.kron(eye, B)
    ]
    e = np.pad(A @ [rng.uniform(0.5, 1.5), rng.uniform(-1, 1)], (0, 2 * steps - 2))
    positions = np.kron(eye, [[1, 0]])
    G = np.r_[np.c_[positions, 0 * eye, -eye], np.c_[-positions, 0 * eye, -eye]]
    counts = [2 * steps, steps, steps]
    box = np.repeat([-INF, -1, 0], counts), np.repeat([INF, 1, INF], counts)
    weights = np.r_[np.tile([10, 1], steps), np.repeat([0.01, penalty], steps)]
    return Programme(np.zeros(4 * steps), box, (E, e), (G, 1.0, -INF), weights)


KINDS = {  # each with a small size, which the active-set method takes, and larger ones
    "least variance": (least_variance, (10, 60)),
    "a calm asset": (calm_asset, (10, 60)),
    "tiny weights": (tiny_weights, (12, 150)),
    "mixed units": (battery, (12, 48, 96)),
    "uneven marginals": (transport, (4, 10, 20)),
    "a concave curve": (concave_fit, (25, 200, 400)),
    "control with slacks": (control, (6, 15, 40)),
}

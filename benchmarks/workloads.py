"""The problems that constraint layers are used on."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxhalpern as jh


class Workload(NamedTuple):
    """Anchors, for E x = e, G x ≤ h and lower ≤ x ≤ upper.

    `shared` and `own` hold those arrays by name. The own ones have the batch as their first axis.
    """

    anchors: np.ndarray
    shared: dict
    own: dict

    def sample(self, index):
        """All arrays of one anchor."""
        return self.shared | {name: array[index] for name, array in self.own.items()}


def sets_of(data):
    kinds = {jh.Affine: ("E", "e"), jh.Polyhedron: ("G", "h"), jh.Box: ("lower", "upper")}
    kinds |= {jh.Ball: ("center", "radius"), jh.Ellipsoid: ("mean", "Q", "risk")}
    return [kind(*map(data.get, names)) for kind, names in kinds.items() if names[0] in data]


def each(function, anchors, shared, own):
    """`function(anchors, sets)`, through `jax.vmap` if the samples have data of their own."""
    if not own:
        return function(anchors, sets_of(shared))
    return jax.vmap(lambda anchor, own: function(anchor, sets_of(shared | own)))(anchors, own)


def project(*work):
    return each(functools.partial(jh.project, throw=False), *work)


def jitted(function, work, dtype=np.float64):
    """A call of `function(*work)`. All numbers are traced, a sparse matrix's stored values too."""
    patterns = {k: BCOO.from_scipy_sparse(v) for k, v in work.shared.items() if sparse.issparse(v)}

    def call(anchors, shared, own):
        matrices = {k: BCOO((shared[k], v.indices), shape=v.shape) for k, v in patterns.items()}
        return function(anchors, shared | matrices, own)

    work = work._replace(shared=work.shared | {k: v.data for k, v in patterns.items()})
    arrays = jax.device_put(jax.tree.map(lambda x: np.asarray(x, dtype), tuple(work)))
    return functools.partial(jax.jit(call), *arrays)


def dc3(rng, n, batch):
    """The constraints of Donti, Rolnick and Kolter's DC3: feasible for each e in [−1, 1]."""
    E, G = rng.normal(size=(2, n // 2, n))
    shared = {"E": E, "G": G, "h": np.abs(G @ np.linalg.pinv(E)).sum(1)}
    own = {"e": rng.uniform(-1, 1, (batch, n // 2))}
    return Workload(0.6 * n**0.5 * rng.normal(size=(batch, n)), shared, own)


def safety(rng, n=7, rows=60, batch=1024):
    """A control barrier filter: each sample has rows of its own."""
    own = {"G": rng.normal(size=(batch, rows, n)), "h": 0.05 + rng.exponential(6, (batch, rows))}
    return Workload(0.7 * rng.normal(size=(batch, n)), {"lower": -1.0, "upper": 1.0}, own)


def top_k(rng, n=1000, k=50, batch=256):
    shared = {"E": np.ones((1, n)), "e": np.full(1, float(k)), "lower": 0.0, "upper": 1.0}
    return Workload(rng.normal(size=(batch, n)), shared, {})


def portfolio(rng, n=500, sectors=10, batch=128):
    G = (rng.integers(sectors, size=n) == np.arange(sectors)[:, None]).astype(float)
    shared = {"E": np.ones((1, n)), "e": np.ones(1), "G": G, "h": np.full(sectors, 1.15 / sectors)}
    shared |= {"lower": 0.0, "upper": 10 / n}
    return Workload(10 / n * rng.normal(size=(batch, n)), shared, {})


def with_ball(rng, n=500, **sizes):
    """The portfolio, within a distance of equal weights that binds for every anchor."""
    work = portfolio(rng, n, **sizes)
    return work._replace(shared=work.shared | {"center": 1 / n, "radius": 1.5 / n**0.5})


def with_risk(rng, n=500, factors=10, **sizes):
    """The portfolio, with a limit on its variance under a factor model, as a dense matrix."""
    work, loadings = portfolio(rng, n, **sizes), rng.normal(size=(n, factors))
    Q = loadings @ loadings.T + np.diag(rng.uniform(0.5, 2, n))
    return work._replace(shared=work.shared | {"mean": 0.0, "Q": Q, "risk": 2.2 / n**0.5})


def _sums(rng, shape, groups, batch, form=sparse.csr_array.toarray):
    """x ≥ 0, with a sum of 1 over the entries that share a label, for each array of labels."""
    labels = [np.broadcast_to(group, shape).ravel() for group in groups]
    columns = np.arange(len(labels[0]))
    parts = [sparse.csr_array((np.ones(len(label)), (label, columns))) for label in labels]
    E = form(sparse.vstack(parts))
    shared = {"E": E, "e": np.ones(E.shape[0]), "lower": 0.0, "upper": np.inf}
    return Workload(0.3 * rng.normal(size=(batch, E.shape[1])), shared, {})


def birkhoff(rng, order, batch, **form):
    """Doubly stochastic matrices."""
    return _sums(rng, (order, order), np.indices((order, order)), batch, **form)


def sudoku(rng, side=3, batch=16):
    """The relaxed grid of Amos and Kolter's OptNet. Its equations depend on each other."""
    d = side**2
    row, column, digit = np.indices((d, d, d))
    square = row // side * side + column // side
    groups = [row * d + column, row * d + digit, column * d + digit, square * d + digit]
    return _sums(rng, (d, d, d), groups, batch)


def trajectory(rng, horizon=30, batch=128, step=0.1):
    """A planar double integrator from each sample's first state: the states, then the inputs."""
    A, B = (np.kron(M, np.eye(2)) for M in ([[1, step], [0, 1]], [[step**2 / 2], [step]]))
    earlier = sparse.eye_array(horizon + 1, horizon + 1, k=-1, format="csr")
    A, B = sparse.kron(earlier, A, "csr"), sparse.kron(earlier[:, :-1], B, "csr")
    E = sparse.hstack([sparse.eye_array(A.shape[0]) - A, -B], "csr")
    upper = np.concatenate([np.tile([5.0, 5, 1, 1], horizon + 1), np.ones(2 * horizon)])
    e = np.zeros((batch, E.shape[0]))
    e[:, :4] = rng.uniform(-1, 1, (batch, 4)) * [3, 3, 0.5, 0.5]
    shared = {"E": E, "lower": -upper, "upper": upper}
    return Workload(2 * rng.normal(size=(batch, len(upper))), shared, {"e": e})


def monotone(rng, n=200, batch=128):
    """Isotonic regression."""
    G = sparse.eye_array(n - 1, n, format="csr") - sparse.eye_array(n - 1, n, k=1)
    anchors = np.linspace(0, 3, n) + 0.5 * rng.normal(size=(batch, n))
    return Workload(anchors, {"G": G, "h": np.zeros(n - 1)}, {})


WORKLOADS = {
    "top-k": top_k,
    "dc3-1000": lambda rng: dc3(rng, 1000, 16),
    "portfolio": portfolio,
    "birkhoff-16": lambda rng: birkhoff(rng, 16, 64),
    "sudoku": sudoku,
    "dc3-100": lambda rng: dc3(rng, 100, 256),
    "safety": safety,
    "trajectory": trajectory,
    "monotone": monotone,
    "birkhoff-64": lambda rng: birkhoff(rng, 64, 4, form=sparse.csr_array),
    "portfolio and ball": with_ball,
    "portfolio and risk": with_risk,
}

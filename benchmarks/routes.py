"""Work for each route of the default method, for `benchmarks.compare`.

Each function gives anchors, sets and keywords. With `smoothing` the gradient is timed too.
"""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxhalpern as jh
from benchmarks import correlation, instances


def _anchors(rng, batch, n):
    return 3 * rng.normal(size=(batch, n))


def _rising(n):
    return jh.Polyhedron(sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1), 0)


def _quartic(x):
    return jnp.sum(x**4) - 1


def simplex(rng):
    return _anchors(rng, 256, 1000), [jh.Simplex()], {}


def equations(rng):
    return _anchors(rng, 256, 200), [jh.Affine(rng.normal(size=(50, 200)), 1)], {}


def ellipsoids(rng, count, n, batch):
    return 7 * _anchors(rng, batch, n), [jh.Ellipsoid(*instances.ellipsoids(rng, count, n))], {}


def polyhedron(rng, rows, n, batch):
    return 7 * _anchors(rng, batch, n), [jh.Polyhedron(*instances.polyhedron(rng, rows, n))], {}


def l1_ball(rng):
    return _anchors(rng, 256, 50), [jh.L1Ball(3), jh.Box(-0.5, 0.5)], {}


def soft_rows(rng):
    rows = jh.Soft(jh.Polyhedron(rng.normal(size=(30, 7)), rng.normal(size=30)), 10)
    return _anchors(rng, 256, 7), [rows, jh.Box(-1, 1)], {}


def chain_and_cone(rng):
    return _anchors(rng, 16, 500), [_rising(500), jh.SecondOrderCone()], {}


def chain_and_function(rng):
    return _anchors(rng, 16, 500), [_rising(500), jh.Sublevel(_quartic)], {}


def two_matrices(rng, order=32):
    halves = np.arange(2 * order**2).reshape(2, -1)
    return _anchors(rng, 4, halves.size), [jh.Block(jh.PSDCone(), halves), jh.Box(-1, 1)], {}


def smoothing(rng):
    return _anchors(rng, 256, 100) / 3, [jh.Simplex()], {"smoothing": 1e-4}


def _correlation(rng, kind):
    G, sets, weights = kind(rng, 200)
    return G[None], sets, {"axis": (-2, -1), "metric": weights}


IN_A_SCAN = "one anchor in a scan"
ROUTES = {
    "simplex": simplex,
    "equations": equations,
    "one ellipsoid": functools.partial(ellipsoids, count=1, n=50, batch=256),
    "ten ellipsoids": functools.partial(ellipsoids, count=10, n=10, batch=256),
    "polyhedron 2,000 × 100": functools.partial(polyhedron, rows=2000, n=100, batch=16),
    IN_A_SCAN: functools.partial(polyhedron, rows=200, n=10, batch=256),
    "l1 ball": l1_ball,
    "soft rows": soft_rows,
    "chain and cone": chain_and_cone,
    "chain and function": chain_and_function,
    "two matrices": two_matrices,
    "smoothing": smoothing,
    **{name: functools.partial(_correlation, kind=k) for name, k in correlation.KINDS.items()},
}

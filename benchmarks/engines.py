"""A problem for each engine whose answers are planted, for any size of the batch.

An anchor is a point of the sets plus a mix of their normals there, so it projects to that point.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxhalpern as jh
from benchmarks.problems import matrix, unit


class Planted(NamedTuple):
    """`sets(parameter)` hold the point, and any positive mix of the `normals` is normal there."""

    point: np.ndarray
    normals: np.ndarray
    sets: Callable
    parameter: np.ndarray
    method: object = None
    quadratic: object = None  # if it is given, minus an anchor is the cost of `minimize`
    entropy: bool = False  # the mix is added to the point's logarithm instead

    def anchors(self, rng, batch):
        return self.point + rng.uniform(0.1, 1, (batch, len(self.normals))) @ self.normals


def _bounds(rng, x, share=1 / 3):
    """The first entries lie on their lower bounds."""
    count = int(share * len(x))
    lower = x - (np.arange(len(x)) >= count) * rng.uniform(0.5, 1, len(x))
    return (lower, x + 1), -np.eye(count, len(x))


def _linear(rng, n, k, e=0, bounded=True, **options):
    """Every fourth row is active."""
    x, A, E = rng.normal(size=n), unit(rng.normal(size=(k, n))), unit(rng.normal(size=(e, n)))
    active = (np.arange(k) % 4 == 0) & (np.arange(k) < n)
    box, normals = _bounds(rng, x, bounded / 3)

    def sets(b):
        return [jh.Polyhedron(A, b)] + [jh.Affine(E, E @ x)] * bool(e) + [jh.Box(*box)] * bounded

    return Planted(x, np.r_[A[active], E, normals], sets, A @ x + ~active, **options)


def _quadric(rng, x, Q):
    offset = unit(rng.normal(size=len(x)))
    return x - offset, (offset @ Q @ offset) ** 0.5, unit(Q @ offset)[None]


def _curved(rng, n, k, **options):
    flat, Q = _linear(rng, n, k, **options), matrix(rng, n, 100)
    center, radius, normal = _quadric(rng, flat.point, Q)
    return flat._replace(
        normals=np.r_[flat.normals, normal],
        sets=lambda b: [*flat.sets(b), jh.Ellipsoid(center, Q, radius)],
    )


def simplex(rng, n=1000):
    x = np.r_[np.zeros(n - 50), rng.dirichlet(np.full(50, 9))]
    return Planted(x, np.r_[np.ones((1, n)), -np.eye(n - 50, n)], jh.Simplex, np.float64(1))


def equations(rng, n=1000):
    x, A = rng.normal(size=n), rng.normal(size=(2, n))
    return Planted(x, A, lambda A: jh.Affine(A, A @ x), A)


def ellipsoid(rng, n=20):
    x, Q = rng.normal(size=n), matrix(rng, n, 100)
    center, radius, normal = _quadric(rng, x, Q)
    return Planted(x, normal, lambda Q: jh.Ellipsoid(center, Q, radius), Q)


def ball(rng, n=100):
    x = rng.normal(size=n)
    (box, normals), (center, radius, normal) = _bounds(rng, x), _quadric(rng, x, np.eye(n))
    return Planted(x, np.r_[normals, normal], lambda r: [jh.Box(*box), jh.Ball(center, r)], radius)


def chain(rng, n=200):
    A, pooled = (
        sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1),
        np.arange(n - 1) % 5 > 0,
    )
    x = np.cumsum(np.r_[0, ~pooled * 0.1])
    return Planted(x, A.toarray()[pooled], lambda b: jh.Polyhedron(A, b), np.zeros(n - 1))


def correlation(rng, order=12):
    """The point has rank order − 1, and its null vector is the normal of the cone."""
    F, eye = unit(rng.normal(size=(order, order - 1))), np.eye(order).ravel()
    null = np.linalg.svd(F)[0][:, -1]

    def sets(diagonal):
        return [jh.PSDCone(), jh.Box(*(jnp.where(eye > 0, diagonal, x) for x in (-np.inf, np.inf)))]

    normals = np.r_[np.eye(order**2)[eye > 0], -np.outer(null, null).reshape(1, -1)]
    return Planted((F @ F.T).ravel(), normals, sets, np.float64(1))


def cone(rng, n=20):
    flat, A = _linear(rng, n, 8), rng.normal(size=(3, n)) / n**0.5
    offset = np.array([0.6, 0.8, 1]) - A @ flat.point

    def sets(b):
        inside = jh.Preimage(jh.SecondOrderCone(), A, offset)
        return [*flat.sets(b), jax.tree.map(lambda x: x.astype(b.dtype), inside)]

    normals = np.r_[flat.normals, [np.array([0.6, 0.8, -1]) @ A]]
    return flat._replace(normals=normals, sets=sets)


def other_cones(rng, n=12):
    """A power cone, an exponential cone and a disc of matrices bind. A squared cost pulls."""
    x, A, B = rng.normal(size=n), rng.normal(size=(2, 3, n)), rng.normal(size=(2, n))
    points, outward = np.array([[1, 1, 1], [0, 1, 1]]), np.array([[-0.3, -0.7, 1], [1, 1, -1]])
    disc = np.array([[1, 0], [0, 1], [0, 1], [-1, 0]]) @ B

    def sets(alpha):
        hard = [
            jh.Preimage(jh.ExponentialCone(), A[1], points[1] - A[1] @ x),
            jh.Preimage(jh.PSDCone(), disc, np.array([2, 0, 0, 0]) - disc @ x),
            jh.Soft(jh.Ball(x, 1), 2, squared=True),
        ]
        power = jh.Preimage(jh.PowerCone(alpha), A[0], points[0] - A[0] @ x)
        return [power, *hard]

    normals = np.r_[np.einsum("mk,mkn->mn", outward, A), B[:1]]
    return Planted(x, unit(normals), sets, np.float64(0.3))


def least(rng):
    return cone(rng)._replace(quadratic=1)


def table(rng, m=16, n=8):
    """A matrix with given sums, whose first entry is at its cap."""
    x, rows = rng.uniform(0.1, 1, (m, n)), np.kron(np.eye(m), np.ones(n))
    normals, caps = (
        np.r_[rows, np.tile(np.eye(n), m), np.eye(1, m * n)],
        9 - np.eye(1, m * n)[0] * (9 - x[0, 0]),
    )

    def sets(cap):
        sums = [
            jh.Sums(x.sum(axis).astype(cap.dtype), axis=axis, shape=(m, n)) for axis in (-1, -2)
        ]
        return [*sums, jh.Box(0, cap)]

    return Planted(x.ravel(), normals, sets, caps, entropy=True)


def entropic_rows(rng, n=40):
    x, A = rng.dirichlet(np.full(n, 9)), unit(rng.normal(size=(6, n)))
    return Planted(
        x,
        A[:3],
        lambda b: [jh.Simplex(), jh.Polyhedron(A, b)],
        A @ x + (np.arange(6) > 2),
        entropy=True,
    )


def spectral(rng, m=12, n=8):
    """Three singular values are at the radius."""
    U, _, V = np.linalg.svd(rng.normal(size=(m, n)), full_matrices=False)
    x, normals = U * np.minimum(np.linspace(1.3, 0.1, n), 0.9) @ V, U.T[:3, :, None] * V[:3, None]
    return Planted(
        x.ravel(), normals.reshape(3, -1), lambda r: jh.SpectralBall(r, (m, n)), np.float64(0.9)
    )


def _quartic(x, center):
    return jnp.sum((x - center) ** 4) - 1


def function(rng, n=20):
    flat, offset = _linear(rng, n, 8), rng.normal(size=n)
    offset /= np.linalg.norm(offset, 4)
    return flat._replace(
        normals=np.r_[flat.normals, [unit(offset**3)]],
        sets=lambda b: [
            *flat.sets(b),
            jh.Sublevel(_quartic, (flat.point - offset).astype(b.dtype)),
        ],
    )


ENGINES = {
    "closed form": simplex,
    "equations": equations,
    "secular equation": ellipsoid,
    "root of a row": functools.partial(_linear, n=1000, k=1),
    "root of a ball": ball,
    "active set": functools.partial(_linear, n=8, k=60),
    "active set, curved": functools.partial(_curved, n=12, k=20),
    "dual, factorised": functools.partial(_linear, n=1000, k=40),
    "dual, iterative": functools.partial(_linear, n=200, k=60, e=20),
    "dual, no bounds": functools.partial(_linear, n=100, k=50, e=50, bounded=False),
    "dual, curved": functools.partial(_curved, n=40, k=4),
    "sparse": chain,
    "semidefinite": correlation,
    "interior point": cone,
    "interior point, other cones": other_cones,
    "minimize": least,
    "softmax, sums": table,
    "softmax, rows": entropic_rows,
    "singular values": spectral,
    "Lagrangian": function,
    "RestartedHalpern": functools.partial(_linear, n=12, k=4, method=jh.RestartedHalpern()),
}
OWN = "equations", "secular equation"  # best tried with a matrix for each sample


def with_gradient(planted, own=False):
    """A function from anchors and the parameter to the values, the statuses and both gradients.

    If the parameter is each sample's `own`, it has the batch as its first axis.
    """

    def solve(anchors, parameter):
        sets = planted.sets(parameter)
        if planted.entropy:
            shift = (planted.point - np.log(planted.point)).astype(anchors.dtype)
            solution = jh.minimize(
                jnp.broadcast_to(shift, anchors.shape) - anchors, sets, entropy=1
            )
        elif planted.quadratic is None:
            solution = jh.solve(anchors, sets, planted.method)
        else:
            solution = jh.minimize(-anchors, sets, quadratic=planted.quadratic)
        return solution.value, solution.status

    def call(anchors, parameter):
        function = jax.vmap(solve) if own else solve
        values, pull_back, status = jax.vjp(function, anchors, parameter, has_aux=True)
        return (
            values,
            status,
            *pull_back(jnp.cos(jnp.arange(values.size, dtype=values.dtype)).reshape(values.shape)),
        )

    return call

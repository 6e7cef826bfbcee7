"""Images, weights of 0 and the exponential cone, against Clarabel, SciPy and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxhalpern as jh
from tests.helpers import check_derivative, close
from tests.test_cvxpy import by_clarabel

INNER = {  # of a number t, here and in CVXPY
    "hull": (jh.Simplex, lambda z, t: [z >= 0, cp.sum(z) == t]),
    "zonotope": (lambda t: jh.Box(-t / 9, t / 9), lambda z, t: [cp.abs(z) <= t / 9]),
    "cone": (lambda t: jh.Box(t - 1, np.inf), lambda z, t: [z >= t - 1]),
    "l1 ball": (jh.L1Ball, lambda z, t: [cp.norm1(z) <= t]),
}


def generators(rng, n, k):
    """With a repeated column, and one between two others."""
    A = rng.normal(size=(n, k)) + np.eye(n, 1)
    return np.c_[A, A[:, 0], A[:, 1:4].mean(1)]


@pytest.mark.parametrize(
    ("name", "n", "k", "beside"),
    [
        ("hull", 3, 8, False),
        ("hull", 20, 60, True),
        ("zonotope", 5, 9, True),
        ("zonotope", 8, 40, False),
        ("cone", 6, 9, False),
        ("l1 ball", 4, 9, True),
    ],
)
@pytest.mark.sampled(8)
def test_an_image_and_its_gradient(rng, name, n, k, beside):
    A, anchors = generators(rng, n, k), rng.normal(size=(6, n)) * np.geomspace(0.1, 9, 6)[:, None]

    def project(data):
        anchors, B, b, t = data
        A = jnp.c_[B, B[:, 0], B[:, 1:4].mean(1)]
        others = [jh.Ball(0, 1.5), jh.Halfspace(np.ones(n), 1)] * beside
        return jh.project(anchors, [jh.Image(INNER[name][0](t), A, b), others], throw=False)

    b, x, z = rng.normal(size=n) / 9, cp.Variable(n), cp.Variable(k + 2)
    found, _ = check_derivative(project, (anchors, A[:, :k], b, 1.0), rng, step=1e-5, atol=1e-3)
    constraints = [
        x == A @ z + b,
        *INNER[name][1](z, 1),
        *[cp.norm(x) <= 1.5, sum(x) <= 1] * beside,
    ]
    close(found, [by_clarabel(x, constraints, anchor) for anchor in anchors], 1e-5)


def test_units_of_the_variables_change_no_image(rng):
    A, anchors = np.float32(rng.normal(size=(12, 40)) + 1), np.float32(rng.normal(size=(9, 12)))
    units = np.float32(10 ** rng.uniform(-4, 4, 40))
    with jax.enable_x64(False):
        found = jh.project(anchors, jh.Image(jh.Box(0, np.inf), A * units[None]))
    close(found, [A @ optimize.nnls(A, anchor)[0] for anchor in anchors], 1e-5)


def test_a_halfspace_that_cuts_or_misses_the_image_of_a_ball(rng):
    M, a, anchors = rng.normal(size=(40, 60)), rng.normal(size=40), rng.normal(size=(24, 40))
    reach, z = np.linalg.norm(a @ M), cp.Variable(60)

    def solve(share):
        with jax.enable_x64(False):
            sets = [jh.Image(jh.Ball(0, 1), M), jh.Halfspace(-a, -share * reach)]
            return jax.device_get(jh.solve(3 * anchors, sets))

    for share in (1.01, 1.1, 2):
        assert np.all(solve(share).status == jh.Status.INFEASIBLE)
    found, constraints = solve(0.999), [cp.norm(z) <= 1, a @ M @ z >= 0.999 * reach]
    cp.Problem(cp.Minimize(cp.norm(M @ z - 3 * anchors[0])), constraints).solve(cp.CLARABEL)
    assert found.converged.all()
    close(found.value[0], M @ z.value, 1e-3)


def test_images_within_other_sets_and_in_a_layer(rng):
    diamond, anchor = jh.Image(jh.Simplex(), np.c_[np.eye(2), -np.eye(2)]), 2 * rng.normal(size=4)
    expected = jh.projections.l1_ball(anchor.reshape(2, 2)).ravel()
    blocks = jh.Block(diamond, [[0, 1], [2, -1]])
    layer = jh.ProjectionLayer(
        jh.Image(jh.Preimage(diamond, np.eye(4).reshape(2, 2, 4)), -np.eye(4)), learn=True
    )
    first = jh.solve(anchor, blocks)
    close([first.value, layer(anchor)], [expected] * 2)
    again = jh.solve(anchor, blocks, init=first)
    assert again.converged and again.steps < first.steps


def test_a_sparse_image_under_a_matrix_and_under_weights(rng):
    n, sums = 40, sparse.csr_array(np.triu(np.tril(np.ones((40, 40))), -3))
    anchor, weights = rng.normal(size=n), rng.uniform(0.1, 9, n)
    roots = weights**0.5
    expected = sums @ optimize.nnls(roots[:, None] * sums.toarray(), roots * anchor)[0]
    for metric in (weights, np.diag(weights)):
        close(jh.project(anchor, jh.Image(jh.Box(0, np.inf), sums), metric=metric), expected)


def test_what_an_image_cannot_do():
    hull, x = jh.Image(jh.Simplex(), np.eye(2, 3)), np.ones(2)
    calls = {
        "auxiliary": [
            lambda: jh.project(x, hull, jh.Dykstra()),
            lambda: jh.project(x, jh.Soft(hull, 1)),
            lambda: jh.record(x, hull, at=1),
        ],
        "Image: A": [
            lambda: jh.project(np.ones(3), hull),
            lambda: jh.project(x, jh.Image(jh.Box(0, np.ones(2)), np.eye(2, 3))),
        ],
    }
    for cause, each in calls.items():
        for call in each:
            with pytest.raises((TypeError, ValueError), match=cause):
                call()
    assert jh.solve(x, [hull, jh.Box(2, 3)]).status == jh.Status.INFEASIBLE


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("order", "n"), [(1, 20), (1, 200), (2, 100)])
@pytest.mark.sampled(6)
def test_fits_with_missing_values(rng, order, n, dtype):
    """Rising for the first differences, and convex for the second."""
    D = sparse.csr_array(np.diff(np.eye(n), order, 0))
    known, t = rng.random((8, n)) > 0.3, np.linspace(0, 2, n)
    y = dtype(np.where(known, t**2 + 0.3 * rng.normal(size=(8, n)), np.nan))

    @jax.jit
    @jax.vmap
    def fit(y, weights):
        def project(y):
            return jh.project(y, jh.Polyhedron(D.astype(dtype), np.inf, 0), metric=weights)

        value, pull_back = jax.vjp(project, y)
        return value, pull_back(weights * value)[0]

    with jax.enable_x64(dtype == np.float64):
        found, gradients = map(np.float64, fit(y, dtype(known)))
    tolerance = 2e-5 if dtype == np.float32 else 1e-8
    assert (D @ found.T).min() > -tolerance / 10
    close(gradients, known * found, 10 * tolerance)  # as for any cone
    for point, values, seen in zip(found, np.float64(y), known, strict=True):
        # The fit is a sum of steps or of hinges, and of a free polynomial.
        basis = (t[seen, None] >= t[seen]) * (t[seen, None] - t[seen]) ** (order - 1)
        basis = np.c_[basis, np.vander(t[seen], order), -np.vander(t[seen], order)]
        close(point[seen], basis @ optimize.nnls(basis, values[seen], maxiter=9999)[0], tolerance)


def test_a_weight_of_zero_beside_each_kind_of_engine():
    anchor, weights = np.array([3, np.nan, 4]), [1, 0, 1]
    for ball in (jh.Ball(0, 1), jh.Sublevel(lambda x: x @ x - 1)):
        close(jh.project(anchor, ball, metric=weights), [0.6, 0, 0.8])
    close(jh.project(anchor, [jh.Simplex(9), jh.Box(0, 3.5)], metric=weights), [3, 2.5, 3.5])
    assert jh.project(anchor, jh.Simplex(9), metric=np.zeros(3)).sum() == pytest.approx(9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_planted_answers_on_the_exponential_cone(rng, dtype):
    rho = np.sinh(rng.normal(size=4000) * 2).clip(-300, 300)
    ray, normal = np.c_[rho, 1 + 0 * rho, np.exp(rho)], np.c_[1 + 0 * rho, 1 - rho, -np.exp(-rho)]
    ray, normal = (
        x / np.abs(x).max(1, keepdims=True) * np.exp(4 * rng.normal(size=(4000, 1)))
        for x in (ray, normal)
    )
    corners = np.array([[-1, -2, 3], [-1, -2, -3], [0, 0, 0], [1, -9, -9], [-1, 2, 3], [0, 0, 1]])
    anchors = np.r_[ray + normal, corners]
    expected = np.r_[ray, [[-1, 0, 3], [-1, 0, 0], [0, 0, 0], [0, 0, 0]], corners[4:]]
    sizes = np.abs(anchors).max(1, keepdims=True) + 1e-30
    found = jh.ExponentialCone().project(dtype(anchors))
    close(np.float64(found) / sizes, expected / sizes, 100 * np.finfo(dtype).eps)


def test_a_stack_of_exponential_cones(rng):
    indices, anchors = np.arange(12).reshape(4, 3), rng.normal(size=(5, 12))

    def project(data):
        sets = jh.Block(jh.ExponentialCone(), indices), jh.Affine(np.ones((1, 12)), data[1])
        return jh.project(data[0], sets, throw=False)

    x, (found, _) = cp.Variable(12), check_derivative(project, (anchors, 2.0), rng)
    constraints = [cp.ExpCone(x[0::3], x[1::3], x[2::3]), cp.sum(x) == 2]
    close(found, [by_clarabel(x, constraints, anchor) for anchor in anchors], 1e-5)
    with pytest.raises(ValueError, match="3 coordinates"):
        jh.project(anchors, jh.ExponentialCone())

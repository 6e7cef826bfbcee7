"""`Sums`, `SpectralBall` and `NuclearBall`, against NumPy's SVD and against SCS."""

import math
import re
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxhalpern as jh
from tests.helpers import check_derivative, close

MATRIX = (-2, -1)
BALLS = jh.SpectralBall, jh.NuclearBall


def by_svd(kind, X, radius):
    U, values, V = np.linalg.svd(X, full_matrices=False)
    if kind is jh.SpectralBall or values.sum() <= radius:
        return U * np.minimum(values, radius) @ V
    level = optimize.brentq(lambda t: np.maximum(values - t, 0).sum() - radius, 0, 99, xtol=1e-15)
    return U * np.maximum(values - level, 0) @ V


@pytest.mark.parametrize("kind", BALLS)
@pytest.mark.parametrize("shape", [(3, 5), (4, 4)])
def test_a_ball_alone(rng, kind, shape):
    """Among the anchors are a multiple of the identity, one of rank 1, one inside, and 0."""
    X = rng.normal(size=(5, *shape))
    X[0], X[1], X[2], X[3] = 2 * np.eye(*shape), 1, X[2] / 99, 0

    def ours(data):
        return jh.project(data[0], kind(data[1]), axis=MATRIX, throw=False)

    def theirs(data):
        return np.array([by_svd(kind, x, data[1]) for x in data[0]])

    close(check_derivative(ours, (X, 1.5), rng, reference=theirs)[0], theirs((X, 1.5)))
    single = kind(1.5).project(np.float32(X))
    assert single.dtype == np.float32
    close(single, theirs((X, 1.5)), 1e-6)


@pytest.mark.parametrize("kind", BALLS)
def test_a_balls_second_derivative_and_a_radius_of_0(rng, kind):
    X, H, h = 2 * np.eye(4, 3), rng.normal(size=(4, 3)), 1e-4

    def along(t):
        return kind(1.5 + t).project(X + t * H)

    values = [by_svd(kind, X + t * H, 1.5 + t) for t in (-h, 0, h)]
    close(jax.jit(jax.jacfwd(jax.jacrev(along)))(0.0), np.diff(values, 2, 0)[0] / h**2, 1e-5)
    value, slope = jax.jvp(lambda r: kind(r).project(H), (0.0,), (1.0,))
    close(value, 0, 0)
    close(slope, by_svd(kind, H, h) / h, 1e-6)


A = np.random.default_rng(1).normal(size=(6, 6))
BESIDE = {  # ours and CVXPY's, for a 2 × 3 matrix and a number near 1
    "spectral, sums": (
        lambda t: [jh.SpectralBall(t), jh.Sums(np.array([0.5, 0.9]) * t, axis=-1)],
        lambda X, t: [cp.sigma_max(X) <= t, cp.sum(X, 1) == np.array([0.5, 0.9]) * t],
    ),
    "nuclear, behind a matrix": (
        lambda t: jh.Preimage(jh.NuclearBall(t, (3, 2)), A, 0.1),
        lambda X, t: [cp.normNuc(cp.reshape(A @ cp.vec(X, "C") + 0.1, (3, 2), "C")) <= t],
    ),
    "sums in a block": (
        lambda t: [
            jh.Block(jh.Sums(axis=-2, lower=0, upper=t / 2, shape=(2, 2)), [0, 1, 2, 5]),
            jh.Sums(t, axis=-2),
        ],
        lambda X, t: [cp.abs(X[0, :2] + X[:, 2] - t / 4) <= t / 4, cp.sum(X, 0) == t],
    ),
}


@pytest.mark.parametrize("name", BESIDE)
def test_beside_other_sets(rng, name):
    def ours(data):
        return jh.project(data[0], BESIDE[name][0](data[1]), axis=MATRIX, throw=False)

    def theirs(data):
        X = cp.Variable((2, 3))
        problem = cp.Problem(cp.Minimize(cp.sum_squares(X - data[0])), BESIDE[name][1](X, data[1]))
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.SCS, eps=1e-12)
        return X.value

    data = 2 * rng.normal(size=(2, 3)), 1.0
    close(check_derivative(ours, data, rng, 1e-4, 1e-5, theirs)[0], theirs(data), 1e-7)


def test_a_large_ball_beside_a_box_and_as_a_constraint_on_parameters(rng):
    """The box holds the ball, so it changes nothing."""
    X = np.float32(rng.normal(size=(60, 40)))
    with jax.enable_x64(False):
        keep = jh.keep_params_in([jh.SpectralBall(2), jh.Box(-2, 2)], axis=MATRIX)
        updates, _ = keep.update(0 * X, keep.init(X), X)
    close(X + updates, by_svd(jh.SpectralBall, X, 2), 1e-3)


def test_sums_serve_minimize_and_project_by_themselves(rng):
    costs, sums = rng.normal(size=(5, 5)), [jh.Sums(1, axis=-1), jh.Sums(1, axis=-2)]
    found = jh.minimize(costs, [*sums, jh.Box(0, np.inf)], axis=MATRIX).value
    close(found, np.eye(5)[optimize.linear_sum_assignment(costs)[1]])
    close(sums[1].project(costs), costs - costs.mean(0) + 0.2)


@pytest.mark.parametrize("function", [jh.project, jh.softmax])
def test_a_large_plan_takes_memory_in_proportion(function):
    with jax.enable_x64(False):
        sets = [jh.Sums(1, axis=-1), jh.Sums(1, axis=-2), jh.Box(0, np.inf)]
        slope = jax.grad(lambda x: jnp.sin(function(x, sets, axis=MATRIX, throw=False)).sum())
        text = jax.jit(slope).lower(jax.ShapeDtypeStruct((300, 300), np.float32)).as_text()
    shapes = set(re.findall(r"tensor<(\d+(?:x\d+)*)x[a-z]", text))
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) <= 16 * 300**2


@pytest.mark.parametrize(
    ("make", "axis", "cause"),
    [
        (lambda: jh.Sums(1, axis=-2), -1, r"axis=\(-2, -1\)"),
        (lambda: jh.Sums(1, axis=0), MATRIX, "from the end"),
        (lambda: jh.Sums(1, axis=-1, upper=2), MATRIX, "either a total"),
        (lambda: jh.Sums(np.ones((4, 2)), axis=-1), MATRIX, r"sums have shape \(2,\).*vmap"),
        (lambda: jh.Sums(1, axis=-1, shape=(2, 2)), -1, "3 entries"),
        (jh.SpectralBall, -1, "needs a matrix"),
        (lambda: jh.NuclearBall(-1), MATRIX, "negative"),
    ],
)
def test_what_is_refused(make, axis, cause):
    with pytest.raises(ValueError, match=cause):
        jh.project(np.zeros((4, 2, 3)), make(), axis=axis)

"""Projections in a metric, against closed forms and DAQP."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import isotonic_regression

import jaxhalpern as jh
from tests.helpers import check_derivative, close


def test_small_cases():
    close(
        jh.project(np.float32([1, 1]), jh.Halfspace([1, 1], 1), metric=[1, 3]), [0.25, 0.75], 1e-6
    )
    close(jh.project([1.0, 1], jh.Halfspace([1, 0], 0), metric=[[2, 1], [1, 2]]), [0, 1.5])


@pytest.mark.parametrize(("n", "full"), [(5, True), (40, True), (40, False)])
@pytest.mark.sampled(2)
def test_any_strictly_convex_qp(rng, n, full):
    """Each sample has a metric of its own."""
    G, roots = rng.normal(size=(6, n)), np.eye(n) + 0.3 * rng.normal(size=(3, n, n)) / n**0.5
    data = 2 * rng.normal(size=(3, n)), roots if full else 10 ** rng.uniform(-1, 1, (3, n)), G

    def metric(root):
        return root @ root.T if full else root

    def project(data):
        sets = [jh.Polyhedron(data[2], 0.5), jh.Box(0, 1)]
        return jax.vmap(lambda x, root: jh.project(x, sets, metric=metric(root), throw=False))(
            *data[:2]
        )

    def by_daqp(data):
        bounds = np.r_[np.ones(n), np.full(6, 0.5)], np.r_[np.zeros(n), np.full(6, -1e30)]
        matrices = [metric(root) if full else np.diag(root) for root in data[1]]
        pairs = zip(matrices, data[0], strict=True)
        return np.array(
            [daqp.solve(M, -M @ x, data[2], *bounds, primal_tol=1e-12)[0] for M, x in pairs]
        )

    value, _ = check_derivative(project, data, rng, reference=by_daqp)
    close(value, by_daqp(data))
    assert np.array_equal(value == 0, by_daqp(data) < 1e-10)


def _planted():
    """Sets, a point of them, and a normal there."""
    x, side = np.array([0.6, 0, 0, -0.8]), np.array([1, 0.5, -0.2, -1])
    yield jh.Ball(0, 1), x, x
    yield jh.Ellipsoid(0, np.diag([1, 2, 3, 1])), x, x
    yield jh.L1Ball(1.4), x, side
    yield jh.SecondOrderCone(), np.array([0.6, 0.8, 0, 1]), np.array([0.6, 0.8, 0, -1])
    yield jh.PSDCone(), np.ones(4), np.array([-1.0, 1, 1, -1])


def test_weights_work_with_every_kind_of_set(rng):
    weights = np.array([1, 30, 0.2, 4])
    for set, x, normal in _planted():
        close(jh.project(x + normal / weights, set, metric=weights), x)


def test_a_matrix_with_curved_sets(rng):
    root = np.eye(4) + 0.2 * rng.normal(size=(4, 4))
    for set, x, normal in list(_planted())[::3]:
        data = x + np.linalg.solve(root @ root.T, normal), root
        value, _ = check_derivative(
            lambda data, set=set: jh.project(data[0], set, metric=data[1] @ data[1].T, throw=False),
            data,
            rng,
        )
        close(value, x)


def test_weighted_isotonic_regression_stays_sparse(rng):
    n = 20_000
    anchor, weights = np.linspace(0, 300, n) + rng.normal(size=n), rng.uniform(0.2, 5, n)
    G = sparse.eye_array(n - 1, n, format="csr") - sparse.eye_array(n - 1, n, k=1)
    found = jh.project(anchor, jh.Polyhedron(G, 0), metric=weights)
    close(found, isotonic_regression(anchor, weights=weights).x, 1e-6)


def test_masks_under_weights():
    anchors = np.float32([[0.5, 0.3, -1, mask] for mask in (-1e9, -np.inf)])
    found = jh.project(anchors, jh.Simplex(), metric=[1, 3, 1, 7])
    close(found, [[0.65, 0.35, 0, 0]] * 2, 1e-6)


def test_wrong_metrics():
    box, wrong = jh.Box(0, 1), [[[1.0, 2], [2, 1]], [[1, 0.5], [0, 1]], [[1, 0], [0, np.nan]]]
    messages = ["positive definite", "symmetric", "NaN", "is negative", "needs shape"]
    for metric, message in zip([*wrong, [1, -1], [1, 2, 3]], messages, strict=True):
        with pytest.raises(ValueError, match=message):
            jh.solve([2.0, 2], box, metric=metric)
    found = jax.vmap(lambda M: jh.solve([2.0, 2], box, metric=M))(np.array([*wrong, np.eye(2)]))
    assert found.status.tolist() == [jh.Status.INVALID_INPUT] * 3 + [jh.Status.CONVERGED]
    with pytest.raises(TypeError, match=r"cannot take a metric\. The default"):
        jh.solve([2.0, 2], [box, box], jh.Dykstra(), metric=[1, 2])


def test_layers_and_parameters():
    set, x = jh.Halfspace([1, 1], 1), jnp.ones(2)
    layer = jh.ProjectionLayer(set, metric=[1, 3])
    close([layer(x), layer(x, metric=[3, 1])], [[0.25, 0.75], [0.75, 0.25]])
    keep = jh.keep_params_in(set, metric=[1, 3])
    close(keep.update(x, keep.init(0 * x), 0 * x)[0], [0.25, 0.75])


def test_a_curved_set_of_your_own_reaches_the_tolerance_of_float64(rng):
    class Round(jh.AbstractSet):
        def project(self, x):
            return x / jnp.maximum(jnp.linalg.norm(x), 1)

    normals, weights = rng.normal(size=(32, 40)), rng.uniform(0.5, 2, 40)
    x = normals / np.linalg.norm(normals, axis=1, keepdims=True)
    close(jh.project(x + 3 * x / weights, Round(), metric=weights), x, 1e-8)

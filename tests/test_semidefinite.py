"""A semidefinite cone beside bounds and rows, against SCS and Newton's method in NumPy."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import correlation
from tests.helpers import check_derivative, close

MATRIX = -2, -1


def by_scs(G, box, weights=None, floor=0, trace=None):
    X, (lower, upper) = cp.Variable(G.shape, symmetric=True), np.clip([box.lower, box.upper], -9, 9)
    constraints = [X >> floor * np.eye(len(G)), lower <= X, upper >= X]
    constraints += [] if trace is None else [cp.sum(cp.multiply(trace[0], X)) <= trace[1]]
    cost = cp.sum_squares(cp.multiply(1 if weights is None else weights**0.5, X - G))
    cp.Problem(cp.Minimize(cost), constraints).solve(cp.SCS, eps=1e-11, max_iters=10**5)
    return X.value


def test_a_large_correlation_matrix_takes_few_decompositions(rng):
    with jax.enable_x64(False):
        G, sets, _ = correlation.plain(rng, 100)
        found = jh.solve(G, sets, axis=MATRIX)
    assert found.converged and found.steps <= 12
    close(found.value, correlation.newton_cg(G), 1e-5)
    close(np.diag(found.value), 1, 0)


@pytest.mark.parametrize("kind", correlation.KINDS)
def test_fixed_blocks_weights_and_bounds(rng, kind):
    G, sets, weights = correlation.KINDS[kind](rng, 15)
    known = 1 - np.eye(15, k=2) - np.eye(15, k=-2)  # the other weights are 0

    def project(data):
        metric = None if weights is None else known * data[1]
        value = jh.project(data[0], sets, axis=MATRIX, metric=metric, throw=False)
        return value if weights is None else known[None] * value  # the others need not be unique

    anchors = np.stack([G, 5 * G, G @ G / 15, G + rng.normal(size=G.shape)])
    found, _ = check_derivative(project, (anchors, weights), rng, step=1e-5, atol=1e-3)
    metric = None if weights is None else known * weights
    for value, anchor in zip(np.asarray(found), anchors, strict=True):
        close(known * value, known * by_scs(anchor, sets[1], metric), 1e-7)


def test_weights_on_a_large_matrix_take_few_decompositions(rng):
    """They may be lopsided or 0, and a masked entry has no say."""
    G, (cone, box), _ = correlation.plain(rng, 48)
    weights = correlation.weighted(rng, 48)[2] * rng.uniform(0.5, 1, G.shape)
    known, box = (
        1.0 * (rng.uniform(size=G.shape) > 0.2),
        jh.Box(box.lower, np.maximum(np.eye(48), 0.5)),
    )

    def project(data):
        metric = known * data[1]
        return jh.project(data[0], [cone, box], axis=MATRIX, metric=metric, throw=False)

    found, _ = check_derivative(project, (G, weights), rng, step=1e-5, atol=1e-3)
    close(known * found, known * by_scs(G, box, known * weights), 1e-7)
    with jax.enable_x64(False):
        narrow = jh.solve(G, [cone, box], axis=MATRIX, metric=known * weights)
    assert narrow.converged and narrow.steps <= 40
    close(known * np.asarray(narrow.value), known * found, 1e-4)


def test_weights_for_each_sample_on_the_cone_alone(rng):
    """With weights vᵢvⱼ the answer is that of the plain projection, after a congruence."""
    G, roots = correlation.plain(rng, 48)[0], rng.uniform(0.5, 2, (2, 48))
    scales = roots[:, :, None] * roots[:, None]

    @jax.jit
    @jax.vmap
    def solve(weights, init):
        return jh.solve(G, jh.PSDCone(), axis=MATRIX, metric=weights, init=init)

    cold = solve(scales**2, None)
    warm, (values, V) = solve(scales**2, cold), np.linalg.eigh(scales * G)
    assert cold.converged.all() and warm.converged.all() and (warm.steps < 3).all()
    close([cold.value, warm.value], 2 * [V * values.clip(0)[:, None] @ V.mT / scales], 1e-7)


def test_a_mask_has_the_derivative_of_a_fixed_entry(rng):
    (G, sets, _), pair = correlation.bounded(rng, 6), np.pad([[0, 1], [1, 0]], (0, 4))
    weights = rng.normal(size=G.shape)
    gradient = jax.jit(jax.grad(lambda G: (weights * jh.project(G, sets, axis=MATRIX)).sum()))
    close(gradient(G + 1e9 * pair), gradient(G + 10 * pair), 1e-7)


def test_a_floor_and_a_row_with_their_derivatives(rng):
    (G, (_, box), _), a = correlation.bounded(rng, 6), rng.normal(size=(6, 6))

    def project(data):
        G, floor, a, b = data
        return jh.project(G, [jh.PSDCone(floor), box, jh.Halfspace(a, b)], axis=MATRIX, throw=False)

    limit = np.trace(a) - 0.5
    found, _ = check_derivative(project, (G, 0.6, a, limit), rng, step=1e-5, atol=1e-4)
    close(found, by_scs(G, box, floor=0.6, trace=(a, limit)), 1e-7)


def test_no_answer_is_false_where_the_interior_is_thin_or_empty(rng):
    """With one correlation fixed at r, the sets meet if |r| ≤ 1, and at 1 only on a face."""
    G, pair = correlation.plain(rng, 6)[0], np.pad([[0.0, 1], [1, 0]], (0, 4))
    fixed = np.array([0.5, 0.9999, 1, 1.01, 5])

    def box(r):
        return jh.Box(
            *(np.eye(6) + (1 - np.eye(6)) * (pair * r + (1 - pair) * x) for x in (-2.0, 2.0))
        )

    found = jax.vmap(lambda r: jh.solve(G, [jh.PSDCone(), box(r)], axis=MATRIX))(fixed)
    assert found.status.tolist()[:2] == [jh.Status.CONVERGED] * 2
    assert found.status.tolist()[3:] == [jh.Status.INFEASIBLE] * 2
    assert found.status[2] != jh.Status.INFEASIBLE
    close(found.value[:2], [by_scs(G, box(r)) for r in fixed[:2]], 1e-7)
    assert not found.converged[2] or np.ptp(found.value[2, :2], axis=0).max() < 1e-7

"""Constraints in CVXPY, against CVXPY's own answers, and their derivatives in the parameters."""

import warnings

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy import sparse

import jaxhalpern as jh
from jaxhalpern._cvxpy.reduction import affine_map
from tests.helpers import check_derivative, close, output_of, start_python

A, P = np.random.default_rng(1).normal(size=(2, 6, 6))
P = P @ P.T + np.eye(6)


def with_own_variable(x, t):
    level = cp.Variable()
    return [level + cp.sum(cp.pos(A @ x - level)) / 2 <= t]


def matrix(**attributes):
    return lambda: cp.Variable((3, 3), **attributes)


VECTOR, WEIGHTS = lambda: cp.Variable(6), np.arange(1.0, 7)
LISTS = {  # the variable, its constraints, and the values of their parameters
    "top-k": (VECTOR, lambda x, k: [cp.sum(x) == k, x >= 0, x <= 1], 2.2),
    "ball": (VECTOR, lambda x, c, r: [cp.norm(2 * (c - x)) <= r, cp.abs(x) <= 0.9], A[0] / 3, 2),
    "norms": (VECTOR, lambda x, r: [cp.norm(A @ x, 1) <= 3 * r, cp.norm(x, "inf") <= r], 0.8),
    "cone": (VECTOR, lambda x, b: [cp.norm(A[:3] @ x + b) <= x[0] + 0.5], A[5, :3]),
    "quad_form": (VECTOR, lambda x, r: [cp.quad_form(x - 0.1, P) <= r, cp.sum(x) == 1], 2),
    "sum_squares": (VECTOR, lambda x, r: [cp.sum_squares(x[:4]) + 2 * x[5] <= r], 0.5),
    "sum_largest": (VECTOR, lambda x, t: [cp.sum_largest(x, 3) <= t, cp.sum(x) == 1], 0.9),
    "pos": (VECTOR, with_own_variable, 0.4),
    "tv": (VECTOR, lambda x, t: [cp.tv(x) <= t], 2),
    "huber": (VECTOR, lambda x, t: [cp.sum(cp.huber(x, 0.7)) <= t], 2),
    "entr": (VECTOR, lambda x, t: [cp.sum(cp.entr(x)) >= t, cp.sum(x) == 1], 1.5),
    "log_sum_exp": (VECTOR, lambda x, t: [cp.log_sum_exp(A @ x) <= t], 1.9),
    "geo_mean": (VECTOR, lambda x, t: [cp.geo_mean(x[:4]) >= t], 1.2),
    "a parameter times x": (VECTOR, lambda x, G, h: [G @ x <= h], A[:5], -WEIGHTS[:5] / 9),
    "parameters in a norm": (VECTOR, lambda x, w: [cp.norm(cp.multiply(w, x)) <= 2], WEIGHTS),
    "attributes": (
        lambda: cp.Variable(6, bounds=[-0.5, WEIGHTS / 4]),
        lambda x, b: [x == b + A[:, :4] @ cp.Variable(4, nonneg=True)],
        WEIGHTS / 20,
    ),
    "lambda_max": (matrix(symmetric=True), lambda X, t: [cp.lambda_max(X) <= t], 0.3),
    "normNuc": (lambda: cp.Variable((2, 3)), lambda X, t: [cp.normNuc(X) <= t], 3),
    "correlation": (matrix(PSD=True), lambda X, d: [cp.diag(X) == d], WEIGHTS[:3] / 4),
    "transport": (
        lambda: cp.Variable((2, 3), nonneg=True),
        lambda X, s: [cp.sum(X, 1) == s, cp.sum(X, 0) <= WEIGHTS[:3] / 2],
        WEIGHTS[:2] / 2.3,
    ),
    "pnorm": (VECTOR, lambda x, r: [cp.pnorm(x, 2.7, approx=False) <= r], 1.5),
    "exact geo_mean": (VECTOR, lambda x, t: [cp.geo_mean(x[:3], approx=False) >= t], 1.2),
    "columns": (matrix(), lambda X, r: [cp.norm(X, axis=0) <= r, X[0, 1] >= 0], WEIGHTS[:3] / 2),
}


def built(name):
    variable, constraints, *values = LISTS[name]
    x, values = variable(), [np.float64(value) for value in values]
    parameters = [cp.Parameter(value.shape, value=value) for value in values]
    return x, constraints(x, *parameters), parameters, values


def by_clarabel(x, constraints, anchor):
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - anchor)), constraints)
    with warnings.catch_warnings(action="ignore"):  # that it did not reach this accuracy
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12)
    return x.value


def by_scs(x, constraints, anchor):
    """On a curved set an interior-point method loses half its digits, and this does not."""
    cp.Problem(cp.Minimize(cp.sum_squares(x - anchor)), constraints).solve(cp.SCS, eps=1e-10)
    return x.value


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.sampled(6)
def test_the_answer_and_its_gradient(rng, name):
    x, constraints, parameters, values = built(name)
    sets, anchors = jh.from_cvxpy(x, constraints, parameters), 2 * rng.normal(size=(4, *x.shape))

    def project(data):
        return jh.project(data[0], sets(*data[1:]), axis=range(-x.ndim, 0), throw=False)

    found, _ = check_derivative(project, (anchors, *values), rng, step=1e-5, atol=1e-3)
    close(found, [by_clarabel(x, constraints, anchor) for anchor in anchors], 5e-4)
    close(found, [by_scs(x, constraints, anchor) for anchor in anchors], 1e-6)


@pytest.mark.parametrize("name", ["pos", "entr"])
def test_float32_parameters_for_each_sample(rng, name):
    x, constraints, (t,), (value,) = built(name)
    sets, anchors = jh.from_cvxpy(x, constraints, [t]), np.float32(2 * rng.normal(size=(8, 6)))
    limits = np.float32(value * rng.uniform(0.8, 1.1, 8))
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(lambda x, t: jh.project(x, sets(t))))(anchors, limits)
    assert found.dtype == np.float32
    for point, anchor, t.value in zip(found, anchors, limits, strict=True):
        close(point, by_clarabel(x, constraints, anchor), 1e-4)


@pytest.mark.parametrize("name", ["value at risk", "range", "tiny hull"])
@pytest.mark.sampled(2)
def test_many_auxiliary_variables(rng, name):
    """The first two have long columns, beside a band that is singular at the answer."""
    x, level, z = cp.Variable(20 if name != "range" else 96), cp.Variable(), cp.Variable(80)
    returns = 0.01 * (rng.normal(size=(200, 20)) + rng.normal(size=(200, 1)))
    risk, limit = level + cp.sum(cp.pos(-returns @ x[:20] - level)) / 10, np.sort(-returns.mean(1))
    points, unit = rng.normal(size=(20, 80)), 1e-6 if name == "tiny hull" else 1

    def constraints(unit):
        return {
            "value at risk": [cp.sum(x) == 1, x >= 0, risk <= limit[-10:].mean()],
            "range": [cp.max(x) - cp.min(x) <= 2, cp.abs(cp.diff(x)) <= 0.3, cp.sum(x) == 9],
            "tiny hull": [x[:20] == unit * points @ z, z >= 0, cp.sum(z) == 1],
        }[name]

    anchors = rng.normal(size=(6, x.size)) * np.geomspace(0.03, 9, 6)[:, None]
    found = jh.project(unit * anchors, jh.from_cvxpy(x, constraints(unit))()) / unit
    close(found, [by_clarabel(x, constraints(1), anchor) for anchor in anchors], 1e-6)


def test_scenarios_that_repeat_or_differ_in_scale(rng):
    """Each row has a variable of its own, and shares the rest. The last limit is out of reach."""
    returns = (rng.normal(size=(150, 20)) + rng.normal(size=(150, 1))) * np.geomspace(1e-4, 0.1, 20)
    returns[100:], x, level, limit = returns[:50], cp.Variable(20), cp.Variable(), cp.Parameter()
    risk = level + cp.sum(cp.pos(-returns @ x - level)) / 15
    constraints, limits = (
        [cp.sum(x) == 1, x >= 0, risk <= limit],
        np.array([1e-2, 1e-3, 3e-4, 1e-5]),
    )
    sets, anchors = jh.from_cvxpy(x, constraints, [limit]), rng.normal(size=(4, 20)) / 5
    found = jax.vmap(lambda anchor, limit: jh.solve(anchor, sets(limit)))(anchors, limits)
    assert found.status.tolist() == [jh.Status.CONVERGED] * 3 + [jh.Status.INFEASIBLE]
    for point, anchor, limit.value in zip(found.value[:3], anchors, limits, strict=False):
        close(point, by_clarabel(x, constraints, anchor), 1e-5)


def test_bounds_rows_and_norms_become_the_native_sets():
    x, n = cp.Variable(5000, nonneg=True), 5000
    D = sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1)
    constraints = [
        D @ x <= 0,
        cp.sum(x) == 1,
        2 * x[:9] <= 3,
        cp.norm(x - 1) <= 4,
        cp.norm1(x) <= 2,
    ]
    sets = jh.from_cvxpy(x, constraints)()
    assert list(map(type, sets)) == [jh.Affine, jh.Polyhedron, jh.Box, jh.Ball, jh.L1Ball]
    assert max(leaf.size for leaf in jax.tree.leaves(sets)) < 2 * n
    close(sets[2].upper[7:11].clip(max=9), [1.5, 1.5, 9, 9], 0)


X, Y, T = cp.Variable(3, name="x"), cp.Variable(name="y", integer=True), cp.Parameter(name="t")


@pytest.mark.parametrize(
    ("constraint", "cause"),
    [
        (cp.norm(X) >= 1, "not convex"),
        (T * T * X[0] <= 1, "not DPP"),
        (X[0] == Y, "integer"),
        (cp.PowCone3D(X[0], X[1], X[2], cp.Parameter(value=0.3)), "exponent"),
        (cp.Parameter(name="u") >= X, "parameter u"),
    ],
)
def test_what_cannot_be_taken_is_named(constraint, cause):
    with pytest.raises(ValueError, match=cause) as error:
        jh.from_cvxpy(X, [X >= -1, constraint], [T])
    assert str(constraint) in str(error.value)


def test_wrong_values():
    scale = cp.Parameter(name="s", nonneg=True)
    sets = jh.from_cvxpy(X, [scale * cp.norm1(X) <= 1], [scale])
    for values, cause in [((), "values for s"), (([1, 2],), "shape"), ((-1,), "sign")]:
        with pytest.raises((TypeError, ValueError), match=cause):
            sets(*values)
    with pytest.raises(ValueError, match="3 entries"):
        jh.project(np.ones(4), sets(1))
    found = jax.vmap(lambda s: jh.solve(np.ones(3), sets(s)))(np.array([-1.0, 1]))
    assert found.status.tolist() == [jh.Status.INVALID_INPUT, jh.Status.CONVERGED]
    close(found.value[1], 1 / 3)


def test_without_cvxpy():
    program = (
        "import sys; sys.modules['cvxpy'] = None; import jaxhalpern\n"
        "try: jaxhalpern.from_cvxpy(None, [])\n"
        "except ImportError as error: print(error)"
    )
    assert "pip install" in output_of(start_python("-c", program))


def converted(x, constraints, anchor, parameters=(), values=()):
    with jax.enable_x64(False):
        sets = jh.from_cvxpy(x, constraints, parameters)(*values)
        return np.float64(jh.project(np.float32(anchor), sets, axis=range(-x.ndim, 0)))


HIDDEN = {  # what CVXPY calls affine, and reduces with new variables
    "norm of a cumsum": lambda x, p: cp.norm(cp.cumsum(x)) <= 1,
    "abs of a cumsum": lambda x, p: cp.abs(cp.cumsum(x)) <= 1,
    "root of a parameter": lambda x, p: cp.norm(x) <= cp.sqrt(p),
    "slices": lambda x, p: x[:-1] <= x[1:],
}


@pytest.mark.parametrize(
    ("name", "anchor"), list(zip(HIDDEN, [[3, 1, 2], [3, 1, 2], [3, 4], A[0]], strict=True))
)
def test_an_expression_is_read_only_as_cvxpy_reduces_it(name, anchor):
    x, p = cp.Variable(len(anchor)), cp.Parameter(nonneg=True, value=4)
    constraints = [HIDDEN[name](x, p)]
    close(converted(x, constraints, anchor, [p], [4]), by_scs(x, constraints, anchor), 1e-5)


def test_data_of_an_unexpected_shape_is_refused():
    with pytest.raises(ValueError, match="was expected"):
        affine_map([cp.cumsum(X)], [X], [])


@pytest.mark.parametrize(("attribute", "sign"), [("PSD", 1), ("NSD", -1), ("symmetric", 1)])
def test_a_batch_of_matrices_is_symmetric(attribute, sign):
    x, anchor = cp.Variable((2, 2, 2), **{attribute: True}), np.array([[[2, 1], [0, 2]]] * 2)
    close(sign * converted(x, [], sign * anchor), [[[2, 0.5], [0.5, 2]]] * 2, 1e-4)


def test_a_parameter_in_half_precision_rounds_no_constant():
    x, p, half = cp.Variable(2), cp.Parameter(), [jax.numpy.bfloat16(0.5)]
    close(converted(x, [cp.sum(x) <= p + 1003], [600, 600], [p], half), 501.75, 0)
    close(converted(x, [x[0] <= p, x[1] <= 1003], [2e3, 2e3], [p], half), [0.5, 1003], 0)


def test_marginals_in_half_precision_meet():
    x, p = cp.Variable((3, 4), nonneg=True), [cp.Parameter(3), cp.Parameter(4)]
    values = [jax.numpy.full(k, 1 / k, jax.numpy.bfloat16) for k in (3, 4)]
    plan = converted(x, [cp.sum(x, 1) == p[0], cp.sum(x, 0) == p[1]], np.zeros((3, 4)), p, values)
    close(plan, 1 / 12, 1e-3)


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "diag"])
def test_a_gradient_has_its_parameters_structure(attribute):
    x, p = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2), **{attribute: True})
    sets = jh.from_cvxpy(x, [x >> p], [p])
    with jax.enable_x64(False):  # from below, the answer is the parameter itself
        entry = jax.value_and_grad(
            lambda p: jh.project(-np.eye(2), sets(p), axis=(-2, -1))[0].sum()
        )
        _, gradient = entry(np.eye(2))
        value, _ = entry(np.eye(2) - gradient / 2)
    side = 0 if attribute == "diag" else 0.5
    close(gradient, [[1, side], [side, 0]], 1e-4)
    close(value, 0.5 - side / 2, 1e-4)


def test_several_variables_are_one_point_in_the_order_of_ravel_pytree(rng):
    variables = {"weight": cp.Variable((2, 3)), "bias": cp.Variable(2, nonneg=True)}
    sets = jh.from_cvxpy(variables, [cp.sum(variables["weight"], 1) == variables["bias"]])()
    params = {"weight": -np.ones((2, 3)) + [[0], [2]], "bias": np.zeros(2)}
    keep = jh.keep_params_in(sets)
    updates, _ = keep.update(jax.tree.map(np.zeros_like, params), keep.init(params), params)
    close(params["weight"] + updates["weight"], [[0, 0, 0], [0.25, 0.25, 0.25]])
    close(updates["bias"], [0, 0.75])

"""`CvxpyLayer`, against CVXPY's answers and their differences, and against closed forms."""

import pickle
import warnings

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx

import jaxhalpern as jh
from benchmarks.programs import PROGRAMS, reference
from jaxhalpern._cvxpy.projection import Projection
from tests.helpers import check_derivative, close, compilations


def by_cvxpy(problem, parameters, variables, gp=False):
    def answer(values):
        for parameter, value in zip(parameters, values, strict=True):
            parameter.value = value
        with warnings.catch_warnings(action="ignore"):
            problem.solve(cp.SCS, gp=gp, eps=1e-12, canon_backend=cp.SCIPY_CANON_BACKEND)
        return np.concatenate([np.ravel(x.value) for x in variables])

    return answer


def check_layer(problem, parameters, variables, values, rng, gp=False):
    """The values, and both modes of their derivative."""
    layer = jh.CvxpyLayer(problem, parameters, variables, gp=gp, throw=False)
    answer, values = by_cvxpy(problem, parameters, variables, gp), [*map(np.float64, values)]

    def flat(values):
        found = layer(*values)
        assert [x.shape for x in found] == [x.shape for x in variables]
        return jnp.concatenate([x.ravel() for x in found])

    close(check_derivative(flat, values, rng, 1e-4, 2e-5, answer)[0], answer(values), 1e-7)


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.sampled(7)
def test_the_benchmarks_programs_in_float32(rng, name):
    program = PROGRAMS[name](rng, 6)
    with jax.enable_x64(False):
        (found,) = program.layer()(*program.values.values())
    assert found.dtype == np.float32
    close(found, reference(program, 6), 2e-5)


def test_float32_data_far_from_the_origin_gets_the_right_kinks(rng):
    """Residuals within the tolerance would leave the pieces of this signal undecided."""
    x, y, weight = cp.Variable(30), cp.Parameter(30), cp.Parameter(nonneg=True)
    cost = cp.sum(cp.huber(x - y, 2.0)) + weight * cp.tv(x) + 1e-3 * cp.sum_squares(x - y)
    problem = cp.Problem(cp.Minimize(cost))
    signals = np.float32(1000 + np.cumsum(rng.normal(size=(12, 30)), 1))
    weights = np.float32(10 ** rng.uniform(-2, 3, 12))
    with jax.enable_x64(False):
        (found,) = jh.CvxpyLayer(problem, [y, weight], [x])(signals, weights)
    answer = by_cvxpy(problem, [y, weight], [x])
    close(found - 1000, [*map(answer, zip(signals - 1000, weights, strict=True))], 2e-4)


def test_dual_variables_of_each_symmetric_cone(rng):
    x, X = cp.Variable(3), cp.Variable((2, 2), symmetric=True)
    a, M, t = cp.Parameter(3), cp.Parameter((2, 2)), cp.Parameter()
    constraints = [
        cp.sum(x) + X[0, 1] == t,
        x >= -0.3,
        cp.abs(X[0]) <= 0.9,
        cp.SOC(cp.hstack([t + 0.5, 2.6 + x[0]]), cp.vstack([x, x[::-1] + 1]), axis=1),
        X >> 0,
    ]
    gain = -cp.sum_squares(x - a) - cp.sum_squares(X - M)
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    values = [-2, 1, 0.5], [[2, 1], [0.4, -1]], 0.8
    check_layer(cp.Problem(cp.Maximize(gain), constraints), [a, M, t], [X, *duals, x], values, rng)


def test_dual_variables_of_the_other_cones(rng):
    x, a = cp.Variable(10), cp.Parameter(10)
    constraints = [
        cp.ExpCone(x[0], x[1], x[2]),
        cp.PowCone3D(x[3], x[4], x[5], 0.3),
        cp.PowConeND(x[6:9], x[9], np.array([0.2, 0.3, 0.5])),
    ]
    duals = [dual for constraint in constraints for dual in constraint.dual_variables]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - a)), constraints)
    check_layer(problem, [a], duals, [[1, 1, 1, 1, 0.5, 2, 1, 0.5, 1.5, -3]], rng)


def test_a_geometric_program(rng):
    x, y, z = (cp.Variable(pos=True) for _ in range(3))
    a, b, c = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    constraints = [a * (x * y + x * z + y * z) <= b, x >= y**c, z <= 3 * b * x**b]
    problem = cp.Problem(cp.Minimize(1 / (x * y * z)), constraints)
    variables = [x, y, z, constraints[0].dual_variables[0]]
    check_layer(problem, [c, a, b], variables, [0.5, 2, 1.2], rng, gp=True)


@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_attributes_of_variables_and_parameters(rng):
    D, S = cp.Variable((3, 3), diag=True), cp.Variable((3, 3), sparsity=([0, 2], [1, 0]))
    P, cap = cp.Parameter((3, 3), PSD=True), cp.Parameter(nonneg=True)
    x, y = cp.Variable(3), cp.Variable(3, bounds=[-1, cap])
    cost = cp.quad_form(x, P) - 3 * cp.sum(x) + cp.sum_squares(D + S - P)
    layer = jh.CvxpyLayer(cp.Problem(cp.Minimize(cost), [x == y]), [P, cap], [x, D, S], throw=False)
    given = np.array([[2, 1, 0.5], [1, 9, 0], [0.5, 0, 3]])

    def total(P):
        x, D, S = layer(P, 0.4)
        return jnp.sum(S) + x[1], (x, D, S)

    gradient, (x, D, S) = jax.grad(total, has_aux=True)(given)
    close(x, [0.4, 1.1 / 9, 0.4])
    close(D + S, given * [[1, 1, 0], [0, 1, 0], [1, 0, 1]])
    side = 0.5 - 0.2 / 9
    close(gradient, [[0, side, 0.5], [side, -1.1 / 81, -0.2 / 9], [0.5, -0.2 / 9, 0]])
    assert layer.solve(-given, 0.4).status == jh.Status.INVALID_INPUT


@pytest.fixture(scope="module")
def shrink():
    """A soft threshold at `weight`, for an answer between a floor and 5."""
    x, a = cp.Variable(3), cp.Parameter(3, name="a")
    weight, floor = cp.Parameter(name="weight", nonneg=True), cp.Parameter(name="floor")
    cost = cp.sum_squares(x - a) / 2 + weight * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost), [x >= floor, x <= 5])
    return jh.CvxpyLayer(problem, [a, weight, floor], [x], "SCS", False, False, None, {"eps": 1})


def test_a_failure_spoils_no_other_sample_and_no_shared_gradient(shrink):
    anchors = np.array([[2, -3, 0.5], [np.nan, 0, 0], [2, -3, 0.5], [np.inf, 0, 0], [2, -3, 0.5]])
    floors = np.array([-1, -1, 6, -1, -np.inf])

    def total(weight):
        found = shrink.solve(anchors, weight, floors, solver_args={"eps": 1}, warm_start=True)
        return jnp.nansum(found.value[0] ** 2), found

    with jax.enable_x64(False):
        gradient, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    names = [jh.Status(status).name for status in found.status.tolist()]
    assert names == ["CONVERGED", "INVALID_INPUT", "INFEASIBLE", "INVALID_INPUT", "CONVERGED"]
    close(found.value[0][::4], [[1, -1, 0], [1, -2, 0]], 1e-6)
    assert np.isnan(found.value[0][1:4]).all() and found.value[0][0, 1] >= -1
    close(gradient, -8, 1e-5)


def test_a_batch_of_one_and_errors_that_name_the_cause(shrink):
    a = np.array([[2, -3, 0.5]])
    close(shrink(a, 1.0, -1.0)[0], [[1, -1, 0]])
    with compilations() as seen:
        close(shrink(a, 0.5, -9.0, atol=1e-12, max_steps=99)[0], [[1.5, -2.5, 0]])
    assert not seen
    for values, error, cause in [
        ((a, 1.0, 6.0), RuntimeError, "INFEASIBLE"),
        ((a, 1.0, np.inf), RuntimeError, "INFEASIBLE"),
        ((a, -1.0, 0.0), ValueError, "weight.*sign"),
        ((a, 1.0), ValueError, "a, weight, floor"),
        ((a[:, :2], 1.0, 0.0), ValueError, r"parameter a has shape \(3,\)"),
        ((a, np.ones(2), 0.0), ValueError, "1 for a and 2 for weight"),
    ]:
        with pytest.raises(error, match=cause):
            shrink(*values)


X, T = cp.Variable(2, name="x"), cp.Parameter(name="t")


@pytest.mark.parametrize(
    ("cost", "parameters", "variables", "cause"),
    [
        (T * T * X[0], [T], [X], r"objective minimize t . t . x\[0\] is not DPP"),
        (T * X[0], [], [X], "has the parameter t"),
        (X[0], [T], [X], "t is no parameter"),
        (X[0], [], [cp.Variable(name="y")], "y is no parameter, variable or dual"),
        (X[0] + cp.Variable(name="k", integer=True), [], [X], "k has an integer"),
        (cp.abs(cp.Variable(name="z", complex=True)) + X[0], [], [X], r"abs\(z\).* is complex"),
        (cp.prod(cp.Variable(2, pos=True)), [], [X], "needs gp=True"),
    ],
)
def test_a_problem_that_cannot_be_taken(cost, parameters, variables, cause):
    with pytest.raises(ValueError, match=cause):
        jh.CvxpyLayer(cp.Problem(cp.Minimize(cost)), parameters, variables)


A, W, FREE = cp.Parameter(4), cp.Parameter(4, pos=True), cp.Parameter(4)
Y, M = cp.Variable(4), cp.Variable((2, 2), PSD=True)
PROJECTIONS = {
    "weights": (cp.sum_squares(cp.multiply(W, Y) - A), [cp.sum(Y) == 1, cp.abs(Y) <= 0.6]),
    "expanded": (cp.sum_squares(Y) / 4 - A @ Y, [cp.norm(Y[i : i + 2]) <= W[i] for i in (0, 2)]),
    "two": (cp.sum_squares(cp.vec(M, "C") - A) + 3 * cp.sum_squares(Y), [cp.diag(M) == Y[:2] + 1]),
}


@pytest.mark.parametrize("name", PROJECTIONS)
@pytest.mark.sampled(2)
def test_a_plain_projection_runs_on_the_fast_engines(rng, name):
    problem = cp.Problem(cp.Minimize(PROJECTIONS[name][0]), PROJECTIONS[name][1])
    parameters, variables = problem.parameters(), problem.variables()[::-1]
    assert isinstance(jh.CvxpyLayer(problem, parameters, variables)._function.route, Projection)
    values = [rng.uniform(0.5, 2, 4) if x is W else [1, 3, 2, -1] for x in parameters]
    check_layer(problem, parameters, variables, values, rng)


@pytest.mark.parametrize(
    "cost",
    [
        cp.sum_squares(cp.multiply(FREE, Y) - 1),
        cp.sum_squares(Y[:3] - 1) + Y[3],
        cp.sum_squares(cp.diff(Y)),
        cp.sum_squares(Y) + cp.norm1(Y),
    ],
)
def test_what_is_no_plain_projection(cost):
    problem = cp.Problem(cp.Minimize(cost), [Y >= 0])
    route = jh.CvxpyLayer(problem, problem.parameters(), [Y])._function.route
    assert not isinstance(route, Projection)


@pytest.mark.parametrize("with_dual", [True, False])
@pytest.mark.sampled(2)
def test_smoothing_is_the_central_path_of_the_objective_as_it_is_written(with_dual):
    """3x² − cx − μ·log x is least at x = (c + √(c² + 24μ))/12, with the multiplier μ/x."""
    x, c = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(3 * cp.square(x) - c * x), [x >= 0])
    variables = [x, *problem.constraints[0].dual_variables[:with_dual]]
    layer = jh.CvxpyLayer(problem, [c], variables, smoothing=0.125)
    values, slopes = jax.jvp(layer, (-1.0,), (1.0,))
    close(values, [0, 1][: len(variables)])
    close(slopes, [1 / 24, -0.75][: len(variables)], 1e-5)


def test_second_derivatives_and_an_export():
    """The most of log x₀ + log x₁ within p·x ≤ 2 is at x = 1/p."""
    x, p = cp.Variable(2), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x))), [p @ x <= 2])
    layer = pickle.loads(pickle.dumps(jh.CvxpyLayer(problem, [p], [x])))
    curvature = jax.jit(jax.hessian(lambda p: layer.solve(p).value[0].sum()))
    exported = jax.export.export(curvature)(np.ones(2))
    close(exported.call(np.array([1.0, 2])), np.diag([2, 0.25]), 1e-7)


def test_it_is_a_field_of_any_module():
    x, a = cp.Variable(2), cp.Parameter(2)
    layer = jh.CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x - a)), [x <= 1]), [a], [x])
    start = jnp.array([0.5, 2])

    class Equinox(eqx.Module):
        weight: jax.Array
        layer: jh.CvxpyLayer

    class Nnx(nnx.Module):
        def __init__(self):
            self.weight, self.layer = nnx.Param(start), layer

    class Linen(linen.Module):
        layer: jh.CvxpyLayer

        @linen.compact
        def __call__(self):
            return self.layer(self.param("weight", lambda _: start))[0].sum()

    def total(model):
        return model.layer(model.weight[...])[0].sum()

    for gradient in (
        jax.jit(jax.grad(total))(Equinox(start, layer)),
        nnx.jit(nnx.grad(total))(Nnx()),
        jax.grad(Linen(layer).apply)({"params": {"weight": start}}),
    ):
        close(jax.tree.leaves(gradient), [[1, 0]])

import contextlib
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.flatten_util import ravel_pytree

import jaxhalpern as jh
from benchmarks import derivatives
from benchmarks.families import CASES, Case
from benchmarks.problems import LAYER_KINDS, ORDINARY_KINDS, generate_layer, matrix, stacked
from benchmarks.reference import by_daqp, nearest
from tests.helpers import close

BOTH = pytest.mark.parametrize(
    "method", [jh.Newton(), jh.RestartedHalpern()], ids=["newton", "restarted"]
)


@pytest.mark.parametrize("method", [jh.Newton(), jh.RestartedHalpern(), jh.Halpern()])
@pytest.mark.sampled(2)
def test_against_differences_of_an_independent_solver(rng, method):
    Q = np.array([matrix(rng, 4, 10), np.eye(4)])
    data = (
        3 * rng.normal(size=(6, 4)),
        (rng.normal(size=(2, 4)), np.array([0.3, 0.5])),
        (rng.normal(size=(2, 4)) / 4, Q, np.array([0.7, 1.2])),
    )
    flat, unravel = ravel_pytree(data)

    def ours(flat):
        anchors, rows, ellipsoids = unravel(flat)
        return jh.project(anchors, [jh.Halfspace(*rows), jh.Ellipsoid(*ellipsoids)], method)

    def theirs(flat):
        anchors, *sets = jax.device_get(unravel(flat))
        return np.array([nearest(anchor, *sets) for anchor in anchors])

    change, weights = rng.normal(size=len(flat)), rng.normal(size=(6, 4))
    expected = (theirs(flat + 1e-6 * change) - theirs(flat - 1e-6 * change)) / 2e-6

    @jax.jit
    def both_modes(flat, weights):
        _, linear = jax.linearize(ours, flat)
        return linear(change), jax.linear_transpose(linear, flat)(weights)[0] @ change

    for size in (1, 1e-100, 1e100):
        forward, reverse = both_modes(flat, size * weights)
        close(forward, expected, 1e-5)
        close(reverse / size, np.sum(weights * expected), 1e-5)


def two_steps(inputs, project, scan):
    step = jax.checkpoint(lambda x, _: (3 * jnp.sin(project(x, inputs[2])), None))
    x = jax.lax.scan(step, inputs[:2], None, 2)[0] if scan else step(inputs[:2], None)[0]
    return x @ jnp.array([1.0, 2])


@pytest.mark.parametrize(
    ("method", "derivative", "scan"),
    [
        (jh.Newton(), jax.hessian, False),
        (jh.RestartedHalpern(), jax.hessian, False),
        (None, jax.grad, True),
    ],
)
def test_second_order_scan_and_checkpoint(method, derivative, scan):
    """The disc is repeated, so its multipliers are not unique."""

    def ours(x, radius):
        return jh.project(x, jh.Ball(jnp.zeros((2, 2)), radius), method)

    def closed_form(x, radius):
        return radius * x / jnp.linalg.norm(x)

    function, inputs = jax.jit(derivative(two_steps), static_argnums=(1, 2)), jnp.array([3, 4, 0.8])
    close(function(inputs, ours, scan), function(inputs, closed_form, scan), 1e-6)


def test_a_second_derivative_through_scan_is_right_or_refused():
    def hessian(project):
        return jax.hessian(two_steps)(jnp.array([3, 4, 0.8]), project, True)

    expected = hessian(lambda x, radius: radius * x / jnp.linalg.norm(x))
    refused = pytest.raises(NotImplementedError, match=r"through lax\.scan")
    old = jax.__version_info__ < (0, 12)
    with refused if old else contextlib.nullcontext():
        close(hessian(lambda x, radius: jh.project(x, jh.Ball(0, radius))), expected)


def test_a_jacobian_in_many_dimensions(rng):
    """Beyond 32 dimensions the Hessian is factorised by another route."""
    x, n = 3 * rng.normal(size=(2, 40)), 40
    jacobian = jax.jit(jax.jacrev(jh.project))(x, jh.Ball(np.zeros((2, n)), [1, 2]))
    for i, length in enumerate(np.linalg.norm(x, axis=1)):
        close(jacobian[i, :, i], (np.eye(n) - np.outer(x[i], x[i]) / length**2) / length)


@BOTH
def test_degenerate_points_and_failed_anchors(method):
    sets = [jh.Halfspace([[1, 0], [2, 0], [0, 1], [1, 1]], [1, 2, 1, 2]), jh.Ball(0, 5)]
    anchors = jnp.array([[0, 0], [3, 0], [3, 3], [1, 0.5], [np.nan, 0]])

    @jax.jit
    def gradients(anchors):
        return jax.grad(lambda *args: jh.solve(*args, method).value.sum(), (0, 1))(anchors, sets)

    in_anchors, in_sets = gradients(anchors)
    close(in_anchors[:3], [[1, 1], [0, 1], [0, 0]])
    close(in_anchors[3:], [[0, 1], [0, 0]])  # on a boundary, the constraint counts as active
    _, without = gradients(anchors.at[4].set(0))
    close(ravel_pytree(in_sets)[0], ravel_pytree(without)[0])


def test_a_wrong_set_under_vmap_spoils_no_shared_parameter():
    def total(center, radii):
        return jax.vmap(lambda r: jh.solve([3.0, 0], jh.Ball(center, r)).value)(radii)[:, 0].sum()

    in_center, in_radii = jax.grad(total, (0, 1))(jnp.zeros(2), jnp.array([1, np.nan, -1, 2]))
    close([*in_center, *in_radii], [2, 0, 1, 0, 0, 1])


@pytest.mark.parametrize(
    "operator", [jh.MAP(), jh.Cimmino(), jh.ThreePM(), jh.A3PM(), jh.SCCRM(), jh.CRM()]
)
def test_operators_are_differentiable(rng, operator):
    def image(flat):
        points = flat[:6].reshape(2, 3) * jnp.array([[3], [0.0]])
        return operator(points, jh.Ball(flat[6:12].reshape(2, 3) / 9, 1 + flat[12:] / 9))

    flat, change = rng.normal(size=(2, 14))
    expected = (image(flat + 1e-6 * change) - image(flat - 1e-6 * change)) / 2e-6
    close(jax.jit(jax.jacrev(image))(flat) @ change, expected, 1e-6)


def test_a_set_may_bind_a_traced_value_but_not_close_over_one():
    class Image(jh.AbstractSet):
        function: object

        def project(self, x):
            return self.function(x)

    def slope(bind):
        def total(top):
            return jh.project(np.array([3, -1, 0.2]), Image(bind(jnp.minimum, top))).sum()

        return jax.jit(jax.grad(total))(1.0)

    close(slope(jax.tree_util.Partial), 1)
    with pytest.raises(TypeError, match="closes over a traced value"):
        slope(functools.partial)


@pytest.mark.parametrize("shape", [(8, 3, 0, 1, 0, True), (60, 10, 0, 5, 0, True)])
def test_the_campaigns_kinds_in_float32_against_differences_of_daqp(rng, shape):
    """Far and masked anchors are among them. One that lies on a kink has no derivative."""
    kinds = [kind for kind in (*LAYER_KINDS, *ORDINARY_KINDS) for _ in range(3)]
    problems = [jax.tree.map(np.float32, generate_layer(rng, k, *shape, 1e2, 1e-2)) for k in kinds]
    change = np.float32(rng.normal(size=shape[0]))

    def tangent(p):
        return jax.jvp(lambda x: jh.solve(x, p.sets()).value, (p.anchor,), (change,))[1]

    with jax.enable_x64(False):
        found = np.asarray(jax.jit(jax.vmap(tangent))(stacked(problems)))
    checked = set()
    for kind, problem, slope in zip(kinds, problems, found, strict=True):
        problem = jax.tree.map(np.float64, problem)
        moved = [
            by_daqp(problem._replace(anchor=problem.anchor + h * change)) for h in (-1e-3, 0, 1e-3)
        ]
        before, after = np.diff(moved, axis=0) / 1e-3
        if np.isfinite(problem.answer).all() and np.abs(after - before).max() < 1e-5:
            close(slope, after, 1e-4)
            checked.add(kind)
    assert checked >= set(ORDINARY_KINDS)


def test_a_linear_solve_that_fails_gives_nan(rng, monkeypatch):
    monkeypatch.setattr("jaxhalpern._linalg.krylov._MOST_STEPS", 1)
    sets = [jh.Ball(0, 1), jh.Box(-0.3, 9), jh.Affine(np.ones((1, 11)), 0.5)]
    value, pull_back = jax.vjp(
        lambda x: jh.project(x, sets, jh.RestartedHalpern()), 3 * rng.normal(size=11)
    )
    assert np.isfinite(value).all() and np.isnan(pull_back(np.arange(11.0))[0]).any()


@pytest.mark.parametrize("n", [6, 40])
def test_an_equation_that_is_redundant_but_for_rounding(rng, n):
    E, anchors = np.float32(rng.normal(size=(16, 2, n))), np.float32(rng.normal(size=(16, n)))

    def project(x, E):
        return jh.project(x, [jh.Affine(jnp.concatenate([E, E[:1] + E[1:]]), 0), jh.Box(-100, 100)])

    with jax.enable_x64(False):
        jacobians = jax.jit(jax.vmap(jax.jacrev(project)))(anchors, E)
    close(jacobians, np.eye(n) - np.linalg.pinv(E) @ E, 1e-5)


@pytest.mark.parametrize(("first", "slope"), [(-5, 0), (5, 1)])
def test_a_cap_that_equals_its_floor(first, slope):
    def entry(cap):
        return jh.project([first, 0.3, 0.2], [jh.Simplex(), jh.Box(0, cap)])[0]

    with jax.enable_x64(False):
        close(jax.grad(entry)(jnp.array([0.0, 1, 1])), [slope, 0, 0], 1e-6)


@pytest.mark.parametrize("row", [jh.Simplex, lambda total: jh.Halfspace(np.ones(3), total)])
def test_a_total_at_the_limit_of_its_range(row):
    """At 0 it can only rise. At a vertex between the limits, the sum must follow it."""

    def chosen(total):
        return jh.project([5.0, 9, 2], [row(total), jh.Box(0, 1)])

    slopes = jax.vmap(jax.jacrev(chosen))(jnp.array([0.0, 1, 3]))
    close(slopes, [[0, 1, 0], [1, 0, 0], [0, 0, 1]])


@pytest.mark.parametrize("method", [None, jh.RestartedHalpern()])
def test_a_small_eigenvalue_beside_a_large_one(method):
    def entry(diagonal):
        return jh.project(jnp.diag(diagonal), jh.PSDCone(), method, axis=(-2, -1))[1, 1]

    with jax.enable_x64(False):
        slopes = jax.vmap(jax.grad(entry))(jnp.array([[1e4, 1e-3, 2e-3], [1e4, -1e-3, 2e-3]]))
    close(slopes, [[0, 1, 0], [0, 0, 0]], 1e-6)


@pytest.mark.parametrize("dtype", derivatives.DTYPES[::-1])
@pytest.mark.parametrize("name", [*derivatives.GROUPS["one set"]])
@pytest.mark.sampled(4)
def test_the_campaign_on_one_set(name, dtype):
    check_the_campaign(name, dtype)


@pytest.mark.parametrize("dtype", derivatives.DTYPES[::-1])
@pytest.mark.parametrize("name", [*derivatives.GROUPS["linear and quadratic"]])
@pytest.mark.sampled(10)
def test_the_campaign_on_linear_and_quadratic_sets(name, dtype):
    check_the_campaign(name, dtype)


def test_the_general_method_solves_a_part_that_lies_within_the_tolerance_of_the_whole():
    limits = [("idle", "apart"), ("redundant", "apart"), ("redundant", "equal")]
    cases = [Case(*pair, "coordinates") for pair in limits]
    check_the_campaign("weight of 0", np.float32, cases * 16)


def test_equal_limits_of_a_row_that_another_repeats_to_rounding(rng):
    """The point lies above them, so it follows the upper limits and ignores the lower ones."""
    a, anchors = rng.normal(size=(32, 5)), rng.normal(size=(32, 5))
    b, factors = np.sum(a * anchors, 1) - 0.01, np.float32([1, 3.3])

    def height(limits, a, anchor):
        rows = jh.Polyhedron(jnp.outer(factors, a), *jnp.outer(limits, factors))
        return a @ jh.project(anchor, rows, jh.InteriorPoint())

    with jax.enable_x64(False):
        slopes = jax.vmap(jax.grad(height))(*map(np.float32, (np.c_[b, b], a, anchors)))
    close(slopes, np.tile([1, 0], (32, 1)), 1e-4)


def check_the_campaign(name, dtype, cases=CASES):
    with jax.numpy_dtype_promotion("standard"):
        checks = derivatives.trial(name, derivatives.prepared(name, cases, seed=1), dtype)
        checks = [check for check in checks if not derivatives.is_pinned(name, check)]
    compared = [check for check in checks if check.converged and not np.isnan(check.error)]
    # A radius of 0 leaves one point, which most changes would take out of the other sets.
    usual = [check for check in checks if check.case.limits != "radius 0"]
    assert len(set(usual) & set(compared)) > 0.9 * len(usual)
    assert [check for check in compared if check.error > derivatives.ALLOWED] == []


@pytest.mark.parametrize(
    ("n", "dtype", "is_ball"),
    [(6, np.float32, True), (50, np.float32, False), (50, np.float64, True)],
)
def test_a_radius_of_zero_whose_centre_meets_equations_to_rounding(rng, n, dtype, is_ball):
    """The point sets out along the projection of its anchor onto the tangent cone."""
    center = np.r_[np.zeros(n // 3), rng.dirichlet(np.ones(n - n // 3))]
    E, anchors = np.r_[np.ones((1, n)), rng.normal(size=(1, n))], rng.normal(size=(48, n))
    N, Q = scipy.linalg.null_space(E), np.eye(n) if is_ball else matrix(rng, n, 10)
    N = N @ np.linalg.inv(np.linalg.cholesky(N.T @ Q @ N)).T
    pulls = (anchors - center) @ N
    forces = np.array([scipy.optimize.nnls(-N[: n // 3].T, pull)[0] for pull in pulls])
    directions = (pulls + forces @ N[: n // 3]) @ N.T
    sizes = np.sqrt(np.sum(directions @ Q * directions, 1, keepdims=True))

    def nearest(radius):
        kind, shape = (jh.Ball, []) if is_ball else (jh.Ellipsoid, [dtype(Q)])
        sets = [kind(dtype(center), *shape, radius), jh.Affine(dtype(E), dtype(E @ center))]
        return jh.project(dtype(anchors), [*sets, jh.Box(0, 1)])

    with jax.enable_x64(dtype == np.float64):
        values, slopes = jax.jvp(nearest, (dtype(0),), (dtype(1),))
    close(values, np.broadcast_to(dtype(center), values.shape), 1e-9)
    close(slopes, np.where(sizes > 1e-9, directions, 0) / np.maximum(sizes, 1e-9), 3e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "thin"), [(3, False), (3, True), (40, False), (40, True)])
@pytest.mark.sampled(3)
def test_the_derivative_along_a_long_axis_of_a_distant_ellipsoid(n, thin, dtype):
    """Its curvature μ is 1e8 and that axis has the eigenvalue 1e-8, so the slope is 1/(1 + 1)."""
    F = np.eye(2, n, dtype=dtype) * dtype([[1e4], [1]])
    ellipsoid = jh.Ellipsoid.from_factor(0, F.T) if thin else jh.Ellipsoid(0, F.T @ F, 1)

    def second(anchor):
        return jh.project(anchor, [ellipsoid, jh.Box(-1, 1)])[1]

    with jax.enable_x64(dtype == np.float64):
        close(jax.grad(second)(F[0]), np.eye(n)[1] / 2, 1e-4)

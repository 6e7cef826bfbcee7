"""Preimage and Sublevel, against closed forms, planted answers and Clarabel."""

import clarabel
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.special import logsumexp
from scipy import sparse

import jaxhalpern as jh
from benchmarks import curved, general
from benchmarks.problems import lengths, stacked, unit
from benchmarks.reference import clarabel_solver
from tests.helpers import check_derivative, close

CONE = jh.Preimage(jh.SecondOrderCone(), [[2, 0], [0, 1]], [0, 1])
DISC = jh.Preimage(jh.PSDCone(), [[1, 0], [0, 1], [0, 1], [-1, 0]], [1, 0, 0, 1])
ENTROPY = jh.Sublevel(general.entropy, -0.8 * np.log(0.8) - 0.2 * np.log(0.2))
CASES = {
    "turnover": ((3, 1), jh.L1Ball(1, center=(1, 1)), (2, 1)),
    "cone": ([(2, 0), (0, -5)], CONE, [(0.8, 0.6), (0, -1)]),
    "variation": (
        (0, 3, 0),
        jh.Preimage(jh.L1Ball(2), np.diff(np.eye(3), axis=0)),
        np.r_[2, 5, 2] / 3,
    ),
    "matrix": ((3, 4), DISC, (0.6, 0.8)),
    "smooth": ((1, 1), jh.Sublevel(logsumexp), -np.log([2, 2])),
    "kink": ((3, 2), jh.Sublevel(lambda x: jnp.max(jnp.abs(x)) - 1), (1, 1)),
    "domain": ((1, 0), [jh.Simplex(), ENTROPY], (0.8, 0.2)),
}


@pytest.mark.parametrize(("anchor", "sets", "expected"), CASES.values(), ids=CASES)
def test_small_cases_in_float32(anchor, sets, expected):
    close(jh.project(np.float32(anchor), sets), expected, 2e-5)


def quadratic(x, sign, constant):
    return sign * jnp.sum(x**2) + constant


def test_a_sublevel_set_that_is_empty_or_not_convex_fails_alone():
    signs, constants = np.array([1.0, 1, -1, 1]), np.array([-0.5, 1, 9, np.nan])
    solution = jax.vmap(lambda *p: jh.solve([1.0, 1], jh.Sublevel(quadratic, *p)))(signs, constants)
    assert [jh.Status(s).name[:3] for s in solution.status.tolist()] == ["CON", "INF", "INV", "INV"]
    close(solution.value[0], [0.5, 0.5])


def test_a_function_with_kinks_that_misses_a_halfspace(rng):
    sets = [jh.Sublevel(lambda x: jnp.abs(x).sum() - 1), jh.Halfspace(-np.eye(6)[0], -1.1)]
    assert np.all(jh.solve(3 * rng.normal(size=(4, 6)), sets).status == jh.Status.INFEASIBLE)


def test_a_concave_function_in_many_dimensions():
    assert jh.solve(np.ones(50), jh.Sublevel(quadratic, -1, 450)).status == jh.Status.INVALID_INPUT


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_thin_caps_of_a_ball_from_near_and_far(rng, dtype):
    """The answer lies on the rim, which a small residual moves far."""
    rtol, top = {np.float32: 1e-5, np.float64: 1e-9}[dtype], np.eye(6)[0]
    offsets = rng.normal(size=(60, 6)) * np.repeat([3, 0.3, 3e-3], 20)[:, None]
    anchors = dtype(top + np.c_[-np.abs(offsets[:, 0]), offsets[:, 1:]])
    across, ball = np.float64(anchors[:, 1:]), jh.Sublevel(quadratic, 1, -1)
    for depth in (1e-6, 2e-7, 1e-9, 3e-12, 1e-12, 1e-13, 0):
        height = float(dtype(1 - depth))
        with jax.enable_x64(dtype == np.float64):
            found = jax.device_get(jh.solve(anchors, [ball, jh.Halfspace(-top, -height)]))
        share = np.minimum(np.sqrt((1 - height) * (1 + height)) / lengths(across), 1)
        errors = lengths(found.value - np.c_[np.full(60, height), share[:, None] * across])
        assert found.converged.all() or depth < 1e-9
        assert np.all((errors <= 10 * rtol * np.maximum(lengths(anchors), 1))[found.converged])


def test_rows_that_conflict_but_for_their_rounding_beside_a_cone(rng):
    A, weights = rng.normal(size=(5, 12)), rng.uniform(1, 2, 5)
    with jax.enable_x64(False):
        rows = jh.Polyhedron(np.r_[A, -(weights @ A)[None]], np.r_[np.zeros(5), -1])
        found = jh.solve(rng.normal(size=(4, 12)), [rows, jh.SecondOrderCone()])
    assert found.status.tolist() == [jh.Status.INFEASIBLE] * 4


def test_cones_that_miss_a_box():
    solution = jax.vmap(lambda top: jh.solve([2.0, 0], [CONE, jh.Box(-9, top)]))(np.r_[-1.1, 0])
    assert solution.status.tolist() == [jh.Status.INFEASIBLE, jh.Status.CONVERGED]
    close(solution.value[1], [0, 0])


def test_a_matrix_inequality_beside_bounds_on_all_but_one_of_many_coordinates(rng):
    anchors, free = rng.uniform(1, 2, (5, 40)), np.r_[np.zeros(39), np.inf]
    disc = jh.Preimage(jh.PSDCone(), np.pad(DISC.A, ((0, 0), (0, 38))), DISC.b)
    wide, apart = (jh.solve(anchors, [disc, jh.Box(low - free, 3 + free)]) for low in (0, 0.75))
    close(wide.value, np.c_[anchors[:, :2] / lengths(anchors[:, :2])[:, None], anchors[:, 2:]])
    assert np.all(apart.status == jh.Status.INFEASIBLE)


def _by_clarabel(kind, problem):
    """The conic forms have variables of their own, after x."""
    (A, b), (lower, upper), data = problem.rows, problem.box, problem.data
    n, eye = len(lower), np.eye(len(lower))
    if kind == "cones":
        G, h = -np.concatenate(np.roll(data[0], 1, 1)), np.roll(data[1], 1, 1).ravel()
        cones = [clarabel.SecondOrderConeT(4)] * 6
    elif kind == "matrix":
        i, j = np.tril_indices(4)
        scale = np.where(i == j, 1, 2**0.5)
        G, h = -scale[:, None] * data[0][4 * i + j], scale * data[1][4 * i + j]
        cones = [clarabel.PSDTriangleConeT(4)]
    elif kind == "variation":
        D, t = np.diff(eye, axis=0), eye[1:, 1:]
        G = np.block([[D, -t], [-D, -t], [np.zeros(n), np.ones(n - 1)]])
        h, cones = np.r_[np.zeros(2 * n - 2), data[0]], [clarabel.NonnegativeConeT(2 * n - 1)]
    else:  # a sum of the new variables t is bounded, and each is in a cone of three entries
        k = len(data[0]) if kind == "log-sum-exp" else n
        t, x, zero = np.eye(k, n + k, n), np.eye(k, n + k), np.zeros((k, n + k))
        if kind == "log-sum-exp":
            rows, shifts, total = [np.pad(data[0], ((0, 0), (0, k))), zero, t], [data[1], 1, 0], 1
            cones = [clarabel.ExponentialConeT()] * k
        elif kind == "entropy":
            rows, shifts, total = [-t, x, zero], [0, 0, 1], -data[0]
            cones = [clarabel.ExponentialConeT()] * k + [clarabel.ZeroConeT(1)]
        else:
            rows, shifts, total = [t, zero, x], [0, data[2], -data[0]], data[2]
            cones = [clarabel.PowerConeT(1 / data[1])] * k
        shifts = np.stack([np.broadcast_to(shift, k) for shift in shifts], 1).ravel()
        G, h = np.vstack([t.sum(0), *-np.stack(rows, 1)]), np.r_[total, shifts]
        if kind == "entropy":
            G, h = np.vstack([G, x.sum(0)]), np.r_[h, 1]
        cones = [clarabel.NonnegativeConeT(1), *cones]
    linear = np.pad(np.concatenate([A, eye, -eye]), ((0, 0), (0, G.shape[1] - n)))
    G, h = np.concatenate([linear, G]), np.r_[b, upper, -lower, h]
    cones = [clarabel.NonnegativeConeT(len(linear)), *cones]
    return clarabel_solver(G, h, cones, 1e-10, n)(problem.anchor)


@pytest.mark.parametrize(
    "kind", ["cones", "matrix", "variation", "log-sum-exp", "entropy", "p-norm"]
)
@pytest.mark.sampled(2)
def test_planted_answers_in_few_steps(rng, kind):
    problems = [general.generate(rng, kind, 12) for _ in range(24)]
    status, errors, steps = general.trial(kind, stacked(problems), np.float64)
    assert not status.any() and errors.max() <= 1 and np.median(steps) <= 30
    for problem in problems[:3]:
        close(_by_clarabel(kind, problem), problem.answer, 2e-4)


def test_an_apex_does_not_pass_for_an_answer_beside_it(rng, optimised):
    weights, sides = np.array([[0.2, 1, 2, 5]]), rng.normal(size=(96, 4))
    sides /= np.linalg.norm(weights * sides, axis=1, keepdims=True)
    answers = 10 ** rng.uniform(-8, -6, (96, 1)) * np.c_[sides, np.full(96, 2)]
    anchors = answers + np.c_[weights**2 * sides, np.full(96, -0.5)]
    cone = jh.Sublevel(lambda x: jnp.linalg.norm(weights[0] * x[:-1]) - x[-1] / 2)
    found = jh.solve(anchors, cone)
    assert found.converged.any()
    errors = np.linalg.norm(found.value - answers, axis=1) / np.linalg.norm(anchors, axis=1)
    assert not np.any(found.converged & (errors > 1e-8))


@pytest.mark.parametrize("kind", ["elastic net", "norm at 0", "maximum of norms"])
@pytest.mark.sampled(3)
def test_answers_at_kinks(rng, optimised, kind):
    problems = stacked([general.generate(rng, kind, 5) for _ in range(200)])
    status, errors, _ = general.trial(kind, problems, np.float64)
    assert status.max() <= jh.Status.STALLED and errors[status == 0].max() <= 10
    assert np.mean(status == 0) >= 0.99


def test_kinks_in_float32(rng, optimised):
    problems = stacked([general.generate(rng, "elastic net", 5) for _ in range(200)])
    status, errors, _ = general.trial("elastic net", problems, np.float32)
    assert np.mean(status == 0) >= 0.99 and errors[status == 0].max() <= 10


def test_the_float32_gradient_at_kinks_that_move(rng):
    """A cut that was taken on a kink would fall to either side of it in float32."""
    anchors, centers, weights = np.float32(2 * rng.normal(size=(3, 60, 6)))

    def slopes(make):
        def loss(center, anchor, weights):
            return jh.project(anchor, make(center), throw=False) @ weights

        with jax.enable_x64(False):
            return jax.vmap(jax.grad(loss))(centers, anchors, weights)

    by_kinks = slopes(lambda c: jh.Sublevel(lambda x, c: jnp.abs(x - c).sum() - 1.5, c))
    close(by_kinks, slopes(lambda c: jh.L1Ball(1.5, c)), 1e-4)


TIED = {  # a function with kinks, the same set by another name, and anchors with ties
    "l1": (lambda x: jnp.abs(x).sum() - 1, jh.L1Ball(1), [(3, 0, 0, 0), (3, 2.5, 0.2, 0.2)]),
    "maximum": (lambda x: jnp.max(x) - 1, jh.Box(-np.inf, 1), [(2, 2, 2, 0), (3, 3, 3, 3)]),
    "apex": (lambda x: general.cone(x, 1), jh.SecondOrderCone(), [(0, 0, 0, -1), (1, 1, 1, -5)]),
}


@pytest.mark.parametrize(("g", "same", "anchors"), TIED.values(), ids=TIED)
@pytest.mark.sampled(3)
def test_the_jacobian_at_kinks_for_anchors_with_ties(g, same, anchors):
    def jacobians(sets):
        each = jax.vmap(jax.jacrev(lambda anchor: jh.project(anchor, sets, throw=False)))
        with jax.enable_x64(False):
            return each(np.float32(anchors))

    close(jacobians(jh.Sublevel(g)), jacobians(same), 1e-4)


def test_the_float32_jacobian_where_one_norm_of_a_sum_is_zero():
    """The groups' lengths 5, 4 and 1 shrink by 2, and the last group vanishes."""
    anchor, groups = np.float32([3, 4, 0, 4, 0.6, 0.8]), np.array([[0.6, 0.8], [0, 1]])
    ball = jh.Sublevel(lambda x: jnp.linalg.norm(x.reshape(3, 2), axis=1).sum() - 5)
    with jax.enable_x64(False):
        jacobian = jax.jacrev(lambda anchor: jh.project(anchor, ball, throw=False))(anchor)
    blocks = [
        s * np.eye(2) + (1 - s) * np.outer(u, u) for s, u in zip((0.6, 0.5), groups, strict=True)
    ]
    expected = sparse.block_diag(blocks).toarray() - np.outer(groups, groups) / 2
    close(jacobian, np.pad(expected, (0, 2)), 1e-4)


def test_a_second_derivative_of_zero_times_infinity_keeps_the_other_terms(rng):
    def project(anchor):
        def g(x):
            return jnp.sum(jnp.maximum(x, 0) ** 1.5) + x @ x - 1

        return jh.project(anchor, jh.Sublevel(g), throw=False)

    check_derivative(project, np.array([3.0, -2]), rng)


def test_a_gradient_that_is_all_rounding_shows_no_concavity():
    variance = jh.Sublevel(lambda x: jnp.mean(x**2) - jnp.mean(x) ** 2 - 0.1)
    close(jh.project(np.zeros(7), [jh.Simplex(), variance]), np.full(7, 1 / 7))


STEEP = {
    "inverses": (lambda x: jnp.sum(1 / x), 0),
    "quotient": (lambda x: x[1:] @ x[1:] / x[0], 0),
    "exponentials": (lambda x: jnp.sum(jnp.exp(x)), -np.inf),
    "guarded entropy": (lambda x: jnp.sum(x * jnp.log(jnp.maximum(x, 1e-30))), 0),
    "logarithms without their domain": (lambda x: -jnp.sum(jnp.log(x)), -np.inf),
}


@pytest.mark.parametrize(("g", "lower"), STEEP.values(), ids=STEEP)
@pytest.mark.sampled(2)
def test_functions_that_are_far_steeper_at_the_anchor_than_at_the_answer(rng, g, lower):
    answers = 10 ** rng.uniform(-1, 0.7, (100, 8))
    levels, normals = jax.vmap(jax.value_and_grad(g))(answers)
    anchors = answers + unit(np.asarray(normals)) * 10 ** rng.uniform(-2, 1.5, (100, 1))

    def project(anchor, level):
        sets = [jh.Sublevel(lambda x, level: g(x) - level, level), jh.Box(lower, np.inf)]
        return jh.project(anchor, sets, throw=False)

    close(jax.vmap(project)(anchors, levels), answers, 1e-7)


def test_a_long_stack_of_functions_with_no_row_beside_it(rng):
    anchor = 2 * rng.normal(size=(300, 2))
    discs = jh.Block(jh.Sublevel(quadratic, 1.0, -1.0), np.arange(600).reshape(-1, 2))
    expected = anchor / np.maximum(lengths(anchor), 1)[:, None]
    close(jh.project(anchor.ravel(), discs), expected.ravel())


@pytest.mark.parametrize("make", [curved.socp, curved.qcqp])
def test_workloads_against_clarabel(rng, make):
    work = make(rng, n=36, batch=4)
    close(jh.project(work.anchors, work.sets()), curved.clarabel(work, 1e-11)(), 2e-5)

    def project(work):
        return jh.project(work.anchors, work.sets(), throw=False)

    check_derivative(project, work, rng, step=1e-7, atol=2e-5)


def test_the_jacobian_on_a_cone_and_at_its_apex():
    jacobians = jax.vmap(jax.jacrev(lambda x: jh.project(x, CONE)))(np.array([[2.0, 0], [0, -5]]))
    close(jacobians, [[[0.2, 0.4], [0.4, 0.8]], np.zeros((2, 2))])


@pytest.mark.parametrize("kind", ["cones", "matrix", "entropy", "maximum"])
@pytest.mark.sampled(3)
def test_derivatives_in_all_parameters(rng, kind):
    """In 24 dimensions, some of the cones are at their apex."""
    problems = stacked(
        [general.generate(rng, kind, 24 if kind == "cones" else 6) for _ in range(4)]
    )
    if kind == "matrix":  # a change must keep the matrices symmetric
        swap = np.arange(16).reshape(4, 4).T.ravel()

    def project(p):
        if kind == "matrix":
            p = p._replace(data=tuple((part + part[swap]) / 2 for part in p.data))
        return jh.project(p.anchor, p.sets(kind), throw=False)

    check_derivative(jax.vmap(project), problems, rng, atol=1e-4)


def test_a_long_sparse_preimage(rng):
    n = 400
    x = np.repeat(rng.normal(size=20), 20)
    D = sparse.eye_array(n - 1, n, k=1, format="csr") - sparse.eye_array(n - 1, n)
    signs = np.where(D @ x == 0, rng.uniform(-0.9, 0.9, n - 1), np.sign(D @ x))
    data = x + 0.3 * signs @ D, np.abs(D @ x).sum()

    def project(data):
        return jh.project(data[0], jh.Preimage(jh.L1Ball(data[1]), D), throw=False)

    close(check_derivative(project, data, rng)[0], x)


def test_a_function_beside_a_long_chain_whose_links_come_and_go(rng):
    """At a high stiffness they would change one at a time."""
    rising = jh.Polyhedron(sparse.eye_array(499, 500) - sparse.eye_array(499, 500, k=1), 0)
    quartic = jh.Sublevel(lambda x: jnp.sum(x**4) - 1)
    found = jh.solve(3 * rng.normal(size=(32, 500)), [rising, quartic])
    assert found.converged.all() and found.steps.mean() <= 90


def test_released_cones_beside_rows_take_few_steps(rng):
    n = 300
    anchors, E = rng.normal(size=(3, n)), rng.normal(size=(4, n))
    for curved_set in (jh.L1Ball(5), jh.SecondOrderCone(2)):
        sets = [curved_set, jh.Affine(E, np.ones(4)), jh.Box(-0.3, 2)]
        solution = jh.solve(anchors, sets)
        assert solution.converged.all() and solution.steps.max() <= 40
        close(solution.value, jh.project(anchors, sets, jh.RestartedHalpern()), 1e-7)


def test_blocks_and_stacks():
    discs = jh.Block(jh.Sublevel(quadratic, 1.0, -1.0), [[0, 1], [2, 3]])
    cones = jh.Block(CONE, [[4, 5], [7, 6]])
    found = jh.project([3.0, 4, 0, 2, 2, 0, -5, 0], [discs, cones])
    close(found, [0.6, 0.8, 0, 1, 0.8, 0.6, -1, 0])


def test_a_preimage_of_rows_is_a_polyhedron(rng):
    A, anchors = rng.normal(size=(6, 4)), 3 * rng.normal(size=(5, 4))
    found = jh.solve(anchors, jh.Preimage(jh.Box(-1, 2), A, 0.5))
    close(found.value, jh.project(anchors, jh.Polyhedron(A, 1.5, -1.5)))
    assert found.steps.max() == 1


def test_a3pm_needs_only_cuts():
    sets = [jh.Sublevel(quadratic, 1.0, -0.25), CONE]
    close(jh.project([2.0, -1], sets, jh.Halpern(jh.A3PM())), jh.project([2.0, -1], sets), 7e-3)


@pytest.mark.parametrize(
    "method", [jh.Newton(), jh.RestartedHalpern(), jh.Dykstra(), jh.Halpern(jh.MAP())]
)
def test_other_methods_name_one_that_can(method):
    with pytest.raises(TypeError, match="method=None"):
        jh.solve([2.0, 0], [CONE, jh.Box(0, 1)], method)


def test_wrong_input():
    with pytest.raises(ValueError, match="passes 3 coordinates"):
        jh.solve([2.0, 0], jh.Preimage(jh.Ball([0, 0], 1), np.ones((3, 2))))
    with pytest.raises(TypeError, match="must be one set"):
        jh.Preimage([jh.Box(0, 1)], np.eye(2))
    with pytest.raises(TypeError, match="as a parameter"):
        jax.grad(lambda r: jh.project([2.0], jh.Sublevel(lambda x: x - r))[0])(1.0)


def test_layers_and_parameters():
    sets = [jh.Sublevel(quadratic, 1.0, -0.25), CONE]
    layer = jh.ProjectionLayer(sets, learn=[True, False])
    loss, slopes = eqx.filter_value_and_grad(lambda layer: layer(jnp.array([0.0, 3]))[1])(layer)
    close([loss, *jax.tree.leaves(slopes)], [0.5, -0.25, -1])

    keep, params = jh.keep_params_in(sets), {"a": jnp.zeros(1), "b": jnp.zeros(())}
    state, update = keep.init(params), jax.jit(keep.update)
    for _ in range(2):
        updates, state = update({"a": -params["a"], "b": 3 - params["b"]}, state, params)
        params = optax.apply_updates(params, updates)
        close([params["a"][0], params["b"]], [0, 0.5])
    assert state.solution.steps <= 3


def test_far_anchors_and_scales():
    anchors = np.array([[3e6, 4e6], [3e-6, 4e-6], [3, 4]], np.float32)
    found = jh.project(anchors, DISC)
    close(found[::2], [[0.6, 0.8]] * 2, 1e-4)
    assert np.array_equal(found[1], anchors[1]) and lengths(found).max() <= 1 + 1e-5

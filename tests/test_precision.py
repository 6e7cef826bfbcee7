"""Float32 data with x64 off: what is computed in float64, and what rounding may excuse."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxhalpern as jh
from benchmarks import applied, workloads
from benchmarks.problems import lengths
from tests.helpers import close


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield
        assert jnp.zeros(1).dtype == jnp.float32


@pytest.mark.parametrize("n", [3, 40])
def test_a_corner_that_float32_cannot_hold(rng, n):
    """A·Aᵀ is singular in float32. The value and both derivatives have closed forms."""
    A = np.float32(np.pad([[1, 1e-4], [1, -1e-4]], ((0, 0), (0, n - 2))))
    anchors = np.float32(rng.uniform(-1, 1, (4, n)))

    def project(x, b):
        return jh.project(x, [jh.Affine(A, b), jh.Box(-9, 9)], throw=False)

    b = np.float32([1e-4, -1e-4])
    close(
        jax.vmap(jax.jit(project), (0, None))(anchors, b), np.c_[[[0, 1]] * 4, anchors[:, 2:]], 1e-7
    )
    in_x, in_b = jax.jit(jax.jacrev(project, (0, 1)))(anchors[0], b)
    close(in_x, np.diag(np.arange(n) > 1), 1e-7)
    np.testing.assert_allclose(in_b[:2], [[0.5, 0.5], [5000, -5000]], 1e-6)


def test_the_gradient_with_mixed_units(rng):
    programme = applied.battery(rng, 48, 5000).rounded(np.float32)
    weights, change = np.float32(rng.normal(size=(2, 96)) * np.repeat([1, 1e-4], 48)[None])
    gradient = jax.grad(lambda x: programme._replace(anchor=x).solve().value @ weights)(
        programme.anchor
    )
    anchor = np.float64(programme.anchor)
    ahead, behind = (
        applied.by_daqp(programme._replace(anchor=anchor + h * change)) for h in (1.0, -1.0)
    )
    np.testing.assert_allclose(np.float64(gradient) @ change, (ahead - behind) @ weights / 2, 1e-5)


def test_the_jacobian_at_a_far_anchor():
    jacobian = jax.jacrev(jh.project)(np.float32([1e7, 0.3]), jh.Halfspace(np.eye(2), [0, 1]))
    close(jacobian, np.diag([0, 1]), 0)


def marginals(order, total):
    """Rows whose sums add up to `total`, and columns whose sums add up to 1."""
    E = np.r_[np.kron(np.eye(order), np.ones(order)), np.kron(np.ones(order), np.eye(order))]
    return jh.Affine(E, jnp.repeat(jnp.array([total, 1]) / order, order))


MISSES = {  # the coordinates, and sets that meet if t is 1
    "a row and its bounds": (7, lambda t: [jh.Simplex(t), jh.Box(0, 1 / 7)]),
    "equations alone": (9, lambda t: marginals(3, t)),
    "a small plan": (9, lambda t: [marginals(3, t), jh.Box(0, 1)]),
    "a large plan": (49, lambda t: [marginals(7, t), jh.Box(0, 1)]),
    "rows and their bounds": (
        70,
        lambda t: [jh.Polyhedron(-np.kron(np.eye(10), np.ones(7)), -t), jh.Box(0, 1 / 7)],
    ),
    "a plan and a cone": (9, lambda t: [marginals(3, t), jh.L1Ball(1.5)]),
}


@pytest.mark.parametrize("name", MISSES)
def test_sets_that_miss_by_a_rounding_meet_and_others_do_not(rng, name):
    (n, sets), totals = MISSES[name], np.float32([1, 1 + 2**-23, 1 + 2**-22, 1 + 2e-5])
    anchor = np.float32(rng.normal(size=n) / 4)
    found = jax.vmap(lambda t: jh.solve(anchor, sets(t)))(totals)
    assert found.status.tolist() == [0, 0, 0, jh.Status.INFEASIBLE]
    assert found.violation[:3].max() < 1e-6
    close(found.value[1:3], [found.value[0]] * 2, 3e-6)


def test_a_set_that_is_not_empty_gets_no_allowance():
    """Moving the rows by one rounding would move this tip by 0.1."""
    wedge = jh.Polyhedron([[1, 2**-19], [-1, 2**-19]], [1 + 2**-19, -1 + 2**-19])
    close(jh.project([1, 5], wedge), [1, 1], 1e-6)


@pytest.mark.parametrize("boxed", [False, True])
def test_equations_that_depend_on_each_other_but_for_rounding(rng, boxed):
    E, x, anchor = rng.normal(size=(2, 6)), rng.normal(size=6), rng.normal(size=6)
    A = np.r_[E, rng.normal(size=(2, 2)) @ E]
    found = jh.project(anchor, [jh.Affine(A, A @ x), *[jh.Box(-99, 99)] * boxed])
    close(found, anchor - np.linalg.pinv(E) @ E @ (anchor - x), 1e-5)


def has_float64(function, *arguments):
    return "f64" in jax.jit(function).lower(*arguments).as_text()


@pytest.mark.parametrize("name", ["top-k", "safety", "dc3-100", "trajectory"])
@pytest.mark.sampled(2)
def test_compute_dtype_float32_solves_the_workloads(rng, name):
    work = workloads.WORKLOADS[name](rng)

    def project(*work):
        return workloads.each(
            lambda *a: jh.project(*a, throw=False, compute_dtype=jnp.float32), *work
        )

    call, sample = workloads.jitted(project, work, np.float32), work.sample(0)
    assert not has_float64(call.func, *call.args)
    parts = [tuple(map(sample.get, names)) for names in (("lower", "upper"), "Ee", "Gh")]
    box, equations, rows = (None if part[0] is None else part for part in parts)
    answer = applied.by_daqp(
        applied.Programme(work.anchors[0], box, equations, rows and (*rows, -np.inf))
    )
    assert np.isfinite(call()).all()
    assert lengths(np.float64(call()[0]) - answer) <= 1e-5 * lengths(work.anchors[0])


def test_compute_dtype_float32_is_honest(rng):
    statuses = []
    for make, sizes in (applied.KINDS[kind] for kind in ("tiny weights", "uneven marginals")):
        for programme in (make(rng, sizes[0]).rounded(np.float32) for _ in range(20)):
            found, answer = programme.solve(compute_dtype=jnp.float32), applied.by_daqp(programme)
            tolerance = 1e-5 * lengths([programme.anchor, answer]).max()
            assert (
                not found.converged or lengths(np.float64(found.value) - answer) <= 10 * tolerance
            )
            statuses.append(int(found.status))
    assert jh.Status.CONVERGED in statuses and jh.Status.INFEASIBLE not in statuses


def test_every_entry_point_takes_compute_dtype():
    sets, x = [jh.Ball(0, 1), jh.Box(0, 0.7)], jnp.ones(3)

    def keep(x, **options):
        keeper = jh.keep_params_in(sets, throw=False, **options)
        return keeper.update(x, keeper.init(0 * x), 0 * x)

    for call in (
        lambda x, **options: jh.solve(x, sets, **options),
        lambda x, **options: jh.record(x, sets, at=3, **options),
        lambda x, **options: jh.ProjectionLayer(sets, throw=False, **options)(x),
        keep,
    ):
        assert has_float64(call, x) and not has_float64(
            lambda x, f=call: f(x, compute_dtype="float32"), x
        )
        assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(jax.eval_shape(call, x)))
    with pytest.raises(ValueError, match="compute_dtype must be"):
        jh.solve(x, sets, compute_dtype=jnp.float16)


def test_float64_data_in_float32_keeps_its_tolerance():
    with jax.enable_x64(True):
        sets, x = [jh.Ball(0, 1), jh.Box(0, [0.7, 1])], np.array([3.0, 1])
        strict, loose = (
            jh.solve(x, sets, rtol=rtol, compute_dtype=jnp.float32) for rtol in (None, 1e-5)
        )
        assert (strict.status, loose.status, loose.value.dtype) == (
            jh.Status.STALLED,
            0,
            np.float64,
        )
        close(loose.value, [0.7, 0.51**0.5], 1e-6)


FUNCTIONS = {  # each is the unit disc; whether it can run in float64
    "plain": (lambda x: x @ x - 1, True),
    "a float32 operand": (lambda x: jax.lax.mul(x, np.ones(2, np.float32)) @ x - 1, False),
    "a cast": (lambda x: jnp.sum(x.astype(jnp.float32) ** 2) - 1, False),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_that_cannot_be_widened_runs_in_float32(name):
    g, widens = FUNCTIONS[name]
    solve = jax.jit(lambda x: jh.solve(x, jh.Sublevel(g)))
    assert has_float64(solve, jnp.ones(2)) == widens
    close(solve(jnp.array([3.0, 4])).value, [0.6, 0.8], 1e-5)


def test_a_set_with_an_argmax_runs_in_float64():
    class Clipped(jh.AbstractSet):
        def project(self, x):
            return jnp.minimum(x, x[jnp.argmax(x)].clip(1, 1))

    solve = jax.jit(lambda x: jh.solve(x, [Clipped(), jh.Box(0.7, 9)]).value)
    assert has_float64(solve, jnp.ones(2))
    close(solve(jnp.array([3.0, 0.5])), [1, 0.7], 1e-5)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_is_rounded_into_the_bounds(dtype):
    value = np.float64(jh.project(jnp.array([1, -1], dtype), jh.Box(-0.3, 0.3)))
    assert np.all(np.abs(value) <= 0.3) and np.all(np.abs(value) > 0.297)


def test_an_export_holds_its_float64(rng):
    D, x = sparse.csr_array(applied.differences(40)), np.float32(rng.normal(size=(3, 40)))
    gradient = jax.jit(jax.grad(lambda x: (jh.solve(x, jh.Polyhedron(D, 0)).value ** 2).sum() / 2))
    opened = jax.export.deserialize(jax.export.export(gradient)(x).serialize())
    # Onto a cone, the anchor pulls back to its projection.
    close(opened.call(x), [applied.by_daqp(applied.rising(anchor, None)) for anchor in x], 1e-6)


def test_a_function_that_closes_over_numpy_arrays_runs_in_float64(rng):
    """A cap of the unit ball, so thin that float32 stalls at its rim."""
    center, height = np.float64(np.float32(rng.normal(size=6))), np.float32(1 - 2e-5)
    center[0], anchors = 0, np.float32(3 * rng.normal(size=(20, 6)))
    anchors[:, 0] = -np.abs(anchors[:, 0])
    inside = jh.Sublevel(lambda x: jnp.sum(jnp.where(center != 0, x - center, x) ** 2) - 1)
    values = jh.project(anchors, [inside, jh.Halfspace(-np.eye(6)[0], -height)])
    offsets = (anchors - center)[:, 1:]
    rim = np.sqrt(1 - np.float64(height) ** 2) * offsets / lengths(offsets)[:, None]
    close(values, center + np.c_[np.full(20, height), rim], 1e-6)


def test_a_function_of_float32_numpy_arrays_with_x64_on():
    A = np.float32([[3, 4]])
    with jax.enable_x64(True), jax.numpy_dtype_promotion("standard"):
        below = jh.Sublevel(lambda x: A @ x - 2 * jnp.linalg.norm(A) + 0 * jnp.sum(A * x[None]))
        close(jh.project(np.array([3.0, 4]), below), [1.2, 1.6])


@pytest.mark.parametrize("n", [4000, 250_000])
def test_a_simplex_over_a_vocabulary(rng, n):
    tops, offsets, noises = np.array(
        [[0.55, 0, 0], [0.999, 0, 1e-7], [0.9, 30, 0], [3, -7, 1e-5]]
    ).T
    logits = offsets[:, None] + noises[:, None] * rng.normal(size=(4, n))
    logits = np.float32(logits + np.outer(tops, np.arange(n) == 0))
    falling = -np.sort(-np.float64(logits))
    threshold = np.max((np.cumsum(falling, 1) - 1) / np.arange(1, n + 1), 1, keepdims=True)
    value = np.float64(jh.project(logits, jh.Simplex()))
    close(value.sum(1), 1, 1e-5)
    close(lengths(value - np.maximum(logits - threshold, 0)), 0, 1e-6)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
@pytest.mark.parametrize(
    ("rows", "columns", "beside"),
    [(3, 4, [jh.Box(0, np.inf)]), (3, 14, [jh.Box(0, np.inf)]), (3, 4, []), (3, 4, [jh.L1Ball(2)])],
    ids=["small", "large", "alone", "and a cone"],
)
def test_marginals_in_half_precision_meet(rng, dtype, rows, columns, beside):
    E = np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]
    sums = np.r_[np.full(rows, 1 / rows), np.full(columns, 1 / columns)]
    both = jnp.array([sums, sums * np.r_[np.full(rows, 1.05), np.ones(columns)]], dtype)
    anchor = np.float32(rng.normal(size=rows * columns) / 10)
    found = jax.vmap(lambda sums: jh.solve(anchor, [jh.Affine(E, sums), *beside]))(both)
    assert found.status.tolist() == [jh.Status.CONVERGED, jh.Status.INFEASIBLE]
    np.testing.assert_allclose(E @ found.value[0], sums, 1.5 * float(jnp.finfo(dtype).eps))


def test_an_anchor_in_half_precision_excuses_no_gap():
    apart = [jh.Halfspace([1, 1], 1), jh.Halfspace([-1, -1], -1.001)]
    assert jh.solve(jnp.ones(2, jnp.bfloat16), apart).status == jh.Status.INFEASIBLE


@pytest.mark.parametrize("used_before", [False, True])
def test_a_set_that_closes_over_numpy_arrays_runs_in_float64(used_before):
    top, places = np.array([0.1, 0.2, 0.3]), np.array([2, 1, 0])

    class Below(jh.AbstractSet):
        def project(self, x):
            return jnp.minimum(x[places], top)[places]

    def total(x):
        return jh.solve(x, [Below(), jh.Box(0, 0.25)]).value.sum()

    x, other = jnp.array([1.0, 0.1, -1]), jax.jit(lambda x: x - top)
    if used_before:
        other(x)
    assert has_float64(total, x)
    value, gradient = jax.value_and_grad(total)(x)
    close([value, *gradient], [0.35, 0, 1, 0], 1e-5)
    close(other(x), np.float32(x) - top, 1e-6)


@pytest.mark.parametrize("beside", [[], [jh.Box(0.5, 9)]])
def test_a_set_that_calls_back(beside):
    class Below(jh.AbstractSet):
        def project(self, x):
            return jax.pure_callback(lambda x: np.minimum(x, 1), x, x, vmap_method="expand_dims")

    close(jh.project([[3, 0.7], [0.6, 2]], [Below(), *beside]), [[1, 0.7], [0.6, 1]], 1e-5)


def test_tracing_a_users_set_touches_no_warning_filter():
    """The filters are global, so another thread would see a change, and might keep it."""
    seen = []

    class Below(jh.AbstractSet):
        def project(self, x):
            seen.append(list(warnings.filters))
            return jnp.minimum(x, 1)

    close(jh.project([3, 0.5], Below()), [1, 0.5], 0)
    assert seen and all(filters == warnings.filters for filters in seen)

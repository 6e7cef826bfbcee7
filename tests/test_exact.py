"""The exact methods, against planted answers and public problems."""

import jax
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import campaign, instances
from benchmarks.problems import KINDS, generate, lengths, stacked
from tests import plain
from tests.helpers import close, data_files

SHAPE = (5, 10, 6)


@jax.jit
@jax.vmap
def solve_each(problem):
    return jh.solve(problem.anchor, problem.sets())


@pytest.mark.parametrize(
    ("dtype", "condition", "bound"),
    [
        (np.float64, 1e1, 1e-8),
        (np.float64, 1e4, 1e-8),
        (np.float64, 1e8, 1e-6),
        (np.float32, 1e2, 1e-4),
    ],
)
@pytest.mark.usefixtures("optimised")
def test_planted(rng, dtype, condition, bound):
    kinds = ["planted", "degenerate", "scaled"] * 40
    problems = stacked([generate(rng, kind, *SHAPE, condition) for kind in kinds])
    solution = solve_each(jax.tree.map(dtype, problems))
    assert solution.converged.all()
    assert solution.value.dtype == dtype
    assert np.all(
        lengths(np.float64(solution.value) - problems.answer) <= bound * lengths(problems.anchor)
    )


@pytest.mark.parametrize(
    ("method", "shape"),
    [("default", (40, 8, 4)), ("default", (10, 25, 0)), ("RestartedHalpern", (6, 4, 3))],
)
@pytest.mark.usefixtures("optimised")
def test_no_status_is_wrong(rng, method, shape):
    for level in ("easy", "medium"):
        problems = [generate(rng, kind, *shape, *campaign.LEVELS[level]) for kind in KINDS * 8]
        status, errors = campaign.trial(problems, campaign.EXACT[method], np.float64)
        empty, converged = np.isnan(errors), status == jh.Status.CONVERGED
        assert np.array_equal(status == jh.Status.INFEASIBLE, empty)
        assert np.all(errors[converged] <= 10)
        assert converged[~empty].mean() >= (1 if method == "default" else 0.9)


@pytest.mark.parametrize("path", data_files("polyhedron_*.npz"))
@pytest.mark.sampled(2)
def test_maros_meszaros(path):
    with np.load(path) as data:
        value = jh.project(data["anchor"], jh.Polyhedron(data["A"], data["upper"], data["lower"]))
        assert (
            lengths(value - data["answer"])
            <= 1e-7 * lengths([data["anchor"], data["answer"]]).max()
        )


@pytest.mark.parametrize("path", data_files("correlation_*.npz"))
@pytest.mark.sampled(2)
def test_nearest_correlation_matrix(rng, path):
    with np.load(path) as data:
        anchor, fixed, answer = (data[key].ravel() for key in ("anchor", "fixed", "answer"))
    sets = [jh.PSDCone(), jh.Box(np.where(fixed, anchor, -np.inf), np.where(fixed, anchor, np.inf))]
    value, pull_back = jax.vjp(lambda x: jh.project(x, sets), anchor)
    close(value, answer, 1e-6)
    weights, change = rng.normal(size=(2, len(anchor)))
    ahead, behind = (jh.project(anchor + h * change, sets, rtol=1e-13) for h in (1e-6, -1e-6))
    expected = weights @ (ahead - behind) / 2e-6
    close(pull_back(weights)[0] @ change, expected, 1e-4 * max(abs(expected), 1))


def test_capped_simplex_of_100_000(rng):
    anchor, low, high = rng.normal(size=100_000), -10, 10
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if np.clip(anchor - middle, 0, 1).sum() > 1e3 else (low, middle)
    close(jh.project(anchor, [jh.Simplex(1e3), jh.Box(0, 1)]), np.clip(anchor - low, 0, 1), 1e-5)


def test_many_rows_beside_a_cone_do_not_crawl(rng):
    sets = [jh.Halfspace(rng.normal(size=(400, 12)), 1), jh.SecondOrderCone()]
    solution = jh.solve(20 * rng.normal(size=(4, 12)), sets, jh.RestartedHalpern())
    assert solution.converged.all()
    assert solution.steps.max() < 1000


def test_large_batch_in_chunks_with_a_warm_start(rng):
    (A, b), anchors = instances.polyhedron(rng, 60, 5), 20 * rng.normal(size=(3, 67, 5))
    sets = jh.Polyhedron(A, b)
    cold = jh.solve(anchors, sets)
    close(cold.value, np.apply_along_axis(plain.onto_rows, -1, anchors, A, b))
    close(jh.project(anchors[::-1], sets, init=cold), cold.value[::-1])


@pytest.mark.parametrize("method", [jh.Newton(), jh.RestartedHalpern(), jh.Dykstra()])
def test_a_warm_start_changes_the_work_and_not_the_answer(rng, method):
    sets, other = (jh.Ellipsoid(*instances.ellipsoids(rng, 4, 5)) for _ in range(2))
    anchors, rtol = 20 * rng.normal(size=(16, 5)), 1e-8
    cold = jh.solve(anchors, sets, method, rtol=rtol)
    moved = jh.solve(anchors * 1.0001, sets, method, rtol=rtol)
    assert jh.solve(anchors, sets, method, rtol=rtol, init=moved).steps.sum() < cold.steps.sum()
    unrelated = jh.solve(-10 * anchors, other, method, rtol=rtol)
    failed = jh.solve(anchors * np.nan, sets, method, rtol=rtol)
    for init in (moved, unrelated, failed):
        warm = jh.solve(anchors, sets, method, rtol=rtol, init=init)
        assert warm.converged.all()
        close(warm.value, cold.value, 1e-5)


@pytest.mark.parametrize("condition", [1e2, 1e8])
def test_one_ellipsoid_is_projected_onto_directly(rng, condition):
    problems = [generate(rng, "degenerate", 6, 0, 2, condition) for _ in range(20)]
    for problem in problems:
        center, Q, radius = (part[0] for part in problem.ellipsoids)
        normal = np.float64(Q @ np.longdouble(problem.answer - center))
        anchor = problem.answer + normal / lengths(normal)
        solution = jh.solve(anchor, jh.Ellipsoid(center, Q, radius))
        assert (solution.status, solution.steps) == (jh.Status.CONVERGED, 1)
        close(solution.value, problem.answer, 1e-8)


@pytest.mark.parametrize("beside", [[], [jh.Ball(0, 100)]], ids=["flat", "curved"])
def test_a_vertex_that_is_sharper_than_its_multipliers_show(rng, beside):
    """Rows that nearly cancel make a needle. Rounding moves its tip, but hardly the distance."""

    def needle(width):
        x, turn = rng.normal(size=4), np.linalg.qr(rng.normal(size=(4, 4)))[0]
        N = np.c_[np.r_[np.eye(3), -np.ones((1, 3))], np.full(4, width)] @ turn
        return x + rng.uniform(1, 2, 4) @ N + 1e5 * width * turn[3], N, N @ x, x

    widths = np.repeat([1e-5, 3e-9, 1e-10], 100)  # the last row of the thinnest may never enter
    *data, answers = map(np.stack, zip(*map(needle, widths), strict=True))
    found = jax.vmap(lambda x, N, b: jh.solve(x, [jh.Polyhedron(N, b), *beside]))(*data)
    errors = np.linalg.norm(found.value - answers, axis=1) / np.linalg.norm(data[0], axis=1)
    assert found.converged[:100].all() and not np.any(found.converged & (errors > 1e-8))
    assert not np.any(found.status == jh.Status.INFEASIBLE)

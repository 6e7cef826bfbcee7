"""What networks put out: masked logits, diverged anchors and matrices, mostly in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks.problems import lengths
from tests.helpers import close

EXACT = {"default": None, "restarted": jh.RestartedHalpern()}
exact_methods = pytest.mark.parametrize("method", EXACT.values(), ids=EXACT)


def masks(dtype):
    return [-1e3, -1e6, -1e9, np.finfo(dtype).min, -np.inf]


def solve_and_pull_back(anchors, sets, method=None):
    def value(anchors):
        solution = jh.solve(anchors, sets, method)
        return solution.value, solution

    _, pull_back, solution = jax.vjp(value, anchors, has_aux=True)
    weights = jnp.broadcast_to(jnp.arange(anchors.shape[-1], dtype=anchors.dtype), anchors.shape)
    return solution, pull_back(weights)[0]


@pytest.mark.parametrize(
    ("n", "method", "dtype", "atol"),
    [
        (4, None, np.float32, 1e-6),
        (4, None, np.float64, 1e-14),
        (40, None, np.float32, 1e-6),
        (4, jh.RestartedHalpern(), np.float32, 2e-5),
        (4, jh.Dykstra(), np.float32, 2e-2),
    ],
)
def test_masked_logits(n, method, dtype, atol):
    """Also with the other logits shifted far below the bound, and with too few of those."""
    rows = [[0.5, 0.3, -1, *[m] * (n - 3)] for m in masks(dtype)]
    rows += [[0.3, 0.2, 0.1, *[m] * (n - 3)] for m in masks(dtype)]
    rows += [[-99, -100, -102, *[-np.inf] * (n - 3)], [1, *[-np.inf] * (n - 1)]]
    sets = [jh.Simplex(), jh.Box(0, 0.55)]
    solution, gradient = jax.jit(solve_and_pull_back)(dtype(rows), sets, method)
    assert solution.converged[:10].all() and not solution.converged[11]
    expected = [[0.55, 0.45, 0]] * 5 + [[13 / 30, 10 / 30, 7 / 30]] * 5
    close(solution.value[:10, :3], expected, atol)
    close(gradient[:10, :3], [[0, 0, 0]] * 5 + [[-1, 0, 1]] * 5, 1e-3)
    close([solution.value[:10, 3:], gradient[:10, 3:]], 0, 1e-6)
    assert np.all(solution.value[:10, 3:] == 0)
    if not isinstance(method, jh.Dykstra):
        close(solution.value[10], [0.55, 0.45, *[0] * (n - 2)], 100 * atol)
        assert solution.converged[10] and solution.status[11] == jh.Status.INVALID_INPUT


def test_infinite_entries_need_a_bound():
    anchors = np.float32([[-np.inf, 0.75, 0.5], [np.inf, 0, 0], [np.nan, 0, 0]])
    solution, gradient = solve_and_pull_back(anchors, jh.Simplex())
    assert solution.status.tolist() == [0, jh.Status.INVALID_INPUT, jh.Status.INVALID_INPUT]
    close([solution.value[0], gradient[0]], [[0, 0.625, 0.375], [0, -0.5, 0.5]], 1e-6)
    close(jh.project(anchors[:2], jh.Box(-1, 0.6)), [[-1, 0.6, 0.5], [0.6, 0, 0]], 1e-7)


@exact_methods
def test_far_anchors(rng, method):
    directions = np.concatenate([[[3, 4, -5]], rng.normal(size=(15, 3))])
    flat = directions - np.maximum(directions.mean(1, keepdims=True), 0)
    for distance in (1e3, 1e6, 1e9):
        sets = [jh.Ball(0, 1), jh.Halfspace([1, 1, 1], 0)]
        value = jh.project(np.float32(distance * directions), sets, method)
        assert np.all(lengths(value) < 1 + 1e-4) and np.all(value.sum(1) < 2e-4)
        close(value, flat / lengths(flat)[:, None], 1e-2)
        close(value[0], [0.3345, 0.4778, -0.8123], 2e-4)


def test_a_value_that_cancels_to_zero_is_not_taken_for_the_answer():
    close(jh.project(np.float32([2**30, 0]), jh.Halfspace([1, 0], 1)), [1, 0], 1e-5)
    assert jh.project(np.float32([2**30, 0]), jh.Halfspace([1, 0], 0)).tolist() == [0, 0]


def test_far_anchors_end_inside_a_polytope_or_a_halfspace(rng):
    A, anchors = rng.normal(size=(30, 5)), np.float32(1e7 * rng.normal(size=(32, 5)))
    value = jh.project(anchors, jh.Polyhedron(A, 1))
    assert np.max(np.float64(value) @ A.T) < 1 + 1e-3
    assert (
        jh.project(np.float32([3e7, 4e7]), jh.Halfspace([3, 4], -1)) @ np.float32([3, 4]) < -0.999
    )


@exact_methods
def test_bounds_hold_exactly(rng, method):
    sets = [jh.Affine([[1, -1, -1]], 0), jh.Box(0, np.inf)]
    anchors = np.float32([[7, -2, 9], *(5 * rng.normal(size=(63, 3)))])
    value = jh.project(anchors, sets, method)
    close(value[0], [8, 0, 8], 1e-4)
    assert value.min() == value[0, 1] == 0


def test_bounds_hold_exactly_beside_a_ball_of_l1():
    value = jh.project(np.float32([2, -1, 0.5]), [jh.L1Ball(1), jh.Box(0, np.inf)])
    close(value, [1, 0, 0], 1e-5)
    assert value.min() == value[1] == 0


def test_a_positive_floor_gives_a_cholesky_factor(rng):
    def factors(matrices):
        return np.isfinite(jnp.linalg.cholesky(matrices)).all()

    cone, ones = jh.PSDCone(1e-8), np.ones((3, 3), np.float32)
    value = jh.project(ones, cone, axis=(-2, -1))
    close(value, ones, 1e-5)
    assert factors(value) and factors(cone.project(ones.ravel()).reshape(3, 3))
    unit_diagonal = jh.Box(2 * np.eye(12) - 1, 1)
    anchors = np.float32(rng.uniform(-1, 1, (32, 12, 12)))
    value = jh.project(anchors, [cone, unit_diagonal], axis=(-2, -1))
    assert factors(value) and np.all(np.diagonal(value, axis1=1, axis2=2) == 1)
    close(value, jh.project(anchors, [jh.PSDCone(0.0), unit_diagonal], axis=(-2, -1)), 1e-4)


def test_a_matrix_as_the_anchor():
    with pytest.warns(UserWarning, match=r"axis=\(-2, -1\)"):
        rows = jh.project(np.eye(4), jh.PSDCone())
    close(rows, jh.project(np.eye(4), jh.PSDCone(), axis=-1), 0)
    close(rows[1], 0.25)
    layer = jh.ProjectionLayer(jh.PSDCone(), axis=(-2, -1))
    close(layer(np.diag([2, 1, -1, 0])), np.diag([2, 1, 0, 0]))


def test_parameters_with_the_shape_of_a_point(rng):
    anchors, (lower, center, normal) = rng.normal(size=(5, 2, 3)), rng.normal(size=(3, 2, 3)) / 9

    def sets(shape):
        low, mid, a = (x.reshape(shape) for x in (lower - 0.5, center, normal))
        return [jh.Box(low, np.ones(6)), jh.Ellipsoid(mid, np.eye(6)), jh.Halfspace(a, 0.1)]

    solution = jh.solve(anchors, sets((2, 3)), axis=(1, 2))
    assert solution.converged.tolist() == [True] * 5
    close(solution.value, jh.project(anchors.reshape(5, 6), sets(6)).reshape(5, 2, 3), 1e-14)
    again = jax.eval_shape(lambda: jh.solve(anchors, sets((2, 3)), axis=(-2, -1), init=solution))
    assert again.value.shape == anchors.shape
    with pytest.raises(ValueError, match="moveaxis"):
        jh.project(anchors, jh.Simplex(), axis=0)


@pytest.mark.parametrize("spare", [0, 2, 40])
def test_a_heavily_weighted_slack(spare):
    """Also beside coordinates that the row does not hold."""
    rest = np.linspace(-0.5, 0.5, spare)
    box = jh.Box([-1, -1, 0, *(rest - 1)], [1, 1, np.inf, *(rest + 1)])
    row = jh.Halfspace([1, 1, -0.001, *(0 * rest)], -3)
    close(jh.project(np.float32([0.3, -0.2, 0, *rest]), [row, box]), [-1, -1, 1000, *rest], 1e-2)


def test_friction_near_its_limit():
    cones = jh.Block(jh.SecondOrderCone(0.5), np.arange(6).reshape(2, 3))
    load = jh.Affine(np.tile(np.eye(3), 2), [4.95, 0, 10])
    value = jh.project(np.float32([1, 4, 2, -3, -4, 1]), [cones, load])
    close(value, [3.05755, 0.34296, 6.15345, 1.89245, -0.34296, 3.84655], 3e-4)

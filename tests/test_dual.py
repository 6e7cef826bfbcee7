"""Bounds on many coordinates, beside equations, rows and a few quadrics."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jaxhalpern as jh
from benchmarks import campaign, workload_peers, workloads
from benchmarks.problems import LAYER_KINDS, generate_layer, lengths, matrix
from tests.helpers import close

SMALL = {
    "portfolio": lambda rng: workloads.portfolio(rng, 60, 4, batch=12),
    "sudoku": lambda rng: workloads.sudoku(rng, 2, batch=12),
    "dc3": lambda rng: workloads.dc3(rng, 40, batch=12),
    "safety": lambda rng: workloads.safety(rng, batch=130),
}


@jax.jit
def solve_and_pull_back(work, weights):
    def value(anchors):
        solution = workloads.each(jh.solve, anchors, work.shared, work.own)
        return solution.value, solution

    _, pull_back, solution = jax.vjp(value, work.anchors, has_aux=True)
    return solution, pull_back(weights)[0]


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.sampled(2)
def test_workloads_against_daqp_from_near_and_far(rng, name):
    work = SMALL[name](rng)
    weights, change = rng.normal(size=(2, *work.anchors.shape))

    def daqp(anchors):
        return workload_peers.daqp(work._replace(anchors=anchors), cold=True)()

    for distance in (1, 30, 1e4):
        anchors, h = distance * work.anchors, 1e-7 * distance
        solution, gradient = solve_and_pull_back(work._replace(anchors=anchors), weights)
        assert solution.converged.all()
        assert np.all(lengths(solution.value - daqp(anchors)) <= 1e-9 * lengths(anchors))
        assert np.all(
            solution.violation
            <= 1e-13 * np.maximum(lengths(solution.value), 1e-2 * lengths(anchors))
        )
        expected = np.sum(weights * (daqp(anchors + h * change) - daqp(anchors - h * change)), 1)
        close(np.sum(gradient * change, 1), expected / (2 * h), 1e-4)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [(campaign.LAYERS[1], np.float32), (campaign.LAYERS[4], np.float64)],
    ids=["rows", "quadrics"],
)
@pytest.mark.usefixtures("optimised")
def test_no_status_is_wrong(rng, shape, dtype):
    for level in ("easy", "medium", "hard"):
        hardness = campaign.LEVELS[level]
        problems = [generate_layer(rng, kind, *shape, *hardness) for kind in LAYER_KINDS * 5]
        status, errors = campaign.trial(problems, None, dtype)
        empty, converged = np.isnan(errors), status == jh.Status.CONVERGED
        assert not np.any(status[~empty] == jh.Status.INFEASIBLE)
        assert np.mean(status[empty] == jh.Status.INFEASIBLE) >= 0.9
        assert np.all(errors[converged] <= 10)
        assert converged[~empty].all()


def test_derivative_in_every_parameter_and_both_modes(rng):
    """Against the active-set method, which takes the bounds as rows and Q as it is."""
    n = 36
    data = {
        "anchors": 2 * rng.normal(size=(3, n)),
        "box": (np.full(n, -0.3), 0.4),
        "equations": (rng.normal(size=(2, n)), rng.normal(size=2) / 4),
        "rows": (rng.normal(size=(4, n)), np.full(4, 0.2), -0.5),
        "ball": (rng.normal(size=8) / 9, 0.6),
        "ellipsoid": (rng.normal(size=n) / 20, matrix(rng, n, 10), 1.0),
        "factor": (0.0, rng.normal(size=(n, 3)), 0.5),
    }
    flat, unravel = ravel_pytree(data)
    change, weights = rng.normal(size=len(flat)), rng.normal(size=(3, n))

    def value(flat, method=None):
        d = unravel(flat)
        sets = [jh.Box(*d["box"]), jh.Affine(*d["equations"]), jh.Polyhedron(*d["rows"])]
        sets += [jh.Block(jh.Ball(*d["ball"]), np.arange(8)), jh.Ellipsoid(*d["ellipsoid"])]
        return jh.solve(d["anchors"], [*sets, jh.Ellipsoid.from_factor(*d["factor"])], method).value

    @jax.jit
    def both_modes(flat):
        result, linear = jax.linearize(value, flat)
        return result, linear(change), jax.linear_transpose(linear, flat)(weights)[0] @ change

    result, forward, reverse = both_modes(flat)
    ahead, behind = (value(flat + h * change, jh.Newton()) for h in (1e-6, -1e-6))
    close(result, (ahead + behind) / 2, 1e-7)
    close(forward, (ahead - behind) / 2e-6, 1e-4)
    close(reverse, np.sum(weights * forward), 1e-7)


def test_jacobians_with_dependent_equations(rng):
    """One right-hand side alone cannot move, but the modes agree on every change that can be."""
    work = workloads.birkhoff(rng, 9, batch=1)
    E, e = work.shared["E"], work.shared["e"]

    def value(e):
        return jh.project(work.anchors[0], [jh.Affine(E, e), jh.Box(0, np.inf)])

    x, forward, reverse = jax.jit(lambda e: (value(e), jax.jacfwd(value)(e), jax.jacrev(value)(e)))(
        e
    )
    free, change = np.asarray(x > 0), E @ rng.normal(size=81)
    expected = np.linalg.pinv(E * free[None]) @ change
    close([forward @ change, reverse @ change], [expected, expected], 1e-6)


def test_second_derivative_on_a_ball_within_a_box(rng):
    anchor = np.append(rng.uniform(1, 2, 39), -1)

    def ours(radius):
        return jnp.sum(jh.project(anchor, [jh.Box(0, 9), jh.Ball(0, radius)]) ** 3)

    direction = anchor[:39] / lengths(anchor[:39])
    close(jax.jit(jax.hessian(ours))(2.0), 12 * np.sum(direction**3))


@pytest.mark.usefixtures("optimised")
def test_bad_samples_spoil_no_other_and_no_shared_matrix(rng):
    work = workloads.birkhoff(rng, 9, batch=6)
    E, anchors = work.shared["E"], work.anchors
    good = {"e": np.ones((6, 18)), "upper": np.ones(6)}
    bad = jax.tree.map(np.copy, good)
    bad["e"][1, 0], bad["e"][2], bad["upper"][3], bad["e"][4, 0] = 1.01, -1, 0.11, np.nan

    @jax.jit
    def gradient(own, counted):
        def loss(E):
            solution = workloads.each(jh.solve, anchors, {"E": E, "lower": 0.0}, own)
            return counted @ jnp.sum(solution.value**2, 1), solution

        return jax.grad(loss, has_aux=True)(E)

    expected, clean = gradient(good, np.array([1.0, 0, 0, 0, 0, 1]))
    found, mixed = gradient(bad, np.ones(6))
    assert mixed.status.tolist() == [0, *[jh.Status.INFEASIBLE] * 3, jh.Status.INVALID_INPUT, 0]
    assert mixed.steps.max() <= 2 * clean.steps.max()
    assert np.array_equal(mixed.value[::5], clean.value[::5])
    close(found, expected)


def test_warm_starts_and_step_limits(rng):
    work = workloads.with_ball(rng, 60, sectors=4, batch=8)
    anchors, sets = work.anchors, workloads.sets_of(work.shared)
    failed = jax.tree.map(
        lambda x: jnp.ones(x.shape, x.dtype), jax.eval_shape(jh.solve, anchors, sets)
    )
    cold = jh.solve(anchors, sets, init=failed)
    assert cold.converged.all()
    assert jh.solve(1.0001 * anchors, sets, init=cold).steps.max() < cold.steps.min()
    warm = jh.solve(anchors, sets, init=jh.solve(-1e8 * anchors, sets, init=failed))
    assert warm.converged.all()
    close(warm.value, cold.value, 1e-10)
    short = jh.solve(anchors, sets, max_steps=2, init=failed)
    assert np.all((short.status == jh.Status.MAX_STEPS) & (short.steps == 2))
    close(jh.record(anchors, sets, at=30).value, cold.value, 1e-10)

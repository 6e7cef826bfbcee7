"""Objectives other than a distance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxhalpern as jh
from tests.helpers import check_derivative, close, data_files


@pytest.mark.parametrize("path", data_files("program_*.npz"))
@pytest.mark.sampled(2)
def test_public_quadratic_programmes(path):
    data = np.load(path)
    rows = jh.Polyhedron(sparse.csr_array(data["A"]), data["upper"], data["lower"])
    box = jh.Box(data["box_lower"], data["box_upper"])
    found = jh.minimize(data["q"], [rows, box], quadratic=sparse.csr_array(data["P"]))
    x, optimum = np.asarray(found.value), data["optimum"]
    assert found.converged and found.violation <= 1e-9 * np.abs(x).max()
    close(x @ data["P"] @ x / 2 + data["q"] @ x, optimum, 1e-6 * max(1, abs(optimum)))


@pytest.mark.parametrize("path", data_files("semidefinite_*.npz"))
def test_public_semidefinite_programmes(path):
    data = np.load(path)
    blocks = [data[key].reshape(len(data["q"]) + 1, -1) for key in data.files if key[0] == "F"]
    found = jh.minimize(data["q"], [jh.Preimage(jh.PSDCone(), F[1:].T, -F[0]) for F in blocks])
    if np.isfinite(optimum := data["optimum"]):
        close(data["q"] @ found.value, optimum, 1e-6 * abs(optimum))
    else:
        assert found.status == (jh.Status.INFEASIBLE if optimum > 0 else jh.Status.UNBOUNDED)


def test_a_batch_of_linear_programmes_with_each_outcome(rng):
    A, costs = rng.normal(size=(8, 4)), rng.normal(size=(24, 4))
    A[:, 0] = np.maximum(A[:, 0], 0) * (np.arange(8) > 3)  # so that there is a ray
    A[1] = -A[0]
    limits = rng.normal(size=(24, 8)) + np.linspace(-1.5, 1, 24)[:, None]
    with jax.enable_x64(False):
        solve = jax.vmap(lambda cost, b: jh.minimize(cost, jh.Polyhedron(A, b)))
        found = jax.device_get(solve(costs, limits))
    outcomes = {0: jh.Status.CONVERGED, 2: jh.Status.INFEASIBLE, 3: jh.Status.UNBOUNDED}
    for cost, b, status, x in zip(costs, limits, found.status, found.value, strict=True):
        expected = optimize.linprog(cost, A, b, bounds=(None, None), options={"presolve": False})
        assert status == outcomes[expected.status]
        assert np.allclose(x, expected.x, 1e-4, 1e-4) if expected.success else np.isnan(x).all()
    assert set(found.status) == set(outcomes.values())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_without_sets_it_solves_a_linear_system(form):
    P = form(np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]]))
    found = jh.minimize([[-3.0, 0, 0], [0, 0, 1]], [], quadratic=P)
    assert found.status.tolist() == [jh.Status.CONVERGED, jh.Status.UNBOUNDED]
    close(found.value[0, :2], [2, -1])


def test_the_lasso_and_its_derivative(rng):
    def least(data):
        cost = jh.Soft(jh.Box(0, 0), data["penalty"])
        return jh.minimize(data["linear"], cost, quadratic=data["diagonal"]).value

    def shrunk(data):
        size = np.maximum(np.abs(data["linear"]) - data["penalty"], 0)
        return -np.sign(data["linear"]) * size / data["diagonal"]

    data = {
        "linear": rng.normal(size=6),
        "diagonal": rng.uniform(1, 2, 6),
        "penalty": np.array(0.3),
    }
    close(check_derivative(least, data, rng, reference=shrunk)[0], shrunk(data))


@pytest.mark.parametrize("size", [1e-7, 1, 1e7])
def test_idle_limits_and_units_change_nothing(size):
    found = jh.minimize(size * np.array([-1.0, 2]), jh.Box(-1e20, 1e20), quadratic=[1.0, 4])
    close(found.value / size, [1, -0.5])


def test_a_warm_start_saves_steps(rng):
    costs, sets = rng.normal(size=(4, 6)), [jh.Ball(0, 1), jh.Box(-0.5, 1)]
    first = jh.minimize(costs, sets)
    second = jh.minimize(costs + 1e-3, sets, init=first)
    assert second.converged.all() and 2 * second.steps.sum() < first.steps.sum()
    close(second.value, jh.minimize(costs + 1e-3, sets).value)


def test_bad_input():
    box, saddle = jh.Box(0, 1), np.array([[1.0, 2], [2, 1]])
    for quadratic, message in (
        (saddle, "indefinite"),
        (sparse.csr_array(saddle), "indefinite"),
        ([1, -1], "indefinite"),
        (np.triu(saddle), "not symmetric"),
        (np.ones(3), "needs shape"),
    ):
        with pytest.raises(ValueError, match=message):
            jh.minimize([1.0, 1], box, quadratic=quadratic)
    with pytest.raises(ValueError, match="linear contains NaN"):
        jh.minimize([np.nan, 1], box)
    with pytest.raises(ValueError, match="metric"):
        jh.solve([1.0, 1], box, metric=np.ones((2, 2)))
    with pytest.raises(TypeError, match="cannot take Sublevel"):
        jh.minimize([1.0, 1], jh.Sublevel(jnp.sum))

    solve = jax.vmap(lambda cost, P: jh.minimize(cost, box, quadratic=P))
    found = solve(
        np.array([[-1, 1], [np.nan, 1], [1, 1]]), np.stack([2 * np.eye(2)] * 2 + [saddle])
    )
    assert found.status.tolist() == [jh.Status.CONVERGED, *[jh.Status.INVALID_INPUT] * 2]
    close(found.value[0], [0.5, 0])
    assert np.isnan(found.value[1:]).all()


def test_a_factor_that_is_too_large_is_refused_as_it_is_traced(rng):
    A = sparse.random_array((12_000, 12_000), density=1e-3, rng=rng)
    with pytest.raises(ValueError, match="too large"):
        jax.eval_shape(lambda cost: jh.minimize(cost, jh.Polyhedron(A, 1)), np.ones(12_000))

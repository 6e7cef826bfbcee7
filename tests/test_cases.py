"""Small inputs of the kinds that have broken other projection libraries."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxhalpern as jh
from tests.helpers import accuracy, close, every_method

INF = np.inf


@every_method
def test_zero_rows(method):
    close(jh.project([3, -2], jh.Halfspace([0, 0], 0), method), [3, -2])
    assert jh.solve([3, -2], jh.Halfspace([0, 0], -1), method).status == jh.Status.INFEASIBLE


@every_method
def test_dependent_equalities(method):
    close(
        jh.project([1, 2], jh.Affine([[1, 1], [2, 2]], [2, 4]), method),
        [0.5, 1.5],
        accuracy(method, 3),
    )
    assert (
        jh.solve([1, 2], jh.Affine([[1, 1], [2, 2]], [2, 5]), method).status == jh.Status.INFEASIBLE
    )


@every_method
def test_jit_of_vmap(method):
    sets = [jh.Box(0, INF), jh.Affine([[1, 1]], 1)]
    values = jax.jit(jax.vmap(lambda x: jh.project(x, sets, method)))(
        jnp.array([[2.0, 0], [0, 0], [-1, 3]])
    )
    close(values, [[1, 0], [0.5, 0.5], [0, 1]], accuracy(method, 3))


@every_method
def test_float32_data_with_x64_on(method):
    value = jh.project(np.float32([2, 2]), [jh.Box(0, 1), jh.Halfspace([1, 1], 1)], method)
    close(value, [0.5, 0.5], accuracy(method, 3) + 3e-5)
    assert value.dtype == np.float32


@pytest.mark.parametrize("method", [None, jh.RestartedHalpern()])
def test_infinite_bounds(method):
    sets = [jh.Box([-INF, 0], INF), jh.Halfspace([[1, 0], [1, 1]], [INF, 1])]
    value, pull_back = jax.vjp(lambda *args: jh.project(*args, method), jnp.array([2.0, -1]), sets)
    close(value, [1, 0])
    in_anchor, in_sets = pull_back(jnp.array([1.0, 0]))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(in_sets))
    close([*in_anchor, *in_sets[1].b], [0, 0, 0, 1])


@every_method
def test_no_constraints(method):
    for sets in (
        [],
        jh.Polyhedron(np.zeros((0, 2)), np.zeros(0)),
        jh.Halfspace(np.zeros((0, 2)), 0),
    ):
        close(jh.project([1, 2], sets, method), [1, 2])


@every_method
def test_disjoint_and_touching_balls(method):
    assert jh.solve([0, 1], jh.Ball([[2, 0], [-2, 0]], 1), method).status == jh.Status.INFEASIBLE
    with pytest.raises(RuntimeError, match="intersection is empty"):
        jh.project([0, 1], jh.Ball([[2, 0], [-2, 0]], 1), method)
    touching = jh.solve([0, 1], jh.Ball([[1, 0], [-1, 0]], 1), method)
    assert touching.status != jh.Status.INFEASIBLE
    assert not touching.converged or np.linalg.norm(touching.value) <= accuracy(method)


def test_tangent_balls_hide_no_error(rng):
    """Their only common point is a double root, which rounding moves by √ε."""
    anchors = np.c_[rng.normal(size=1000), rng.uniform(0.3, 3, 1000)]
    found = jh.solve(anchors, jh.Ball([[1, 0], [-1, 0]], 1))
    errors = np.linalg.norm(found.value, axis=1) / np.linalg.norm(anchors, axis=1)
    assert errors.max() < 1e-6 and not np.any(found.converged & (errors > 1e-8))


@every_method
def test_one_bad_sample(method):
    def loss(uppers):
        solution = jax.vmap(lambda u: jh.solve([3.0], jh.Box(0, u), method))(uppers)
        return jnp.sum(jnp.where(solution.converged, solution.value[:, 0], 0)), solution

    gradient, solution = jax.jit(jax.grad(loss, has_aux=True))(jnp.array([1.0, -1, 2]))
    assert solution.status.tolist() == [0, jh.Status.INFEASIBLE, 0]
    close(solution.value[::2, 0], [1, 2], accuracy(method, 3))
    close(gradient, [1, 0, 1])


@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_jacobians(jacobian):
    close(jacobian(lambda b: jh.project([2, 2], jh.Halfspace([1, 1], b)))(1.0), [0.5, 0.5])


def test_parameters_as_a_pytree():
    params = {"w": jnp.array([2.0, 2]), "b": jnp.array(2.0)}
    keep = jh.keep_params_in([jh.Box(0, 1), jh.Halfspace(np.ones(3), 1.5)])
    updates, _ = keep.update(jax.tree.map(jnp.zeros_like, params), keep.init(params), params)
    params = optax.apply_updates(params, updates)
    close([*params["w"], params["b"]], [0.5] * 3)


@every_method
def test_feasible_but_not_nearest(method):
    for rows in ([[0, 1], [1, 1]], [[1, 1], [0, 1]]):
        close(jh.project([1, 1], jh.Halfspace(rows, 0), method), [0, 0], accuracy(method, 1.5))


@every_method
def test_zero_on_a_diagonal(method):
    sets = [jh.PSDCone(), jh.Halfspace(np.eye(3).ravel(), 5)]
    close(
        jh.project(np.diag([3, 0, -1]).ravel(), sets, method),
        np.diag([3, 0, 0]).ravel(),
        accuracy(method, 3),
    )


def test_repeated_eigenvalues():
    for j, factor in ((1, 1), (2, 2 / 3)):
        E = np.zeros((3, 3))
        E[0, j] = E[j, 0] = 1
        _, change = jax.jvp(
            lambda x: jh.project(x, jh.PSDCone()), (np.diag([2.0, 2, -1]).ravel(),), (E.ravel(),)
        )
        close(change, factor * E.ravel())

"""What JAX, Equinox and Optax users do with a solve, a layer and a function of their own."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import optimize, sparse

import jaxhalpern as jh
from tests.helpers import close

ROWS = PartitionSpec("batch")


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def mesh():
    return jax.make_mesh((1,), ("batch",), axis_types=(AxisType.Explicit,))


def averaged(model, leaves):
    arrays, rest = eqx.partition(model, leaves)
    with jax.numpy_dtype_promotion("standard"):
        return eqx.combine(jax.jit(optax.incremental_update)(arrays, arrays, 0.5), rest)


def test_averaging_a_model_with_a_fixed_layer():
    layer = jh.ProjectionLayer(jh.Box(0, 1))
    with pytest.raises(TypeError, match="is_inexact_array"):
        averaged(layer, eqx.is_array)(jnp.array([3.0]))
    close(averaged(layer, eqx.is_inexact_array)(jnp.array([3.0])), [1], 0)


def test_pickling_the_state_of_adam_for_a_fixed_layer():
    model = jnp.ones(2), jh.ProjectionLayer(jh.Box(0, 1))
    state = optax.adam(0.1).init(eqx.filter(model, eqx.is_inexact_array))
    assert eqx.tree_equal(pickle.loads(pickle.dumps(state)), state)


def test_a_traced_sparse_matrix_with_a_negative_index():
    @jax.jit
    def project(indices):
        A = BCOO((jnp.ones(1), indices), shape=(2100, 2100))
        return jh.project(jnp.ones(2100), jh.Polyhedron(A, 0))

    close(project(jnp.array([[0, -1]])), np.arange(2100) < 2099, 1e-6)


def test_integer_bounds_inside_shard_map(mesh):
    with jax.set_mesh(mesh):
        clip = jax.shard_map(lambda x: jh.project(x, jh.Box(0, 1)), in_specs=ROWS, out_specs=ROWS)
        close(jax.jit(clip)(jax.device_put(jnp.array([[2.0, -1]]), ROWS)), [[1, 0]], 0)


@pytest.mark.parametrize(("axis", "length"), [(None, 12**0.5), (-1, 3**0.5)])
def test_keeping_sharded_parameters(mesh, axis, length):
    params = {"w": jax.device_put(jnp.ones((4, 3)), NamedSharding(mesh, ROWS))}
    keep = jh.keep_params_in(jh.Ball(0, 1), axis=axis)
    state = keep.init(params)
    updates, following = jax.jit(keep.update)(params, state, params)
    close(optax.apply_updates(params, updates)["w"], 1 / length, 1e-6)
    assert jax.tree.map(jax.typeof, (updates, following)) == jax.tree.map(
        jax.typeof, (params, state)
    )


def test_an_exported_solution_is_serialised():
    x = jnp.array([3.0, 4])
    stored = jax.export.export(jax.jit(lambda x: jh.solve(x, jh.Simplex(3))))(x).serialize()
    solution = jax.export.deserialize(stored).call(x)
    assert solution.converged and solution.value.tolist() == [1, 2]


def test_checking_for_leaks():
    with jax.checking_leaks():
        project = jax.jit(lambda x: jh.project(x, jh.Box(0, 1)))
        close(project(jnp.array([3.0])), [1], 0)
        with pytest.raises((RuntimeError, ValueError), match="INVALID_INPUT"):
            project(jnp.array([jnp.nan])).block_until_ready()


def test_a_function_that_is_convex_only_within_the_box():
    x = jh.project([-50, 3], [jh.Box(0.1, np.inf), jh.Sublevel(lambda x: jnp.sum(1 / x) - 4)])

    def second(first):
        return 1 / (4 - 1 / first)

    def slope(first):
        return first + 50 - (second(first) - 3) * (second(first) / first) ** 2

    first = optimize.brentq(slope, 0.2501, 1)
    close(x, [first, second(first)], 1e-5)


class Norm(eqx.Module):
    order: float

    def __call__(self, x):
        return jnp.linalg.norm(x, self.order) - 1


def test_a_function_with_a_float_that_cannot_be_traced():
    close(jh.project(jnp.ones(3), jh.Sublevel(Norm(3.0))), 3 ** (-1 / 3), 1e-6)


def test_a_function_that_closes_over_a_traced_mask_and_index():
    def project(mask, index):
        disc = jh.Sublevel(lambda x: jnp.sum(jnp.where(mask, x, 0) ** 2) + x[index] ** 2 - 1)
        return jh.project(jnp.ones(3), disc)

    found = jax.jit(jax.vmap(project))(np.eye(2, 3, dtype=bool), jnp.array([2, 0]))
    close(found, np.array([[0.5, 1, 0.5], [0.5, 0.5, 1]]) ** 0.5, 1e-5)


def test_a_function_with_a_scipy_matrix():
    disc = jh.Sublevel(lambda x, A: (A @ x) @ (A @ x) - 1, sparse.eye_array(2, format="csr"))
    close(jh.project([3, 4], disc), [0.6, 0.8], 1e-6)


def test_a_function_with_a_custom_vjp_names_the_cure():
    g = jax.custom_vjp(lambda x: x @ x - 1)
    g.defvjp(lambda x: (g(x), x), lambda x, weight: (2 * weight * x,))
    with pytest.raises(TypeError, match="custom_jvp"):
        jh.project([3, 4], jh.Sublevel(g))

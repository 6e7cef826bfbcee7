import io
import pickle

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import nnx

import jaxhalpern as jh
from tests.helpers import close, output_of, start_python


def sets(size=1.0):
    return [jh.Ellipsoid([0, 0], [[2, 1], [1, 2]], size), jh.Box([0, -np.inf], size)]


def update(layer, optimiser, gradient):
    params = eqx.filter(layer, eqx.is_inexact_array)
    gradients = jax.tree.map(lambda leaf: jnp.full_like(leaf, gradient), params)
    with jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs that
        updates, _ = optimiser.update(gradients, optimiser.init(params), params)
    return eqx.apply_updates(layer, updates)


def test_no_optimiser_moves_fixed_sets_or_settings():
    layer = jh.ProjectionLayer(sets(), jh.Halpern(), rtol=1e-2)
    assert eqx.tree_equal(update(layer, optax.adamw(0.1, weight_decay=0.5), 1), layer)
    assert eqx.tree_equal(layer.sets, tuple(sets()))


def test_learned_sets_stay_sets():
    layer = jh.ProjectionLayer(sets(), learn=True)
    close(layer.sets[0].Q, [[2, 1], [1, 2]])
    ellipsoid, box = update(layer, optax.adamw(5.0, weight_decay=0.1), 1).sets
    assert ellipsoid.radius > 1
    assert np.linalg.eigvalsh(ellipsoid.Q).min() >= 0
    assert box.lower[0] < 0
    assert box.lower[1] == -np.inf


def test_gradient_reaches_the_network_and_learned_sets_alone():
    last = jh.ProjectionLayer(
        [jh.Ball(0, 1), jh.Box(-5, 5)], jh.RestartedHalpern(), learn=[True, False]
    )
    model = eqx.nn.Sequential([eqx.nn.Linear(2, 2, key=jax.random.key(0)), last])
    inputs = 100 * jnp.eye(2)
    gradient = eqx.filter_jit(eqx.filter_grad(lambda model: jnp.sum(jax.vmap(model)(inputs) ** 2)))(
        model
    )
    weight, _, _, radius = jax.tree.leaves(gradient)
    close(weight, np.zeros((2, 2)))
    close(radius, 4, 1e-7)


def test_a_training_step_is_traced_once():
    @eqx.filter_jit
    @chex.assert_max_traces(1)
    def step(layer):
        gradient = eqx.filter_grad(lambda layer: jnp.sum(layer(jnp.array([3.0, 4])) ** 2))(layer)
        return eqx.apply_updates(layer, jax.tree.map(lambda slope: -slope / 4, gradient))

    layers = [jh.ProjectionLayer(jh.Ball(0, size), learn=[True]) for size in (1, 0.5)]
    stepped = step(step(layers[0])), step(layers[1])
    chex.assert_trees_all_equal_shapes_and_dtypes(*layers, *stepped)
    close(stepped[1].sets[0].radius, 0.25)


def test_sets_at_each_call():
    close(jh.ProjectionLayer()([3, 4], jh.Ball(0, 1)), [0.6, 0.8])
    assert jh.ProjectionLayer().solve([3], jh.Box(1, 0)).status == jh.Status.INFEASIBLE


@pytest.mark.parametrize("learn", [False, True])
def test_checkpoint(tmp_path, learn):
    saved, blank = (jh.ProjectionLayer(sets(size), learn=learn) for size in (0.3, 7))
    eqx.tree_serialise_leaves(tmp_path / "layer.eqx", saved)
    assert eqx.tree_equal(eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", blank), saved)


def in_a_file(tree):
    eqx.tree_serialise_leaves(file := io.BytesIO(), tree)
    return io.BytesIO(file.getvalue())


BLANKS = {
    "new": lambda layer: layer,
    "out of jit": jax.jit(lambda layer: layer),
    "on the host": jax.device_get,
    "opened before": lambda layer: eqx.tree_deserialise_leaves(in_a_file(layer), layer),
    "out of eval_shape": lambda layer: jax.eval_shape(lambda: layer),
}


@pytest.mark.parametrize("blank", BLANKS)
@pytest.mark.parametrize("x64", [False, True])
def test_a_checkpoint_opens_in_the_other_precision(tmp_path, x64, blank):
    with jax.enable_x64(not x64):
        saved = jh.ProjectionLayer(jh.Box(-0.1, 0.3))
        eqx.tree_serialise_leaves(tmp_path / "layer.eqx", saved)
        pickled = pickle.dumps(saved)
    with jax.enable_x64(x64):
        opened = eqx.tree_deserialise_leaves(
            tmp_path / "layer.eqx", BLANKS[blank](jh.ProjectionLayer(jh.Box(0, 1)))
        )
        for layer in (opened, pickle.loads(pickled)):
            close(eqx.filter_jit(layer)(jnp.array([-1.0, 1])), [-0.1, 0.3], 1e-7)


@pytest.mark.parametrize("x64", [False, True])
def test_a_fixed_layer_stays_on_the_device(tmp_path, x64):
    with jax.enable_x64(x64):
        new, x = jh.ProjectionLayer(jh.Box(0, 0.5), rtol=1e-4, throw=False), jnp.ones(2)
        eqx.tree_serialise_leaves(tmp_path / "layer.eqx", new)
        opened = eqx.tree_deserialise_leaves(tmp_path / "layer.eqx", new)
        for jit in (jax.jit, eqx.filter_jit):
            step = jit(lambda layer, x: layer(x))
            step(new, x)
            for layer in (new, opened, pickle.loads(pickle.dumps(new))):
                with jax.transfer_guard("disallow"):
                    value = step(layer, x)
                close(value, 0.5, 0)


@pytest.mark.parametrize("jit", [lambda step: step, nnx.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("beside", [[], [jh.Halfspace(np.ones(2), 1.5)]], ids=["box", "and a row"])
def test_keep_params_in_each_row_with_nnx(jit, beside):
    model = nnx.Linear(3, 2, rngs=nnx.Rngs(0))
    keep = jh.keep_params_in([jh.Box(-1, 1), *beside], axis=-1)
    optimiser = nnx.Optimizer(model, optax.chain(optax.sgd(1.0), keep), wrt=nnx.Param)

    @jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda m: -m.kernel[...].sum() - m.bias[...].sum())(model))

    for _ in range(4):
        step(model, optimiser)
    close(model.kernel[...].sum(1), 1.5 if beside else 2, 1e-6)
    close(model.bias[...], 0.75 if beside else 1, 1e-6)


def test_a_fixed_layer_in_an_nnx_module():
    class Model(nnx.Module):
        def __init__(self):
            self.weight = nnx.Param(jnp.array([0.2, 3]))
            self.layer = nnx.data(jh.ProjectionLayer(jh.Box(0, 0.5)))

    model, gradient = Model(), nnx.jit(nnx.grad(lambda m: m.layer(m.weight[...]).sum()))
    for _ in range(2):
        close(gradient(model)["weight"][...], [1, 0], 0)


def test_bits_that_were_cut_short_are_refused():
    layer = jh.ProjectionLayer(jh.Box(-0.1, 0.3))
    with jax.enable_x64(False), pytest.raises(TypeError, match="jax_enable_x64"):
        jax.jit(lambda layer: layer(jnp.ones(2)))(layer)


def test_keep_params_in_a_chain_with_a_mask():
    keep = jh.keep_params_in(jh.Ball([[0.6, 0], [-0.6, 0]], 1))
    optimiser = optax.chain(
        optax.sgd(0.2), optax.masked(keep, {"a": True, "b": True, "free": False})
    )
    params = dict.fromkeys(["a", "b", "free"], jnp.zeros(1))

    def step(carry, _):
        params, state = carry
        gradient = jax.tree.map(jnp.subtract, params, {"a": 0, "b": 5, "free": 5})
        updates, state = optimiser.update(gradient, state, params)
        return (optax.apply_updates(params, updates), state), state[1].inner_state.solution.steps

    (params, _), steps = jax.lax.scan(step, (params, optimiser.init(params)), None, 100)
    close([params[name][0] for name in ("a", "b", "free")], [0, 0.8, 5])
    assert steps[-1] == 1 < steps[0]


def test_keep_params_in_each_row(rng):
    params = {"w": rng.normal(size=(2, 3, 4)), "b": np.float32([3, 0, 4])}
    params["w"][1, 1, 0] = np.nan
    keep = jh.keep_params_in(jh.Ball(0, 1), axis=-1, throw=False)
    first = keep.init(params)
    updates, state = jax.jit(keep.update)(jax.tree.map(np.zeros_like, params), first, params)
    expected = params["w"] / np.maximum(np.linalg.norm(params["w"], axis=-1, keepdims=True), 1)
    close(updates["w"], np.nan_to_num(expected - params["w"]), 1e-12)
    close(updates["b"], [-2.4, 0, -3.2], 1e-6)
    assert state.solution["w"].converged.tolist() == [[True] * 3, [True, False, True]]
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)


def test_keep_params_in_each_matrix():
    params = jnp.stack([jnp.diag(jnp.array([2.0, -1])), -jnp.eye(2)])
    keep = jh.keep_params_in(jh.PSDCone(), axis=(-2, -1))
    updates, _ = keep.update(0 * params, keep.init(params), params)
    close(params + updates, [np.diag([2, 0]), np.zeros((2, 2))])
    with pytest.raises(ValueError, match="last axes"):
        keep.init([params, jnp.ones(4)])


def test_optax_maps_over_the_parameters_in_a_state():
    params, optimiser = jnp.ones(2), optax.chain(optax.adam(1), jh.keep_params_in(jh.Box(0, 1)))
    state = optimiser.init(params)
    (adam, _), kept = optax.tree_utils.tree_map_params(optimiser, lambda x: x + 7, state)
    close(adam.mu, [7, 7])
    assert eqx.tree_equal(kept, state[1])


def test_keep_params_in_raises_or_skips():
    params = jnp.ones(2)
    loud, quiet = (jh.keep_params_in(jh.Box(1, 0), throw=throw) for throw in (True, False))
    with pytest.raises(RuntimeError, match="INFEASIBLE"):
        loud.update(params, loud.init(params), params)
    close(quiet.update(params, quiet.init(params), params)[0], [0, 0])


def test_rounding_does_not_take_parameters_back_over_a_bound(rng):
    params = np.float32(rng.uniform(0.5, 2, 1000))
    for floor in np.float32([1e-8, 1e-3]):
        optimiser = optax.chain(optax.sgd(5.0), jh.keep_params_in(jh.Box(floor, 10)))
        updates, _ = jax.jit(optimiser.update)(params, optimiser.init(params), params)
        new = optax.apply_updates(params, updates)
        assert floor <= new.min() <= new.max() <= floor + 3e-7


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision_parameters_stay_in_a_box(rng, dtype):
    params, updates = (jnp.asarray(x, dtype) for x in rng.uniform([[0], [-2]], 2, (2, 1000)))
    keep = jh.keep_params_in(jh.Box(0.001, 0.999))
    changes, state = jax.jit(keep.update)(updates, keep.init(params), params)
    new = np.float64(optax.apply_updates(params, changes))
    assert 0.001 <= new.min() <= new.max() <= 0.999
    close(new, np.clip(np.float64(params + updates), 0.001, 0.999), 2 * float(jnp.finfo(dtype).eps))
    assert changes.dtype == state.solution.value.dtype == dtype


def test_a_failed_projection_shows_if_errors_are_turned_into_nan():
    code = """
import jax, jax.numpy as jnp, jaxhalpern as jh
keep, params = jh.keep_params_in(jh.Box(1, 0)), jnp.ones(1)
print(jax.jit(keep.update)(params, keep.init(params), params)[0])
"""
    assert "[nan]" in output_of(start_python("-c", code, EQX_ON_ERROR="nan"))


def test_keep_params_in_an_empty_mask():
    params, optimiser = {"w": np.ones(2)}, optax.masked(jh.keep_params_in(jh.Box(0, 1)), False)
    close(optimiser.update(params, optimiser.init(params), params)[0]["w"], 1)

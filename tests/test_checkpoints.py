"""Files that a release wrote open whole, and go on working."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import serialization

import jaxhalpern as jh
from tests.helpers import ROOT, accuracy, close
from tests.stored import (
    CHAINS,
    LAYERS,
    NEW_LAYERS,
    PRECISIONS,
    STATES,
    anchor,
    chain,
    converted,
    everything,
    for_flax,
    keeper,
    training,
)

every_precision = pytest.mark.parametrize("precision", PRECISIONS)
every_format = pytest.mark.parametrize("version", STATES)


def stored(version, name):
    return ROOT / "tests" / "checkpoints" / version / f"{name}.eqx"


def opened(path, blank, tmp_path):
    """The stored tree. Written again, it must give the same bytes: no leaf is left over."""
    tree = eqx.tree_deserialise_leaves(path, blank)
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", tree)
    assert (tmp_path / "again.eqx").read_bytes() == path.read_bytes()
    return tree


LATEST_LAYERS = NEW_LAYERS | {"converted": converted}


@every_precision
@pytest.mark.parametrize(
    ("version", "name"),
    [*((version, name) for version in "12" for name in LAYERS)]
    + [("3", name) for name in LAYERS | LATEST_LAYERS],
)
def test_a_layer(tmp_path, name, precision, version):
    with jax.enable_x64(PRECISIONS[precision]):
        blank = (LAYERS | LATEST_LAYERS)[name](2.0), jnp.zeros(4)
        layer, value = opened(stored(version, f"layer-{name}-{precision}"), blank, tmp_path)
        close(layer(anchor(4)), value, 1e-5)


@every_format
@every_precision
@pytest.mark.parametrize("name", CHAINS)
def test_a_sparse_matrix_however_it_was_stored(tmp_path, name, precision, version):
    with jax.enable_x64(PRECISIONS[precision]):
        path = stored(version, f"chain-{name}-{precision}")
        tree = eqx.tree_deserialise_leaves(path, CHAINS[name](2.0))
        eqx.tree_serialise_leaves(tmp_path / "new.eqx", tree)
        tree = eqx.tree_deserialise_leaves(tmp_path / "new.eqx", CHAINS[name](3.0))
        set = tree if name == "set" else tree.sets[0]
        close(set.A, 0.7 * (np.eye(39, 40) - np.eye(39, 40, 1)), 1e-7)
        close([set.upper, set.lower], [0.1, -np.inf], 1e-7)


def test_stored_entries_outside_the_pattern_are_not_dropped(tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "full.eqx", chain(1, lambda A: A.toarray() + 1))
    with pytest.raises(RuntimeError) as raised:
        eqx.tree_deserialise_leaves(tmp_path / "full.eqx", chain(1))
    assert "Build that set from a dense matrix" in str(raised.value.__cause__)
    whole = eqx.tree_deserialise_leaves(tmp_path / "full.eqx", chain(1, lambda A: A.todense()))
    close(whole.A, np.asarray(chain(1).A) + 1, 0)


@every_precision
@pytest.mark.parametrize("name", STATES["3"])
@pytest.mark.sampled(3)
def test_the_state_of_keep_params_in(name, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        keep, params, method = keeper(name)
        blank, n = keep.init(params), len(params)
        for version in (version for version in STATES if name in STATES[version]):
            path = stored(version, f"state-{name}-{precision}")
            state = jh.load_leaves(path, blank)
            solution = state.solution
            with path.open("rb") as file:
                for leaf in (solution.value, solution.status, solution.steps, solution.violation):
                    np.testing.assert_array_equal(leaf, np.load(file), strict=True)
            assert solution.converged
        if precision == "float64":
            updates, following = keep.update(anchor(n), state, params)
            close(updates, solution.value, accuracy(method, n**0.5))
            assert jax.tree.map(jax.typeof, following) == jax.tree.map(jax.typeof, state)


@every_precision
@pytest.mark.parametrize("version", "23")
def test_a_whole_optimiser_with_leaves_after_its_solutions(version, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        blank, optimiser = training(0.0)
        like = blank, optimiser.init(blank), blank
        params, state, updates = jh.load_leaves(stored(version, f"training-{precision}"), like)
    (adam, _), rows, whole, trace = state
    close(params["w"], training(2.0)[0]["w"], 1e-6)
    close(adam.mu["b"], 0.1 * params["b"], 1e-6)
    assert adam.count == 1 and rows.solution["w"].converged.all() and rows.solution["b"].converged
    close(whole.solution.value[:3], params["b"] + updates["b"], 1e-6)
    assert eqx.tree_equal(trace.trace, updates)


def test_a_file_of_another_structure_is_refused():
    keep, params, _ = keeper("small")
    for like in (keep.init(jnp.zeros(4)), params), (params, keep.init(params)):
        with pytest.raises(ValueError, match="do not fit"):
            jh.load_leaves(stored("2", "state-one-set-float64"), like)


def by_flax(path, like):
    tree = serialization.from_bytes(for_flax(like), path.read_bytes())
    return tree | {
        key: jax.tree.unflatten(jax.tree.structure(like[key]), tree[key])
        for key in ("sets", "layers")
    }


READERS = {
    ".eqx": jh.load_leaves,
    ".pickle": lambda path, _: pickle.loads(path.read_bytes()),
    ".msgpack": by_flax,
    ".orbax": jh.load_leaves,
}


@every_precision
def test_every_means_of_saving(precision):
    with jax.enable_x64(PRECISIONS[precision]):
        keepers = {name: keeper(name) for name in STATES["3"]}
        blanks = {name: keep.init(params) for name, (keep, params, _) in keepers.items()}
        states = {
            k: jh.load_leaves(stored("3", f"state-{k}-{precision}"), blanks[k]) for k in blanks
        }
        expected = everything(0.7, states)
        for suffix, read in READERS.items():
            path = stored("3", f"everything-{precision}").with_suffix(suffix)
            tree = read(path, everything(2.0, blanks))
            for key in ("sets", "layers"):
                for pair in zip(*(jax.tree.leaves(x[key]) for x in (tree, expected)), strict=True):
                    np.testing.assert_allclose(
                        *pair, 1e-6 * (pair[1].dtype.kind == "f"), strict=True
                    )
            for name, state in states.items():
                found, wanted = tree["states"][name].solution, state.solution
                for field in ("value", "status", "steps", "violation"):
                    close(getattr(found, field), getattr(wanted, field), 0)
            close(tree["layers"]["hull"](anchor(4)), expected["layers"]["hull"](anchor(4)), 0)
            keep, params, _ = keepers["image"]
            updates, _ = keep.update(anchor(4), tree["states"]["image"], params)
            close(updates, states["image"].solution.value, 1e-5)
            inner = [getattr(x, "set", None) for x in jax.tree.map(np.copy, tree["sets"])]
            soft = [x for x in inner if isinstance(x, jh.Soft)]
            assert soft and not any(x.squared for x in soft)

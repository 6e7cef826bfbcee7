"""Files that a release wrote open whole, and go on working."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from tests.helpers import ROOT, accuracy, close
from tests.stored import CHAINS, KEPT, LATER, LAYERS, PRECISIONS, anchor, chain, keeper, training

every_precision = pytest.mark.parametrize("precision", PRECISIONS)
every_format = pytest.mark.parametrize("version", "12")


def stored(version, name):
    return ROOT / "tests" / "checkpoints" / version / f"{name}.eqx"


def opened(path, blank, tmp_path):
    """The stored tree. Written again, it must give the same bytes: no leaf is left over."""
    tree = eqx.tree_deserialise_leaves(path, blank)
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", tree)
    assert (tmp_path / "again.eqx").read_bytes() == path.read_bytes()
    return tree


@every_format
@every_precision
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer(tmp_path, name, precision, version):
    with jax.enable_x64(PRECISIONS[precision]):
        blank = LAYERS[name](2.0), jnp.zeros(4)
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
@pytest.mark.parametrize("name", KEPT | LATER)
@pytest.mark.sampled(3)
def test_the_state_of_keep_params_in(name, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        keep, params, method = keeper(name)
        blank, n = keep.init(params), len(params)
        for version in "2" if name in LATER else "12":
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
def test_a_whole_optimiser_with_leaves_after_its_solutions(precision):
    with jax.enable_x64(PRECISIONS[precision]):
        blank, optimiser = training(0.0)
        like = blank, optimiser.init(blank), blank
        params, state, updates = jh.load_leaves(stored("2", f"training-{precision}"), like)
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

"""Files that a release wrote open whole, and go on working."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from tests.helpers import ROOT, accuracy, close
from tests.stored import CHAINS, KEPT, LAYERS, PRECISIONS, anchor, chain

every_precision = pytest.mark.parametrize("precision", PRECISIONS)


def opened(name, blank, tmp_path):
    """The stored tree. Written again, it must give the same bytes: no leaf is left over."""
    path = ROOT / "tests" / "checkpoints" / "1" / f"{name}.eqx"
    tree = eqx.tree_deserialise_leaves(path, blank)
    eqx.tree_serialise_leaves(tmp_path / "again.eqx", tree)
    assert (tmp_path / "again.eqx").read_bytes() == path.read_bytes()
    return tree


@every_precision
@pytest.mark.parametrize("name", LAYERS)
def test_a_layer(tmp_path, name, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        blank = LAYERS[name](2.0), jnp.zeros(4)
        layer, value = opened(f"layer-{name}-{precision}", blank, tmp_path)
        close(layer(anchor(4)), value, 1e-5)


@every_precision
@pytest.mark.parametrize("name", CHAINS)
def test_a_sparse_matrix_that_was_stored_dense(tmp_path, name, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        path = ROOT / "tests" / "checkpoints" / "1" / f"chain-{name}-{precision}.eqx"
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
@pytest.mark.parametrize("name", KEPT)
def test_the_state_of_keep_params_in(tmp_path, name, precision):
    with jax.enable_x64(PRECISIONS[precision]):
        n, sets, method = KEPT[name]()
        keep, params = jh.keep_params_in(sets, method), jnp.zeros(n)
        state = opened(f"state-{name}-{precision}", keep.init(params), tmp_path)
        assert state.solution.converged
        if precision == "float64":
            updates, following = keep.update(anchor(n), state, params)
            close(updates, state.solution.value, accuracy(method, n**0.5))
            assert jax.tree.map(jax.typeof, following) == jax.tree.map(jax.typeof, state)

"""What users store. `python -m tests.stored FOLDER` writes it with the installed version.

`tests/checkpoints/` holds format 1 as commit 0dae772 wrote it, format 2 as b8c0d8e did, and
format 3 as 73051d9 did. Never write those again.
"""

import pickle
import sys
from pathlib import Path

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint as ocp
from flax import serialization
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxhalpern as jh

PRECISIONS = {"float32": False, "float64": True}


def _mixed(size):
    return [
        jh.Ellipsoid([0.1, 0, 0, 0], np.diag([1, 2, 3, 4]), 3 * size),
        jh.Box([0, -np.inf, -1, -1], size),
        jh.Block(jh.Simplex(size), [0, 2]),
        jh.Halfspace([1, 1, 1, 1], size),
    ]


def _sparse(size):
    chain = size * (sparse.eye(3, 4) - sparse.eye(3, 4, 1))
    return [
        jh.Polyhedron(sparse.csr_matrix(chain), 0),
        jh.Affine(BCOO.fromdense(size * jnp.array([[1.0, 0, 0, 1]])), 1),
        jh.Halfspace(sparse.coo_array(size * np.eye(2, 4)), 0.25),
    ]


def _differences():
    return sparse.eye_array(39, 40, format="csr") - sparse.eye_array(39, 40, k=1)


def chain(size, form=sparse.csr_array):
    """Wide enough to be kept sparse."""
    return jh.Polyhedron(form(size * _differences()), 0.1)


LAYERS = {  # from a number, so that a blank layer can differ from the stored one
    "fixed": lambda size: jh.ProjectionLayer(_mixed(size), rtol=1e-6 * size),
    "learned": lambda size: jh.ProjectionLayer(_mixed(size), learn=True),
    "sparse": lambda size: jh.ProjectionLayer(_sparse(size)),
    "sparse-learned": lambda size: jh.ProjectionLayer(_sparse(size), learn=True),
}


def _sectors(n):
    return jh.Halfspace(np.arange(n) % 3 == np.arange(3)[:, None], 0.35)


KEPT = {  # the number of parameters, and the arguments of `keep_params_in`
    "one-set": lambda: (4, jh.Simplex(), None),
    "small": lambda: (4, _mixed(1), None),
    "medium": lambda: (90, [jh.Simplex(), jh.Box(0, 0.1), _sectors(90), jh.Ball(0, 0.25)], None),
    "capped": lambda: (300, [jh.Affine(np.ones((1, 300)), 5), jh.Box(0, 1)], None),
    "portfolio": lambda: (300, [jh.Simplex(), jh.Box(0, 0.1), _sectors(300)], None),
    "box-and-ball": lambda: (300, [jh.Box(0, 1), jh.Ball(0, 2)], None),
    "chain": lambda: (40, chain(1), None),
    "cone": lambda: (4, [jh.SecondOrderCone(), jh.Box(-1, 1)], None),
    "newton": lambda: (90, [jh.Simplex(), jh.Box(0, 0.1)], jh.Newton()),
    "dykstra": lambda: (4, [jh.Ball(0, 1), jh.Box(0, 0.6)], jh.Dykstra()),
    "sparse-equations": lambda: (40, jh.Affine(_differences(), np.zeros(39)), None),
}


def _quartic(x, limit):
    return jnp.sum(jnp.abs(x) ** 4) - limit


LATER = {  # the same since format 2, and the metric
    "soft": lambda: (4, [jh.Soft(jh.Ball(0, 0.5), 0.3), jh.Box(-1, 0.6)], None, None),
    "preimage": lambda: (4, jh.Preimage(jh.L1Ball(0.5), np.diff(np.eye(4), axis=0)), None, None),
    "sublevel": lambda: (4, jh.Sublevel(_quartic, 0.1), None, None),
    "metric": lambda: (4, [jh.Simplex(), jh.Box(0, 0.4)], None, np.arange(1.0, 5)),
}


def _hull_and_cone(size):
    corners = size * np.c_[np.eye(4), -np.ones(4)]
    return [jh.Image(jh.Simplex(), corners, 0.1), jh.Block(jh.ExponentialCone(), [0, 1, 2])]


LATEST = {  # since format 3
    "image": lambda: (4, _hull_and_cone(1)[0], None, None),
    "exponential": lambda: (3, [jh.ExponentialCone(), jh.Box(-1, 1)], None, None),
    "correlation": lambda: (4, [jh.PSDCone(), jh.Box([1, -9, -9, 1], [1, 9, 9, 1])], None, None),
    "zero-weight": lambda: (4, [jh.Simplex(), jh.Box(0, 0.4)], None, np.arange(4.0)),
    "restarted": lambda: (4, [jh.Ball(0, 1), jh.Box(0, 0.6)], jh.RestartedHalpern(), None),
}
STATES = {"1": KEPT, "2": KEPT | LATER, "3": KEPT | LATER | LATEST}
NEW_LAYERS = {
    "hull": lambda size: jh.ProjectionLayer(_hull_and_cone(size)),
    "hull-learned": lambda size: jh.ProjectionLayer(_hull_and_cone(size), learn=True),
}


def converted(size):
    x, limit = cp.Variable(4, nonneg=True), cp.Parameter()
    constraints = [cp.sum(x) == 1, cp.sum_largest(x, 2) <= limit, cp.norm(x - 0.1) <= 0.4]
    return jh.ProjectionLayer(jh.from_cvxpy(x, constraints, [limit])(size))


def every_set(size):
    return [
        *_mixed(size),
        *_hull_and_cone(size),
        chain(size),
        jh.Affine(np.ones((1, 4)), size),
        jh.Ball(0, size),
        jh.Ellipsoid.from_factor(0, size * np.eye(4, 2)),
        jh.L1Ball(size, np.arange(4)),
        jh.SecondOrderCone(size),
        jh.PSDCone(size),
        jh.Preimage(jh.Soft(jh.Ball(0, 1), size), np.eye(2, 4), size),
        jh.Sublevel(_quartic, size),
    ]


def everything(size, states):
    """What one file of each library holds, with these states of `keep_params_in`."""
    layers = {name: make(size) for name, make in (LAYERS | NEW_LAYERS).items()}
    return {"sets": every_set(size), "layers": layers, "states": states}


def for_flax(tree):
    """Flax takes a state as it is, and the leaves of the rest."""
    return tree | {key: jax.tree.leaves(tree[key]) for key in ("sets", "layers")}


def keeper(name):
    """The transformation, its parameters, and its method."""
    n, sets, method, *metric = STATES["3"][name]()
    options = {"metric": metric[0]} if metric else {}
    return jh.keep_params_in(sets, method, **options), jnp.zeros(n), method


def training(size):
    """Parameters, and an optimiser whose state has solutions of two methods among other leaves."""
    rows = jh.keep_params_in([jh.SecondOrderCone(), jh.Box(-1, 1)], axis=-1)
    whole = jh.keep_params_in([jh.Ball(0, 1), jh.Box(-0.4, 0.4)])
    params = {"b": size * anchor(3), "w": size * anchor(12).reshape(4, 3)}
    return params, optax.chain(optax.adam(0.1), rows, whole, optax.trace(0.0))


CHAINS = {
    "set": chain,
    "fixed": lambda size: jh.ProjectionLayer(chain(size)),
    "learned": lambda size: jh.ProjectionLayer(chain(size), learn=True),
}


def anchor(n):
    return jnp.sin(jnp.arange(1.0, n + 1))


def main(folder):
    for precision, x64 in PRECISIONS.items():
        with jax.enable_x64(x64):
            _write(folder.resolve(), precision)


def _write(folder, precision):
    for name, make in (LAYERS | NEW_LAYERS | {"converted": converted}).items():
        stored = make(0.7), make(0.7)(anchor(4))
        eqx.tree_serialise_leaves(folder / f"layer-{name}-{precision}.eqx", stored)
    for name, make in CHAINS.items():
        eqx.tree_serialise_leaves(folder / f"chain-{name}-{precision}.eqx", make(0.7))
    states = {}
    for name in STATES["3"]:
        keep, params, _ = keeper(name)
        _, states[name] = keep.update(anchor(len(params)), keep.init(params), params)
        eqx.tree_serialise_leaves(folder / f"state-{name}-{precision}.eqx", states[name])
        jax.clear_caches()
    params, optimiser = training(2.0)
    updates, state = optimiser.update(params, optimiser.init(params), params)
    eqx.tree_serialise_leaves(folder / f"training-{precision}.eqx", (params, state, updates))

    tree, stem = everything(0.7, states), folder / f"everything-{precision}"
    eqx.tree_serialise_leaves(stem.with_suffix(".eqx"), tree)
    stem.with_suffix(".pickle").write_bytes(pickle.dumps(tree))
    stem.with_suffix(".msgpack").write_bytes(serialization.to_bytes(for_flax(tree)))
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(stem.with_suffix(".orbax"), tree)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""What users store. `python -m tests.stored FOLDER` writes it with the installed version.

`tests/checkpoints/1/` holds format 1, as commit 0dae772 wrote it. Never write it again.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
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


def chain(size, form=sparse.csr_array):
    """Wide enough to be kept sparse."""
    A = size * (sparse.eye_array(39, 40) - sparse.eye_array(39, 40, k=1))
    return jh.Polyhedron(form(A), 0.1)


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
}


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
            for name, make in LAYERS.items():
                stored = make(0.7), make(0.7)(anchor(4))
                eqx.tree_serialise_leaves(folder / f"layer-{name}-{precision}.eqx", stored)
            for name, make in CHAINS.items():
                eqx.tree_serialise_leaves(folder / f"chain-{name}-{precision}.eqx", make(0.7))
            for name, make in KEPT.items():
                n, sets, method = make()
                keep, params = jh.keep_params_in(sets, method), jnp.zeros(n)
                _, state = keep.update(anchor(n), keep.init(params), params)
                eqx.tree_serialise_leaves(folder / f"state-{name}-{precision}.eqx", state)


if __name__ == "__main__":
    main(Path(sys.argv[1]))

"""Every kind of set and keyword, inside everything that users wrap around a solve.

All cells are lowered. Those of one diagonal, which covers each row and each wrapper, also run.
"""

import pickle
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import orbax.checkpoint
import pytest
from flax import serialization
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import optimize, sparse, special

import jaxhalpern as jh
from tests.helpers import close

ROWS = PartitionSpec("batch")


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


class Below(jh.AbstractSet):
    top: Any

    def project(self, x):
        return jnp.minimum(x, self.top)


def onto_ball(x, radius):
    return x * min(1, radius / np.linalg.norm(x))


def onto_sum(x, total, weights=1, upper=np.inf):
    def moved(t):
        return np.clip(x - t / weights, 0, upper)

    return moved(optimize.brentq(lambda t: moved(t).sum() - total, -99, 99, xtol=1e-14))


def onto_spectrum(x, least):
    values, V = np.linalg.eigh((x + x.T) / 2)
    return V * np.maximum(values, least) @ V.T


def quartic(x, radius):
    return jnp.linalg.norm(x) ** 4 - radius**4


class Row(NamedTuple):
    """The sets for a number t, and the projection of x onto them. Some sets do not bind."""

    shape: tuple
    sets: Any
    answer: Any
    options: dict


with jax.enable_x64(False):
    HALPERN = jh.Halpern()
EYE, WEIGHTS = np.eye(4), np.arange(1.0, 5)
CHAIN = sparse.eye_array(39, 40, format="csr") - sparse.eye_array(39, 40, k=1)
OBJECTIVES = {"quadratic", "entropy"}
TABLE = {
    "simplex, axis": Row((2, 2), jh.Simplex, lambda x, t: onto_sum(x, t), {"axis": (-2, -1)}),
    "halfspace, box, weights": Row(
        (4,),
        lambda t: [jh.Halfspace(-np.ones(4), -6 * t), jh.Box(0, 2)],
        lambda x, t: onto_sum(x, 6 * t, WEIGHTS, 2),
        {"metric": WEIGHTS},
    ),
    "affine, compute_dtype": Row(
        (4,),
        lambda t: jh.Affine(np.ones((1, 4)), t),
        lambda x, t: x - x.mean() + t / 4,
        {"compute_dtype": jnp.float32},
    ),
    "ellipsoid, a matrix as the metric": Row(
        (4,), lambda t: jh.Ellipsoid(0, EYE, t), onto_ball, {"metric": 3 * EYE}
    ),
    "polyhedron, ball, factor, block, smoothing": Row(
        (4,),
        lambda t: [
            *(jh.Polyhedron(EYE, 9), jh.Ball(0, t)),
            jh.Block(jh.Ellipsoid.from_factor(0, np.ones((2, 1)), 9), [0, 2]),
        ],
        onto_ball,
        {"smoothing": 1e-8},
    ),
    "sparse": Row(
        (40,),
        lambda t: [jh.Polyhedron(CHAIN, 0), jh.Box(-9, t / 4)],
        lambda x, t: np.minimum(optimize.isotonic_regression(x).x, t / 4),
        {},
    ),
    "l1 ball, cone, preimage, soft": Row(
        (4,),
        lambda t: [
            jh.Preimage(jh.SecondOrderCone(), np.eye(5, 4), t * np.eye(5)[4]),
            *(jh.L1Ball(9), jh.Soft(jh.Box(-9, 9), 2)),
        ],
        onto_ball,
        {},
    ),
    "sublevel": Row((4,), lambda t: [jh.Sublevel(quartic, t), jh.Box(-9, 9)], onto_ball, {}),
    "semidefinite, a set of one's own": Row(
        (2, 2), lambda t: [jh.PSDCone(t), Below(9 * t)], onto_spectrum, {"axis": (-2, -1)}
    ),
    "image": Row((4,), lambda t: jh.Image(jh.Simplex(t), np.c_[EYE, EYE]), onto_sum, {}),
    "exponential cone, init": Row(
        (4,),
        lambda t: [jh.Ball(0, t), jh.Preimage(jh.ExponentialCone(), np.eye(3, 4), [-9, 9, 99])],
        onto_ball,
        {"init": None},
    ),
    "power cone, squared cost, InteriorPoint, smoothing": Row(
        (4,),
        lambda t: [
            jh.Soft(jh.Ball(0, t), 3, squared=True),
            jh.Preimage(jh.PowerCone(0.3), np.eye(3, 4), [99, 99, 0]),
        ],
        lambda x, t: (x + 3 * onto_ball(x, t)) / 4,
        {"method": jh.InteriorPoint(), "smoothing": 1e-8},
    ),
    "minimize": Row((4,), jh.Simplex, lambda x, t: onto_sum(-x / 2, t), {"quadratic": 2}),
    "softmax, sums": Row(
        (2, 2),
        lambda t: [jh.Sums(t, axis=-1), jh.Sums(axis=-2, upper=9), jh.Box(0, 9)],
        lambda x, t: t * special.softmax(-x / 2, 1),
        {"entropy": 2, "axis": (-2, -1)},
    ),
    "spectral ball, nuclear ball": Row(
        (4,),
        lambda t: [jh.SpectralBall(t, (4, 1)), jh.Block(jh.NuclearBall(9, (1, 2)), [0, 1])],
        onto_ball,
        {},
    ),
    "nuclear ball": Row((1, 4), jh.NuclearBall, onto_ball, {"axis": (-2, -1)}),
    "Halpern, limits": Row(
        (4,),
        lambda t: jh.Ball(0, t),
        onto_ball,
        {"method": HALPERN, "rtol": 1e-4, "atol": 1e-5, "max_steps": 10**6},
    ),
}


# A wrapper takes f(x, t), anchors and a number for each. It returns a jitted function, its
# arguments, and the way from those to what it should return, given the exact f.
def each(f, x, t):
    return np.array([f(*pair) for pair in zip(np.float64(x), np.float64(t), strict=True)])


def slope(f, x, t, h=1e-5):
    """In t, by central differences."""
    return (each(f, x, np.float64(t) + h) - each(f, x, np.float64(t) - h)) / (2 * h)


def sums(array):
    return array.reshape(len(array), -1).sum(1)


def gradient(f):
    return jax.vmap(jax.grad(lambda x, t: f(x, t).sum(), 1))


def vmap_over_anchors(f, x, t):
    return jax.vmap(f, (0, None)), (x, t[0]), lambda exact: each(exact, x, t[[0, 0]])


def vmap_over_sets(f, x, t):
    return jax.vmap(f, (None, 0)), (x[0], t), lambda exact: each(exact, x[[0, 0]], t)


def forward_mode(f, x, t):
    return jax.jacfwd(f, 1), (x[0], t[0]), lambda exact: slope(exact, x, t)[0]


def reverse_mode(f, x, t):
    return gradient(f), (x, t), lambda exact: sums(slope(exact, x, t))


def scan_with_checkpoint(f, x, t):
    def total(t, x):
        body = jax.checkpoint(lambda sum, pair: (sum + f(*pair).sum(), None))
        return jax.lax.scan(body, jnp.zeros(()), (x, t))[0]

    return jax.grad(total), (t, x), lambda exact: sums(slope(exact, x, t))


def on_a_mesh(x, t):
    mesh = jax.make_mesh((1,), ("batch",), axis_types=(AxisType.Explicit,))
    return mesh, jax.device_put((x, t), NamedSharding(mesh, ROWS))


def shard_map(f, x, t):
    mesh, sharded = on_a_mesh(x, t)
    function = jax.shard_map(gradient(f), mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    return function, sharded, lambda exact: sums(slope(exact, x, t))


def explicit_mesh(f, x, t):
    function = jax.grad(lambda t, x: f(x, t).sum())
    return function, (t[0], on_a_mesh(x, t)[1][0]), lambda exact: slope(exact, x, t[[0, 0]]).sum()


def export(f, x, t):
    stored = jax.export.export(jax.jit(gradient(f)))(x, t).serialize()
    return jax.export.deserialize(stored).call, (x, t), lambda exact: sums(slope(exact, x, t))


WRAPPERS = [
    *(vmap_over_anchors, vmap_over_sets, forward_mode, reverse_mode),
    *(scan_with_checkpoint, shard_map, explicit_mesh, export),
]


@pytest.mark.parametrize("wrapper", WRAPPERS, ids=lambda wrapper: wrapper.__name__)
@pytest.mark.parametrize("name", TABLE)
@pytest.mark.sampled(5)
def test_inside(rng, name, wrapper):
    row = TABLE[name]
    x, t = np.float32(rng.normal(size=(2, *row.shape))), np.float32([0.6, 0.9])

    def project(x, t):
        if OBJECTIVES & set(row.options):
            return jh.minimize(x, row.sets(t), **row.options).value
        warm = {"init": jh.solve(x, row.sets(t))} if "init" in row.options else {}
        return jh.project(x, row.sets(t), throw=False, **row.options | warm)

    function, arguments, expected = wrapper(project, x, t)
    lowered, expected = jax.jit(function).lower(*arguments), expected(row.answer)
    assert (lowered.out_info.shape, lowered.out_info.dtype) == (expected.shape, np.float32)
    if WRAPPERS[list(TABLE).index(name) % len(WRAPPERS)] is wrapper:
        close(lowered.compile()(*arguments), expected, 1e-3 if "method" in row.options else 1e-4)


def with_equinox(tree, like, folder):
    eqx.tree_serialise_leaves(folder / "tree.eqx", tree)
    return eqx.tree_deserialise_leaves(folder / "tree.eqx", like)


def with_pickle(tree, like, folder):
    return pickle.loads(pickle.dumps(tree))


def with_flax(tree, like, folder):
    """Flax knows no Equinox module, so the layer goes as its leaves."""
    stored = serialization.to_bytes((jax.tree.leaves(tree[0]), tree[1]))
    leaves, state = serialization.from_bytes((jax.tree.leaves(like[0]), like[1]), stored)
    return jax.tree.unflatten(jax.tree.structure(like[0]), leaves), state


def with_orbax(tree, like, folder):
    with orbax.checkpoint.StandardCheckpointer() as checkpointer:
        checkpointer.save(folder / "tree", tree)
        checkpointer.wait_until_finished()
        return checkpointer.restore(folder / "tree", like)


@pytest.mark.parametrize(
    "name", [name for name in TABLE if not OBJECTIVES & set(TABLE[name].options)]
)
def test_saving_a_layer_and_an_optimiser(tmp_path, name):
    row = TABLE[name]
    settings = {key: value for key, value in row.options.items() if key != "init"}
    options = {key: value for key, value in settings.items() if key != "smoothing"}
    optimiser = optax.chain(optax.adam(0.1), jh.keep_params_in(row.sets(1.0), **options))
    blank = optimiser.init(jnp.zeros(row.shape))
    like = jh.ProjectionLayer(row.sets(1.0), **settings), blank
    tree = jh.ProjectionLayer(row.sets(0.7), **settings), jax.tree.map(lambda x: x + 2, blank)
    for save in (with_equinox, with_pickle, with_flax, with_orbax):
        opened = save(tree, like, tmp_path)
        assert jax.tree.structure(opened) == jax.tree.structure(tree)
        jax.tree.map(np.testing.assert_array_equal, opened, tree)

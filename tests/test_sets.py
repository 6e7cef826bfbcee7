"""One contract that every set meets."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks.problems import lengths
from benchmarks.reference import clarabel_solver
from tests import plain
from tests.helpers import close

I4, A = np.eye(4), np.array([[1.0, 2, 0, -1], [0, 1, 1, 1], [1, 3, 1, 0]])  # dependent rows
FACTOR = np.array([[1.0, 0.5, 0], [0, 2, 1], [1, 1, 1], [0.5, 0, -1]])
SIGNS = np.array(np.meshgrid(*[[-1.0, 1]] * 4)).reshape(4, -1).T
ZERO, NONNEGATIVE, CONE = clarabel.ZeroConeT, clarabel.NonnegativeConeT, clarabel.SecondOrderConeT


class Orthant(jh.AbstractSet):
    corner: jax.Array

    def project(self, x):
        return jnp.maximum(x, self.corner)


def ellipsoid(Q):
    """Clarabel stops 1e-5 short on these, so they have a reference of their own."""
    return plain.ellipsoid(I4[0], Q, 0.8)


# Each set, and the same as h − G x in a product of cones.
SETS = {
    "halfspace": (jh.Halfspace(A[0], 0.5), (A[:1], [0.5], [NONNEGATIVE(1)])),
    "polyhedron": (jh.Polyhedron(A, 1, -0.7), ([*A, *-A], [1] * 3 + [0.7] * 3, [NONNEGATIVE(6)])),
    "affine": (jh.Affine(A[:2], [1, 2]), (A[:2], [1, 2], [ZERO(2)])),
    "box": (jh.Box(-0.5, [1, 2, 0, 1]), ([*I4, *-I4], [1, 2, 0, 1] + [0.5] * 4, [NONNEGATIVE(8)])),
    "ball": (jh.Ball(I4[0], 0.8), ellipsoid(I4)),
    "ellipsoid": (jh.Ellipsoid(I4[0], A.T @ A + I4, 0.8), ellipsoid(A.T @ A + I4)),
    "cylinder": (jh.Ellipsoid.from_factor(I4[0], FACTOR, 0.8), ellipsoid(FACTOR @ FACTOR.T)),
    "simplex": (jh.Simplex(2), ([np.ones(4), *-I4], [2, 0, 0, 0, 0], [ZERO(1), NONNEGATIVE(4)])),
    "l1": (jh.L1Ball(1.5), (SIGNS, [1.5] * 16, [NONNEGATIVE(16)])),
    "turnover": (jh.L1Ball(1.5, A[0] / 4), (SIGNS, 1.5 + SIGNS @ A[0] / 4, [NONNEGATIVE(16)])),
    "cone": (jh.SecondOrderCone(0.5), (-np.diag([1, 1, 1, 0.5])[::-1], [0] * 4, [CONE(4)])),
    "psd": (
        jh.PSDCone(0.1),
        (
            [[0, 1, -1, 0], [-1, 0, 0, -1], [-1, 0, 0, 1], [0, -1, -1, 0]],
            [0, -0.2, 0, 0],
            [ZERO(1), CONE(3)],
        ),
    ),
    "block": (jh.Block(jh.Ball(0, 1), [3, 1]), ([0 * I4[0], I4[3], I4[1]], [1, 0, 0], [CONE(3)])),
    "own": (Orthant(jnp.full(4, 0.3)), (-I4, [-0.3] * 4, [NONNEGATIVE(4)])),
}
every_set = pytest.mark.parametrize(("set", "conic"), SETS.values(), ids=SETS)


def independent(conic, points):
    if isinstance(conic, plain.Set):
        return np.array([conic.project(point) for point in points])
    G, h, cones = conic
    solve = clarabel_solver(np.array(G, float), np.array(h, float), cones, 1e-12)
    return np.array([solve(point) for point in points])


@every_set
def test_projection(rng, set, conic):
    points = rng.normal(size=(40, 4)) * rng.choice([0.3, 3], (40, 1))
    images = np.asarray(jh.project(points, set))
    close(images, independent(conic, points), 1e-5)
    close(jh.project(images, set), images, 1e-12)
    moves, gaps = images - np.roll(images, 1, 0), points - np.roll(points, 1, 0)
    assert np.all(lengths(moves) ** 2 <= np.sum(moves * gaps, 1) + 1e-12)
    single = jax.jit(jax.vmap(set.project))(points.astype(np.float32))
    close(single, images, 3e-5)
    assert single.dtype == np.float32 or isinstance(set, Orthant)


@every_set
def test_derivative_in_the_point_and_each_parameter(rng, set, conic):
    """The value is checked above, so its finite differences are an independent answer."""
    points, weights = 2 * rng.normal(size=(2, 40, 4))
    leaves, structure = jax.tree.flatten(set)
    moving = [i for i, leaf in enumerate(leaves) if leaf.dtype == float]

    def image(points, *parameters):
        changed = dict(enumerate(leaves)) | dict(zip(moving, parameters, strict=True))
        return jh.project(points, structure.unflatten(changed.values()))

    inputs = (points, *(leaves[i] for i in moving))
    change = tuple(rng.normal(size=np.shape(x)) for x in inputs)
    ahead, behind = (
        image(*(x + h * d for x, d in zip(inputs, change, strict=True))) for h in (1e-6, -1e-6)
    )

    @jax.jit
    def both_modes(inputs):
        _, linear = jax.linearize(image, *inputs)
        return linear(*change), jax.linear_transpose(linear, *inputs)(weights)

    forward, reverse = both_modes(inputs)
    close(forward, (ahead - behind) / 2e-6, 1e-5)
    close(
        sum(np.sum(g * d) for g, d in zip(reverse, change, strict=True)), np.sum(weights * forward)
    )


@pytest.mark.parametrize("method", [None, jh.Dykstra(), jh.Halpern(jh.CRM())])
def test_an_intersection_of_unlike_sets(rng, method):
    parts = [SETS[name] for name in ("simplex", "cone", "block", "halfspace")]
    sets = [*(set for set, _ in parts), Orthant(jnp.full(4, 0.01))]
    conics = [*(conic for _, conic in parts), (-I4, [-0.01] * 4, [NONNEGATIVE(4)])]
    sets[0], conics[0] = jh.Simplex(1), (conics[0][0], [1, 0, 0, 0, 0], conics[0][2])
    points = rng.normal(size=(5, 4))
    answers = independent(
        [[x for part in parts for x in part] for parts in zip(*conics, strict=True)], points
    )
    close(jh.project(points, sets, method), answers, 1e-5 if method is None else 5e-3)


def test_a_stack_of_blocks_with_newton(rng):
    indices, radii, point = (
        np.array([[0, 1], [2, 1], [3, 0]]),
        [1, 0.8, 0.5],
        2 * rng.normal(size=4),
    )
    G = [row for pair in indices for row in (0 * I4[0], *I4[pair])]
    answer = independent((G, [x for r in radii for x in (r, 0, 0)], [CONE(3)] * 3), [point])[0]
    for method in (jh.Newton(), jh.RestartedHalpern()):
        close(jh.project(point, jh.Block(jh.Ball(0, radii), indices), method), answer, 1e-5)


def test_a_stack_is_not_unrolled(rng):
    def program_length(m):
        sets = [jh.Ball(center, 9.0) for center in rng.normal(size=(2, m, 3))]
        lowered = jax.jit(jh.solve).lower(np.zeros(3), sets, jh.Halpern(jh.MAP()))
        return lowered.as_text().count("\n")

    assert program_length(5_000) == program_length(50_000)  # short sums differ


def test_pure_projections_give_nan_without_a_set():
    assert np.isnan(jh.projections.halfspace([1, 2], [0, 0], -1)).all()
    assert np.isnan(jh.projections.ball([1, 2], 0, -1)).all()
    assert np.isnan(jh.projections.affine([1, 2], [[1, 1], [2, 2]], [1, 3])).all()

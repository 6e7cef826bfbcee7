"""The general method, on the kinds of input that are hard for it."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse

import jaxhalpern as jh
from benchmarks import campaign, conic, derivatives, families, plain
from benchmarks.campaign import LEVELS
from benchmarks.problems import generate, lengths
from tests.helpers import check_derivative, close


@pytest.fixture
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("family", "dtype"),
    [("zero weights", np.float32), ("singular objective", np.float64), ("hull", np.float32)],
)
def test_a_sample_of_the_campaign(family, dtype):
    kinds = 3 * conic.kinds_of(family)
    status, errors, slopes, _ = conic.trial(family, kinds, range(len(kinds)), LEVELS["hard"], dtype)
    answered = np.isfinite(errors)
    assert status.tolist() == [conic.EXPECTED.get(kind, jh.Status.CONVERGED) for kind in kinds]
    assert errors[answered].max() <= 10 and slopes[answered].max() <= conic.SLOPE[dtype]


@pytest.mark.parametrize("shape", [(10, 25, 0), (6, 0, 3)], ids=["wedge", "lens"])
def test_the_tip_of_a_thin_corner(rng, shape):
    problems = [generate(rng, "thin", *shape, *LEVELS["extreme"]) for _ in range(60)]
    status, errors = campaign.trial(problems, jh.InteriorPoint(), np.float64)
    converged = status == jh.Status.CONVERGED
    assert converged.mean() > 0.75 and errors[converged].max() <= 10


def test_equations_that_meet_only_by_an_accident_of_rounding(x64_off):
    """Half of the entries are too small for the finish, so the later stages run."""
    kind, case = derivatives.KINDS["weight of 0"], ("redundant", "apart", "coordinates")
    for seed in (2, 10):
        family = families.draw(np.random.default_rng([0, seed]), kind, families.Case(*case))
        anchor, weights, arrays = jax.tree.map(np.float32, family.disguise(family.plain))
        sets = [families.SETS[name][1](*each) for name, each in zip(kind.sets, arrays, strict=True)]
        errors = np.asarray(jh.project(anchor, sets, metric=weights), float)
        errors -= family.units * plain.answer(kind, family.plain)
        assert lengths(errors * (weights > 0)) <= 1e-5 * lengths(np.float64(anchor))


def test_the_derivative_in_a_turnover_of_zero(rng, x64_off):
    """The first trade buys the asset that is wanted most, and sells the held one wanted least."""
    held = np.float32([0, 4, 1, 0, 2, 6, 0, 3]) / 16
    wishes = np.float32(np.r_[[held], rng.normal(size=(15, 8))])
    wishes[1:3] = np.where(held > 0, wishes[1:3] - 5, [[-np.inf], [-1e9]])
    weights, gains, eye = np.float32(rng.normal(size=(16, 8))), wishes - held, np.eye(8)
    trades = (eye[gains.argmax(1)] - eye[np.where(held > 0, gains, np.inf).argmin(1)]) / 2
    trades[0] = 0

    def score(wish, turnover, weights):
        return weights @ jh.project(wish, [jh.Simplex(), jh.L1Ball(turnover, held)])

    slopes = jax.vmap(jax.grad(score, (0, 1)))(wishes, jnp.zeros(16), weights)
    close(slopes[0], 0, 1e-5)
    close(slopes[1], np.sum(weights * trades, 1), 1e-5)


def test_the_derivative_in_a_radius_of_zero_on_a_face_of_the_simplex(rng):
    """The point sets out along the projection of its anchor onto the tangent cone."""
    center, anchors = np.array([0.25, 0, 0.75, 0]), rng.normal(size=(16, 4))
    tangents = [jh.Affine(np.ones((1, 4)), 0), jh.Box(np.where(center > 0, -np.inf, 0), np.inf)]
    directions = np.asarray(jh.project(anchors - center, tangents))

    def nearest(radius):
        return jh.project(anchors, [jh.Ball(center, radius), jh.Simplex()], jh.InteriorPoint())

    close(jax.jvp(nearest, (0.0,), (1.0,))[1], directions / lengths(directions)[:, None], 1e-5)


def test_the_derivative_in_a_spectral_radius_of_zero(rng):
    anchors = rng.normal(size=(4, 2, 3))
    U, _, V = np.linalg.svd(anchors, full_matrices=False)

    def nearest(radius):
        return jh.project(anchors, [jh.SpectralBall(radius), jh.Box(-1, 1)], axis=(-2, -1))

    close(jax.jvp(nearest, (0.0,), (1.0,))[1], U @ V, 1e-5)


def test_a_wrench_inside_its_friction_cones_does_not_depend_on_them(x64_off):
    contacts = np.array([[x, y, 0] for x in (0.11, -0.11) for y in (0.06, -0.06)])
    G = np.hstack([np.r_[np.eye(3), np.cross(p, np.eye(3)).T] for p in contacts])
    w, f, mu = cp.Variable(6), cp.Variable((4, 3)), cp.Parameter(nonneg=True)
    constraints = [w == G @ cp.vec(f, order="C"), cp.norm(f[:, :2], axis=1) <= mu * f[:, 2]]
    sets, anchor = jh.from_cvxpy(w, constraints, [mu]), np.float32([168, 26, 616, 22, 8, 6])
    value, slope = jax.jvp(lambda mu: jh.project(anchor, sets(mu)), (0.7,), (1.0,))
    close(value, anchor, 1e-3)
    close(slope, 0, 1e-3)


@pytest.mark.parametrize("lower", [0.5, -np.inf])
def test_a_free_entry_with_a_small_coefficient(x64_off, lower):
    def first(a):
        row = jh.Polyhedron([[1, -1e-4]], 0.5, lower)
        return jh.project(jnp.stack([a, 0]), row, metric=[1, 0])[0]

    close(jax.vmap(jax.value_and_grad(first))(np.float32([0.5, 3])), [[0.5, 3], [1, 1]], 1e-5)


def test_a_learned_weight_of_zero(x64_off):
    def first(w):
        return jh.project([1.0, 1], jh.Affine([[1, 1]], 1), metric=jnp.stack([w, 1]))[0]

    both = jax.jit(jax.value_and_grad(first))
    close([both(0.0), both(1.0)], [[0, 1], [0.5, 0.25]], 1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_flat_hulls(rng, dtype):
    t = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    for points, spread in (
        (rng.dirichlet(np.ones(3), 12).T, 1),
        (np.outer(rng.normal(size=3), rng.normal(size=12)) + rng.normal(size=(3, 1)), 1),
        (np.array([[48.85], [2.35], [35]]) + 0.01 * rng.normal(size=(3, 12)), 0.01),
        (np.array([1 + np.cos(t), np.sin(t), 0 * t]), 1),
    ):
        points, anchors = dtype(points), dtype(points.mean(1) + spread * rng.normal(size=(32, 3)))
        with jax.enable_x64(dtype == np.float64):
            found = np.asarray(jh.project(anchors, jh.Image(jh.Simplex(), points)))
        for x, anchor in zip(found, np.float64(anchors), strict=True):
            offsets = np.r_[(points - anchor[:, None]) / spread, np.ones((1, 12))]
            shares = optimize.nnls(offsets, np.r_[0, 0, 0, 1])[0]
            close(x, points @ shares / shares.sum(), conic.RTOL[dtype] * max(lengths(anchor), 1))


def test_a_hull_in_a_metric_takes_memory_in_proportion(rng, x64_off):
    M, sizes = np.array([[2.0, 1, 0], [1, 2, 1], [0, 1, 2]]), []
    for count in (200, 800):
        points, anchor = rng.normal(size=(3, count)), np.float32([5, -4, 3])
        solve = jax.jit(lambda x, A: jh.project(x, jh.Image(jh.Simplex(), A), metric=M))
        program = solve.lower(anchor, np.float32(points)).compile()
        x = np.float64(program(anchor, np.float32(points)))
        close(np.max((anchor - x) @ M @ (points - x[:, None])), 0, 1e-4)
        sizes.append(program.memory_analysis().temp_size_in_bytes)
    assert sizes[1] < 6 * sizes[0]


def test_many_small_balls_beside_a_long_chain(rng, x64_off, n=20_000):
    """The balls are on pairs of equal entries, at 1/√2."""
    x, pairs = np.repeat(np.linspace(-1, 1, n // 100), 100), np.arange(34).reshape(17, 2)
    x = np.maximum(x, -(0.5**0.5))
    chain = sparse.eye_array(n - 1, n, format="csr") - sparse.eye_array(n - 1, n, k=1)
    anchor = x + chain.T @ (rng.uniform(0.1, 1, n - 1) * (np.diff(x) == 0)) - (np.arange(n) < 34)
    close(jh.project(anchor, [jh.Polyhedron(chain, 0), jh.Block(jh.Ball(0, 1), pairs)]), x, 1e-4)


def test_a_portfolio_that_should_not_trade(rng, x64_off):
    held = np.r_[[[0.24, 0.47, 0.29]], rng.dirichlet(np.full(3, 5), 255)]

    def solve(w):
        return jh.project(np.zeros(3), [jh.Simplex(), jh.Ball(0, 2), jh.Soft(jh.Box(w, w), 1)])

    close(jax.vmap(solve)(held), held, 1e-5)


def test_holdings_in_dollars(rng, x64_off):
    costs, shares = rng.uniform(0.5, 2, 20), 0.05 + 0.2 * rng.normal(size=(8, 20))
    h, total, limit = cp.Variable(20), cp.Parameter(), cp.Parameter()
    impact = costs @ cp.power(cp.abs(h), 1.5)
    sets = jh.from_cvxpy(h, [cp.sum(h) == total, impact <= limit], [total, limit])
    least = np.sum(costs**-2) ** -0.5
    small, large = (jh.project(f * shares, sets(f, 1.5 * least * f**1.5)) / f for f in (1.0, 1e7))
    close(large, small, 1e-5)
    close(np.abs(small) ** 1.5 @ costs, 1.5 * least, 1e-5)


def test_cones_that_miss_narrowly(rng):
    x, limit = cp.Variable(20), cp.Parameter()
    norms = cp.sum(cp.norm(cp.reshape(x, (5, 4), "C"), axis=1))
    sets = jh.from_cvxpy(x, [cp.sum(x) == 1, norms <= limit], [limit])
    for gap in (1e-3, 1e-5, -1e-5):
        status = jh.solve(rng.normal(size=(8, 20)), sets(0.5 * (1 - gap))).status
        assert np.all(status == (jh.Status.INFEASIBLE if gap > 0 else jh.Status.CONVERGED))


def _cubes(x):
    return jnp.sum(x**3) - 1


def _entropy(x):
    return 0.5004 + jnp.sum(x * jnp.log(x))


def test_functions_that_are_convex_only_on_their_domain(x64_off):
    close(jh.project([-50, 3], [jh.Box(0, np.inf), jh.Sublevel(_cubes)]), [0, 1], 1e-4)


def test_an_excluded_asset(x64_off):
    sets = [jh.Simplex(), jh.Box(0, [1, 1, 0]), jh.Sublevel(_entropy)]
    close(jh.project([1, 0, 0], sets), [0.8, 0.2, 0], 1e-4)


def test_constraints_that_others_imply(rng, x64_off):
    G, eye, options = rng.uniform(-1.5, 1.5, (4, 5, 5)), np.eye(5), {"axis": (-2, -1)}
    G, weights = (G + G.mT) / 2, rng.uniform(0.5, 2, (5, 5))
    plain = jh.project(
        G, [jh.PSDCone(), jh.Box(*np.where(eye > 0, 1, [[[-np.inf]], [[np.inf]]]))], **options
    )
    close(jh.project(G, [jh.PSDCone(), jh.Box(2 * eye - 1, 1)], **options), plain, 1e-4)

    lower = 2 * eye - 1
    lower[0, 1] = lower[1, 0] = 1
    found = jh.project(G, [jh.PSDCone(), jh.Box(lower, 1)], metric=weights, **options)
    twice = np.eye(4)[[0, 0, 1, 2, 3]]  # the first two rows must be the same
    for value, anchor in zip(np.asarray(found), G, strict=True):
        Y = cp.Variable((4, 4), PSD=True)
        cost = cp.sum_squares(cp.multiply(weights**0.5, twice @ Y @ twice.T - anchor))
        cp.Problem(cp.Minimize(cost), [cp.diag(Y) == 1]).solve(cp.SCS, eps=1e-9)
        close(value, twice @ Y.value @ twice.T, 1e-2)  # there is no interior


def test_a_matrix_that_is_symmetric_but_for_its_rounding(x64_off):
    offset = np.float32([[1, 0.3, 0], [np.nextafter(np.float32(0.3), 1), 1, 0], [0, 0, 1]])
    inequality = jh.Preimage(jh.PSDCone(), -np.eye(3).reshape(9, 1), offset.ravel())
    close(jh.project([5.0], inequality), [0.7], 1e-5)


@pytest.mark.parametrize("squared", [False, True])
def test_a_penalty_and_its_derivative_from_zero(rng, squared):
    anchor = np.array([3.0, 4])

    def project(penalty):
        return jh.project(anchor, [jh.Soft(jh.Ball(0, 1), penalty, squared), jh.Box(-9, 9)])

    penalties = np.array([0, 0.5, 3])
    values, slopes = jax.vmap(lambda p: jax.jvp(project, (p,), (1.0,)))(penalties)
    radii = 1 + 4 / (1 + penalties) if squared else 5 - penalties
    close(values, np.outer(radii, anchor / 5))
    close(slopes, np.outer(-4 / (1 + penalties) ** 2 if squared else [-1] * 3, anchor / 5), 1e-7)


def test_the_power_cone_alone(rng):
    alpha, anchors = rng.uniform(0.1, 0.9, 64), rng.normal(size=(64, 3))
    project = jax.vmap(lambda x, alpha: jh.PowerCone(alpha).project(x))
    found, _ = check_derivative(lambda data: project(*data), (anchors, alpha), rng, atol=1e-5)
    powers, rest = np.c_[alpha, 1 - alpha], np.asarray(found) - anchors
    close(np.sum(found * rest, 1), 0)
    for v, scale in ((np.asarray(found), 1), (rest, powers)):  # in the cone, and in its dual
        assert v[:, :2].min() > -1e-12
        assert np.all(
            np.prod((np.abs(v[:, :2]) / scale + 1e-15) ** powers, 1) > np.abs(v[:, 2]) - 1e-9
        )
    with pytest.raises(ValueError, match="between 0 and 1"):
        jh.PowerCone(1.0)

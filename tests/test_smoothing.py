"""The smoothed derivative, against the barrier problem's own, and the recipe for multipliers."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse

import jaxhalpern as jh
from tests.helpers import check_derivative, close, compilations


def test_one_bound_and_a_schedule():
    both = jax.jit(
        jax.value_and_grad(lambda x, mu: jh.project(x, jh.Box(0, np.inf), smoothing=mu)[0])
    )
    value, slope = both(np.float32([-1]), 0.01)
    close([value, slope[0]], [0, (1 - 1.04**-0.5) / 2], 1e-6)
    with compilations() as seen:
        slopes = [np.asarray(both(np.float32([-1]), mu)[1])[0] for mu in (1.0, 0.0)]
    close(slopes, [(1 - 5**-0.5) / 2, 0], 1e-5)
    assert not seen


def minimiser(anchor, M, E, e, G, h, ball, mu):
    """Of the barrier problem in the box [−1, 1], by damped Newton steps from near 0."""
    n, x = len(anchor), np.linalg.lstsq(E, e)[0]
    G, h = np.concatenate([G, np.eye(n), -np.eye(n)]), np.r_[h, np.ones(2 * n)]
    for weight in np.repeat(np.geomspace(10, mu, 12), 25):
        normals, slacks, hessian = G, h - G @ x, M
        if ball:
            offset, Q = x - ball[0], ball[1] @ ball[1].T
            normals, slacks = (
                np.vstack([G, 2 * Q @ offset]),
                np.r_[slacks, ball[2] ** 2 - offset @ Q @ offset],
            )
            hessian = M + 2 * weight * Q / slacks[-1]
        assert slacks.min() > 0
        hessian = hessian + weight * (normals.T / slacks**2) @ normals
        gradient = M @ (x - anchor) + weight * normals.T @ (1 / slacks)
        system = np.block([[hessian, E.T], [E, np.zeros((len(E), len(E)))]])
        step = np.linalg.solve(system, np.r_[-gradient, np.zeros(len(E))])[:n]
        x = x + step / (1 + np.sqrt(step @ hessian @ step / weight))
    return x


@pytest.mark.parametrize(
    ("n", "k", "kind", "mu"),
    [
        (4, 14, "rows", 0.1),
        (40, 20, "weights", 1e-3),
        (6, 3, "ellipsoid", 1e-2),
        (5, 4, "matrix", 0.03),
        (40, 3, "ball", 1e-2),
        (150, 149, "sparse", 1e-2),
    ],
)
@pytest.mark.sampled(3)
def test_against_the_barrier_problem(rng, n, k, kind, mu):
    chain = sparse.eye_array(k, n, format="csr") - sparse.eye_array(k, n, k=1)
    data = {
        "anchors": 1.5 * rng.normal(size=(2, n)),
        "E": rng.normal(size=(1, n)),
        "e": np.array([0.01]),
        "G": rng.normal(size=(k, n)),
        "h": rng.uniform(0.2, 1, k),
        "root": np.diag(rng.uniform(0.5, 2, n)) + 0.1 * rng.normal(size=(n, n)),
        "center": 0.03 * rng.normal(size=n),
        "radius": np.array(1.2),
    }

    def metric(d):
        return {"weights": d["root"].diagonal(), "matrix": d["root"] @ d["root"].T}.get(kind)

    def project(d):
        sets = [jh.Affine(d["E"], d["e"]), jh.Box(-1, 1)]
        sets += [jh.Polyhedron(chain if kind == "sparse" else d["G"], d["h"])]
        if kind == "ball":
            sets += [jh.Ball(d["center"], d["radius"])]
        if kind == "ellipsoid":
            sets += [jh.Ellipsoid(d["center"], d["root"] @ d["root"].T, d["radius"])]
        return jh.project(d["anchors"], sets, metric=metric(d), smoothing=mu, throw=False)

    def reference(d):
        M = np.eye(n) if metric(d) is None else metric(d)
        root = {"ball": np.eye(n), "ellipsoid": d["root"]}.get(kind)
        ball = None if root is None else (d["center"], root, d["radius"])
        G, M = chain.toarray() if kind == "sparse" else d["G"], M if M.ndim == 2 else np.diag(M)
        return np.array(
            [minimiser(x, M, d["E"], d["e"], G, d["h"], ball, mu) for x in d["anchors"]]
        )

    check_derivative(project, data, rng, atol=1e-5, reference=reference)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_no_interior_masks_and_the_limit(dtype):
    """Two rows force x₁ = x₂, the box pins x₄, and x₅ is masked."""
    rows = jh.Polyhedron([[1, -1, 0, 0, 0], [-1, 1, 0, 0, 0]], 0)
    sets = [rows, jh.Box(0, [1, 1, 1, 0, 1])]
    jacobian = jax.jit(jax.jacrev(lambda x, mu: jh.project(x, sets, smoothing=mu)))
    anchor, exact = dtype([0.2, 0.6, 2, 1, -np.inf]), np.pad(np.full((2, 2), 0.5), (0, 3))
    errors = [np.abs(np.asarray(jacobian(anchor, mu)) - exact).max() for mu in (1e-1, 1e-3, 1e-5)]
    assert errors[0] > errors[1] > errors[2] and errors[2] < 2e-4


def test_training_leaves_a_vertex():
    layer, target = jh.ProjectionLayer(jh.Simplex()), jnp.array([0.2, 0.3, 0.5])
    optimiser = optax.adam(0.05)

    @jax.jit
    def train(smoothing):
        def step(carry, _):
            logits, state = carry
            gradient = jax.grad(lambda x: jnp.sum((layer(x, smoothing=smoothing) - target) ** 2))(
                logits
            )
            with jax.numpy_dtype_promotion("standard"):  # for Optax's bias correction
                updates, state = optimiser.update(gradient, state)
            return (logits + updates, state), None

        logits = jnp.array([5.0, 0, 0])
        return jax.lax.scan(step, (logits, optimiser.init(logits)), length=500)[0][0]

    close(layer(train(0.0)), [1, 0, 0])
    close(layer(train(0.05)), target, 1e-3)


def test_wrong_input():
    with pytest.raises(TypeError, match="smoothing cannot take Sublevel"):
        jh.solve([2.0, 0], [jh.Sublevel(jnp.sum), jh.Box(0, 1)], smoothing=0.1)
    with pytest.raises(ValueError, match="at least 0"):
        jh.ProjectionLayer(jh.Box(0, 1), smoothing=-1)
    status = jax.jit(lambda mu: jh.solve([2.0], jh.Box(0, 1), smoothing=mu).status)(-1.0)
    assert status == jh.Status.INVALID_INPUT


def test_multipliers_are_a_gradient(rng):
    def multipliers(anchor, A, b):
        return -jax.grad(
            lambda b: jnp.sum((jh.project(anchor, jh.Polyhedron(A, b)) - anchor) ** 2) / 2
        )(b)

    close(multipliers(np.array([2.0, 2]), np.ones((1, 2)), np.ones(1)), [1.5])
    anchor, A, b = 3 * rng.normal(size=6), rng.normal(size=(15, 6)), rng.uniform(size=15)
    expected = daqp.solve(np.eye(6), -anchor, A, b)[3]["lam"]
    assert np.count_nonzero(expected) > 1
    close(multipliers(anchor, A, b), expected)


def test_a_linear_programme_gets_a_gradient_in_its_costs(rng):
    """On the simplex the central path has x = μ/(cost + ν)."""

    def on_path(cost, mu=0.1):
        nu = optimize.brentq(
            lambda nu: np.sum(mu / (cost + nu)) - 1, 1e-9 - cost.min(), 9, xtol=1e-15
        )
        return mu / (cost + nu)

    def least(cost):
        return jh.minimize(cost, jh.Simplex(), smoothing=0.1).value

    cost = rng.normal(size=5)
    value, _ = check_derivative(least, cost, rng, atol=1e-5, reference=on_path)
    close(value, cost == cost.min())


def test_a_cone_and_a_soft_set_follow_their_barriers(rng):
    """The soft bound x₀ ≤ 0 is x₀ ≤ up − down, at the cost up + down."""

    def on_path(data, mu=0.1):
        def barrier(v):
            x, up, down = v[:3], v[3], v[4]
            slacks = jnp.array([x[2] ** 2 - x[:2] @ x[:2], up, down, up - down - x[0]])
            return (
                jnp.sum((x - data[0]) ** 2) / 2 + data[1] * (up + down) - mu * jnp.log(slacks).sum()
            )

        def step(v, _):
            slope = jax.grad(barrier)(v)
            change = jnp.linalg.solve(jax.hessian(barrier)(v), slope)
            return v - change / (1 + jnp.sqrt(slope @ change / mu)), None

        return jax.lax.scan(step, jnp.array([0.0, 0, 1, 2, 1]), length=100)[0][:3]

    def project(data):
        sets = [jh.SecondOrderCone(), jh.Soft(jh.Halfspace([1.0, 0, 0], 0), data[1])]
        return jh.project(data[0], sets, smoothing=0.1, throw=False)

    data = np.array([2.0, 1, -0.5]), np.array(0.7)
    check_derivative(project, data, rng, atol=1e-5, reference=jax.jit(on_path))

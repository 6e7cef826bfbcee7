"""Layers whose data has the scales of real work, against closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit

import jaxhalpern as jh
from tests.helpers import close


@pytest.fixture(autouse=True)
def x64_off():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("utility", "power", "sign", "budgets"),
    [
        (cp.log, 1, 1, [1e-9, 1e-6, 1e-3, 1, 1e4, 1e8, 1e10]),
        (lambda x: -cp.inv_pos(x), 0.5, 1, [1e-10, 1e-8, 1e-4, 1e-2, 1, 1e4, 1e8, 1e10]),
        (lambda x: -cp.power(x, 3), -0.5, -1, [1e-10, 1e-6, 1e-4, 1, 1e4, 1e8, 1e10]),
    ],
    ids=["log", "inverse", "cube"],
)
def test_a_utility_of_dollars(utility, power, sign, budgets):
    """The shares are in proportion to a power of their weights, whatever the budget is."""
    x, a, b = cp.Variable(10), cp.Parameter(10, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Maximize(a @ utility(x)), [sign * (cp.sum(x) - b) <= 0])
    layer, weights = jh.CvxpyLayer(problem, [a, b], [x]), jnp.arange(1.0, 11)
    share = jax.value_and_grad(lambda a, b: layer(a, b)[0][0] / b)
    values, slopes = jax.jit(jax.vmap(share, (None, 0)))(weights, np.float32(budgets))
    value, slope = jax.value_and_grad(lambda a: a[0] ** power / jnp.sum(a**power))(weights)
    close(values, value, 1e-6)
    close(slopes, np.tile(slope, (len(budgets), 1)), 1e-6)
    assert layer.solve(weights, np.float32(budgets)).steps.max() <= 20


def test_a_quotient_of_unlike_sizes():
    """Each line loses r·x²/v, and all voltages end on their limits."""
    x, v, load, r = cp.Variable(4), cp.Variable(4), cp.Parameter(), np.arange(1.0, 5)
    losses = r @ cp.hstack([cp.quad_over_lin(x[i], v[i]) for i in range(4)])
    limits = [cp.sum(x) == load, v >= 1e5, v <= 2e5 * r**2]
    layer = jh.CvxpyLayer(cp.Problem(cp.Minimize(losses), limits), [load], [x])
    loads = np.float32([1e-3, 0.1, 10, 1e3, 1e8])
    values, slopes = jax.jit(lambda b: jax.jvp(lambda b: layer(b)[0], (b,), (1 + 0 * b,)))(loads)
    close([values / loads[:, None], slopes], np.tile(r / 10, (2, 5, 1)), 1e-5)


@pytest.mark.parametrize(
    "cost",
    [lambda r: cp.power(r, 4), lambda r: cp.power(cp.abs(r), 2.7, approx=False)],
    ids=["tower", "power cone"],
)
def test_an_exact_fit_under_a_power(cost):
    """The cost has no curvature where the box lets an entry reach its target."""
    x, target, top = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(cost(x - target))), [x <= top])
    layer, units = jh.CvxpyLayer(problem, [target, top], [x]), np.float32([1e-4, 1, 1e4])
    jacobian = jax.jacrev(lambda unit: layer(unit * jnp.array([1.0, 2, 3, 7]), 4 * unit)[0])
    close(jax.jit(jax.vmap(jacobian))(units), [[1, 2, 3, 4]] * 3, 1e-3)


@pytest.mark.parametrize(
    ("cost", "limit"),
    [(lambda x: -cp.log(x), lambda unit: -np.log(unit)), (cp.inv_pos, np.reciprocal)],
    ids=["log", "inverse"],
)
def test_a_projection_onto_a_limit_on_such_a_cost(cost, limit):
    """The nearest point has equal entries, as the anchor has, and so does not move with its sum."""
    x, c = cp.Variable(6), cp.Parameter()
    sets, units = jh.from_cvxpy(x, [cp.sum(cost(x)) <= c], [c]), 10.0 ** np.arange(-10, 9, 3)

    def nearest(unit, c):
        anchor, change = jnp.full(6, 0.3), jnp.array([2.0, 0, 1, 1, 1, 1])
        return jax.jvp(lambda a: jh.project(a * unit, sets(c)) / unit, (anchor,), (change,))

    values, slopes = jax.jit(jax.vmap(nearest))(np.float32(units), np.float32(6 * limit(units)))
    bend = 2 if cost is cp.inv_pos else 1  # f″/|f′| at 1
    close(values, 1, 3e-5)
    close(slopes, np.tile([1, -1, 0, 0, 0, 0], (7, 1)) / (1 + 0.7 * bend), 1e-4)


def test_a_tiny_objective_is_still_minimised():
    """Each queue's delay is 1 over its spare rate, so the best split leaves equal spare rates."""
    x, rates, load = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum(cp.inv_pos(rates - x))), [cp.sum(x) == load, x >= 0])
    layer, units = jh.CvxpyLayer(problem, [rates, load], [x]), np.float32([1, 1e5, 1e7, 1e10])

    def shares(total):
        return layer(np.outer(units, np.float32([1, 3, 4, 7])), total * units)[0] / units[:, None]

    values, slopes = jax.jit(lambda total: jax.jvp(shares, (total,), (1.0,)))(8.0)
    close(values, np.tile([0, 1, 2, 5], (4, 1)), 1e-5)
    close(slopes, np.tile([0, 1, 1, 1], (4, 1)) / 3, 1e-5)


def test_an_objective_of_zero_gives_no_units():
    x, target = cp.Variable(5), cp.Parameter(5)
    problem = cp.Problem(cp.Minimize(cp.max(cp.square(x - target))), [cp.sum(cp.exp(-x)) <= 9])
    units, plain = np.float32([[1e-4], [1], [1e2], [1e4]]), np.float32([1, 1e-6, 1e-30, 3, 0])
    close(jh.CvxpyLayer(problem, [target], [x])(units * plain[None])[0] / units, [plain] * 4, 1e-5)


def test_a_huge_value_is_no_proof_of_emptiness():
    """The exponentials reach 1e26. Only the last total is out of reach."""
    x, a, b = cp.Variable(4), cp.Parameter(4, nonneg=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(a @ cp.exp(x)), [cp.sum(x) == 4 * b, x >= -10])
    layer, weights = jh.CvxpyLayer(problem, [a, b], [x], throw=False), jnp.arange(1.0, 5)
    means = jnp.array([1.0, 25, 40, 60, -11])

    def solve(a):
        solution = layer.solve(a, means)
        return solution.value[0][:4, 0], (solution.value[0][:4], solution.status)

    slopes, (values, status) = jax.jit(jax.jacfwd(solve, has_aux=True))(weights)
    assert status.tolist() == [jh.Status.CONVERGED] * 4 + [jh.Status.INFEASIBLE]
    close(values - means[:4, None], np.tile(np.log(weights).mean() - np.log(weights), (4, 1)), 1e-5)
    close(slopes, np.tile((0.25 - np.eye(4)[0]) / weights, (4, 1)), 1e-5)


def test_a_far_answer_is_no_proof_of_a_ray():
    """The gain √x meets its price at 1/(2·price)². Only a negative price has no limit."""
    x, price = cp.Variable(4), cp.Parameter()
    problem = cp.Problem(cp.Minimize(price * cp.sum(x) - cp.sum(cp.sqrt(x))))
    prices = np.float32([1, 1e-10, 1e-12, -1e-4, -1e4])
    solution = jh.CvxpyLayer(problem, [price], [x]).solve(prices)
    assert solution.status.tolist() == [jh.Status.CONVERGED] * 3 + [jh.Status.UNBOUNDED] * 2
    close(solution.value[0][:3] * (2 * prices[:3, None]) ** 2, 1, 1e-5)


def test_masked_logits_beside_an_entropy(rng, n=12):
    """The answer is the sigmoid of the logits, shifted to a sum of 3."""
    z, y = cp.Parameter(n), cp.Variable(n)
    cost = -z @ y - cp.sum(cp.entr(y) + cp.entr(1 - y))
    layer = jh.CvxpyLayer(cp.Problem(cp.Minimize(cost), [cp.sum(y) == 3]), [z], [y])
    logits, change = np.float32(rng.normal(size=(2, 6, n)))
    for i, row in enumerate(logits):
        row[: 2 + i] = -(10.0 ** (4 + i))
    values, slopes = jax.jit(lambda z: jax.jvp(lambda z: layer(z)[0], (z,), (change,)))(logits)
    shifts = [brentq(lambda t, z=z: expit(z + t).sum() - 3, -50, 50) for z in np.float64(logits)]
    expected = expit(logits + np.c_[shifts])
    gains = expected * (1 - expected)
    close(values, expected, 1e-6)
    close(slopes, gains * (change - np.average(change, 1, gains, keepdims=True)), 1e-5)


def test_a_lasso_on_nearly_collinear_features_in_their_own_units(rng, m=40):
    """They are a house's area, rooms, year, latitude and local income."""
    X, y, price = cp.Parameter((m, 5)), cp.Parameter(m), cp.Parameter(nonneg=True)
    w, b = cp.Variable(5), cp.Variable()
    cost = cp.sum_squares(X @ w + b - y) / m + price * cp.norm1(w)
    layer = jh.CvxpyLayer(cp.Problem(cp.Minimize(cost)), [X, y, price], [w])
    Z = rng.normal(size=(16, m, 5))
    targets = np.float32(1e5 * (5 + Z @ [1, 0.5, 0, 0, -1] + 0.3 * rng.normal(size=(16, m))))
    features = np.float32(Z * [500, 1, 20, 0.05, 1e4] + [2e3, 3, 1980, 47, 5e4])

    def rooms(prices):
        weights = layer(features, targets, prices)[0]
        return weights[:, 1].sum(), weights

    slopes, weights = jax.jit(jax.grad(rooms, has_aux=True))(jnp.full(16, 1e3))
    for A, fitted, slope in zip(np.float64(features), np.float64(weights), slopes, strict=True):
        C = (A - A.mean(0))[:, support := np.abs(fitted) > 1e-6]
        close(slope, -np.linalg.solve(2 * C.T @ C / m, np.sign(fitted[support]))[1], 1e-3)


def test_each_variable_in_a_unit_of_its_own(rng, n=12):
    """In plain units it is the projection onto a simplex, with a ball that does not bind."""
    units, anchors = 10 ** rng.uniform(-4, 4, n), np.float32(0.3 * rng.normal(size=(16, n)))
    sets = [
        jh.Box(0, np.inf),
        jh.Affine(1 / units[None], 1),
        jh.Preimage(jh.L1Ball(2), np.diag(1 / units)),
    ]

    def ours(x):
        return jh.minimize(-x / units[None], sets, quadratic=units**-2).value / units[None]

    change = np.float32(rng.normal(size=anchors.shape))
    found = jax.jit(lambda x: jax.jvp(ours, (x,), (change,)))(anchors)
    close(found, jax.jvp(jh.Simplex().project, (anchors,), (change,)), 1e-4)


def test_rows_that_conflict_beside_logarithms_and_powers(rng):
    x, least, G = cp.Variable(6), cp.Parameter(), rng.normal(size=(4, 6))
    gain = cp.sum(cp.log(x)) - cp.sum(cp.power(cp.abs(G @ x), 1.5))
    problem = cp.Problem(cp.Maximize(gain), [cp.sum(x) <= 1, x >= least / 6])
    status = jh.CvxpyLayer(problem, [least], [x]).solve(jnp.array([1.5, 1.01, 0.99])).status
    assert status.tolist() == [jh.Status.INFEASIBLE, jh.Status.INFEASIBLE, jh.Status.CONVERGED]

"""`softmax` and the entropy of `minimize`, against closed forms, Sinkhorn's limit and SCS."""

import functools
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse, special

import jaxhalpern as jh
from tests.helpers import check_derivative, close

MATRIX = (-2, -1)


def test_on_the_simplex_it_is_that_of_jax(rng):
    logits = np.float32(rng.normal(size=(6, 50)) * np.array([[1], [30], [1e4], [1], [1], [1]]))
    logits[3, ::2], logits[4, ::2], logits[5] = -np.inf, -1e9, np.finfo(np.float32).min
    ours = functools.partial(jh.softmax, sets=jh.Simplex())
    with jax.enable_x64(False):
        pairs = [jax.vjp(f, logits) for f in (ours, jax.nn.softmax)]
        np.testing.assert_allclose(*(value for value, _ in pairs), 2e-5, 1e-30)
        close(
            *(pull(np.float32(np.cos(np.arange(300))).reshape(6, 50))[0] for _, pull in pairs), 1e-6
        )
        assert ours(jnp.bfloat16(logits[0])).dtype == jnp.bfloat16
    assert not pairs[0][0][3, ::2].any()


def sinkhorn(logits, rows, columns):
    K = np.exp(logits)
    for _ in range(2000):
        K *= rows[:, None] / K.sum(1, keepdims=True)
        K *= columns / K.sum(0)
    return K


@pytest.mark.parametrize("shape", [(3, 5), (40, 20)])
def test_marginals_give_sinkhorns_limit(rng, shape):
    def plan(solve, data):
        logits, weight, *sums = data
        return solve(logits, weight, *(x / x.sum() for x in sums))

    def ours(logits, weight, rows, columns):
        sums = jh.Sums(columns, axis=-2), jh.Sums(rows, axis=-1), jh.Box(0, np.inf)
        return jh.minimize(-logits, sums, entropy=weight, axis=MATRIX).value

    data = rng.normal(size=shape), 0.7, *(rng.uniform(0.5, 2, k) for k in shape)
    limit = functools.partial(plan, lambda x, weight, *sums: sinkhorn(x / weight, *sums))
    found, _ = check_derivative(functools.partial(plan, ours), data, rng, reference=limit)
    np.testing.assert_allclose(found, limit(data), 1e-8)


CHAIN = sparse.eye_array(39, 40, format="csr") - sparse.eye_array(39, 40, k=1)
A = np.random.default_rng(1).normal(size=(3, 40))
SETS = {  # ours and CVXPY's, for a vector of three parameters near 1
    "caps and capacities": (
        lambda p: [
            jh.Sums(p[0], axis=-1, shape=(8, 5)),
            jh.Sums(axis=-2, lower=1.5 * p[1], upper=1.7 * p[1], shape=(8, 5)),
            jh.Box(0.03 * p[2], 0.4 * p[2]),
        ],
        lambda x, p: [
            cp.sum(X := cp.reshape(x, (8, 5), "C"), 1) == p[0],
            cp.abs(cp.sum(X, 0) - 1.6 * p[1]) <= 0.1 * p[1],
            *(x >= 0.03 * p[2], x <= 0.4 * p[2]),
        ],
    ),
    "rows": (
        lambda p: [jh.Simplex(p[0]), jh.Polyhedron(A + p[1] - 1, -0.3 * p[2])],
        lambda x, p: [cp.sum(x) == p[0], (A + p[1] - 1) @ x <= -0.3 * p[2]],
    ),
    "sparse rows, and no total": (
        lambda p: [jh.Polyhedron(CHAIN, 0.1 * p[0])],
        lambda x, p: [CHAIN @ x <= 0.1 * p[0]],
    ),
    "a cone": (
        lambda p: [jh.Simplex(p[0]), jh.Ball(0, 0.2 * p[1])],
        lambda x, p: [cp.sum(x) == p[0], cp.norm(x) <= 0.2 * p[1]],
    ),
}


@pytest.mark.parametrize("name", SETS)
def test_the_answer_and_its_gradient(rng, name):
    gone = (np.arange(40) == 39) & (name in ("rows", "a cone"))

    def ours(data):
        return jh.softmax(jnp.where(gone, -np.inf, data[0]), SETS[name][0](data[1]), throw=False)

    def theirs(data):
        y = cp.Variable(40 - gone.sum())
        x, gain = np.eye(40)[:, ~gone] @ y, cp.sum(cp.entr(y) + y) + data[0][~gone] @ y
        with warnings.catch_warnings(action="ignore"):
            cp.Problem(cp.Maximize(gain), SETS[name][1](x, data[1])).solve(cp.SCS, eps=1e-12)
        return x.value

    data = 1.5 * rng.normal(size=40), np.ones(3)
    found, _ = check_derivative(ours, data, rng, 1e-4, 2e-5, theirs)
    close(found, theirs(data), 1e-8)
    assert not found[gone].any()


def hard(kind, rng, m=12, n=8):
    """Logits, and a plan that has the sums which are asked for."""
    logits, plan = rng.normal(size=(m, n)), np.ones((m, n)) / n
    masked = rng.uniform(size=(m, n)) < 0.4
    if kind == "large":
        logits = 1e4 * np.sign(logits) + logits
    if kind == "uneven":
        plan *= 10 ** rng.uniform(-6, 3, (m, 1)) * 10 ** rng.uniform(-6, 0, n)
    if kind == "zeros":  # the first row is padding
        plan[:2], plan[:, 1], logits[0] = 0, 0, -np.inf
    if kind == "masks":
        logits[masked], plan[masked] = rng.choice([-1e9, -np.inf], masked.sum()), 0
    if kind == "forced zeros":
        logits[:6, 4:], plan[:6, 4:], plan[6:, :4] = -np.inf, 0, 0
    return logits, plan


FORMS = {
    "sums": lambda plan: [jh.Sums(plan.sum(1), axis=-1), jh.Sums(plan.sum(0), axis=-2)],
    "caps": lambda plan: [*FORMS["sums"](plan), jh.Box(0, jnp.where(plan > 0, 2.5 * plan, 1))],
    "matrices": lambda plan: [
        jh.Affine(np.kron(np.eye(12), np.ones(8)), plan.sum(1)),
        jh.Affine(np.tile(np.eye(8), 12), plan.sum(0)),
    ],
}


@pytest.mark.parametrize(
    ("form", "dtype"), [*((x, np.float32) for x in FORMS), ("sums", np.float64)]
)
def test_hard_logits_and_sums(rng, form, dtype):
    kinds = ["plain", "large", "uneven", "zeros", "masks", "forced zeros"] * 4
    logits, plans = map(dtype, zip(*(hard(kind, rng) for kind in kinds), strict=True))

    def solve(logits, plan, temperature):
        return jh.minimize(-logits, FORMS[form](plan), entropy=temperature, axis=MATRIX)

    temperatures = dtype([1] * 12 + [1e-3] * 12)
    with jax.enable_x64(dtype == np.float64):
        found = jax.device_get(jax.jit(jax.vmap(solve))(logits, plans, temperatures))
    assert found.converged.all()
    for axis in (1, 2):
        sums = (np.float64(x).sum(axis) for x in (found.value, plans))
        np.testing.assert_allclose(*sums, 1.1e-5 if dtype == np.float32 else 1.1e-9)
    assert not found.value[logits == -np.inf].any()
    if form != "caps":  # near a temperature of 0 it solves the transport problem
        rows = np.r_[np.kron(np.eye(12), np.ones(8)), np.tile(np.eye(8), 12)]
        best = optimize.linprog(-logits[12].ravel(), A_eq=rows, b_eq=rows @ plans[12].ravel())
        close(np.sum(found.value[12] * logits[12]), -best.fun, 5e-3)


def test_more_rows_than_entries_and_limits_in_half_precision(rng):
    """The rows leave only a sliver around equal shares. A third, in bfloat16, is 0.2% too large."""
    A, logits = rng.normal(size=(80, 6)), np.float32(5 * rng.normal(size=(16, 6)))
    with jax.enable_x64(False):
        close(jh.softmax(logits, [jh.Simplex(), jh.Polyhedron(A, A.mean(1) + 1e-4)]), 1 / 6, 2e-4)
        sums = jh.Sums(jnp.bfloat16(1 / 3), axis=-2), jh.Sums(1, axis=-1)
        close(jh.softmax(logits[:2], sums, axis=MATRIX).sum(1), 1, 3e-3)


def test_a_failure_spoils_no_other_sample(rng):
    logits = np.float32(rng.normal(size=(4, 3, 3)))
    logits[0, 0, 0], logits[1, 0], logits[2, :2, 1:] = np.nan, -np.inf, -np.inf

    def total(logits, size):
        sets = jh.Sums(size, axis=-1), jh.Sums(size, axis=-2)
        found = jh.minimize(-logits, sets, entropy=1, axis=MATRIX)
        return jnp.nansum(found.value), found

    with jax.enable_x64(False):
        slopes, found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(logits, 1.0)
        with pytest.raises(RuntimeError, match="INFEASIBLE"):
            jh.softmax(logits[1], [jh.Sums(1, axis=-1)], axis=MATRIX)
    assert found.status.tolist() == [jh.Status.INVALID_INPUT, *[jh.Status.INFEASIBLE] * 2, 0]
    close(found.value[3], sinkhorn(np.float64(logits[3]), *np.ones((2, 3))), 1e-5)
    close(slopes[0], 0, 1e-5)
    close(slopes[1], 3, 1e-4)


def test_a_marginal_of_0_has_its_derivative_from_above(rng):
    logits = rng.normal(size=(3, 3))

    def sums(t):
        return np.ones(3), np.array([0.0, 1, 2]) + t * np.array([1.0, -1, 0])

    def plan(t):
        sets = [jh.Sums(x, axis=axis) for x, axis in zip(sums(t), (-1, -2), strict=True)]
        return jh.softmax(np.float32(logits), sets, axis=MATRIX, throw=False)

    near, far = (sinkhorn(logits, *sums(t)) for t in (1e-8, 1e-6))
    with jax.enable_x64(False):
        for jacobian in (jax.jacfwd, jax.jacrev):
            close(jax.jit(jacobian(plan))(0.0), (far - near) / 0.99e-6, 1e-4)


def test_a_second_derivative_and_a_warm_start(rng):
    logits = rng.normal(size=5)
    ours = functools.partial(jh.softmax, sets=jh.Simplex(), throw=False)
    close(*(jax.jit(jax.hessian(lambda x, f=f: f(x)[0]))(logits) for f in (ours, jax.nn.softmax)))
    sets = jh.Sums(1, axis=-1), jh.Sums(1, axis=-2)
    solve = functools.partial(jh.minimize, rng.normal(size=(5, 5)), sets, entropy=0.01, axis=MATRIX)
    cold = solve()
    assert solve(init=cold).steps <= 2 < cold.steps


def test_an_entropy_with_a_quadratic_or_alone():
    """x + c + log x = 0 is solved by Lambert's W."""
    costs = np.array([-2, 0.5, np.inf])
    close(
        jh.minimize(costs, [], entropy=1, quadratic=1).value, special.lambertw(np.exp(-costs)).real
    )
    close(jh.minimize(costs, jh.Box(0, 5), entropy=1).value, np.minimum(np.exp(-costs), 5))


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"Simplex.*Sums"):
        jh.softmax(np.zeros(3), jh.Box(0, 1))
    with pytest.raises(ValueError, match="positive"):
        jh.minimize(np.zeros(3), jh.Simplex(), entropy=0)
    with pytest.raises(ValueError, match="vmap"):
        jh.softmax(np.zeros((2, 3)), jh.Simplex([1, 2]))

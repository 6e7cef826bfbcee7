"""Input as users bring it: the same answer, a clear error, or a status."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.experimental.sparse import BCOO
from scipy import sparse

import jaxhalpern as jh
from tests.helpers import accuracy, close, compilations, every_method

A, ANCHOR, ANSWER = [[1, 1], [-1, 0]], [2, 4], [0, 1]


@pytest.mark.parametrize(
    "form",
    [list, np.array, np.float64, pd.DataFrame, sparse.csr_matrix, sparse.coo_array, BCOO.fromdense],
)
def test_containers_with_x64_off(form):
    with jax.enable_x64(False):
        matrix = form(jnp.array(A) if form == BCOO.fromdense else A)
        for anchor in (
            ANCHOR,
            np.float64(ANCHOR),
            pd.Series(ANCHOR),
            pd.Series(ANCHOR, dtype="Int64"),
        ):
            value = jh.project(anchor, jh.Polyhedron(matrix, pd.Series([1, 0])))
            close(value, ANSWER, 1e-5)
            assert value.dtype == np.float32


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_half_precision(dtype):
    sets = jh.Ball(jnp.zeros(2, dtype), 250)
    value, pull_back = jax.vjp(lambda x: jh.project(x, sets), jnp.array([300, 400], dtype))
    assert value.dtype == dtype
    close(np.float64(value), [150, 200])
    close(np.float64(pull_back(jnp.array([4, -3], dtype))[0]), [2, -1.5], 0.02)


@every_method
def test_unusual_but_valid_sets(method):
    def check(Q, radius, lower, upper, answer, size=1.0):
        sets = [
            jh.Ellipsoid(np.zeros(2), Q, size * radius),
            jh.Box(size * np.array(lower), size * np.array(upper)),
        ]
        close(
            jh.project(size * np.array([3.0, 4]), sets, method) / size, answer, accuracy(method, 5)
        )

    wide = [-9.0, -9], [9.0, 9]
    check([[1, 7], [-7, 1]], 1, *wide, [0.6, 0.8])
    check([[1, 1], [1, 1]], 1, *wide, [0, 1])
    check(np.zeros((2, 2)), 1, *wide, [3, 4])
    check(np.eye(2), 0, *wide, [0, 0])
    check(np.eye(2), np.inf, [0.0, 1], [2.0, 1], [2, 1])
    for size in (1e-9, 1e9):
        check(np.eye(2), 1, [0.8, -9], [9.0, 9], [0.8, 0.6], size)


@every_method
def test_a_bad_anchor_spoils_no_other(method):
    sets, good = jh.Ball([[0.5, 0], [-0.5, 0]], 1), np.array([[0.0, 3], [4, 0], [1e6, 0]])
    clean = jh.solve(good, sets, method)
    mixed = jh.solve([good[0], [np.nan, 0], [np.inf, 1]], sets, method)
    assert mixed.status.tolist() == [0, jh.Status.INVALID_INPUT, jh.Status.INVALID_INPUT]
    assert mixed.steps.tolist() == [clean.steps[0], 0, 0]
    assert np.array_equal(mixed.value[0], clean.value[0])
    assert "1 CONVERGED and 2 INVALID_INPUT" in repr(mixed)
    assert jh.solve(np.zeros((0, 3, 2)), sets, method).status.shape == (0, 3)


def test_float32_units_and_offsets():
    for size, shift in ((1e-9, 0), (1e9, 0), (1, 1e4)):
        centers = np.float32(size * np.array([[0.6, 0], [-0.6, 0]]) + shift)
        value = jh.project(
            np.float32([shift, shift + 3 * size]), jh.Ball(centers, np.float32(size))
        )
        close((np.float64(value) - shift) / size, [0, 0.8], 3e-5 + 1e-6 * shift)


def test_failure_under_jit_raises_or_is_nan():
    def value(upper, throw):
        return jh.project([[3.0]], jh.Box(0, upper), throw=throw).sum()

    assert np.isnan(jax.jit(value, static_argnums=1)(-1.0, False))
    for function in (value, jax.grad(value)):
        with pytest.raises(RuntimeError, match="INFEASIBLE"):
            jax.block_until_ready(jax.jit(function, static_argnums=1)(-1.0, True))


WRONG_VALUES = {
    "Ball: radius is negative": lambda t: jh.Ball([0, 0], -t),
    "Halfspace: b contains NaN": lambda t: jh.Halfspace([1, 0], t * np.nan),
    "Ball: center is infinite": lambda t: jh.Ball(t * np.inf, 1),
    "Ellipsoid: Q is indefinite": lambda t: jh.Ellipsoid(0, t * jnp.array([[1, 2], [2, 1]])),
    "Ellipsoid: Q contains NaN": lambda t: jh.Ellipsoid(0, t * jnp.full((2, 2), np.nan)),
    "Simplex: total is negative": lambda t: jh.Simplex(-t),
    "out of range": lambda t: jh.Block(jh.Box(0, 1), [2 * t]),
    "twice": lambda t: jh.Block(jh.Box(0, 1), [t, -1]),
}


@pytest.mark.parametrize(("message", "make"), WRONG_VALUES.items(), ids=WRONG_VALUES)
def test_wrong_values_raise_or_are_flagged(message, make):
    with pytest.raises(ValueError, match=message):
        jh.solve([3.0, 4], make(1))
    assert jax.jit(lambda t: jh.solve([3.0, 4], make(t)).status)(1) == jh.Status.INVALID_INPUT


WRONG_CALLS = {
    r"Ball: center has shape \(3,\).*\(2,\)": lambda: jh.solve([1, 2], jh.Ball([0, 0, 0], 1)),
    r"Polyhedron: upper has shape \(3,\).*\(2, 2\)": lambda: jh.Polyhedron(A, [1, 2, 3]),
    "column vector": lambda: jh.solve([[1], [2]], jh.Halfspace([1, 1], 0)),
    "Halfspace.*column vector": lambda: jh.solve([1, 2], jh.Halfspace(A, [[1], [2]])),
    "complex": lambda: jh.solve([1j, 2], jh.Box(0, 1)),
    "square matrix": lambda: jh.solve([1, 2], jh.PSDCone()),
    "sets must be a set": lambda: jh.solve([1, 2], np.eye(2)),
    "inside Halpern": lambda: jh.solve([1, 2], jh.Box(0, 1), jh.MAP()),
    "Pass an instance": lambda: jh.Halpern(jh.MAP),
    "rtol must be": lambda: jh.solve([1, 2], jh.Box(0, 1), rtol=-1),
    "init must be a Solution": lambda: jh.solve([1, 2], jh.Box(0, 1), init=np.zeros(2)),
    "Newton cannot take L1Ball.*RestartedHalpern": lambda: jh.solve([1], jh.L1Ball(), jh.Newton()),
    "too large.*RestartedHalpern": lambda: jh.solve(np.zeros(10**5), jh.Box(0, 1), jh.Newton()),
    "made dense.*method=None": lambda: jh.solve(
        np.zeros(10**5), [jh.Affine(sparse.eye(10**5), 0), jh.L1Ball()], jh.RestartedHalpern()
    ),
}


@pytest.mark.parametrize(("message", "call"), WRONG_CALLS.items(), ids=WRONG_CALLS)
def test_wrong_calls_name_the_cause(message, call):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_new_numbers_do_not_recompile():
    def call(number, **limits):
        return jh.solve(
            [3.0, 4], jh.Ball(0, number), jh.Halpern(jh.MAP(), jh.Power(number)), **limits
        )

    with compilations() as first:
        call(1)
    with compilations() as later:
        solution = call(0.9, rtol=0.02, atol=1e-6, max_steps=5000)
    assert first
    assert not later
    close(solution.value, [0.54, 0.72], 0.3)


def test_an_eager_gradient_reuses_the_compiled_solve():
    anchors, sets = np.full((5, 3), 2.0), [jh.Ball(0, 1), jh.Box(0, 1)]
    with compilations() as first:
        jh.project(anchors, sets)
    with compilations() as later:
        slopes = jax.grad(lambda x: jh.project(x, sets)[0, 0])(anchors)
    assert "jit(_forward)" in first and "jit(_forward)" not in later
    close(slopes[0], np.array([2, -1, -1]) / 3 / 12**0.5)


def test_project_and_solve_share_a_compilation():
    anchors, ball = np.ones((7, 3)), jh.Ball(0, 1)
    value = jh.project(anchors, ball)
    with compilations() as later:
        solution = jh.solve(anchors, ball)
    assert not later
    close(solution.value, value)

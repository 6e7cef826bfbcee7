"""Derivatives at a limit of a parameter's range, where the sets have no interior."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from tests.helpers import close

HELD, ROWS = np.array([0.4, 0.3, 0.2, 0.1, 0]), np.random.default_rng(1).normal(size=(5, 5))
LIMITS = {  # each leaves no room at r = 0
    "turnover": lambda x, r: [cp.sum(x) == 1, x >= 0, cp.norm1(x - HELD) <= r],
    "tracking": lambda x, r: [cp.sum(x) == 1, x >= 0, cp.SOC(r, x - HELD)],
    "band": lambda x, r: [ROWS[:2] @ x >= 1, ROWS[:2] @ x <= 1 + r],
    "largest trade": lambda x, r: [cp.sum(x) == 1, cp.norm_inf(x - HELD) <= r],
    "budget": lambda x, r: [x >= 0, cp.sum(x) <= r],
    "nuclear norm": lambda x, r: [cp.normNuc(cp.reshape(x[:4], (2, 2), "C")) <= r],
    "demand": lambda x, r: [x >= 0, cp.sum(x[:3]) == r, x <= 1],
}


@pytest.mark.parametrize("limit", LIMITS.values(), ids=LIMITS)
@pytest.mark.sampled(3)
def test_a_layer_against_a_step_to_the_allowed_side(rng, limit):
    x, gains, r = cp.Variable(5), cp.Parameter(5), cp.Parameter()
    problem = cp.Problem(cp.Minimize(cp.sum_squares(ROWS @ x) / 9 - gains @ x), limit(x, r))
    layer, given = jh.CvxpyLayer(problem, [gains, r], [x]), np.float32(rng.normal(size=(6, 5)))

    def solved(values, step):
        gains.value, r.value = np.float64(values), step
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        return x.value @ HELD

    with jax.enable_x64(False):
        slopes = jax.jit(jax.grad(lambda r: jnp.sum(layer(given, r)[0] @ HELD)))(jnp.zeros(6))
    close(slopes, [(solved(row, 2e-3) - solved(row, 1e-3)) / 1e-3 for row in given], 5e-3)


def test_a_cap_that_meets_its_floor_in_rows_of_their_own():
    """The sum would rise in the first sample, and fall in the second."""
    x, gains, floor, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter(), cp.Parameter()
    cost = cp.sum_squares(x) / 2 + cp.norm1(x) - gains @ x
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x) >= floor, cp.sum(x) <= cap])
    layer, given = jh.CvxpyLayer(problem, [gains, floor, cap], [x]), [[5.0, 5], [0, 0]]
    slopes = jax.grad(lambda *limits: layer(np.array(given), *limits)[0].sum(), (0, 1))
    close(jax.jit(slopes)(jnp.full(2, 3.0), jnp.full(2, 3.0)), [[0, 1], [1, 0]], 1e-6)


def test_a_nuclear_radius_of_zero_beside_a_box(rng):
    """The point sets out along the anchor's first singular vectors."""
    anchors = rng.normal(size=(4, 2, 3))
    U, _, V = np.linalg.svd(anchors)

    def nearest(radius):
        return jh.project(anchors, [jh.NuclearBall(radius), jh.Box(-1, 1)], axis=(-2, -1))

    close(jax.jvp(nearest, (0.0,), (1.0,))[1], U[..., :1] @ V[:, :1], 1e-5)


def test_padding_stays_still_beside_a_radius_that_pushes():
    """The second ball and the last entry hold an anchor that is already on them."""

    def nearest(anchor, radius):
        balls = jh.Block(jh.L1Ball(radius), [[0, 1], [2, 3]])
        return jh.project(anchor, [balls, jh.Box(0, [9, 9, 9, 9, 0])])

    slopes = jax.jit(jax.jacfwd(nearest, (0, 1)))(jnp.array([1.0, 2, 0, 0, 0]), 0.0)
    close(slopes[0], 0, 1e-6)
    close(slopes[1], [0, 1, 0, 0, 0], 1e-6)


def test_a_fixed_entry_without_a_multiplier_still_follows_its_value():
    x, fixed = cp.Variable(4), cp.Parameter(2)
    cost = cp.Minimize(cp.sum_squares(x) + cp.norm1(x))
    layer = jh.CvxpyLayer(cp.Problem(cost, [cp.sum(x) == 4, x[:2] == fixed]), [fixed], [x])
    jacobian = jax.jit(jax.jacrev(lambda fixed: layer(fixed)[0]))(jnp.array([2.0, -2]))
    close(jacobian, [[1, 0], [0, 1], [-0.5, -0.5], [-0.5, -0.5]])


def test_holdings_of_zero_beside_a_turnover_of_zero():
    """The first trade sells the worst asset that is held, and buys the best."""
    w, held, turnover = cp.Variable(4), cp.Parameter(4), cp.Parameter()
    limits = [cp.sum(w) == 1, w >= 0, w <= held + 0.1, cp.norm1(w - held) <= turnover]
    problem = cp.Problem(cp.Maximize(np.array([2, 1, 3, 0]) @ w), limits)
    layer = jh.CvxpyLayer(problem, [held, turnover], [w])
    slopes = jax.jacrev(lambda turnover: layer(jnp.array([0.5, 0.5, 0, 0]), turnover)[0])
    close(jax.jit(slopes)(0.0), [0, -0.5, 0.5, 0], 1e-6)


def test_a_widened_solve_that_fails_gives_no_number():
    def first(radius, steps):
        sets = [jh.Simplex(), jh.L1Ball(radius, HELD)]
        solution = jh.solve(jnp.array([1, 0, 0.5, 0, 0]), sets, max_steps=steps)
        return solution.value[0], solution.converged

    each = jax.jit(jax.vmap(jax.grad(first, has_aux=True), (None, 0)))
    slopes, converged = map(np.asarray, each(0.0, jnp.arange(4, 40)))
    assert np.isnan(slopes).any() and not np.isnan(slopes[-1])
    close(slopes[converged & ~np.isnan(slopes)], 0.5, 1e-6)

"""Soft sets, against closed forms and programmes with explicit slacks."""

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxhalpern as jh
from benchmarks import options, workloads
from benchmarks.problems import lengths
from tests.helpers import check_derivative, close


def test_weak_strong_and_infinite_penalties():
    def project(penalty):
        return jh.project(np.float32([3]), jh.Soft(jh.Halfspace([1], 1), penalty))[0]

    values, slopes = jax.vmap(jax.value_and_grad(project))(np.array([0, 0.5, 5, np.inf]))
    close(values, [3, 2.5, 1, 1], 1e-6)
    close(slopes[1:], [-1, 0, 0], 1e-6)


def test_sets_that_conflict():
    sets = [jh.Soft(jh.Halfspace([-1], -2), 10), jh.Soft(jh.Halfspace([1], 1), 4)]
    solution = jh.solve([0.0], sets)
    close([solution.value[0], solution.status, solution.violation], [2, jh.Status.CONVERGED, 1])


def test_hard_stays_hard():
    def solve(penalty, upper):
        rows = jh.Soft(jh.Polyhedron([[-1, -1], [0, 0]], [-3, -1]), jnp.stack([penalty, 1.0]))
        return jh.solve(np.float32([0, 0]), [jh.Box(-1, upper), rows])

    solution = jax.vmap(solve)(np.array([1e3, np.inf, 1, -1]), np.array([1.0, 1, -2, 1]))
    assert np.array_equal(solution.value[0], [1, 1])
    assert [jh.Status(s).name[:3] for s in solution.status.tolist()] == ["CON", "INF", "INF", "INV"]


def test_a_soft_ball(rng):
    def project(data):
        return jh.project(data[0], jh.Soft(jh.Ball(0, data[1]), data[2]), throw=False)

    value, _ = check_derivative(project, (np.array([[3.0, 4], [1.2, 1.6]]), 1.0, 2.0), rng)
    close(value, [[1.8, 2.4], [0.6, 0.8]])


def with_slacks(anchor, G, lower, upper, penalties, balls=()):
    """Soft rows and balls within the hard box [−1, 1], by Clarabel."""
    (k, n), m, sizes = G.shape, len(balls), lengths(G)
    slacks, eye = np.eye(k + m, n + k + m, n), np.eye(n, n + k + m)
    rows = np.pad(G / sizes[:, None], ((0, 0), (0, k + m)))
    A = [rows - slacks[:k], -rows - slacks[:k], -slacks, eye, -eye]
    b = [upper / sizes, np.minimum(-lower / sizes, 1e3), np.zeros(k + m), np.ones(2 * n)]
    cones = [clarabel.NonnegativeConeT(sum(map(len, A)))] + [clarabel.SecondOrderConeT(n + 1)] * m
    for slack, (center, radius) in zip(slacks[k:], balls, strict=True):
        A, b = [*A, -slack[None], -eye], [*b, [radius], -center]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = 1e-13
    problem = sparse.csc_matrix(eye.T @ eye), np.r_[-anchor, penalties]
    problem += sparse.csc_matrix(np.concatenate(A)), np.concatenate(b)
    return np.array(clarabel.DefaultSolver(*problem, cones, settings).solve().x[:n])


@pytest.mark.parametrize(("n", "k", "m"), [(4, 12, 0), (20, 30, 2), (120, 10, 0)])
@pytest.mark.sampled(2)
def test_against_explicit_slacks(rng, n, k, m):
    """Two-sided rows and a stack of balls, each with a penalty of its own."""
    count = 12 if n < 10 else 4
    data = [rng.normal(size=(count, *shape)) for shape in [(n,), (k, n), (k,), (m, n)]]
    data += [10 ** rng.uniform(-1, 1.5, (count, k + m))]

    def project(anchor, G, h, centers, penalties):
        sets = [jh.Soft(jh.Polyhedron(G, h, h - 1), penalties[:k]), jh.Box(-1, 1)]
        sets += [jh.Soft(jh.Ball(centers, 1), penalties[k:])] if m else []
        return jh.project(anchor, sets, throw=False)

    values, _ = check_derivative(lambda data: jax.vmap(project)(*data), data, rng, 1e-7, 1e-5)
    for value, anchor, G, h, centers, penalties in zip(values, *data, strict=True):
        close(value, with_slacks(anchor, G, h - 1, h, penalties, [(c, 1) for c in centers]), 2e-5)


@pytest.mark.parametrize("kernel", [True, False])
@pytest.mark.parametrize(("dtype", "atol"), [(np.float64, 1e-6), (np.float32, 1e-3)])
@pytest.mark.usefixtures("optimised")
@pytest.mark.sampled(3)
def test_contradictory_safety_filters(rng, monkeypatch, kernel, dtype, atol):
    """Without the kernel, as on a GPU."""
    if not kernel:
        monkeypatch.setattr("jaxhalpern._engines.size.has_kernels", lambda: False)
    work = options.contradicted(rng, workloads.safety(rng, batch=64 + kernel))
    found = workloads.jitted(
        options.softly, work._replace(shared=work.shared | {"penalty": 1e3}), dtype
    )()
    for value, anchor, G, h in zip(found, work.anchors, *work.own.values(), strict=True):
        close(value, with_slacks(anchor, G, h - np.inf, h, np.full(60, 1e3)), atol)


def test_each_coordinate_of_a_box_and_each_equation():
    box = jh.Block(jh.Soft(jh.Box(0, 1), [0.5, 5, 0.25]), [0, 1, 2])
    equations = jh.Block(jh.Soft(jh.Affine(2 * np.eye(2), [0, 0]), 1), [3, 4])
    close(jh.project([3.0, 3, -1, 3, -0.5], [box, equations]), [2.5, 1, -0.75, 2, 0])


def test_a_soft_sparse_chain(rng):
    n = 300
    G = sparse.eye_array(n - 1, n, format="csr") - sparse.eye_array(n - 1, n, k=1)
    anchor = np.linspace(-1, 1, n) + 0.2 * rng.normal(size=n)
    found = jh.project(anchor, [jh.Soft(jh.Polyhedron(G, 0), 0.3), jh.Box(-1, 1)])
    zeros = np.zeros(n - 1)
    close(found, with_slacks(anchor, G.toarray(), zeros - np.inf, zeros, zeros + 0.3), 1e-6)


def test_wrong_input():
    with pytest.raises(ValueError, match="penalty is negative"):
        jh.Soft(jh.Box(0, 1), -1)
    with pytest.raises(ValueError, match="penalty has shape"):
        jh.solve([0.0, 0], jh.Soft(jh.Ball(0, 1), [1, 2]))
    with pytest.raises(TypeError, match="has a projection"):
        jh.solve([0.0], jh.Soft(jh.Sublevel(jnp.sum), 1))
    with pytest.raises(TypeError, match=r"cannot take Soft\. The default"):
        jh.solve([0.0], jh.Soft(jh.Box(0, 1), 1), jh.Newton())

"""Sparse matrices and stacks of blocks, against DAQP, closed forms and planted answers."""

import daqp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR
from scipy import optimize, sparse

import jaxhalpern as jh
from benchmarks import sparse as public
from benchmarks import workloads
from benchmarks.problems import lengths
from tests.helpers import close, compilations, data_files


def differences(n):
    return workloads.monotone(np.random.default_rng(0), n, 1).shared["G"]


def isotonic(anchors):
    return np.array([optimize.isotonic_regression(anchor).x for anchor in anchors])


def by_daqp(anchor, A, lower, upper, box):
    n = len(anchor)
    upper, lower = (
        np.clip(np.concatenate([np.broadcast_to(bound, n), rows]), -1e30, 1e30)
        for bound, rows in ((box[1], upper), (box[0], lower))
    )
    sense = np.zeros(len(upper), np.intc)
    x, _, flag, _ = daqp.solve(
        np.eye(n), -anchor, A.toarray(), upper, lower, sense, primal_tol=1e-11
    )
    assert flag == 1
    return x


def test_every_format_gives_one_set(rng):
    """With duplicates, a stored zero and, for BCOO, padding."""
    rows, columns = np.array([[5, 0, 5, 2, 7], [39, 1, 39, 3, 0]])
    entries = sparse.coo_array(([1, 2, 3, 0, 4], (rows, columns)), (9, 40))
    padded = jnp.array([*zip(rows, columns, strict=True), (9, 40)])
    bcoo = BCOO((jnp.array([1, 2, 3, 0, 4, 7]), padded), shape=(9, 40))
    forms = [
        entries.copy().asformat(name) for name in ("coo", "csr", "csc", "bsr", "lil", "dok", "dia")
    ]
    forms += [sparse.csr_matrix(entries), bcoo, BCSR.from_scipy_sparse(entries.tocsr())]
    x = rng.normal(size=40)
    for form in forms:
        set = jh.Polyhedron(form, 1)
        assert sum(leaf.size for leaf in jax.tree.leaves(set)) < 20
        close(set.A, entries.toarray(), 0)
        close([set.A @ x, jnp.dot(set.A, x), x @ set.A.T], [entries @ x] * 3, 1e-14)
    assert jax.tree.structure(jh.Affine(bcoo, 0)) == jax.tree.structure(jh.Affine(entries, 0))
    assert entries.nnz == 5


def test_trajectories_with_their_own_dynamics(rng):
    """In a random order, with an empty row and dependent ones, and one unreachable last state."""
    work = workloads.trajectory(rng, 12, batch=6)
    E, box = work.shared["E"], np.array([work.shared["lower"], work.shared["upper"]])
    mix = sparse.vstack([sparse.eye_array(52), sparse.csr_array((1, 52)), differences(52)[:9]])
    mix, columns = mix.tocsr()[rng.permutation(62)], rng.permutation(76)
    E, e = (mix @ E)[:, columns].tocoo(), work.own["e"] @ mix.T
    boxes = np.tile(box, (6, 1, 1))
    boxes[2, :, 48] = work.own["e"][2, 0] + 1.3
    boxes, places = boxes[..., columns], jnp.stack([E.row, E.col], 1)

    def sample(scales, e, box, anchor):
        return [scales[E.col] * E.data, e, box, anchor]

    def solve(data, e, box, anchor):
        return jh.solve(anchor, [jh.Affine(BCOO((data, places), shape=E.shape), e), jh.Box(*box)])

    def expected(data, e, box, anchor):
        return by_daqp(anchor, sparse.coo_array((data, E.coords), E.shape), e, e, box)

    # Scaling the columns changes each stored value, and keeps the rows dependent.
    given = [rng.uniform(0.99, 1.01, (6, 76)), e, boxes, work.anchors]
    given[0][2] = 1
    changes = [rng.normal(size=x.shape) for x in given]
    changes[1], weights = rng.normal(size=(6, 52)) @ mix.T, rng.normal(size=(6, 76))

    @jax.jit
    def both_modes(*given):
        def value(*given):
            solution = jax.vmap(lambda *own: solve(*sample(*own)))(*given)
            return solution.value, solution.status

        value, linear, status = jax.linearize(value, *given, has_aux=True)
        pulled = jax.linear_transpose(linear, *given)(weights)
        return value, status, linear(*changes), sum(map(jnp.vdot, pulled, changes))

    value, status, forward, reverse = both_modes(*given)
    assert status.tolist() == [0, 0, jh.Status.INFEASIBLE, 0, 0, 0]
    for i in (0, 1, 3, 4, 5):
        ahead, at, behind = (
            expected(*sample(*(x[i] + h * dx[i] for x, dx in zip(given, changes, strict=True))))
            for h in (1e-7, 0, -1e-7)
        )
        close(value[i], at, 1e-9)
        close(forward[i], (ahead - behind) / 2e-7, 1e-3)
    close(forward[2], 0, 0)
    close(reverse, np.sum(weights * forward), 1e-6)


@pytest.mark.parametrize("platform", ["cpu", "accelerator"])
def test_a_chain_with_a_budget_a_hub_and_a_ball(rng, monkeypatch, platform):
    """The answer is planted. The last coordinate is a level that the others stay below."""
    if platform == "accelerator":
        jax.clear_caches()
        monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    n = 150
    level = sparse.hstack([sparse.eye_array(n - 1), -np.ones((n - 1, 1))])
    A, dense = sparse.vstack([differences(n)[:-1], level]), rng.normal(size=(2, n))
    x = np.minimum(np.sort(rng.integers(40, size=n)), 30) / 30
    pushes = rng.uniform(0, 2, (5, A.shape[0])) * (A @ x == 0)[None]
    anchors = 1.5 * x + pushes @ A + rng.normal(size=(5, 2)) @ dense - 3 * (x == 0)
    sets = [jh.Halfspace(A, 0), jh.Affine(dense, dense @ x), jh.Box(0, 2), jh.Ball(0, lengths(x))]
    close(jh.project(anchors, sets), np.tile(x, (5, 1)), 1e-8)


def flows(rng, k, n):
    """Flows in [0, 1] on a random graph: the matrix, a flow, and an anchor that projects to it."""
    ends = rng.integers(k, size=2 * n), np.tile(np.arange(n), 2)
    A = sparse.coo_array((np.repeat([1.0, -1], n), ends), (k, n))
    anchor, prices = rng.uniform(-0.3, 1.3, n), rng.normal(size=k) / 9
    return A, np.clip(anchor, 0, 1), anchor + prices @ A


@pytest.mark.parametrize("traced", [False, True], ids=["known", "traced"])
def test_a_pattern_with_no_band(rng, traced):
    A, x, anchor = flows(rng, 3000, 9000)
    matrix, weights = BCOO.from_scipy_sparse(A), rng.normal(size=9000)

    def both(anchor, given):
        sets = [jh.Affine(given if traced else matrix, A @ x), jh.Box(0, 1)]
        value, pull_back = jax.vjp(lambda anchor: jh.solve(anchor, sets).value, anchor)
        return value, pull_back(weights)[0]

    program = jax.jit(both).lower(anchor, matrix).compile()
    assert program.memory_analysis().temp_size_in_bytes < 8 * 3000**2 / 4
    value, gradient = program(anchor, matrix)
    close(value, x, 1e-9)
    free = (x > 0) & (x < 1)
    B = A.tocsc()[:, free].T
    along = sparse.linalg.lsqr(B, weights[free], atol=1e-13, btol=1e-13)[0]
    close(gradient[free], weights[free] - B @ along, 1e-7)
    close(gradient[~free], 0, 0)


def test_blocks_pass_through_jit_with_any_indices(rng):
    n, anchors = 120, rng.normal(size=(4, 120))

    def ordered(order):
        return jh.Block(jh.Halfspace([1, -1], 0), np.stack([order[:-1], order[1:]], 1) - n)

    solve, first, second = jax.jit(jh.solve), rng.permutation(n), rng.permutation(n)
    solution = solve(anchors, ordered(first))
    close(solution.value[:, first], isotonic(anchors[:, first]), 1e-12)
    assert solution.steps.max() < 15
    blocks = ordered(second)
    with compilations() as seen:
        solution = solve(anchors, blocks)
    assert not seen
    assert solution.converged.all()
    close(solution.value[:, second], isotonic(anchors[:, second]), 1e-9)


@pytest.mark.usefixtures("optimised")
def test_a_long_chain_in_a_layer_and_in_float32(rng):
    n = 30_000
    anchors = np.float32(np.linspace(0, 3000, n) + rng.normal(size=(2, n)))
    solve = eqx.filter_jit(lambda layer: layer.solve(anchors))
    first, second = (jh.ProjectionLayer(jh.Polyhedron(c * differences(n), 0)) for c in (-1, 3))
    solve(first)
    with compilations() as seen:
        solution = solve(second)
    assert not seen
    assert solution.converged.all()
    assert np.all(lengths(np.float64(solution.value) - isotonic(anchors)) < 1e-6 * lengths(anchors))


def test_parameters_are_kept_on_a_long_chain(rng):
    n = 20_000
    keep, params = jh.keep_params_in(jh.Halfspace(differences(n), 0)), rng.normal(size=n)
    params += np.linspace(0, 500, n)
    updates, state = jax.jit(keep.update)(0 * params, keep.init(params), params)
    close(params + updates, isotonic([params])[0], 1e-9)
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 3 * n


def test_other_methods_get_a_dense_matrix(rng):
    anchor = rng.normal(size=40)
    value = jh.project(anchor, jh.Halfspace(differences(40), 0), jh.Newton())
    close(value, isotonic([anchor])[0], 1e-12)


def test_a_matrix_that_stores_nothing():
    nothing = sparse.csr_array((50, 40))
    solution = jax.vmap(lambda b: jh.solve(np.ones(40), jh.Polyhedron(nothing, b)))(
        np.array([1.0, -1])
    )
    assert solution.status.tolist() == [jh.Status.CONVERGED, jh.Status.INFEASIBLE]
    close(solution.value[0], 1, 0)


def test_wrong_values_are_named():
    with pytest.raises(ValueError, match="A contains NaN"):
        jh.Affine(np.nan * differences(40), 0)
    with pytest.raises(ValueError, match=r"b has shape \(5,\)"):
        jh.solve(np.zeros(40), jh.Halfspace(differences(40), np.zeros(5)))


@pytest.mark.parametrize("path", data_files("sparse_*.npz"))
@pytest.mark.sampled(2)
def test_public_problems(path):
    data = public.load(path)
    assert public.error(jh.project(data["anchor"], public.sets_of(data)), data) < 1e-6

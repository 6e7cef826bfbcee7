"""Small problems, which a CPU solves in one kernel: their extremes, and the path without it."""

import jax
import numpy as np
import pytest
from jaxhalpern._engines.constraints import Quadrics, Rows, normalised, of_rows, unit_rows
from jaxhalpern._engines.kernels import polyhedra, quadrics

import jaxhalpern as jh
from benchmarks import instances
from benchmarks.reference import nearest
from jaxhalpern._engines.status import default_limits
from tests import plain
from tests.helpers import close


@pytest.mark.parametrize(("k", "n", "batch"), [(1, 1, 1), (1, 3, 2), (3, 1, 0)])
def test_the_smallest_polyhedra_with_their_gradient(k, n, batch):
    """XLA aborts on a kernel that is left with an argument which it does not read."""

    def total(x, top):
        return jh.solve(x, jh.Polyhedron(np.ones((k, n)), top)).value.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total, 1)))(
        np.ones((batch, n)), np.zeros(batch)
    )
    close([values, slopes], [np.zeros(batch), np.ones(batch)])


@pytest.mark.parametrize(("k", "n"), [(1024, 16), (512, 32)])
def test_the_largest_polyhedra_need_no_second_method(rng, k, n):
    (A, b), anchors = instances.polyhedron(rng, k, n), 20 * rng.normal(size=(16, n))
    rows, limits = unit_rows(Rows(A, b - np.inf, b)), default_limits(anchors.dtype, 1)
    attempt = jax.vmap(lambda x: polyhedra.attempt(rows, x, limits, np.ones(1), np.zeros(k)))
    found = jax.jit(attempt)(anchors)
    assert polyhedra.fits(k, n) and found.solved.all()
    close(found.value, [plain.onto_rows(anchor, A, b) for anchor in anchors], 1e-10)


@pytest.mark.parametrize(("k", "m", "n"), [(0, 1, 1), (1, 1, 1), (0, 1, 3), (0, 32, 32), (9, 4, 6)])
def test_the_guess_on_quadrics_is_near_the_answer(rng, k, m, n):
    rows, ellipsoids = (rng.normal(size=(k, n)), np.ones(k)), instances.ellipsoids(rng, m, n)
    linear = of_rows(Rows(rows[0], rows[1] - np.inf, rows[1]))
    both = normalised(linear._replace(quadrics=Quadrics(*ellipsoids)))
    anchors = 50 * rng.normal(size=(3, n))
    approach = jax.vmap(lambda x: quadrics.approach(both, x, x, np.zeros(k + m), np.int32(50)))
    guess = jax.jit(approach)(anchors)
    assert quadrics.suits(both) and guess.near.all()
    close(guess.value, [nearest(anchor, rows, ellipsoids) for anchor in anchors], 0.05)


@pytest.mark.parametrize("kernel", [True, False])
def test_ellipsoids_of_every_radius(rng, monkeypatch, kernel):
    """Without the kernel, as on a GPU."""
    if not kernel:
        monkeypatch.setattr(polyhedra, "has_kernels", lambda: False)
    n = 4 + kernel
    (centers, Q, radii), anchor = instances.ellipsoids(rng, 3, n), 20 * rng.normal(size=n)
    samples = np.array([radii, [np.inf, *radii[1:]], [0, np.inf, np.inf], radii / 1e3])
    found = jax.vmap(lambda radii: jh.solve(anchor, jh.Ellipsoid(centers, Q, radii)))(samples)
    assert found.status.tolist() == [jh.Status.CONVERGED] * 3 + [jh.Status.INFEASIBLE]
    close(found.value[0], nearest(anchor, None, (centers, Q, radii)))
    close(found.value[1], nearest(anchor, None, (centers[1:], Q[1:], radii[1:])))
    close(found.value[2], centers[0], 1e-7)


def test_steps_in_the_kernel_count_towards_the_limit(rng):
    sets, anchor = jh.Ellipsoid(*instances.ellipsoids(rng, 5, 5)), 50 * rng.normal(size=5)
    needed = int(jh.solve(anchor, sets).steps)
    assert needed > 3
    for most in (0, 1, 2):
        found = jh.solve(anchor, sets, max_steps=most)
        assert (found.status, found.steps) == (jh.Status.MAX_STEPS, most)
    assert jh.solve(anchor, sets, max_steps=needed).converged

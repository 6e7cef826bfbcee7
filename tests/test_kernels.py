"""What is compiled: the number of kernels, and small problems, which a CPU solves in one."""

import jax
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import instances, startup
from benchmarks.kernels import count_apart, count_kernels
from benchmarks.reference import nearest
from tests import plain
from tests.helpers import close

MOST_KERNELS = {  # with the gradient, as XLA makes them and once they are grouped
    "top-k": (100, 30),
    "safety": (360, 70),
    "ellipsoids 10 × 10": (550, 135),
    "portfolio": (550, 145),
    "dc3-100": (680, 290),
    "trajectory": (540, 70),
    "qcqp": (770, 290),
    "correlation": (300, 115),
}
SPLIT = 1 if jax.__version_info__[:2] == (0, 10) else 1.25  # the older code generator fuses more


@pytest.mark.kernels
@pytest.mark.parametrize("name", MOST_KERNELS)
def test_the_kernels_of_each_engine_do_not_creep_back(name):
    with jax.enable_x64(False):
        call = startup.with_gradient(name)
        program = call.func.lower(*call.args).compile()
        assert np.isfinite(program(*call.args)[1]).all()
    made, apart = MOST_KERNELS[name]
    assert made / 2 < count_kernels(program) <= SPLIT * made
    assert apart / 3 < count_apart(program) <= apart


@pytest.mark.kernels
def test_a_jitted_projection_computes_nothing_for_a_report_or_a_derivative():
    anchors, sets = np.ones((4, 50)), [jh.Affine(np.ones((1, 50)), [5]), jh.Box(0, 1)]

    def kernels(function):
        return count_kernels(jax.jit(function).lower(anchors).compile())

    lean = kernels(lambda x: jh.project(x, sets, throw=False))
    assert lean < kernels(lambda x: jh.solve(x, sets).value)


@pytest.mark.parametrize(("k", "n", "batch"), [(1, 1, 1), (2, 3, 2), (3, 1, 0)])
def test_the_smallest_polyhedra_with_their_gradient(k, n, batch):
    """XLA aborts on a kernel that is left with an argument which it does not read."""

    def total(x, top):
        return jh.solve(x, jh.Polyhedron(np.ones((k, n)), top), jh.Newton()).value.sum()

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total, 1)))(
        np.ones((batch, n)), np.zeros(batch)
    )
    close([values, slopes], [np.zeros(batch), np.ones(batch)])


@pytest.mark.parametrize(
    ("k", "m", "n"), [(1024, 0, 16), (512, 0, 32), (0, 32, 32), (480, 1, 32), (1, 1, 1)]
)
@pytest.mark.sampled(2)
@pytest.mark.kernels
def test_the_extremes_of_one_kernel(rng, k, m, n):
    (A, b), anchors = instances.polyhedron(rng, k, n), 50 * rng.normal(size=(3, n))
    ellipsoids, b = instances.ellipsoids(rng, m, n), np.abs(b)
    sets = [jh.Polyhedron(A, b), jh.Ellipsoid(*ellipsoids)]
    lowered = jax.jit(jh.solve).lower(anchors, sets, jh.Newton())
    found = lowered.compile()(anchors, sets, jh.Newton())
    assert "xla_cpu_small_call" in lowered.as_text() and found.converged.all()
    expected = [nearest(x, (A, b), ellipsoids) if m else plain.onto_rows(x, A, b) for x in anchors]
    close(found.value, expected, 1e-9)


@pytest.mark.parametrize("kernel", [True, False])
def test_ellipsoids_of_every_radius(rng, monkeypatch, kernel):
    """Without the kernel, as on a GPU."""
    if not kernel:
        monkeypatch.setattr("jaxhalpern._engines.size.has_kernels", lambda: False)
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

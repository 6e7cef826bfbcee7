"""`jax.vmap` over sets: the same answers, with what the samples share held and factorised once."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import workloads
from tests.helpers import close


def test_nested_maps_over_anchors_and_bounds(rng):
    anchors, caps = rng.normal(size=(3, 70, 2, 4)), rng.uniform(size=(3, 70))

    def capped(x, cap, floor):
        return jh.project(x, jh.Box(floor, cap))

    inner = jax.vmap(capped, (0, 0, None))
    both = jax.jit(jax.vmap(inner, (0, 0, None)))(anchors, caps, -0.1)
    close(both, np.clip(anchors, -0.1, caps[..., None, None]))
    floors = -rng.uniform(size=3)
    crossed = jax.jit(jax.vmap(inner, (0, None, 0)))(anchors[:, :, 0], caps[0], floors)
    close(crossed, np.clip(anchors[:, :, 0], floors[:, None, None], caps[0][None, :, None]))


def test_nested_maps_over_small_polyhedra(rng):
    anchors, tops = rng.normal(size=(2, 3, 2)), rng.normal(size=3)

    def below(x, top):
        return jh.project(x, jh.Polyhedron(np.eye(2), top))

    values = jax.jit(jax.vmap(jax.vmap(below), (0, None)))(anchors, tops)
    close(values, np.minimum(anchors, tops[None, :, None]))


def test_numpy_arrays_that_are_mapped_inside_jit():
    anchors, radii = np.array([[3.0, 4], [0, 2]]), np.array([1, 0.5])
    each = jax.vmap(lambda x, radius: jh.project(x, jh.Ball(0, radius), rtol=1e-9 * radius))
    close(jax.jit(lambda: each(anchors, radii))(), [[0.6, 0.8], [0, 0.5]])
    close(jax.jit(lambda: jax.grad(lambda r: each(anchors, r).sum())(radii))(), [1.4, 1])


@pytest.mark.cpu
def test_a_long_map_holds_no_matrix_for_each_sample(rng):
    n, batch = 200, 4096
    work = workloads.dc3(rng, n, batch)
    own = work.own | {"upper": np.ones(batch), "risk": np.ones(batch)}
    shared = work.shared | {"lower": -1.0, "mean": 0.0, "Q": np.eye(n)}

    def loss(anchors, shared, own):
        return jnp.sum(workloads.each(jh.solve, anchors, shared, own).value ** 2)

    program = jax.jit(jax.grad(loss, (0, 1, 2))).lower(work.anchors, shared, own).compile()
    assert program.memory_analysis().temp_size_in_bytes < 30 * work.anchors.nbytes
    analyses = re.findall(r"lapack_(?:dsyevd|spotrf).*op_name=\"(.*?)\"", program.as_text())
    assert analyses
    assert not any("closed_call" in name for name in analyses)  # the body of the loop over chunks


@pytest.mark.parametrize("method", [jh.Newton(), jh.RestartedHalpern()])
@pytest.mark.sampled(2)
@pytest.mark.cpu
def test_a_long_map_is_chunked(rng, method):
    def temporary_bytes(batch):
        def value(x, upper):
            return jh.solve(
                x, [jh.Polyhedron(np.ones((40, 30)), upper), jh.Box(0, 1)], method
            ).value

        program = jax.jit(jax.vmap(value)).lower(np.ones((batch, 30)), np.ones(batch)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert temporary_bytes(20_000) < 20_000 * 30 * 30  # an eighth of one frame for each sample


@pytest.mark.cpu
def test_a_straggler_goes_on_alone(rng):
    """The other samples are not projected again for each of its 1,000 steps."""
    anchors, shifts = 3 * rng.normal(size=(128, 2)), np.where(np.arange(128) == 7, 1.0001, 0.5)
    calls, lens = [], jh.Ball([[0.5, 0], [-0.5, 0]], 1)

    class Counted(jh.AbstractSet):
        center: jax.Array

        def project(self, x):
            jax.debug.callback(lambda _: calls.append(1), x)
            return jh.Ball(self.center, 1).project(x)

    def solve(x, shift):
        right = shift * np.array([1.0, 0])
        return jh.solve(x, [Counted(right), jh.Ball(-right, 1)], max_steps=1000)

    solution = jax.block_until_ready(jax.vmap(solve)(anchors, shifts))
    jax.effects_barrier()
    assert solution.converged.tolist() == (shifts < 1).tolist() and solution.steps[7] == 1000
    close(np.delete(solution.value, 7, 0), jh.project(np.delete(anchors, 7, 0), lens), 1e-7)
    assert 1000 < len(calls) < 128 * 1000 / 4

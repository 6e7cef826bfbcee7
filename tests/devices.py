"""Checks that need processes of their own: `python -m tests.devices [port process]`."""

import re
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy import optimize, sparse

import jaxhalpern as jh
from benchmarks import instances

ROWS, EVERYWHERE = PartitionSpec("batch"), PartitionSpec()


def mesh_of(axis_type):
    return jax.make_mesh((jax.device_count(),), ("batch",), axis_types=(axis_type,))


def put(tree, mesh, spec):
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(x.shape, sharding, np.asarray(x).__getitem__), tree
    )


def run(function, *arguments):
    program = jax.jit(function).lower(*arguments).compile()
    assert "all-gather" not in program.as_text()
    return program(*arguments)


def agree(array, expected, atol=1e-4):
    for shard in array.addressable_shards:
        np.testing.assert_allclose(shard.data, expected[shard.index], atol=atol)


def value_and_gradient(x, sets, method=None):
    value, pull_back = jax.vjp(lambda x: jh.solve(x, sets, method).value, x)
    return value, pull_back(x)[0]


def sharded_batch(anchors, axis_type, in_shard_map, method=None):
    """Onto a disc, given twice, so that the answer has a closed form."""
    mesh, discs = mesh_of(axis_type), jh.Ball(np.zeros((2, 2)), 1)

    def function(x, sets):
        return value_and_gradient(x, sets, method)

    if in_shard_map:
        function = jax.shard_map(function, mesh=mesh, in_specs=(ROWS, EVERYWHERE), out_specs=ROWS)
    value, gradient = run(function, put(anchors, mesh, ROWS), put(discs, mesh, EVERYWHERE))
    length = np.linalg.norm(anchors, axis=1, keepdims=True)
    for array, expected in (
        (value, anchors / np.maximum(length, 1)),
        (gradient, anchors * (length < 1)),
    ):
        assert array.sharding.is_equivalent_to(NamedSharding(mesh, ROWS), 2)
        agree(array, expected, 0.03 if isinstance(method, jh.Halpern) else 1e-4)


def sharded_bounds(rng, axis_type, in_shard_map):
    """Onto the simplex, as bounds and an equation, and with a total for each sample."""
    mesh, anchors = mesh_of(axis_type), np.float32(rng.normal(size=(600, 40)))
    totals = np.float32(rng.uniform(1, 2, 600))

    def function(x, totals):
        def one(x, total):
            return value_and_gradient(x, [jh.Box(0, np.inf), jh.Affine(np.ones((1, 40)), total)])

        return jax.vmap(one)(x, totals)

    if in_shard_map:
        function = jax.shard_map(function, mesh=mesh, in_specs=ROWS, out_specs=ROWS)
    found = run(function, *put((anchors, totals), mesh, ROWS))
    value, pull_back = jax.vjp(lambda x: jax.vmap(jh.projections.simplex)(x, totals), anchors)
    for array, expected in zip(found, (value, pull_back(anchors)[0]), strict=True):
        agree(array, np.asarray(expected))


def sharded_chain(rng):
    mesh, anchors = mesh_of(AxisType.Explicit), np.float32(rng.normal(size=(8, 40)))
    sets = jh.Halfspace(sparse.eye_array(39, 40) - sparse.eye_array(39, 40, k=1), 0)
    function = jax.shard_map(
        value_and_gradient, mesh=mesh, in_specs=(ROWS, EVERYWHERE), out_specs=ROWS
    )
    expected = np.array([optimize.isotonic_regression(anchor).x for anchor in anchors])
    for array in run(function, put(anchors, mesh, ROWS), put(sets, mesh, EVERYWHERE)):
        agree(array, expected)  # onto a cone, the anchor pulls back to its projection


def sharded_ellipsoids(rng):
    """Each step factorises a matrix for each anchor."""
    mesh, anchors = mesh_of(AxisType.Auto), np.float32(20 * rng.normal(size=(256, 12)))
    A, b = instances.polyhedron(rng, 20, 12)
    sets = [jh.Ellipsoid(*instances.ellipsoids(rng, 6, 12)), jh.Polyhedron(A, np.abs(b))]
    value, _ = run(value_and_gradient, put(anchors, mesh, ROWS), put(sets, mesh, EVERYWHERE))
    agree(value[:8], np.asarray(jh.project(anchors[:8], sets)))


def unsharded_chunks():
    """More devices must not make a chunk of an unsharded batch larger."""
    text = jax.jit(jh.solve).lower(np.ones((4096, 7)), [jh.Simplex(), jh.Box(0, 1)]).as_text()
    assert max(map(int, re.findall(r"tensor<(\d+)x7xf64>", text))) == 256


def learned_radius(anchors):
    """The anchors are sharded, and the radius that they share is replicated."""
    mesh = mesh_of(AxisType.Auto)

    def slope(x, radius):
        def total(radius):
            return (jh.solve(x, jh.Ball(0, radius)).value ** 2).sum()

        return jax.grad(lambda radius: jax.lax.psum(total(radius), "batch"))(radius)

    function = jax.shard_map(slope, mesh=mesh, in_specs=(ROWS, EVERYWHERE), out_specs=EVERYWHERE)
    found = run(function, put(anchors, mesh, ROWS), np.float32(0.5))
    np.testing.assert_allclose(found, np.sum(np.linalg.norm(anchors, axis=1) > 0.5), rtol=1e-4)


def sharded_stack(rng, axis_type, operator):
    mesh, sets = mesh_of(axis_type), jh.Ellipsoid(*instances.ellipsoids(rng, 8, 3))

    def function(x, sets):
        return jh.solve(x, sets, jh.Halpern(operator), rtol=0, max_steps=50).value

    anchor = np.float32([40, 40, 40])
    value = run(function, put(anchor, mesh, EVERYWHERE), put(sets, mesh, ROWS))
    agree(value, np.asarray(function(anchor, sets)), 1e-3)


def main():
    rng = np.random.default_rng(0)
    anchors = np.float32(rng.normal(size=(600, 2)))
    if len(sys.argv) > 1:
        address = f"127.0.0.1:{sys.argv[1]}"
        jax.config.update("jax_cpu_collectives_implementation", "gloo")
        jax.distributed.initialize(address, 2, int(sys.argv[2]), coordinator_bind_address=address)
        sharded_batch(anchors, AxisType.Auto, False)
    else:
        jax.config.update("jax_num_cpu_devices", 4)
        sharded_batch(anchors, AxisType.Explicit, False)
        sharded_batch(anchors, AxisType.Auto, True)
        sharded_batch(anchors, AxisType.Explicit, True, jh.RestartedHalpern())
        sharded_bounds(rng, AxisType.Auto, False)
        sharded_bounds(rng, AxisType.Explicit, True)
        sharded_chain(rng)
        sharded_ellipsoids(rng)
        unsharded_chunks()
        learned_radius(anchors)
        sharded_stack(rng, AxisType.Auto, jh.A3PM())
        sharded_stack(rng, AxisType.Explicit, jh.Cimmino())
    print(f"checked on {jax.device_count()} devices")


if __name__ == "__main__":
    main()

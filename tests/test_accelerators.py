"""What a CPU can check of GPUs and clusters."""

import re
import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import check, engines, workload_peers, workloads
from benchmarks.campaign import EXACT, SLOW
from benchmarks.layers import first
from jaxhalpern._linalg.sparse.cyclic import by_cyclic_reduction
from jaxhalpern._plumbing.context import ACCELERATOR
from tests.helpers import ROOT, check_derivative, close, output_of, start_python
from tests.stored import chain

METHODS = EXACT | SLOW | {"Newton": jh.Newton(), "bounded": None, "small": None, "sparse": None}
METHODS |= {"general": None}


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.sampled(6)
def test_lowers_for_cuda_at_full_precision(name):
    n = 40 if name in ("Newton", "bounded", "sparse") else 4
    sets = [jh.Ellipsoid(np.zeros((2, n)), np.eye(n)), jh.Polyhedron(np.eye(3, n), 1)]
    if name == "RestartedHalpern":
        sets += [jh.PSDCone(), jh.Affine(np.ones((1, n)), 1), jh.L1Ball(), jh.SecondOrderCone()]
    if name == "bounded":
        sets += [jh.Box(0, 1), jh.Affine(np.ones((1, n)), 1), jh.Ball(0, 1)]
    if name == "general":
        sets += [jh.Soft(jh.SecondOrderCone(), 3), jh.Sublevel(jax.nn.logsumexp)]
    if name == "small":
        sets = sets[1:]
    if name == "sparse":
        sets = [chain(1), jh.Affine(np.ones((1, 40)), 1)]
    leaves, structure = jax.tree.flatten(sets)

    def loss(x, leaves):
        return jnp.sum(jh.solve(x, structure.unflatten(leaves), METHODS[name]).value ** 2)

    function = jax.jit(jax.value_and_grad(loss, (0, 1)))
    text = jax.export.export(function, platforms=["cuda"])(
        np.ones((3, n), np.float32), leaves
    ).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    assert all("[HIGHEST, HIGHEST]" in product for product in products)
    assert not re.search(r"custom_call @\w*callback", text)
    assert "xla_cpu_small_call" not in text


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "name", ["top-k", "dc3-100", "trajectory", "monotone", "safety", "portfolio"]
)
def test_the_accelerators_path_on_a_cpu(rng, name):
    work = first(workloads.WORKLOADS[name](rng), 6)

    def project(anchors):
        return workloads.project(anchors, *work[1:])

    with ACCELERATOR(True):
        value, _ = check_derivative(project, work.anchors, rng, step=1e-7, atol=1e-5)
    close(value, workload_peers.daqp(work, cold=True)())


ONE_ENGINE = "interior point", "interior point, other cones", "minimize"


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.sampled(3)] * (name in ONE_ENGINE))
        for name in engines.ENGINES
    ],
)
def test_each_engine_and_its_derivative_as_on_a_gpu(name):
    with jax.numpy_dtype_promotion("standard"):
        passed, seen = check.engine(name, np.float32, batch=4)
    assert passed, seen


def test_an_accelerators_conjugate_gradients(rng):
    work = workloads.dc3(rng, 140, 4)
    with ACCELERATOR(True):
        found = workloads.each(jh.solve, *work)
    assert found.steps.max() <= 12  # more would be the interior-point method's
    close(found.value, workload_peers.daqp(work, cold=True)())


@pytest.mark.parametrize(("k", "width"), [(1, 1), (8, 1), (37, 3), (64, 4)])
def test_cyclic_reduction(rng, k, width):
    band, right = np.c_[np.full(k, 2.0 * width), rng.uniform(-1, 1, (k, width))], rng.normal(size=k)
    upper = sum(np.diag(band[: k - d, d], d) for d in range(min(width + 1, k)))
    found = jax.jit(lambda band: by_cyclic_reduction(band)(right))(band)
    close(found, np.linalg.solve(upper + np.triu(upper, 1).T, right), 1e-12)


@pytest.mark.kernels
def test_an_export_from_a_cpu_is_the_accelerators_program(rng):
    """No chunk of the batch is cut out, and no anchor is."""
    call = workloads.jitted(workloads.project, workloads.safety(rng, batch=3001), np.float32)
    for platform, whole in (("cuda", True), ("cpu", False)):
        text = jax.export.export(call.func, platforms=[platform])(*call.args).mlir_module()
        batches = set(re.findall(r"tensor<(\d+)x7x7xf64>", text))
        assert (batches == {"3001"}) == whole


def test_no_batched_factorisation_reaches_the_cpu_thread_pool():
    """Two of those at once can deadlock jaxlib 0.10, which hands on 200,000 operations or more."""
    sets = jh.Ellipsoid(np.zeros((3, 40)), np.broadcast_to(np.eye(40), (3, 40, 40)))
    for method in (jh.Newton(), jh.Dykstra()):
        text = jax.jit(jh.solve).lower(np.ones((500, 40)), sets, method).as_text()
        calls = re.findall(r"custom_call @lapack_d(\w+?)_.* : \((.*?)\) ->", text)
        assert calls
        for routine, operands in calls:
            *batch, rows, columns = map(
                int, re.findall(r"(\d+)x", operands.split(",")[routine == "trsm"])
            )
            count = np.prod(batch)
            assert count == 1 or (routine == "trsm" and count * rows**2 * columns < 200_000)


def test_an_export_for_cuda_factorises_a_batch_at_once():
    sets = jh.Ellipsoid(np.zeros((3, 40)), np.broadcast_to(np.eye(40), (3, 40, 40)))
    leaves, structure = jax.tree.flatten(sets)
    function = jax.jit(lambda x, leaves: jh.solve(x, structure.unflatten(leaves)).value)
    text = jax.export.export(function, platforms=["cuda"])(np.ones((5, 40)), leaves).mlir_module()
    assert re.search(r"(cholesky|potrf).*tensor<5x40x40xf64>", text)


def exported(function, platform, *arguments):
    with jax.enable_x64(False):
        return jax.export.export(jax.jit(function), platforms=[platform])(*arguments).mlir_module()


def test_a_users_products_and_their_derivatives_keep_full_precision():
    class Flat(jh.AbstractSet):
        P: jax.Array

        def project(self, x):
            return self.P @ x

    def loss(x, P):
        curved = jh.Sublevel(lambda x, P: x @ P @ x - 1, P)
        return jnp.sum(jh.solve(x, curved).value + jh.solve(x, Flat(P)).value)

    text = exported(jax.grad(loss, (0, 1)), "cuda", *np.float32([np.ones((4, 4)), np.eye(4)]))
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize(
    "sets",
    [[jh.Box(0, 1), jh.Ball(0, 1), jh.Simplex()], [jh.PSDCone()], [jh.L1Ball(), jh.Box(0, 1)]],
    ids=["exact", "closed form", "general"],
)
def test_an_export_for_a_tpu_has_no_float64(sets):
    sets, x = jax.tree.map(np.float32, sets), np.ones((3, 4), np.float32)
    gradient = jax.grad(lambda x, leaves: jh.solve(x, tree.unflatten(leaves)).value.sum(), (0, 1))
    leaves, tree = jax.tree.flatten(sets)
    assert "f64" not in exported(gradient, "tpu", x, leaves)


def test_a_gpu_makes_no_full_basis_for_a_few_equations():
    solve = jax.vmap(lambda x, A: jh.solve(x, jh.Affine(A, 1)).value)
    text = exported(
        solve, "cuda", np.ones((3, 1000), np.float32), np.ones((3, 2, 1000), np.float32)
    )
    assert "2x1000xf64" in text and "1000x1000x" not in text


def test_an_export_takes_any_batch_size(rng):
    def value(x):
        return jh.solve(x, [jh.Affine(np.ones((1, 40)), 1), jh.Box(0, np.inf)]).value

    anchors = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 40"), np.float64)
    x = rng.normal(size=(5, 40))
    close(jax.export.export(jax.jit(value))(anchors).call(x), jh.projections.simplex(x))


def test_an_export_takes_any_batch_size_for_each_of_several_sets(rng):
    def values(x, totals):
        return jax.vmap(lambda t: jh.solve(x, [jh.Simplex(t), jh.Box(0, 9)]).value)(totals)

    anchors = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 4"), np.float64)
    x, totals = rng.normal(size=(5, 4)), np.array([1.0, 2, 3])
    found = jax.export.export(jax.jit(values))(anchors, totals).call(x, totals)
    close(found, [jh.projections.simplex(x, total) for total in totals])


def test_four_devices():
    assert "checked on 4 devices" in output_of(start_python("-m", "tests.devices"))


def test_two_processes():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    first, second = (start_python("-m", "tests.devices", port, rank) for rank in "01")
    try:
        assert "checked on 2 devices" in output_of(first)
        assert "checked on 2 devices" in output_of(second)
    finally:
        second.kill()


def test_a_second_process_reads_the_persistent_cache(tmp_path):
    """With the manual's lines, and outside `jit`, where `project` needs no callback to raise."""
    settings = re.search(r"```py\n(.*?)```", (ROOT / "docs/fast.md").read_text("utf-8"), re.DOTALL)
    program = (
        "import jax, jaxhalpern as jh\n"
        + settings[1].replace(".jax_cache", tmp_path.as_posix())
        + "jax.monitoring.register_event_listener(lambda event, **_: print(event))\n"
        + "jh.project([3.0, 4], jh.Ball(0, 1))"
    )
    first, second = (output_of(start_python("-c", program)) for _ in range(2))
    assert any(tmp_path.glob("*forward*"))
    assert "cache_misses" in first and "cache_hits" in second and "cache_misses" not in second

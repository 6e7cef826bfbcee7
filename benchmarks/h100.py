"""What one batch with its gradient costs an H100, counted without one: `make h100`.

XLA's CUDA compiler gives the kernels in each loop and branch. The same program, run on the CPU with
a counter in each of those, gives their trips. A *wait* is a test that depends on the data.
"""

import argparse
import collections
import concurrent.futures
import contextlib
import itertools
import multiprocessing
import re
import sys
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.experimental import topologies

import jaxhalpern as jh
from benchmarks import engines, startup
from benchmarks.harness import report, table
from benchmarks.kernels import computations, count_kernels, kernels_in
from jaxhalpern._plumbing.context import ACCELERATOR

H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132  fpus_per_core: 128  clock_rate_ghz: 1.98
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472  l2_cache_size: 52428800
  device_memory_size: 84942979072  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"  device_description_str: "NVIDIA H100 80GB HBM3"
runtime_version { major: 12 minor: 8 }  dnn_version_info { major: 9 minor: 7 }
"""

BOUNDS = {  # on the kernels, the waits and the launches, for a work of each engine
    "top-k": (50, 12, 100),
    "safety": (145, 20, 290),
    "trajectory": (200, 30, 900),
    "dc3-100": (200, 30, 450),
    "sudoku": (390, 40, 2500),
    "birkhoff-64": (290, 40, 920),
    "qcqp": (260, 150, 2040),
    "socp": (700, 100, 3700),
    "correlation": (200, 35, 1600),
}

WORK_BYTES, KEPT = 8 * 2**28, 12  # the manual's budget
# XLA takes more than five minutes to fuse the gradient of RestartedHalpern at such a batch.
BUDGETED = [name for name in engines.ENGINES if name != "RestartedHalpern"]
_NUMBERS = 2**26  # in the solutions, about


@contextlib.contextmanager
def counters():
    """Name each loop and branch that is traced, and count its trips where it runs on a CPU."""
    trips, numbers = collections.Counter(), itertools.count()
    while_loop, cond, by_platform = lax.while_loop, lax.cond, lax.platform_dependent

    def counted(key, function):
        def call(*arguments):
            count = lambda: jax.debug.callback(lambda: trips.update([key]))  # noqa: E731
            by_platform(cpu=count, default=lambda: None)
            return function(*arguments)

        return call

    def named_loop(proceed, body, start):
        with jax.named_scope(site := f"site{next(numbers)}"):
            return while_loop(counted((site, 0), proceed), counted((site, 1), body), start)

    def named_branch(condition, chosen, otherwise, *operands):
        with jax.named_scope(site := f"site{next(numbers)}"):
            return cond(
                condition, counted((site, 1), chosen), counted((site, 0), otherwise), *operands
            )

    with (
        mock.patch.multiple(lax, while_loop=named_loop, cond=named_branch),
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
    ):
        yield trips


def waits_and_launches(program, trips):
    """A site that the program holds twice has its trips counted once, in all."""
    bodies, sites = computations(program), {}

    def launches(name):
        total = kernels_in(bodies[name])
        for line in re.findall(r".* (?:while|conditional|call)\(.*", bodies[name]):
            inner = re.findall(r"%([\w.-]+)", line)
            costs = [launches(part) for part in inner if part in bodies]
            costs = costs[::-1] if "true_computation" in line else costs
            if " call(" in line:
                total += costs[0]
            elif fixed := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                total += int(fixed[1]) * costs[1]
            else:
                sites[re.findall(r"site\d+", line)[-1]] = costs, " while(" in line
        return total

    total, waits = launches(list(bodies)[-1]), 0
    for site, (costs, is_loop) in sites.items():
        counts = trips[site, 0], trips[site, 1]
        total, waits = (
            total + np.dot(costs, counts),
            waits + (counts[0] if is_loop else sum(counts)),
        )
    return waits, total


def for_h100(function, *arguments):
    device = topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(device.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place), arguments
    )
    return function.lower(*shapes).compile()


def memory(name):
    """The batch, the GiB of its work arrays with both gradients, and those of the budget."""
    planted, own = engines.ENGINES[name](np.random.default_rng(0)), name in engines.OWN
    one = [
        jax.ShapeDtypeStruct(np.shape(x), np.float32) for x in (planted.point, planted.parameter)
    ]
    solution = jax.eval_shape(lambda x, p: jh.solve(x, planted.sets(p), planted.method), *one)
    size = sum(x.size for x in jax.tree.leaves(solution)) + own * planted.parameter.size
    batch = 2 ** round(np.log2(_NUMBERS / size))
    shapes = (batch, len(planted.point)), (batch,) * own + planted.parameter.shape
    arguments = [jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes]
    with ACCELERATOR(True):
        program = for_h100(jax.jit(engines.with_gradient(planted, own)), *arguments)
    used, budget = (
        program.memory_analysis().temp_size_in_bytes,
        WORK_BYTES + KEPT * 4 * batch * size,
    )
    return batch, round(used / 2**30, 1), round(budget / 2**30, 1)


def counts(name):
    """The kernels, the waits and the launches."""
    jax.clear_caches()
    with counters() as trips:
        call = startup.with_gradient(name)
        assert np.isfinite(call()[0])
        jax.effects_barrier()
        program = for_h100(call.func, *call.args)
    return count_kernels(program), *waits_and_launches(program, trips)


def measured(name):
    found = memory(name) if name in engines.ENGINES else counts(name)
    print(name, *found, file=sys.stderr)
    jax.clear_caches()
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    example = 'such as sudoku or "qpax on safety", or for its memory an engine such as sparse'
    parser.add_argument("works", nargs="*", default=[*BOUNDS, *BUDGETED], help=example)
    names = parser.parse_args().works
    with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = dict(zip(names, pool.map(measured, names), strict=True))
    sizes = {name: found.pop(name) for name in names if name in engines.ENGINES}
    report(
        "h100",
        table(["Work", "Kernels", "Waits", "Launches"], [[k, *v] for k, v in found.items()]),
        table(["Engine", "Batch", "GiB", "Budget"], [[k, *v] for k, v in sizes.items()]),
    )
    over = [k for k in found.keys() & BOUNDS.keys() if np.any(np.greater(found[k], BOUNDS[k]))]
    if over := over + [name for name, (_, used, budget) in sizes.items() if used > budget]:
        sys.exit(f"Beyond their bounds: {', '.join(over)}.")


if __name__ == "__main__":
    main()

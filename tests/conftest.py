import collections
import contextlib
import gc
import os

import jax
import numpy as np
import pytest

from jaxhalpern._plumbing.context import ACCELERATOR
from jaxhalpern._plumbing.platforms import has_kernels

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000)  # tracing makes many objects, and few of them are garbage

# In JAX 0.10, XLA's older code generator compiles three times as fast. Later ones lack the flag.
# The tests already fill the cores, so cutting a program into parts for them only adds work.
_FLAGS = os.environ.get("XLA_FLAGS", "") + (
    " --xla_flags_reset --xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_fusion_emitters="
)


def _compile_quickly(quickly):
    jax.config.update("jax_disable_most_optimizations", quickly)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(quickly)  # for notebooks and subprocesses
    if jax.__version_info__[:2] == (0, 10):
        os.environ["XLA_FLAGS"] = _FLAGS + str(not quickly).lower()


_compile_quickly(True)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def optimised():
    """Compile the code that users get, whose rounding differs. Other tests skip that work."""
    _compile_quickly(False)
    yield
    _compile_quickly(True)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """A process may hold only so many memory maps, and each compiled kernel takes some."""
    yield
    jax.clear_caches()


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="run every case of the sampled tests")
    parser.addoption("--accelerator", action="store_true", help="run a GPU's program on the CPU")


@pytest.fixture(autouse=True)
def program(request):
    """With `--accelerator` every solve takes the shape that it has on a GPU."""
    accelerator = request.config.getoption("--accelerator")
    with ACCELERATOR(True) if accelerator else contextlib.nullcontext():
        if accelerator and request.node.get_closest_marker("cpu"):
            pytest.skip("an accelerator takes the whole batch at once")
        if request.node.get_closest_marker("kernels") and not has_kernels():
            pytest.skip("the CPU's kernels are off here")
        yield


def pytest_collection_modifyitems(config, items):
    """Most time goes to compiling, so the longest tables are sampled unless all are asked for."""
    seen, left_out = collections.Counter(), set()
    for item in items:
        if (marker := item.get_closest_marker("sampled")) and not config.getoption("--all"):
            left_out |= {item} if seen[item.function] % marker.args[0] else set()
            seen[item.function] += 1
    config.hook.pytest_deselected(items=list(left_out))
    items[:] = [item for item in items if item not in left_out]

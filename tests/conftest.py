import os

import jax
import numpy as np
import pytest

os.environ["MPLBACKEND"] = "Agg"
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="module")
def quick_compilation():
    """For tests of the interface. Those of the numerics run the code that users get."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


@pytest.fixture(scope="module", autouse=True)
def release_compiled_code():
    """A process may hold only so many memory maps, and each compiled kernel takes some."""
    yield
    jax.clear_caches()

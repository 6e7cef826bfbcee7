"""Ordinary problems with real, badly scaled numbers, against DAQP and published answers."""

import jax
import numpy as np
import pytest
from scipy import sparse

from benchmarks import applied
from benchmarks.problems import lengths
from tests.helpers import data_files

RISING = [1, 3, 5, 0, 4, 3, 9, 5, 1, 5, 6, 8], [6, 5, 8, 3, 3, 5, 5, 5, 8, 0, 9, 6]


def weights(places, weight):
    return np.where(np.isin(np.arange(12), places), weight, 1)


REPORTED = {
    "least variance": lambda rng: [
        applied.portfolio(np.zeros(10), applied.covariance(np.linspace(0.1, 0.3, 10), 0.7)),
        *(applied.least_variance(rng, 10) for _ in range(20)),
    ],
    "a calm asset": lambda rng: [
        applied.calm_asset(rng, 10, s) for s in np.geomspace(1e-4, 1e-2, 9)
    ],
    "tiny weights": lambda rng: [
        applied.rising(RISING[0], weights([2, 11], 1e-8)),
        applied.rising(RISING[1], weights([3, 9], 1e-12)),
    ],
    "mixed units": lambda rng: [applied.battery(rng, 48, watts) for watts in (5000, 3e5)],
    "uneven marginals": lambda rng: [applied.transport(rng, 10, c) for c in (10, 100) * 6],
    "a concave curve": lambda rng: [applied.concave_fit(rng, 200) for _ in range(12)],
    "control with slacks": lambda rng: [applied.control(rng, 15, w) for w in (1e4, 1e6) * 12],
}


@pytest.mark.parametrize("kind", REPORTED)
def test_in_float32_with_x64_off(rng, kind):
    for programme in REPORTED[kind](rng):
        programme = programme.rounded(np.float32)
        with jax.enable_x64(False):
            solution = jax.device_get(programme.solve())
        answer = applied.by_daqp(programme)
        assert solution.converged and solution.value.dtype == np.float32
        assert lengths(solution.value - answer) <= 1e-5 * lengths(answer)


def check(solution, answer, anchor):
    assert solution.converged
    assert lengths(solution.value[: len(answer)] - answer) <= 1e-6 * lengths([anchor, answer]).max()


@pytest.mark.parametrize("path", data_files("region_*.npz"))
@pytest.mark.sampled(3)
def test_public_regions_padded_to_one_size(path):
    programme, answer = applied.region(path)
    k, n = programme.rows[0].shape
    sizes = next(
        size for size in [(240, 200), (860, 480), (k + 9, n + 9)] if size >= (k, n) and size[1] >= n
    )
    check(applied.padded(programme, *sizes).solve(), answer, programme.anchor)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array], ids=["dense", "sparse"])
@pytest.mark.parametrize("path", data_files("region_*.npz"))
@pytest.mark.sampled(7)
def test_public_regions(path, form):
    programme, answer = applied.region(path)
    check(programme.with_matrices(form).solve(), answer, programme.anchor)

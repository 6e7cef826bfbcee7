"""What strains the methods that only project: sharp corners, contacts, far starts."""

import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks.problems import lengths
from tests.helpers import close


@pytest.mark.usefixtures("optimised")
def test_a_huge_penalty_does_not_hide_the_error(rng):
    anchors = np.float32(rng.normal(size=(16, 3)) * [[0.3, 0, 0.3]])
    for slope in (1e-1, 1e-2, 1e-3):  # the last may take more steps than it has
        sets = [jh.SecondOrderCone(slope), jh.Halfspace([-1, 0, 0], -1)]
        solution = jh.solve(anchors, sets, jh.RestartedHalpern())
        wrong = lengths(np.float64(solution.value) - [[1, 0, 1 / slope]]) > 1e-4 / slope
        assert not np.any(solution.converged & wrong)
        assert slope < 1e-2 or solution.converged.all()


def test_a_cap_that_is_hardly_thicker_than_rounding(rng):
    top, anchors = np.eye(6)[0], 3e-3 * rng.normal(size=(12, 6))
    anchors[:, 0] = 1 - np.abs(anchors[:, 0])
    for depth in (1e-4, 1e-13):
        sets, height = [jh.Ball(0, 1), jh.Halfspace(-top, depth - 1)], 1 - depth
        found = jh.solve(anchors, sets, jh.RestartedHalpern())
        share = np.minimum(np.sqrt((1 - height) * (1 + height)) / lengths(anchors[:, 1:]), 1)
        answers = np.c_[np.maximum(anchors[:, 0], height), share[:, None] * anchors[:, 1:]]
        assert not np.any(found.converged & (lengths(found.value - answers) > 1e-8))
        assert depth < 1e-4 or found.converged.all()


@pytest.mark.parametrize("method", [None, jh.Dykstra(), jh.Halpern()])
def test_a_halfspace_that_meets_a_cone_at_its_apex(rng, method):
    anchors = np.float32(rng.uniform(0.5, 1.5, (16, 3)) * [[1, 0, 1]])
    for angle in (3e-2, 1e-2, 3e-5):
        sets = [jh.SecondOrderCone(), jh.Halfspace([-1, 0, 1 + angle], 0)]
        solution = jh.solve(anchors, sets, method, max_steps=2000)
        assert not np.any(solution.status == jh.Status.INFEASIBLE)
        assert not np.any(solution.converged & (lengths(solution.value) > 1e-2))
        assert method is not None or solution.converged.all()


def test_a_simplex_on_the_boundary_of_a_ball(rng):
    anchors = np.float32(rng.normal(size=(3000, 6)))
    close(jh.project(anchors, [jh.Simplex(), jh.L1Ball()]), jh.project(anchors, jh.Simplex()), 2e-4)


def test_a_warm_start_from_afar_fails_no_anchor(rng):
    sets, anchors = [jh.L1Ball(), jh.Box(-0.6, 0.6)], np.float32(rng.normal(size=(2, 100, 5)))
    far = jh.solve(1e6 * anchors[0], sets)
    assert far.converged.all()
    close(jh.project(anchors[1], sets, init=far), jh.project(anchors[1], sets), 1e-4)

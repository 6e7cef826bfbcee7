"""Halpern's and Dykstra's iterations say CONVERGED only within 3 times the tolerance."""

import numpy as np
import pytest

import jaxhalpern as jh
from benchmarks import instances
from benchmarks.campaign import SLOW, trial
from benchmarks.problems import generate, lengths
from benchmarks.reference import nearest


@pytest.mark.parametrize("method", SLOW.values(), ids=SLOW)
@pytest.mark.sampled(2)
def test_intersections_with_an_interior_and_without_a_point(rng, method):
    centers, Q, radii = instances.ellipsoids(rng, 4, 5)
    anchors = 20 * rng.normal(size=(8, 5))
    answers = [nearest(anchor, ellipsoids=(centers, Q, radii)) for anchor in anchors]
    for rtol in (1e-2, 1e-3):
        solution = jh.solve(anchors, jh.Ellipsoid(centers, Q, radii), method, rtol=rtol)
        assert solution.converged.all()
        assert np.all(lengths(solution.value - np.array(answers)) <= 3 * rtol * lengths(anchors))
    for gap in (1, 1e-2, 1e-5):
        balls = jh.Ellipsoid(
            np.outer([1, -1, 1, -1], np.eye(5)[0]), Q * 0 + np.eye(5), radii * 0 + 1 - gap / 2
        )
        assert not jh.solve(anchors, balls, method, max_steps=3000).converged.any()


@pytest.mark.parametrize("method", [jh.Dykstra(), jh.Halpern(), jh.Halpern(jh.MAP())])
def test_thin_wedges(method):
    anchors = np.array([[0, 1], [0.5, 2], [-3, 0.2]])
    for angle in (0.3, 1e-2, 1e-3, 1e-5):
        solution = jh.solve(anchors, jh.Halfspace([[1, angle], [-1, angle]], 0), method)
        answers = [nearest(x, (np.array([[1, angle], [-1, angle]]), np.zeros(2))) for x in anchors]
        wrong = lengths(solution.value - np.array(answers)) > 3e-3 * lengths(anchors)
        assert not np.any(solution.converged & wrong)
        assert solution.converged.all() or angle < 0.1


def test_a_run_that_heads_for_a_point_beside_a_wedge_goes_on(rng, optimised):
    problems = [generate(rng, "thin", 12, 10, 6, 10, 0.1) for _ in range(60)]
    status, errors = trial(problems, jh.Halpern(), np.float64, 20_000)
    converged = status == jh.Status.CONVERGED
    assert converged.sum() >= 20
    assert errors[converged].max() <= 3


def test_dykstra_does_not_mistake_a_stall_for_the_end():
    """The line and the square of Bauschke, Burachik, Herman and Kaya."""
    sets = [jh.Box(-1, 1), jh.Affine([[1, 2]], 2.5)]
    for far in (10.0, 1000.0):
        anchor = np.array([0.5 - 2 * far, 1 + far])
        stalled = jh.record(anchor, sets, jh.Dykstra(), at=[1, 2]).history
        assert (
            lengths(stalled[0] - stalled[1]) < 1e-9 < 1 < lengths(stalled[1] - np.array([0.5, 1]))
        )
        solution = jh.solve(anchor, sets, jh.Dykstra(), rtol=0, atol=1e-3)
        assert solution.converged
        assert lengths(solution.value - np.array([0.5, 1])) <= 3e-3


@pytest.mark.parametrize("method", [jh.Dykstra(), jh.Halpern()])
def test_no_tolerance_means_exactly_max_steps(method):
    for steps in (0, 1, 37, 1200):
        solution = jh.solve([[0.5], [3.0]], jh.Box(0, 1), method, rtol=0, max_steps=steps)
        assert solution.steps.tolist() == [steps, steps]
        assert np.all(solution.status == jh.Status.MAX_STEPS)

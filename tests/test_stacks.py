"""A batch of parameters, one for each anchor, must not pass for a stack."""

import jax
import numpy as np
import pytest

import jaxhalpern as jh
from tests.helpers import close

ANCHORS, EYE, LIMITS = np.full((3, 2), 5.0), np.eye(2), np.array([1.0, 2, 3])
PAIRS, MATRICES = np.c_[LIMITS, LIMITS], LIMITS[:, None, None] * EYE
UNLIKELY = {
    "right-hand sides": jh.Halfspace(np.ones(2), LIMITS),
    "bounds": jh.Box(-PAIRS, PAIRS),
    "radii": jh.Ball(0, LIMITS),
    "an ellipsoid's radii": jh.Ellipsoid(0, EYE, LIMITS),
    "totals": jh.Simplex(LIMITS),
    "l1 radii": jh.L1Ball(LIMITS, np.ones(2)),
    "polyhedra": jh.Polyhedron(MATRICES, 1),
    "equations": jh.Affine(EYE, PAIRS),
    "in a block": jh.Block(jh.Ball(0, LIMITS), [0]),
    "in a preimage": jh.Preimage(jh.Ball(0, LIMITS), EYE),
    "offsets of a box": jh.Preimage(jh.Box(0, 1), EYE, PAIRS),
    "in an image": jh.Image(jh.Box(0, PAIRS), EYE),
}
MEANT = {
    "normals": jh.Halfspace(PAIRS, LIMITS),
    "centres": jh.Ball(PAIRS, LIMITS),
    "soft": jh.Soft(jh.Box(0, PAIRS), 1),
    "blocks": jh.Block(jh.Ball(0, LIMITS), [[0], [1], [0]]),
    "cones": jh.Preimage(jh.SecondOrderCone(), MATRICES),
    "a list": [jh.Ball(0, radius) for radius in LIMITS],
    "another length": jh.Ball(0, LIMITS[:2]),
}


@pytest.mark.parametrize("name", UNLIKELY)
def test_a_stack_that_nobody_means_is_refused(name):
    for call in (jh.project, jax.jit(jh.solve), jh.ProjectionLayer()):
        for anchors in (ANCHORS, np.ones((3, 5, 2))):
            with pytest.raises(ValueError, match=r"use jax\.vmap.*as a list"):
                call(anchors, UNLIKELY[name])


@pytest.mark.parametrize("name", MEANT)
def test_other_stacks_are_taken(name):
    assert jax.eval_shape(jh.solve, ANCHORS, MEANT[name]).value.shape == ANCHORS.shape


def test_both_ways_out():
    each = jax.vmap(lambda x, b: jh.project(x, jh.Halfspace(np.ones(2), b)))(ANCHORS, LIMITS)
    close(each.sum(1), LIMITS)
    close(jh.project(ANCHORS, [jh.Halfspace(np.ones(2), b) for b in LIMITS]).sum(1), 1)


def test_one_anchor_and_rows_of_parameters_are_no_batch():
    close(jh.project(ANCHORS[:1], jh.Ball(0, LIMITS[:1])), 0.5**0.5)
    keep = jh.keep_params_in(jh.Box(0, PAIRS), axis=-1)
    close(keep.update(ANCHORS, keep.init(ANCHORS), ANCHORS)[0], -4)


@pytest.mark.parametrize("project", [jh.project, jax.jit(jh.project)], ids=["eager", "jit"])
def test_an_empty_stack_of_that_length_names_the_likely_cause(project):
    with pytest.raises((RuntimeError, ValueError), match=r"(?s)INFEASIBLE.*use jax\.vmap"):
        project(ANCHORS, jh.Ball(9 * PAIRS, 1)).block_until_ready()

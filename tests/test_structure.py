"""Structured input stays structured: no program for 20,000 coordinates holds an n × n array."""

import math
import re

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import sparse

import jaxhalpern as jh
from benchmarks import curved, routes, workloads
from jaxhalpern._front.input import checked
from jaxhalpern.methods._choice import DualNewton, InteriorPoint, PrimalNewton, _rules

N = 20_000
PAIRS = np.c_[np.arange(N - 1), np.arange(1, N)]
INPUTS = {
    "sparse": lambda: jh.Polyhedron(
        sparse.eye_array(N - 1, N) - sparse.eye_array(N - 1, N, k=1), 0
    ),
    "blocks of rows": lambda: jh.Block(jh.Halfspace([1, -1], 0), PAIRS),
    "blocks of balls": lambda: jh.Block(jh.Ball(0, 1), PAIRS),
    "a thin factor": lambda: jh.Ellipsoid.from_factor(0, np.ones((N, 10))),
    "a stack of rows": lambda: jh.Halfspace(np.ones((10, N)), 1),
    "a stack of balls": lambda: jh.Ball(np.ones((10, N)), 1),
}
BESIDE = {  # the sets and the metric
    "alone": lambda set: (set, None),
    "soft": lambda set: (jh.Soft(set, 0.3), None),
    "weights": lambda set: (set, np.ones(N)),
    "a ball": lambda set: ([set, jh.Ball(0, 1)], None),
    "a box, a ball and weights": lambda set: ([set, jh.Box(0, 1), jh.Ball(0, 1)], np.ones(N)),
}


@pytest.mark.parametrize("beside", BESIDE)
@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.sampled(6)
def test_the_value_and_its_gradient(name, beside):
    def total(arguments):
        x, (sets, metric) = arguments
        return jh.solve(x, sets, metric=metric).value.sum()

    with jax.enable_x64(False):
        function = jax.jit(jax.value_and_grad(total, allow_int=True))
        text = function.lower((np.ones(N), BESIDE[beside](INPUTS[name]()))).as_text()
    shapes = set(re.findall(r"tensor<(\d+(?:x\d+)*)x[a-z]", text))
    assert N <= max(math.prod(map(int, shape.split("x"))) for shape in shapes) < N * N / 10


def test_the_benchmarks_reach_every_method_of_the_default(rng):
    works = [make(rng) for make in (workloads.top_k, workloads.portfolio, workloads.monotone)]
    inputs = [(work.anchors, workloads.sets_of(work.shared), {}) for work in works]
    inputs += [make(rng) for make in routes.ROUTES.values()]
    qcqp, reached = curved.qcqp(rng), set()
    for x, sets, options in [*inputs, (qcqp.anchors, qcqp.sets(), {})]:
        axis = options.get("axis", -1)
        task = checked(x, sets, None, None, 0, None, axis, None, None, 0)[0]
        method, family = eqx.filter_eval_shape(type(task).choice, task, task.data_dtype)
        reached.add((family.sites is not None, type(method)))
    assert {method for _, method in reached} == {rule.method for rule in _rules()}
    assert reached >= {(True, DualNewton), (True, InteriorPoint), (True, PrimalNewton)}

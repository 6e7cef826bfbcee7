"""Programs and checkpoints rely on all of this. Add to it, and change nothing."""

import inspect

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxhalpern as jh
from jaxhalpern import plot

SIGNATURES = """
A3PM(eps=None)
CRM()
MAP()
SCCRM(pairs=None)
Affine(A, b)
Ball(center, radius)
Block(set, indices)
Box(lower, upper)
Cimmino()
Dykstra()
Ellipsoid(center, Q, radius=1.0)
ExponentialCone()
Halfspace(a, b)
Halpern(operator=None, schedule=None)
Harmonic(mu=1.0, offset=0.0)
Image(sets, A, b=0)
L1Ball(radius=1.0, center=None)
Newton()
PSDCone(min_eigenvalue=0.0)
Polyhedron(A, upper, lower=-inf)
Power(exponent)
Preimage(set, A, b=0)
PowerCone(alpha)
Soft(set, penalty, squared=False)
InteriorPoint()
minimize(linear, sets, *, quadratic=None, entropy=None, method=None, rtol=None, atol=0, \
max_steps=None, init=None, axis=-1, smoothing=0, compute_dtype=None)
softmax(logits, sets, *, throw=True, method=None, rtol=None, atol=0, max_steps=None, init=None, \
axis=-1, smoothing=0, compute_dtype=None)
Sums(total=None, *, axis, lower=-inf, upper=inf, shape=None)
SpectralBall(radius=1.0, shape=None)
NuclearBall(radius=1.0, shape=None)
CvxpyLayer(problem, parameters, variables, solver=None, gp=False, verbose=False, \
canon_backend=None, solver_args=None, *, rtol=None, atol=0, max_steps=None, smoothing=0, \
compute_dtype=None, throw=True)
Sublevel(g, *parameters)
ProjectionLayer(sets=(), method=None, *, learn=False, rtol=None, atol=None, \
max_steps=None, throw=True, axis=-1, metric=None, smoothing=0, compute_dtype=None)
RestartedHalpern()
SecondOrderCone(slope=1.0)
Simplex(total=1.0)
ThreePM()
keep_params_in(sets, method=None, *, rtol=None, atol=0, max_steps=None, throw=True, axis=None, \
metric=None, compute_dtype=None)
from_cvxpy(variable, constraints, parameters=())
load_leaves(path_or_file, like)
project(x, sets, method=None, *, rtol=None, atol=0, max_steps=None, init=None, throw=True, \
axis=-1, metric=None, smoothing=0, compute_dtype=None)
record(x, sets, method=None, *, at, observe=None, until=None, progress=False, compute_dtype=None)
solve(x, sets, method=None, *, rtol=None, atol=0, max_steps=None, init=None, axis=-1, \
metric=None, smoothing=0, compute_dtype=None)
affine(x, A, b)
ball(x, center, radius)
box(x, lower, upper)
ellipsoid(x, center, Q, radius=1.0)
halfspace(x, a, b)
l1_ball(x, radius=1.0)
polyhedron(x, A, upper, lower=-inf)
psd_cone(x, min_eigenvalue=0.0)
second_order_cone(x, slope=1.0)
simplex(x, total=1.0)
decrease_constant(operator, m, *, condition=None)
distance_rate(c0, *, gamma=1.0, c=1.0, distance=1.0)
error_rate(c0, schedule, *, gamma=1.0, c=1.0, distance=1.0)
steps_for(error, rate, schedule)
convergence(steps, errors, *, label=None, slope=None, ax=None)
plane(sets, anchors=None, method=None, *, steps=30, limits=None, ax=None)
"""
TYPES = {
    "AbstractSet": {"project"},
    "Solution": {"value", "status", "converged", "steps", "violation"},
    "Recording": {"at", "history", "value", "steps", "stopped"},
    "Status": {"CONVERGED", "MAX_STEPS", "STALLED", "INFEASIBLE", "INVALID_INPUT", "UNBOUNDED"},
    "Rate": {"constant", "exponent"},
}
PUBLIC = {
    name: getattr(module, name)
    for module in (jh, jh.projections, jh.rates, plot)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
}


def signature(name):
    thing = PUBLIC[name]
    found = inspect.signature(thing.__init__ if inspect.isclass(thing) else thing)
    bare = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return name + str(inspect.Signature(bare))


def test_names_and_signatures():
    assert {signature(name) for name in PUBLIC.keys() - TYPES} == set(SIGNATURES.split("\n")) - {""}
    for name, attributes in TYPES.items():
        assert attributes <= {*dir(PUBLIC[name]), *PUBLIC[name].__annotations__}
    assert [int(status) for status in jh.Status] == [0, 1, 2, 3, 4, 5]
    assert [status.name[:3] for status in jh.Status] == ["CON", "MAX", "STA", "INF", "INV", "UNB"]


V, M = [1.0, 2.0], [[4.0, 0.0], [0.0, 9.0]]
LEAVES = [
    (jh.Halfspace(V, 3), [V, 3]),
    (jh.Polyhedron(M, V), [M, V, -np.inf]),
    (jh.Affine(M, V), [M, V]),
    (jh.Box(0, V), [0, V]),
    (jh.Ball(V, 3), [V, 3]),
    (jh.Ellipsoid(V, M), [V, M, 1]),
    (jh.Ellipsoid.from_factor(V, M, 3), [V, M, 3]),
    (jh.Simplex(3), [3]),
    (jh.L1Ball(3), [3]),
    (jh.L1Ball(3, V), [3, V]),
    (jh.SecondOrderCone(3), [3]),
    (jh.PSDCone(3), [3]),
    (jh.Sums(V, axis=-1), [V]),
    (jh.Sums(axis=-1, upper=3), [-np.inf, 3]),
    (jh.SpectralBall(3), [3]),
    (jh.NuclearBall(3), [3]),
    (jh.Block(jh.Ball(V, 3), [4, 5]), [V, 3, [4, 5]]),
    (jh.Preimage(jh.Ball(V, 3), M, 4), [V, 3, M, 4]),
    (jh.Image([jh.Ball(V, 3), jh.ExponentialCone()], M, 4), [V, 3, M, 4]),
    (jh.Soft(jh.Ball(V, 3), 4), [V, 3, 4]),
    (jh.Sublevel(np.dot, V, 3.0), [V, 3]),
    (jh.ProjectionLayer(metric=V, smoothing=3), [np.float64(x).view(np.uint64) for x in (V, 3)]),
    (jh.ProjectionLayer(jh.Ball(V, 3)), [np.float64(x).view(np.uint64) for x in (V, 3)]),
    (
        jh.ProjectionLayer(
            (), jh.Halpern(jh.A3PM(0.5), jh.Harmonic(3, 4)), rtol=5, atol=6, max_steps=7
        ),
        list(np.float64([6, 7, 0.5, 3, 4, 5]).view(np.uint64)),
    ),
    (
        jh.ProjectionLayer([jh.Ellipsoid(V, M, 5), jh.Box(-np.inf, V)], learn=True),
        [V, [[2, 0], [0, 3]], 5, 0, 0, -1, V, [0, 0]],
    ),
]


@pytest.mark.parametrize(("thing", "leaves"), LEAVES, ids=lambda x: type(x).__name__)
def test_a_stored_checkpoint_opens(tmp_path, thing, leaves):
    with (tmp_path / "stored.eqx").open("wb") as file:
        for leaf, like in zip(leaves, jax.tree.leaves(thing), strict=True):
            np.save(file, np.asarray(leaf, like.dtype))
    blank = jax.tree.map(np.zeros_like, thing)
    opened = eqx.tree_deserialise_leaves(tmp_path / "stored.eqx", blank)
    jax.tree.map(np.testing.assert_array_equal, opened, thing)

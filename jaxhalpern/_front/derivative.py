"""The derivative of a batch of projections. Without one, none of this is even traced.

Each method states its optimality conditions, and `implicit` differentiates them. The conditions are
evaluated in the data's dtype, where JAX can transpose them. The linear solve with their Jacobian,
which is what needs the digits, is a job in the dtype of the forward pass.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jaxhalpern._engines.status import DEFAULT_STEPS, default_limits
from jaxhalpern._front import auxiliary, smoothing
from jaxhalpern._front.forward import Wanted, forward
from jaxhalpern._front.masks import stopped
from jaxhalpern._front.metric import differentiable_change, mapped
from jaxhalpern._front.run import Run, prepare
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.batch import chunk_size, in_chunks, merge_axes
from jaxhalpern._plumbing.compile import compiled, opaque
from jaxhalpern._plumbing.context import NARROW, on_accelerator
from jaxhalpern._plumbing.implicit import constant, only_by_rule
from jaxhalpern._plumbing.mesh import leading_axes, with_automatic_axes
from jaxhalpern._plumbing.precision import cast, computed_in, in_one_part, in_two_parts
from jaxhalpern._plumbing.vmaps import replace_failed


def solution_of(task: Task, x: Array, init: Solution | None, report: bool) -> Solution:
    """`forward`, whose value has the derivative of the exact projection.

    The rule stands outside `jit`, so that an eager call and its gradient share one compiled solve.
    """
    given, wanted = (task, x, init), Wanted(report, optimum=False, in_sets=False)
    if is_concrete(given):
        return forward(*given, wanted)[0]
    return _with_rule(*jax.tree.map(canonical, given), wanted=wanted)[0]


def canonical(leaf: Any) -> Any:
    """Under `jit`, JAX fails to pass a NumPy array that `vmap` has sliced to a custom rule."""
    return jnp.copy(leaf) if isinstance(leaf, jax.core.Tracer) else leaf


@eqx.filter_custom_jvp
def _with_rule(task: Task, x: Array, init: Solution | None, wanted: Wanted) -> tuple[Solution, Any]:
    return forward(task, only_by_rule(x, (task.sets, task.metric)), init, wanted)


@_with_rule.def_jvp
def _rule(primals: Any, tangents: Any, wanted: Wanted) -> tuple[Any, Any]:
    task, x, init = primals
    if task.variables or task.minimises or task.has_zeros:
        # A warm start may leave a variable that is not unique on a bound, which would then hold it.
        init = None
    in_sets = wanted.in_sets or bool(jax.tree.leaves(tangents[0].sets))
    found = _with_rule(task, x, init, wanted=wanted._replace(optimum=True, in_sets=in_sets))
    changes = tangents[0].sets, tangents[0].metric, tangents[1]
    tangent = _tangent(task, x, constant(Wanted(report=False).of(found)), changes)
    found = wanted.of(found)
    unmoved = jax.tree.map(lambda _: None, found)
    return found, (dataclasses.replace(unmoved[0], value=tangent), unmoved[1])


@compiled
def _tangent(task: Task, x: Array, found: tuple[Solution, Any], changes: Any) -> Array | None:
    with NARROW(task.is_narrow):
        return with_automatic_axes(_pushed, leading_axes(x, x.ndim - 1), task, x, found, changes)


def _pushed(task: Task, x: Array, found: tuple[Solution, Any], changes: Any) -> Array | None:
    """The change of the value, for `changes` of the sets, the metric and the anchors."""
    good = found[0].converged
    if task.method is not None and task.method._is_rough:
        # A rough answer does not tell which constraints are active, and the derivative
        # jumps with those. So it is taken at the default method's answer.
        task = task._replace(method=None, limits=default_limits(task.data_dtype, DEFAULT_STEPS))
        found = forward(*constant((task, x)), None, Wanted(report=False))

    def value(sets: Any, metric: Any, x: Array) -> Array:
        given, x, _ = opaque(auxiliary.extended(task._replace(sets=sets, metric=metric), x, None))
        (first, second), values = given.settled(), found[0].value
        plain = functools.partial(_differentiable, first, x, values, found[1][0], good, in_sets)
        if second is None:
            return plain()
        general = functools.partial(_differentiable, second, x, values, found[1][1], good, in_sets)
        return auxiliary.by_weights(given, general, plain)

    in_sets = bool(jax.tree.leaves(changes[:2]))
    _, tangent = eqx.filter_jvp(value, (task.sets, task.metric, x), changes)
    # Selecting, unlike multiplying, keeps NaN out in both modes.
    return None if tangent is None else jnp.where(good[..., None], tangent, 0)


def _differentiable(
    task: Task, x: Array, values: Array, optima: Any, good: Array, in_sets: bool
) -> Array:
    """Something whose derivative is that of the value."""
    if x.size == 0:
        return jnp.zeros_like(values, x.dtype)
    # A failed anchor takes the data of a good one, on which the rule is sure to be finite.
    data = replace_failed((task.sets, task.metric, constant(task.smoothing)), jnp.any(good))
    task, dtype = task._replace(sets=data[0], metric=data[1], smoothing=data[2]), task.data_dtype
    change, ignored = None, constant(task.ignored())
    if task.changes_coordinates:
        change = differentiable_change(task.positive_metric(dtype), task.dtype)
    (method, sets), known = task.choice(dtype, change), constant(task)
    exact, footprint = method._differentiator(sets), method._footprint(sets)
    settles = in_sets and method._settles(sets)
    smoothed = None if task.smoothing is None else smoothing.differentiator(task)

    def attach(item: tuple[Array, Array, Any]) -> Array:
        given, value, optimum = item
        x = given if ignored is None or change is None else jnp.where(ignored, value, given)
        anchor = x if change is None else mapped(change.forward, x)
        anchor = stopped(anchor, constant(sets.bounds()))
        if settles:
            optimum = _job(_settle, known, footprint, constant(x), optimum)
        inverse, transposed = (
            Partial(_solve, known, footprint, constant(x), optimum, flag) for flag in (False, True)
        )
        u = exact(anchor, optimum[0], inverse if method._symmetric else (inverse, transposed))
        u = u if change is None else mapped(change.back, u)
        if smoothed is None:
            return u
        return jnp.where(jnp.asarray(known.smoothing) > 0, smoothed(given, value), u)

    items = x.astype(dtype), values[..., : x.shape[-1]].astype(dtype), optima
    items = jax.vmap(replace_failed)(*merge_axes((items, good), x.shape[:-1]))
    if method._chunks_derivative:
        found = in_chunks(attach, items, good.size)
    else:  # reverse mode then stores the answers alone
        found = in_chunks(jax.checkpoint(attach, prevent_cse=False), items, chunk_size(footprint))
    return found.reshape(values.shape).astype(x.dtype)


def _solve(task: Task, footprint: int, x: Array, optimum: Any, transposed: bool, right: Any) -> Any:
    respond = _respond_transposed if transposed else _respond_plainly
    return _job(respond, task, footprint, x, optimum, right)


def _job(function: Callable[[Run, Any], Any], task: Task, footprint: int, *item: Any) -> Any:
    return computed_in(task.dtype, jobs.run, jobs.Job(prepare, function, footprint), task, item, ())


@compiled
def _settle(run: Run, item: tuple[Array, Any]) -> Any:
    (anchor, _), (method, _, problem, *_) = run.anchor(item[0]), run.solver
    optimum = method._settled(problem, anchor, in_one_part(item[1], anchor.dtype))
    return in_two_parts(optimum, run.dtype)


def _respond(run: Run, item: tuple[Array, Any, Any], transposed: bool) -> Any:
    (x, optimum, right), solver = item, run.solver
    anchor, _ = run.anchor(x)
    solves = solver.method._inverse(solver.problem, anchor, in_one_part(optimum, anchor.dtype))
    solve = solves[transposed] if isinstance(solves, tuple) else solves
    right = opaque(right) if on_accelerator() else right  # XLA would reduce its zeros for minutes
    return cast(solve(cast(right, anchor.dtype)), run.dtype)


_respond_plainly = compiled(lambda run, item: _respond(run, item, False))
_respond_transposed = compiled(lambda run, item: _respond(run, item, True))

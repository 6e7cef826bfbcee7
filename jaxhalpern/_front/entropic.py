"""`minimize` with an entropy and linear sets: from the costs to a `Solution` with a derivative."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.entropic import annealing, derivative
from jaxhalpern._engines.entropic.annealing import Progress, outcome
from jaxhalpern._engines.entropic.derivative import Optimum
from jaxhalpern._engines.entropic.newton import Problem
from jaxhalpern._engines.entropic.rows import Margin, Rows
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status, first_status
from jaxhalpern._front.derivative import canonical
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.batch import in_chunks, merge_axes, split_axis
from jaxhalpern._plumbing.compile import compiled, opaque
from jaxhalpern._plumbing.context import NARROW
from jaxhalpern._plumbing.faults import any_fault
from jaxhalpern._plumbing.implicit import constant, only_by_rule
from jaxhalpern._plumbing.mesh import leading_axes, with_automatic_axes
from jaxhalpern._plumbing.precision import cast, computed_in, widest_dtype
from jaxhalpern._plumbing.vmaps import replace_failed
from jaxhalpern.methods._interior import in_a_lane
from jaxhalpern.sets._conic import linear_rows
from jaxhalpern.sets._family import fault_flags
from jaxhalpern.sets._sums import Sums

_MAX_STEPS = 1000


def shape_of(sums: Sequence[Sums], n: int) -> tuple[int, ...]:
    """That of a point, as the first of these that sees several axes has it."""
    return next((set.shape for set in sums if len(set.shape or ()) > 1), None) or (n,)


class Entropic(NamedTuple):
    """A task, whose sets are those beside the `sums`."""

    task: Task
    sums: tuple[Sums, ...]
    weight: Float[Array, ""]

    def problem(self, dtype: jnp.dtype) -> Problem:
        """As the engine takes it."""
        sets, shape = self.task.conic_sets(dtype), shape_of(self.sums, self.task.shape[-1])
        (matrix, limits), bounds = linear_rows(sets), sets.bounds()
        sums = self.sums or ((Sums(axis=-1),) if matrix is None else ())  # the engine needs a row
        margins = [_margin(set, shape) for set in cast(sums, dtype)]
        margins.sort(key=lambda pair: pair[0].axes, reverse=True)
        rows = Rows(shape, tuple(margin for margin, _ in margins), matrix)
        limits = Bounds(*map(jnp.concatenate, zip(*(x for _, x in margins), limits, strict=True)))
        if bounds is not None:
            lower = jnp.where(bounds.lower < 0, 0, bounds.lower)
            bounds = Bounds(lower.reshape(shape), bounds.upper.reshape(shape))
        rounding = jnp.asarray(self.task.limits.rounding, dtype)[None]
        zero = (limits.lower == 0) | (limits.upper == 0)
        return Problem(rows, _above_zero(limits, rows, rounding), bounds, zero, rounding)


def _margin(set: Sums, shape: tuple[int, ...]) -> tuple[Margin, Bounds]:
    """Of a point of this shape. A set that sees it flat sums along all its axes."""
    margin, limits = set.margin(math.prod(shape))
    axes = margin.axes if margin.shape == shape else tuple(range(len(shape)))
    return Margin(shape, axes, margin.is_equation), limits


def _above_zero(limits: Bounds, rows: Rows, rounding: Array) -> Bounds:
    """A margin of 0 becomes a negligible one, which has a derivative from the allowed side."""
    (lower, upper), sizes = limits, jnp.abs(constant(jnp.concatenate(limits)))
    size = jnp.max(sizes, where=sizes < jnp.inf, initial=0)
    zero = (upper == 0) & (jnp.arange(len(upper)) < sum(map(len, rows.margins)))
    tiny = jnp.where(zero, rounding**2 * jnp.where(size > 0, size, 1), 0)
    return Bounds(jnp.where(lower == 0, lower + tiny, lower), upper + tiny)


class _Ready(NamedTuple):
    problem: Problem
    limits: Limits
    weight: Float[Array, ""]
    faults: list[Bool[Array, ""]]
    empty: Bool[Array, ""]
    dtype: Any  # of the results


def _prepare(given: Entropic) -> _Ready:
    task, dtype, n = given.task, given.task.dtype, given.task.shape[-1]
    problem, limits = given.problem(dtype), cast(task.limits, dtype).or_steps(_MAX_STEPS)
    weight, upper = given.weight.astype(dtype), problem.limits.upper
    faults = [*fault_flags((*task.sets, *given.sums), n), any_fault(limits.faults())]
    faults.append(~((weight > 0) & (weight < jnp.inf)))
    empty = task.conic_sets(dtype).has_empty_set() | problem.limits.is_empty()
    empty |= jnp.any(upper[: sum(map(len, problem.rows.margins))] < 0)
    empty |= problem.bounds is not None and problem.bounds.is_empty()
    return _Ready(problem, limits, weight, faults, empty, task.data_dtype)


@compiled
def _solve(ready: _Ready, item: tuple[Array, Array]) -> tuple[Solution, Optimum]:
    problem, (costs, y) = ready.problem, cast(item, ready.weight.dtype)
    logits, empty = -costs.reshape(problem.rows.shape) / ready.weight, ready.empty
    invalid = functools.reduce(jnp.logical_or, ready.faults, ~jnp.all(logits < jnp.inf))
    if problem.bounds is not None:
        empty |= jnp.any((logits == -jnp.inf) & (problem.bounds.lower > 0))
    status = first_status((invalid, Status.INVALID_INPUT), (empty, Status.INFEASIBLE))
    start = Progress(jnp.zeros_like(costs), y, status[None], jnp.zeros(1, jnp.int32))
    found = annealing.run((problem, ready.limits), logits, start)
    value, violation, optimum = outcome(problem, logits, found)
    value = jnp.where(found.status == Status.CONVERGED, value.ravel(), jnp.nan)
    solution = Solution(value, found.status[0], found.steps[0], violation[0], {"y": found.y})
    return cast((solution, optimum), ready.dtype)


def _respond(ready: _Ready, item: tuple[Optimum, Array]) -> Array:
    found, right = cast(item, ready.weight.dtype)
    return derivative.respond(ready.problem, found, right).astype(ready.dtype)


def _job(function: Any, given: Entropic, batch: tuple[int, ...], *items: Any) -> Any:
    shapes = eqx.filter_eval_shape(Entropic.problem, given, given.task.data_dtype)
    job = jobs.Job(_prepare, function, shapes.rows.footprint(len(shapes.limits.lower)))
    return computed_in(given.task.dtype, jobs.run, job, given, items, batch)


def _on_mesh(function: Any, given: Entropic, costs: Array, *rest: Any) -> Any:
    with NARROW(given.task.is_narrow):
        specs = leading_axes(costs, costs.ndim - 1)
        return with_automatic_axes(function, specs, given, costs, *rest)


_compiled = compiled(_on_mesh)


def _forward(given: Entropic, costs: Array, init: Solution | None) -> tuple[Solution, Optimum]:
    k = len(eqx.filter_eval_shape(Entropic.problem, given, costs.dtype).limits.lower)
    y = jnp.full((*costs.shape[:-1], k), jnp.nan, costs.dtype)
    if init is not None and jnp.shape(init._memory.get("y")) == y.shape:
        y = jnp.where(init.converged[..., None], init._memory["y"].astype(y.dtype), y)
    return _job(_solve, opaque(given), costs.shape[:-1], costs, y)


@eqx.filter_custom_jvp
def _with_rule(given: Entropic, costs: Array, init: Solution | None) -> tuple[Solution, Optimum]:
    return _compiled(_forward, given, only_by_rule(costs, given), init)


@_with_rule.def_jvp
def _rule(primals: Any, tangents: Any) -> Any:
    found = _with_rule(*primals)
    tangent = _compiled(
        _pushed, *primals[:2], constant((found[0].converged, found[1])), tangents[:2]
    )
    unmoved = jax.tree.map(lambda _: None, found)
    return found, (dataclasses.replace(unmoved[0], value=tangent), unmoved[1])


def _pushed(given: Entropic, costs: Array, found: tuple[Array, Optimum], changes: Any) -> Any:
    good, batch = found[0], costs.shape[:-1]

    def value(given: Entropic, costs: Array) -> Array:
        # A failed sample takes the data of a good one, on which the rule is sure to be finite.
        given = replace_failed(given, jnp.any(good))
        problem = in_a_lane(given.problem(costs.dtype))

        def attach(item: tuple[Array, Optimum]) -> Array:
            solve = Partial(_inverse, constant(given), item[1])
            costs, found = in_a_lane(item)
            x = derivative.differentiable(
                problem, given.weight, problem.rows.shaped(costs), found, solve
            )
            return x.ravel()

        items = jax.vmap(replace_failed)(*merge_axes(((costs, found[1]), good), batch))
        return split_axis(in_chunks(attach, items, good.size), batch) if costs.size else costs

    tangent = eqx.filter_jvp(value, (given, costs), changes)[1]
    return None if tangent is None else jnp.where(good[..., None], tangent, 0)


def _inverse(given: Entropic, found: Optimum, right: Array) -> Array:
    return _job(_respond, given, (), found, right)


def entropic_solution(given: Entropic, costs: Array, init: Solution | None) -> Solution:
    """The task must be linear. The costs have the dtype of its data."""
    given.task.check_stacks()
    given = given._replace(task=given.task._replace(dtype=given.task.dtype or widest_dtype()))
    return _with_rule(*jax.tree.map(canonical, (given, costs, init)))[0]

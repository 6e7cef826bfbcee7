"""One anchor, from the user's coordinates and dtype to its `Solution` in those."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, Status, first_status, scale_of
from jaxhalpern._front import masks
from jaxhalpern._front.metric import Metric, is_valid, mapped, metric_of
from jaxhalpern._front.quadratic import quadratic_faults
from jaxhalpern._front.solution import Solution, packed
from jaxhalpern._front.solver import Solver
from jaxhalpern._front.task import Task, smoothing_faults
from jaxhalpern._plumbing.faults import any_fault, has_wrong_settings
from jaxhalpern._plumbing.numerics import all_finite, epsilon
from jaxhalpern._plumbing.precision import cast, in_two_parts
from jaxhalpern.methods._interior import PrimalDual
from jaxhalpern.sets._family import Family, family, fault_flags


class Run(NamedTuple):
    """A task, made ready for its anchors."""

    solver: Solver  # in the metric's coordinates
    metric: Metric | None
    sets: Family  # in the user's, like the bounds and the limits
    bounds: Bounds | None
    limits: Limits
    faults: list[Bool[Array, ""]]  # apart, so that a shared parameter is checked once
    dtype: Any  # of the results
    rounds_bounds: bool  # whether that dtype may be too narrow for the bounds
    ignored: Bool[Array, " n"] | None
    minimises: bool

    def anchor(self, given: Array) -> tuple[Float[Array, " n"], Bool[Array, ""]]:
        """The anchor as the method takes it, and whether it and the task are valid."""
        given = given if self.ignored is None else jnp.where(self.ignored, 0, given)
        return self.solver.checked(self._forward(given), self._is_valid())[:2]

    def one_sided(self) -> "Run":
        """For a derivative in the sets, whose parameters may be at a limit of their range."""
        problem = self.solver.method._one_sided(self.solver.problem)
        return self._replace(solver=self.solver._replace(problem=problem))

    def _is_valid(self) -> Bool[Array, ""]:
        return ~functools.reduce(jnp.logical_or, self.faults)

    def _forward(self, x: Array) -> Float[Array, " n"]:
        x = x.astype(self.sets.dtype)
        return x if self.metric is None else mapped(self.metric.change.forward, x)

    def solve(self, item: tuple[Array, Solution | None]) -> tuple[Solution, Any]:
        """Solve for an anchor and its warm start. Also return what a derivative needs."""
        (given, init), solver, dtype = item, self.solver, self.sets.dtype
        if init is not None:
            init = cast(dataclasses.replace(init, value=self._forward(init.value)), dtype)
        given = given if self.ignored is None else jnp.where(self.ignored, 0, given)
        anchor = self._forward(given)
        valid = self._is_valid() & (all_finite(anchor) | (not self.minimises))
        found, depth, usable = solver.solve(anchor, valid, solver.warm_start(init))
        anchor = masks.stopped(jnp.where(usable, anchor, 0), solver.bounds)
        anchor = masks.at_depth(anchor, solver.bounds, depth)
        optimum = solver.method._optimum(solver.problem, anchor, found.value, found._memory)
        return self._reported(given, found, usable), in_two_parts(optimum, self.dtype)

    def _reported(self, given: Array, found: Solution, usable: Array) -> Solution:
        """In the user's coordinates and dtype, and checked there."""
        x, anchor, bounds = found.value, given.astype(self.sets.dtype), self.bounds
        if self.metric is not None:
            x = self.metric.back(x, anchor, bounds)
        value = x.astype(self.dtype)
        if self.sets.secures:
            value = jnp.where(
                found.converged, self.sets.secured(value, cast(bounds, self.dtype)), value
            )
        rounded = self.metric is not None or self.sets.secures
        violation = self.sets.violation(value.astype(x.dtype) if rounded else x)
        value = value.astype(given.dtype)
        if bounds is not None and (self.rounds_bounds or given.dtype != self.dtype):
            value = jnp.where(found.converged, _within(value, bounds), value)

        coarse = found.converged & self._is_coarse(anchor, x, violation)
        status = first_status((coarse, Status.STALLED), otherwise=found.status)
        violation = jnp.where(usable, violation, jnp.nan).astype(self.dtype)
        value, memory = jnp.where(usable, value, given), cast(packed(found._memory), self.dtype)
        if isinstance(self.solver.method, PrimalDual):
            value = jnp.concatenate([value, found._memory.multipliers.astype(value.dtype)])
        value = jnp.where(status == Status.CONVERGED, value, jnp.nan) if self.minimises else value
        return Solution(value, status, found.steps, violation, memory)

    def _is_coarse(self, anchor: Array, x: Array, violation: Array) -> Array | bool:
        """Whether the method's coordinates, or its dtype, hid a miss of the user's tolerance."""
        if self.minimises or (self.metric is None and x.dtype.itemsize >= self.dtype.itemsize):
            return False
        scale = scale_of(jnp.where(jnp.isfinite(anchor), anchor, x), x)
        tolerance, allowance = (
            self.limits.usual(scale),
            4 * self.limits.allowance * scale,
        )
        violated = (violation > 5 * tolerance + allowance) & (not self.sets.is_soft)
        return violated | (4 * epsilon(x) * scale > tolerance)


def _within(value: Array, bounds: Bounds) -> Array:
    """Undo a rounding that has crossed a bound, unless no number of this dtype is within them."""
    info, wide = jnp.finfo(value.dtype), bounds.lower.dtype

    def exactly(x: Array) -> Array:  # the compiler may leave out the rounding of a mere cast
        return jax.lax.reduce_precision(x.astype(wide), info.nexp, info.nmant)

    inward = jnp.where(exactly(value) > bounds.upper, -jnp.inf, jnp.inf).astype(value.dtype)
    moved = jnp.nextafter(value, inward)
    inside = [bounds.clip(x) == x for x in map(exactly, (value, moved))]
    return jnp.where(~inside[0] & inside[1], moved, value)


def prepare(task: Task, warm: bool = False) -> Run:
    """Check the values, pick the method, and compute what the anchors share."""
    dtype, count = task.dtype, math.prod(task.shape[:-1])
    metric = metric_of(task.positive_metric(dtype)) if task.changes_coordinates else None
    method, sets = task.choice(dtype, None if metric is None else metric.change)
    limits = cast(task.limits, dtype).or_steps(method._max_steps)
    faults = [
        *fault_flags(task.sets, sets.n),
        has_wrong_settings(task.method),
        any_fault(limits.faults()),
    ]
    if task.smoothing is not None:
        faults.append(any_fault(smoothing_faults(task.smoothing)))
    if task.minimises:
        faults.append(any_fault(quadratic_faults(cast(task.metric, dtype), task.metric.dtype)))
    elif task.metric is not None and metric is None:
        faults.append(~is_valid(task.metric.astype(dtype)))

    method = cast(method, dtype)
    problem = method._prepare(sets, 0 if warm or is_symbolic_dim(count) else count)
    solver = Solver(method, sets, problem, sets.bounds(), limits)
    if metric is not None:
        solver, faults = solver._replace(limits=metric.limits(limits)), [*faults, ~metric.valid]
        sets = family(task.sets, task.shape, dtype, task.layout)
    wider = any(
        x.dtype.itemsize > task.data_dtype.itemsize
        for x in jax.tree.leaves(task.sets)
        if hasattr(x, "dtype")
    )
    return Run(
        solver,
        metric,
        sets,
        sets.bounds(),
        limits,
        faults,
        task.data_dtype,
        wider,
        task.ignored(),
        task.minimises,
    )


def prepare_warm(task: Task) -> Run:
    """For warm starts, which gain nothing from work that speeds up a cold start."""
    return prepare(task, warm=True)

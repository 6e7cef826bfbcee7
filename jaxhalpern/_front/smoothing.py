"""The derivative with `smoothing`: a second solve, for the minimiser of the barrier problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxhalpern._engines.dual import barrier
from jaxhalpern._engines.dual.engine import DualMethods, footprints
from jaxhalpern._engines.problem import Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._front.run import Run, prepare
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.precision import cast, computed_in, in_one_part, in_two_parts
from jaxhalpern.sets._family import Family


class _Barrier(NamedTuple):
    run: Run
    engine: DualMethods
    problem: Problem
    layers: list[Bounds]
    mu: Float[Array, ""]


def differentiator(task: Task, sets: Family) -> Callable[[Array, Array, Array], Array]:
    """The minimiser, from the anchor in the sets' coordinates, the user's, and its value."""
    problem = sets.problem()
    layers = barrier.layers_of(problem, sets.parts())
    quick, factorised = footprints(eqx.filter_eval_shape(Family.problem, sets))
    footprint = quick + min(factorised, (problem.k + problem.n) * problem.n)

    def minimiser(anchor: Array, x: Array, value: Array) -> Array:
        centre = _job(_minimise, footprint, task, x, value)
        inverse = Partial(_job, _respond, footprint, task, centre)
        return barrier.differentiable(problem, layers, anchor, _positive(task), centre[0], inverse)

    return minimiser


def _positive(task: Task) -> Float[Array, ""]:
    """With a traced μ of 0 the result is not used."""
    mu = jnp.asarray(task.smoothing)
    return jnp.where(mu > 0, mu, 1)


def _job(function: Callable[[_Barrier, Any], Any], footprint: int, task: Task, *item: Any) -> Any:
    return computed_in(
        task.dtype, jobs.run, jobs.Job(_prepare, function, footprint), task, item, ()
    )


def _prepare(task: Task) -> _Barrier:
    run = prepare(task, warm=True)
    sets = run.solver.sets
    problem = sets.problem()
    layers, mu = barrier.layers_of(problem, sets.parts()), _positive(task).astype(sets.dtype)
    return _Barrier(run, DualMethods.prepare(problem, 0), problem, layers, mu)


def _minimise(data: _Barrier, item: tuple[Array, Array]) -> Any:
    anchor, value = (data.run.anchor(point)[0] for point in item)
    return in_two_parts(barrier.minimise(*data[1:4], anchor, value, data.mu), data.run.dtype)


def _respond(data: _Barrier, item: tuple[Any, Any]) -> Any:
    centre, right = in_one_part(item[0], data.mu.dtype), cast(item[1], data.mu.dtype)
    return cast(barrier.respond(*data[1:], centre, right), data.run.dtype)

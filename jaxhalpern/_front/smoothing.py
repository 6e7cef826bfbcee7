"""The derivative with `smoothing`: that of a point of the general method's central path."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxhalpern._engines.conic import derivative
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._front import masks
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import epsilon, largest, magnitude
from jaxhalpern._plumbing.precision import cast, computed_in, in_one_part, in_two_parts
from jaxhalpern.methods._interior import InteriorPoint, Prepared, objective_of

_DEEPEST = -0.4  # a mask's depth, as a power of ε


class _Path(NamedTuple):
    prepared: Prepared
    bounds: Bounds | None
    mu: Float[Array, ""]
    dtype: Any  # of the results


def differentiator(task: Task) -> Callable[[Array, Array], Array]:
    """From an anchor and its value, the point of the path with its derivative."""
    task = task.for_the_interior_point_method()
    (method, sets), known = task.choice(task.data_dtype), constant(task)
    assert isinstance(method, InteriorPoint)
    attach, footprint = method._differentiator(sets, exact=False), method._footprint(sets)

    def on_path(anchor: Array, value: Array) -> Array:
        found = _job(_central, footprint, known, constant(anchor), value)
        return attach(anchor, found[0], Partial(_job, _respond, footprint, known, found))

    return on_path


def _job(function: Callable[[_Path, Any], Any], footprint: int, task: Task, *item: Any) -> Any:
    job = jobs.Job(_prepare, function, footprint)
    return computed_in(task.dtype, jobs.run, job, task, item, ())


def _prepare(task: Task) -> _Path:
    """With a traced μ of 0 the result is not used."""
    sets, mu = task.choice(task.dtype)[1], jnp.asarray(task.smoothing, task.dtype)
    prepared = InteriorPoint()._prepare(sets, 0, apart=True)
    return _Path(prepared, sets.bounds(), jnp.where(mu > 0, mu, 1), task.data_dtype)


def _central(path: _Path, item: tuple[Array, Array]) -> Any:
    problem, proportions, _, limits, *_ = path.prepared
    anchor, value = cast(item, path.mu.dtype)
    if path.bounds is not None and problem.projects:
        # A mask's multiplier would overflow. It holds its entry just as still from a lesser depth.
        free = (value > path.bounds.lower) & (value < path.bounds.upper) & jnp.isfinite(anchor)
        size = (
            largest(jnp.where(free, jnp.abs(anchor - value), 0)) + magnitude(value) + path.mu**0.5
        )
        anchor = masks.at_depth(anchor, path.bounds, size * epsilon(size) ** _DEEPEST)
    shared, near = (
        (problem, proportions, limits, path.mu),
        jnp.pad(value, (0, problem.n - len(value))),
    )
    return in_two_parts(derivative.central(shared, objective_of(problem, anchor), near), path.dtype)


def _respond(path: _Path, item: tuple[Any, Any]) -> Any:
    found, right = in_one_part(item[0], path.mu.dtype), cast(item[1], path.mu.dtype)
    shared = path.prepared.problem, path.prepared.limits
    return cast(derivative.respond_centrally(shared, found, right), path.dtype)

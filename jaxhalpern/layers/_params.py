"""Constraints on parameters, as an Optax transformation."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec
from jaxtyping import Array

from jaxhalpern._engines.status import Status
from jaxhalpern._front.axes import Axis, point_shape, reshaped
from jaxhalpern._front.input import check_method, checked_dtype
from jaxhalpern._front.metric import checked_metric
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.solve import raise_failures, solve
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.mesh import has_explicit_axes, leading_axes, with_automatic_axes
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.sets._family import as_sets


class _KeepState(NamedTuple):
    solution: Any  # one for each leaf if there is an axis; None if there are no parameters


def keep_params_in(
    sets: Any,
    method: AbstractMethod | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0,
    max_steps: int | None = None,
    throw: bool = True,
    axis: Axis | None = None,
    metric: Any = None,
    compute_dtype: Any = None,
) -> optax.GradientTransformation:
    """Change the updates so that they take the parameters to their projection.

    Put it last in an `optax.chain`, and pass `params` to `update`. The state's `solution` is
    the last projection, and the warm start of the next.

    Args:
        sets: As for `solve`, like `method`, `rtol`, `atol`, `max_steps`, `metric` and
            `compute_dtype`.
        throw: Whether a failed projection raises. If False, that point's update is 0.
        axis: If None, the parameters are one vector, in the order of
            `jax.flatten_util.ravel_pytree`. Otherwise each leaf is a batch of points, as for
            `solve`, and has a solution of its own.
    """
    sets = as_sets(sets)
    check_method(method)
    _register_with_flax()

    limits: dict[str, Any] = {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    limits["compute_dtype"] = checked_dtype(compute_dtype)

    def nearest(points: Array, init: Solution | None) -> Solution:
        point = point_shape(points.shape, -1 if axis is None else axis)
        flat = tuple(set._flattened(point) for set in sets) if len(point) > 1 else sets
        weights = checked_metric(metric, point)

        def one(x: Array, init: Solution | None) -> Solution:
            init = None if init is None else reshaped(init, (-1,))
            found = solve(x.ravel(), flat, method, init=init, metric=weights, **limits)
            return reshaped(found, point)

        for _ in points.shape[: -len(point)]:
            one = jax.vmap(one)
        return one(points, init)

    def blank(params: optax.Params) -> Solution:
        shapes = jax.eval_shape(nearest, _points(params, axis)[0], None)
        zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return dataclasses.replace(zeros, status=zeros.status + jnp.int32(Status.MAX_STEPS))

    def init(params: optax.Params) -> _KeepState:
        if _is_placeholder(params):
            return _KeepState(jnp.zeros(()))  # a leaf matches any solution
        if not jax.tree.leaves(params):
            return _KeepState(None)
        if axis is None:
            return _KeepState(_sharded(blank, PartitionSpec(), params))
        return _KeepState(jax.tree.map(lambda x: _sharded(blank, batch_axes(x), x), params))

    def batch_axes(points: Array) -> PartitionSpec:
        shape = jnp.shape(points)
        return leading_axes(points, len(shape) - len(point_shape(shape, axis)))

    def kept(params: Any, updates: Any, last: Any) -> tuple[Any, Solution]:
        if isinstance(last, Mapping):  # `nnx.Optimizer` hands back the fields of what it was given
            last = Solution(**{**last, "_memory": dict(last.get("_memory", {}))})
        specs = jax.tree.map(lambda x: leading_axes(x, jnp.ndim(x)), (params, last))
        return _sharded(keep, specs, params, updates, last)

    def keep(params: Any, updates: Any, last: Solution) -> tuple[Any, Solution]:
        moved = optax.apply_updates(params, updates)
        # Half precision is widened here, so that `_change` can round the answer inward.
        points, restore = _points(jax.tree.map(lambda x: x.astype(working_dtype(x)), moved), axis)
        solution = nearest(points, last)
        value, good = solution.value, solution.converged
        good = jnp.expand_dims(good, range(good.ndim, value.ndim)) if good.ndim else good
        if throw:  # the error can be turned off, and then the update must show the failure
            value = raise_failures(jnp.where(good, value, jnp.nan), solution.status)
        changes = jax.tree.map(_change, params, moved, restore(value))
        if not throw:
            changes = jax.tree.map(lambda x: jnp.where(good, x, 0), changes)
        return changes, dataclasses.replace(solution, value=solution.value.astype(last.value.dtype))

    def update(
        updates: optax.Updates, state: _KeepState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, _KeepState]:
        if params is None:
            raise ValueError("keep_params_in needs the parameters: update(updates, state, params).")
        if state.solution is None:
            return updates, state
        if axis is None:
            changes, solution = kept(params, updates, state.solution)
        else:
            tree: Any = jax.tree.structure(params)
            pairs = map(kept, *map(tree.flatten_up_to, (params, updates, state.solution)))
            changes, solution = map(tree.unflatten, zip(*pairs, strict=True))
        return changes, _KeepState(solution)

    return optax.GradientTransformation(init, update)


@functools.cache
def _register_with_flax() -> None:
    """Let `flax.serialization` store the state, if Flax is installed."""
    try:
        serialization = importlib.import_module("flax.serialization")
    except (ImportError, AttributeError):  # the latter if it does not suit this version of JAX
        return

    def fields(solution: Solution) -> dict[str, Any]:
        return {field.name: getattr(solution, field.name) for field in dataclasses.fields(solution)}

    def restored(like: Solution, stored: dict[str, Any]) -> Solution:
        """A warm start that another release wrote gives way to that of `like`."""
        fits = jax.tree.map(jnp.shape, stored["_memory"]) == jax.tree.map(jnp.shape, like._memory)
        stored = stored if fits else stored | {"_memory": like._memory}
        return Solution(**serialization.from_state_dict(fields(like), stored))

    serialization.register_serialization_state(
        Solution,
        lambda solution: serialization.to_state_dict(fields(solution)),
        restored,
        override=True,
    )


def _sharded(function: Callable[..., Any], specs: Any, *arguments: Any) -> Any:
    """On a mesh with explicit axes, the result is sharded by `specs`."""
    if not has_explicit_axes(arguments):
        return function(*arguments)
    automatic = functools.partial(with_automatic_axes, function, specs)
    return jax.jit(automatic, keep_unused=True)(*arguments)  # they name the devices


def _points(params: Any, axis: Axis | None) -> tuple[Array, Callable[[Array], Any]]:
    """The parameters as one vector, or one leaf as it is, and the way back."""
    return ravel_pytree(params) if axis is None else (jnp.asarray(params), lambda leaf: leaf)


def _is_placeholder(params: Any) -> bool:
    """Optax's `tree_map_params` calls `init` on a private object, to learn where copies go."""
    return type(params).__module__.startswith("optax.") and not isinstance(params, tuple)


def _change(old: Array, anchor: Array, new: Array) -> Array:
    """`new - old` in the anchor's dtype, so that the sum does not cross back over a bound."""
    if not jnp.issubdtype(anchor.dtype, jnp.floating):
        return new.astype(anchor.dtype) - old
    change, dtype, info = (
        (new - jnp.asarray(old, new.dtype)).astype(anchor.dtype),
        anchor.dtype,
        jnp.finfo(anchor.dtype),
    )
    old, anchor, new = constant((jnp.asarray(old, new.dtype), anchor.astype(new.dtype), new))
    outward = jnp.sign(anchor - new)

    def rounded(x: Array) -> Array:  # the compiler may leave out the rounding of a mere cast
        return lax.reduce_precision(x, info.nexp, info.nmant)

    def inward(x: Array, result: Array) -> Array:
        limit = jnp.where(outward > 0, -jnp.inf, jnp.inf).astype(dtype)
        crosses = (rounded(result) - new) * outward > 0
        return jnp.where(crosses, jnp.nextafter(x.astype(dtype), limit), x.astype(dtype))

    step = inward(new, new).astype(new.dtype) - old
    return inward(step, old + rounded(step)) + (change - constant(change))

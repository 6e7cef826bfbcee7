"""The arguments of an entry point, checked and converted before anything is compiled."""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._engines.status import DEFAULT_STEPS, Limits, limits_for
from jaxhalpern._front.axes import flattened, point_shape, reshaped, warn_if_ambiguous
from jaxhalpern._front.metric import checked_metric
from jaxhalpern._front.quadratic import checked_quadratic
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task, smoothing_faults
from jaxhalpern._plumbing.arrays import as_points, is_concrete, working_dtype
from jaxhalpern._plumbing.faults import raise_faults
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._interior import InteriorPoint
from jaxhalpern.sets._family import as_sets, checked_sets
from jaxhalpern.sets._layout import layout_of
from jaxhalpern.sets._lifting import lifted


def checked(
    x: Any,
    sets: Any,
    method: Any,
    rtol: Any,
    atol: Any,
    max_steps: Any,
    axis: Any,
    compute_dtype: Any,
    metric: Any = None,
    smoothing: Any = 0,
    minimises: bool = False,
) -> tuple[Task, Array, tuple[int, ...]]:
    """The task, the anchors with one axis for a point, and the shape that they had."""
    x = as_points(x, "linear" if minimises else "The anchor x")
    shape, point = x.shape, point_shape(x.shape, axis)
    check_method(method)
    dtype = working_dtype(x)
    limits = checked_limits(method, dtype, rtol, atol, max_steps)
    sets = as_sets(sets)
    warn_if_ambiguous(shape, sets, axis)
    if len(point) > 1:
        x = as_points(flattened(x, point), "The anchor x")
        sets = [set._flattened(point) for set in sets]
    lifting = lifted(checked_sets(sets, x.shape[-1]), x.shape[-1])
    n = x.shape[-1] + lifting.variables
    if lifting.variables and method is not None and not method._takes_metric:
        raise TypeError(
            f"{type(method).__name__} cannot take auxiliary variables, such as those of an Image. "
            "The default, method=None, can."
        )
    given, sets = (
        sets,
        tuple(set._compilable(jax.ShapeDtypeStruct((n,), dtype)) for set in lifting.sets),
    )
    metric = checked_quadratic(metric, point, dtype) if minimises else checked_metric(metric, point)
    task = Task(
        sets,
        method,
        limits,
        layout_of(
            sets, n, always=lifting.variables > 0 or minimises or isinstance(method, InteriorPoint)
        ),
        checked_smoothing(smoothing, dtype),
        metric,
        (*x.shape[:-1], n),
        dtype,
        checked_dtype(compute_dtype),
        lifting.variables,
        not minimises and _has_zeros(metric),
        minimises,
    )
    return task.allowing_for(given), x, shape


def checked_limits(method: Any, dtype: jnp.dtype, rtol: Any, atol: Any, max_steps: Any) -> Limits:
    """With the method's defaults."""
    limits = limits_for(
        dtype,
        _number((method or AbstractMethod)._rtol(dtype) if rtol is None else rtol, "rtol", dtype),
        _number(atol, "atol", dtype),
        _number(DEFAULT_STEPS if max_steps is None else max_steps, "max_steps", jnp.int32),
    )
    known = jax.tree.map(lambda leaf: leaf if is_concrete(leaf) else np.int32(0), limits)
    raise_faults("A limit is wrong", known.faults())
    return limits


def _has_zeros(metric: Array | None) -> bool | None:
    if metric is None or metric.ndim == 2:
        return False
    return bool(np.any(np.asarray(metric) == 0)) if is_concrete(metric) else None


def checked_dtype(value: Any) -> jnp.dtype | None:
    """`compute_dtype` as a dtype, or None."""
    if value is None:
        return None
    with contextlib.suppress(TypeError):
        if jnp.dtype(value) in (jnp.float32, jnp.float64):
            return jnp.dtype(value)
    raise ValueError(f"compute_dtype must be None, jnp.float32 or jnp.float64, but is {value!r}.")


def checked_smoothing(value: Any, dtype: Any) -> Any:
    """The smoothing as a number, or None if it is known to be 0."""
    value = _number(value, "smoothing", dtype)
    if not is_concrete(value):
        return value
    raise_faults("An argument is wrong", smoothing_faults(value))
    return value if value else None


def check_method(method: Any) -> None:
    """Raise unless this is a method or None."""
    if method is not None and not isinstance(method, AbstractMethod):
        raise TypeError(
            "method must be None, Newton(), InteriorPoint(), RestartedHalpern(), "
            f"Halpern(operator, schedule) or Dykstra(), but is {method!r}. An operator goes inside "
            "Halpern(...)."
        )


def checked_init(init: Any, x: Array, shape: tuple[int, ...]) -> Solution | None:
    """The warm start for the anchors `x`, which were given in this shape."""
    if init is None:
        return None
    if not isinstance(init, Solution):
        raise TypeError(
            f"init must be a Solution from an earlier solve, but is {type(init).__name__}."
        )
    if init.value.shape != shape:
        raise ValueError(
            f"init.value has shape {init.value.shape}, but the anchor has shape {shape}. "
            "A warm start needs one earlier answer for each anchor."
        )
    return reshaped(init, x.shape)


def _number(value: Any, name: str, dtype: Any) -> Any:
    if np.ndim(value) or isinstance(value, str | None):
        raise TypeError(f"{name} must be one number, but is {value!r}.")
    if not is_concrete(value):
        return value.astype(dtype)
    value = float(value)
    if dtype == jnp.int32:
        if value != value:
            raise ValueError(f"{name} is NaN, but must be a whole number.")
        value = min(value, np.iinfo(np.int32).max)
    return np.asarray(value, dtype)

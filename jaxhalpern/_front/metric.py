"""A metric M, as a change to coordinates u = R·x with RᵀR = M, in which it is the Euclidean one."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.maps import Map, linear
from jaxhalpern._engines.status import Status
from jaxhalpern._front.forward import Task
from jaxhalpern._front.solution import Solution
from jaxhalpern._linalg.factors import cholesky, solve_lower
from jaxhalpern._plumbing.arrays import as_floats, is_concrete, working_dtype
from jaxhalpern._plumbing.faults import Fault, any_fault, raise_faults
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import all_finite, dot, epsilon, norm
from jaxhalpern.sets._family import family
from jaxhalpern.sets._stack import Change

_LOPSIDED = 1e-3  # of the largest entry: more than rounding or a finite difference would leave


def checked_metric(metric: Any, point: tuple[int, ...]) -> Float[Array, "n *n"] | None:
    """A weight for each coordinate of a point of this shape, or a matrix."""
    if metric is None:
        return None
    metric, n = as_floats(metric, "metric"), math.prod(point)
    if metric.shape not in ((n,), point, (n, n)):
        raise ValueError(
            f"metric has shape {metric.shape}, but needs shape {point} for weights, or {(n, n)} "
            "for a matrix. Use jax.vmap for a metric that differs from sample to sample."
        )
    shape = (n,) if metric.size == n else (n, n)
    if is_concrete(metric):
        raise_faults("metric", _faults(np, np.asarray(metric, float).reshape(shape)))
    return metric if metric.shape == shape else metric.reshape(shape)


def _faults(xp: ModuleType, metric: Any) -> Iterator[Fault]:
    yield Fault(~xp.isfinite(metric).all(), "it contains NaN or an infinite number.")
    if metric.ndim == 1:
        yield Fault(~(metric > 0).all(), "a weight is 0 or negative, but each must be positive.")
        return
    yield Fault(
        xp.abs(metric - metric.T).max() > _LOPSIDED * xp.abs(metric).max(),
        "the matrix is not symmetric. For weights that differ from sample to sample use jax.vmap.",
    )
    if xp is np:  # otherwise the factorisation tells
        try:
            np.linalg.cholesky(metric + metric.T)
        except np.linalg.LinAlgError:
            yield Fault(True, "the matrix is not positive definite. Add to its diagonal.")


def _change(metric: Array) -> tuple[Change, Bool[Array, ""]]:
    """The change, and whether the metric is allowed. If not, the change is the identity."""
    valid = ~any_fault(_faults(jnp, constant(metric)))
    if metric.ndim == 1:
        root = jnp.sqrt(jnp.where(valid, metric, 1))
        return Change(Map(scale=root), Map(scale=1 / root)), valid
    identity, M = jnp.eye(len(metric), dtype=metric.dtype), metric / 2 + metric.T / 2
    L = cholesky(M)
    valid &= all_finite(L)
    L, M = jnp.where(valid, L, identity), jnp.where(valid, M, identity)
    inverse = solve_lower(L, identity)
    # Any root will do. That of M + dM is (I + E)^½·Lᵀ, whose series carries the derivative.
    E = dot(dot(inverse, M - constant(M)), inverse.T)
    square = dot(E, E)
    forward, back = identity + E / 2 - square / 8, identity - E / 2 + 3 * square / 8
    return Change(linear(dot(forward, L.T)), linear(dot(inverse.T, back))), valid


def _each(map: Map, points: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """An entry that is not finite stays so, and has no derivative."""
    finite = jnp.isfinite(points)
    safe = jnp.where(finite, points, 0)
    if map.scale is None:
        return jnp.where(jnp.all(finite, -1, keepdims=True), dot(safe, map.A.T), jnp.nan)
    return jnp.where(finite, safe * jnp.broadcast_to(map.scale, safe.shape), points)


def in_metric(
    solve: Callable[[Array, Task, Any], Solution],
    x: Array,
    task: Task,
    init: Solution | None,
    metric: Array | None,
) -> Solution:
    """`solve`, for the nearest points in this metric."""
    if metric is None:
        return solve(x, task, init)
    dtype = working_dtype(x)
    (change, valid), anchors = _change(metric.astype(dtype)), x.astype(dtype)
    sizes = constant(Map(*(None if part is None else jnp.abs(part) for part in change.back)))
    # An error in u grows by at most `stretch`, and a length shrinks by at most `squeeze`.
    stretch, squeeze = (_gain(constant(map)) for map in change[::-1])
    limits = task.limits._replace(
        rtol=task.limits.rtol / (stretch * squeeze), atol=task.limits.atol / stretch
    )
    if init is not None:
        init = dataclasses.replace(init, value=_each(change.forward, init.value.astype(dtype)))
    u = jnp.where(valid, _each(change.forward, anchors), jnp.nan)
    found = solve(u, task._replace(change=change, limits=limits), init)

    good, known = found.converged[..., None], constant(found.value)
    moving = _each(change.back, jnp.where(good, found.value, 0))
    kept = known == constant(u)
    kept = kept if metric.ndim == 1 else jnp.all(kept, -1, keepdims=True)
    kept |= (found.status == Status.INVALID_INPUT)[..., None]
    value = jnp.where(kept, constant(anchors), _each(constant(change.back), known))
    sets = family(constant(task.sets), x.shape, dtype, task.layout)

    def restored(x: Array, blur: Array, good: Array) -> tuple[Array, Array]:
        """What the sets promise of a value in x, which the way back has blurred."""
        exact, bounds = x, sets.bounds()
        if bounds is not None:
            for bound in bounds:
                exact = jnp.where(jnp.abs(x - bound) <= blur, bound, exact)
            exact = bounds.clip(exact)
        x = jnp.where(good, sets.secured(exact, bounds), x)
        return x, sets.violation(x)

    blur = 16 * epsilon(u) * _each(sizes, jnp.abs(known))
    if metric.ndim == 2:  # the bounds were rows, which hold only to the tolerance
        blur += limits.usual(norm(known))[..., None] * stretch / (4 * x.shape[-1] ** 0.5)
    value, violation = jnp.vectorize(restored, signature="(n),(n),()->(n),()")(
        value, jnp.where(kept, 0, blur), found.converged
    )
    value = (value + (moving - constant(moving))).astype(x.dtype)
    violation = jnp.where(found.status == Status.INVALID_INPUT, jnp.nan, violation)
    return dataclasses.replace(found, value=value, violation=violation)


def _gain(map: Map) -> Float[Array, ""]:
    return norm(map.A.ravel()) if map.scale is None else jnp.max(map.scale)

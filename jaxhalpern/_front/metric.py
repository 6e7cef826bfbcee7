"""A metric M, as a change to coordinates u = R·x with RᵀR = M, in which it is the Euclidean one."""

import math
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.maps import Map, linear
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Limits, default_rtol
from jaxhalpern._linalg.factors import cholesky, solve_lower
from jaxhalpern._plumbing.arrays import as_floats, is_concrete
from jaxhalpern._plumbing.faults import Fault, any_fault, raise_faults
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import dot, epsilon, norm
from jaxhalpern._plumbing.precision import cast, computed_in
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
        yield Fault((metric < 0).any(), "a weight is negative, but each must be at least 0.")
        return
    yield Fault(
        xp.abs(metric - metric.T).max() > _LOPSIDED * xp.abs(metric).max(),
        "the matrix is not symmetric. For weights that differ from sample to sample use jax.vmap.",
    )
    if xp is np:  # otherwise the factorisation tells
        try:
            definite = _is_regular(np, np.linalg.cholesky(metric / 2 + metric.T / 2), metric)
        except np.linalg.LinAlgError:
            definite = False
        yield Fault(
            not definite,
            "the matrix is not positive definite. Add to its diagonal. For a singular one, use "
            "minimize.",
        )


def _is_regular(xp: ModuleType, L: Any, metric: Any) -> Any:
    """Whether no pivot of the Cholesky factor is mere rounding."""
    return (xp.diagonal(L) ** 2 > 4 * xp.finfo(L.dtype).eps * xp.diagonal(metric)).all()


class Metric(NamedTuple):
    """The change of coordinates. If the metric is not `valid`, that is the identity."""

    change: Change
    valid: Bool[Array, ""]

    def limits(self, limits: Limits) -> Limits:
        """The tolerance in u that meets this one in x."""
        # An error in u grows by at most `stretch`, and a length shrinks by at most `squeeze`.
        squeeze, stretch = map(_gain, self.change)
        distortion = stretch * squeeze
        return limits._replace(
            rtol=limits.rtol / distortion, atol=limits.atol / stretch, distortion=distortion
        )

    def back(self, u: Array, anchor: Array, bounds: Bounds | None) -> Float[Array, " n"]:
        """An answer in x. The way back blurs it, so it is put on the bounds that it had."""
        back, moved = self.change.back, u != mapped(self.change.forward, anchor)
        moved = moved if back.A is None else jnp.any(moved)
        x = jnp.where(moved, mapped(back, u), anchor)
        if bounds is None:
            return x
        blur = 16 * epsilon(u) * jnp.abs(x)
        if back.A is not None:  # the bounds were rows, which hold only as well as any row
            blur = default_rtol(u.dtype) / 100 * norm(u) * norm(back.A)
        return bounds.snapped(x, *bounds.near(x, jnp.where(moved, blur, 0)))


def is_valid(metric: Array) -> Bool[Array, ""]:
    """For checked weights, which may be 0, or a checked matrix."""
    return ~any_fault(_faults(jnp, metric)) if metric.ndim == 1 else metric_of(metric).valid


def metric_of(metric: Array) -> Metric:
    """For checked weights, or a checked matrix. It has no derivative."""
    valid = ~any_fault(_faults(jnp, metric))
    if metric.ndim == 1:
        valid &= jnp.all(metric > 0)
        return Metric(_of_weights(jnp.where(valid, metric, 1)), valid)
    identity, L = jnp.eye(len(metric), dtype=metric.dtype), cholesky(metric / 2 + metric.T / 2)
    valid &= _is_regular(jnp, L, metric)
    L = jnp.where(valid, L, identity)
    return Metric(Change(linear(L.T), linear(solve_lower(L, identity).T)), valid)


def _of_weights(weights: Array) -> Change:
    return Change(Map(scale=jnp.sqrt(weights)), Map(scale=1 / jnp.sqrt(weights)))


def differentiable_change(metric: Array, dtype: jnp.dtype) -> Change:
    """The change with its derivative. A factor is computed in `dtype`, and then rounded."""
    change, valid = computed_in(dtype, _rounded, constant(metric), dtype)
    if metric.ndim == 1:
        return _of_weights(jnp.where(valid, metric, 1))
    # Any root will do. That of M + dM is (I + E)^½·R, whose series carries the derivative.
    R, inverse, identity = change.forward.A, change.back.A, jnp.eye(len(metric), dtype=metric.dtype)
    M = jnp.where(valid, metric / 2 + metric.T / 2, 0)
    E = dot(dot(inverse.T, M - constant(M)), inverse)
    square = dot(E, E)
    forward, back = identity + E / 2 - square / 8, identity - E / 2 + 3 * square / 8
    return Change(linear(dot(forward, R)), linear(dot(inverse, back)))


def _rounded(metric: Array, dtype: jnp.dtype) -> Metric:
    return cast(metric_of(metric.astype(dtype)), metric.dtype)


def mapped(map: Map, points: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """An entry that is not finite stays so, and has no derivative."""
    finite = jnp.isfinite(points)
    safe = jnp.where(finite, points, 0)
    if map.scale is None:
        return jnp.where(jnp.all(finite, -1, keepdims=True), dot(safe, map.A.T), jnp.nan)
    return jnp.where(finite, safe * jnp.broadcast_to(map.scale, safe.shape), points)


def _gain(map: Map) -> Float[Array, ""]:
    return norm(map.A.ravel()) if map.scale is None else jnp.max(map.scale)

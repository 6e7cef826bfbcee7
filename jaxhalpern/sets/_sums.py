"""Limits on the sums along one axis of a point."""

import math
import operator
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.entropic.rows import Margin
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.arrays import Parameter, as_points, as_shape, at_once
from jaxhalpern.sets._base import AbstractSet, BuiltInSet
from jaxhalpern.sets._linear import Affine, Polyhedron
from jaxhalpern.sets._sparse import matrix_at


class Sums(BuiltInSet):
    """The points whose sums along an axis equal `total`, or lie between two limits.

    Doubly stochastic matrices are `[Sums(1, axis=-1), Sums(1, axis=-2), Box(0, inf)]`.

    Args:
        total: A number, or one for each sum, in the shape that `x.sum(axis)` has.
        axis: An axis of the point, counted from the end.
        lower: In place of a total. It has the same shapes, and may be infinite.
        upper: Likewise.
        shape: That of a point which arrives flat, as in a `Block` or a `Preimage`.
    """

    total: Float[Array, "..."] | None = None
    lower: Float[Array, "..."] | None = None
    upper: Float[Array, "..."] | None = None
    axis: int = eqx.field(static=True, default=-1)
    shape: tuple[int, ...] | None = eqx.field(static=True, default=None)

    is_equation: bool = eqx.field(static=True, default=True, repr=False)

    _has_rows = True

    def __init__(
        self,
        total: Any = None,
        *,
        axis: int,
        lower: Any = -math.inf,
        upper: Any = math.inf,
        shape: Any = None,
    ) -> None:
        limits = ((lower, -math.inf), (upper, math.inf))
        if total is not None and not all(isinstance(x, float) and x == none for x, none in limits):
            raise ValueError("Sums takes either a total or limits, but not both.")
        self.is_equation = total is not None
        self.axis, self.shape = operator.index(axis), as_shape(shape, "Sums")
        if self.axis >= 0:
            raise ValueError(f"Sums: axis is {axis}, but must count from the end, as -1 does.")
        self._assign(*((lower, upper) if total is None else (total,)))

    @property
    def _parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        if self.is_equation:
            return {"total": Parameter("", limit=True)}
        return dict.fromkeys(("lower", "upper"), Parameter("", infinite=True, limit=True))

    def project(self, x: Array) -> Array:
        """The nearest such point. Without a `shape`, x has the point's own axes."""
        x = as_points(x, "Sums: x")
        points = x.reshape(*x.shape[:-1], *self.shape) if self.shape else x
        sums = jnp.sum(points, self.axis)
        limits = Bounds(*(jnp.broadcast_to(limit, sums.shape) for limit in self._limits()))
        change = (limits.clip(sums) - sums) / points.shape[self.axis]
        return (points + jnp.expand_dims(change, self.axis).astype(x.dtype)).reshape(x.shape)

    def _limits(self) -> tuple[Any, Any]:
        return (self.lower, self.upper) if self.total is None else (self.total, self.total)

    def _flattened(self, point: tuple[int, ...]) -> Self:
        if self.shape or not point:
            return self
        return type(self)(**self._arrays(), axis=self.axis, shape=point)

    def margin(self, n: int) -> tuple[Margin, Bounds]:
        """For a point of n entries. It raises if the shapes do not fit."""
        point = self.shape or (n,)
        if math.prod(point) != n:
            raise ValueError(f"Sums: shape is {point}, but a point has {n} entries.")
        if -self.axis > len(point):
            raise ValueError(
                f"Sums: axis is {self.axis}, but a point has shape {point}. For a matrix pass "
                "axis=(-2, -1) with the anchor, or give Sums a shape."
            )
        before, after = point[: self.axis], point[len(point) + self.axis + 1 :]
        for name, limit in self._arrays().items():
            if limit.shape not in ((), before + after, (*before, 1, *after)):
                raise ValueError(
                    f"Sums: {name} has shape {limit.shape}, but the sums have shape "
                    f"{before + after}. For limits that differ from sample to sample, use jax.vmap."
                )
        margin = Margin(point, (len(point) + self.axis,), self.is_equation)
        with at_once():
            return margin, Bounds(
                *(jnp.broadcast_to(x.ravel(), len(margin)) for x in self._limits())
            )

    def _compilable(self, x: jax.ShapeDtypeStruct) -> AbstractSet:
        """A projection takes it as the rows of a matrix."""
        n = x.shape[-1]
        margin, (lower, upper) = self.margin(n)
        with at_once():
            A = matrix_at(jnp.ones(n, x.dtype), margin.places(), (len(margin), n))
        return Polyhedron(A, upper, lower) if self.total is None else Affine(A, lower)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        self.margin(anchor_shape[-1])
        return jax.tree.map(lambda _: False, self)

"""Bounds on each coordinate."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Piece, soft_interval
from jaxhalpern._engines.rows import Bounds
from jaxhalpern.projections import _linear
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import Form, softly_within


class Box(BuiltInSet):
    """The points with lower ≤ x ≤ upper.

    Args:
        lower: A number, or shape `(n,)`, or `(m, n)` for a stack. It may be infinite.
        upper: Likewise. Where it equals `lower`, the coordinate is fixed.
    """

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    _parameters = _linear.BOX

    def __init__(self, lower: Any, upper: Any) -> None:
        self._assign(lower, upper)

    def project(self, x: Array) -> Array:
        """The nearest point of the box."""
        return _linear.box(x, self.lower, self.upper)

    def _distances(self, n: int) -> int:
        return n

    def _describe(self, n: int) -> Form:
        return _Clipping(Bounds(*(jnp.broadcast_to(x, n) for x in (self.lower, self.upper))))


class _Clipping(Form):
    bounds: Bounds

    def project(self, x: Array) -> Array:
        return self.bounds.clip(x)

    def is_empty(self) -> Bool[Array, ""]:
        return self.bounds.is_empty()

    def parts(self) -> Parts:
        return Parts(bounds=self.bounds)

    def softened(self, penalty: Array, squared: bool) -> tuple[Piece, Array]:
        return Piece(soft_interval(self.bounds, penalty, squared)), self.is_empty()

    def softly(self, x: Expression, model: Model, penalty: Array, squared: bool) -> None:
        softly_within(x, model, self.bounds, 1, penalty, squared)

"""Bounds on each coordinate."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.constraints import Constraints, of_rows
from jaxhalpern.projections import _linear
from jaxhalpern.sets._base import BuiltInSet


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

    def _project(self, x: Array, setup: None) -> Array:
        return _linear.clip(x, self.lower, self.upper)

    def _is_empty(self, setup: None) -> Bool[Array, ""]:
        return _linear.box_is_empty(self.lower, self.upper)

    def _constraints(self, n: int) -> Constraints:
        return of_rows(_linear.rows_of(jnp.eye(n, dtype=self.lower.dtype), self.lower, self.upper))

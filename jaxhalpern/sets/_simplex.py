"""The simplex and the ℓ₁ ball."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.model import Expression, Model, stacked
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.rows import Bounds, rows_of
from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.compile import opaque
from jaxhalpern.projections import _simplex
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import ClosedForm, Form


class Simplex(BuiltInSet):
    """The points with x ≥ 0 and Σx = total.

    Args:
        total: A number, at least 0.
    """

    total: Float[Array, "*m"]

    _parameters = _simplex.SIMPLEX
    _has_rows = True

    def __init__(self, total: Any = 1.0) -> None:
        self._assign(total)

    def project(self, x: Array) -> Array:
        """The nearest point of the simplex."""
        return _simplex.simplex(x, self.total)

    def _describe(self, n: int) -> Form:
        ones = jnp.ones(n, self.total.dtype)
        row = rows_of(opaque(ones[None]), self.total, self.total)
        return ClosedForm(self, Parts(Bounds(0 * ones, jnp.inf * ones), row))


class L1Ball(BuiltInSet):
    """The points with ‖x − center‖₁ ≤ radius.

    Args:
        radius: A number, at least 0. It may be infinite.
        center: A number, or shape `(n,)`, or `(m, n)` for a stack. None is the origin.
    """

    radius: Float[Array, "*m"]
    center: Float[Array, "..."] | None = None

    def __init__(self, radius: Any = 1.0, center: Any = None) -> None:
        self.center = center
        self._assign(*(radius, center)[: len(self._parameters)])

    @property
    def _parameters(self) -> Mapping[str, Parameter]:  # type: ignore[override]
        return _simplex.L1_BALL if self.center is None else _simplex.CENTERED_L1_BALL

    def project(self, x: Array) -> Array:
        """The nearest point of the ball."""
        if self.center is None:
            return _simplex.l1_ball(x, self.radius)
        return _simplex.centered_l1_ball(x, self.radius, self.center)

    def _describe(self, n: int) -> Form:
        return _Thresholded(self)


class _Thresholded(ClosedForm):
    def conic(self, x: Expression, model: Model) -> None:
        offset, sizes = (
            x - (0 if self.set.center is None else self.set.center),
            model.variables(len(x)),
        )
        least = jnp.where(self.set.radius < jnp.inf, 0, -jnp.inf)
        model.within(stacked([sizes - offset, sizes + offset]), least)
        model.within(sizes.sum(), -jnp.inf, self.set.radius)
        model.opens(self.set.radius == 0)

"""The second-order cone and the semidefinite cone."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.conic.symmetric import PositiveSemidefinite, triangle
from jaxhalpern._plumbing.loops import rarely
from jaxhalpern.projections import _cones
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import ClosedForm, Form


class SecondOrderCone(BuiltInSet):
    """The points with ‖x[:-1]‖ ≤ slope · x[-1].

    Args:
        slope: A number, at least 0.
    """

    slope: Float[Array, "*m"]

    _parameters = _cones.SECOND_ORDER_CONE

    def __init__(self, slope: Any = 1.0) -> None:
        self._assign(slope)

    def project(self, x: Array) -> Array:
        """The nearest point of the cone."""
        return _cones.second_order_cone(x, self.slope)

    def _describe(self, n: int) -> Form:
        return _IceCream(self)


class _IceCream(ClosedForm):
    def conic(self, x: Expression, model: Model) -> None:
        model.norm_below(x[:-1], x[-1:] * self.set.slope)


class PSDCone(BuiltInSet):
    """Flattened square matrices that are symmetric and have no smaller eigenvalue.

    Args:
        min_eigenvalue: A number. If it is positive, it is raised above the rounding of the
            largest eigenvalue, so that the result has a Cholesky factor.
    """

    min_eigenvalue: Float[Array, "*m"]

    _parameters = _cones.PSD_CONE

    def __init__(self, min_eigenvalue: Any = 0.0) -> None:
        self._assign(min_eigenvalue)

    def project(self, x: Array) -> Array:
        """The nearest such matrix in the Frobenius norm, flattened."""
        return _cones.psd_cone(x, self.min_eigenvalue)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        _cones.matrix_order(anchor_shape[-1], f"PSDCone, with an anchor of shape {anchor_shape}")
        return super()._stacked(anchor_shape)

    def _describe(self, n: int) -> Form:
        return Semidefinite(self)


class Semidefinite(ClosedForm):
    """The form of a `PSDCone`."""

    secures = True

    def conic(self, x: Expression, model: Model) -> None:
        order, floor = _cones.matrix_order(len(x), "PSDCone"), self.set.min_eigenvalue
        rows, columns, factors = triangle(order)
        below, above = rows * order + columns, columns * order + rows
        model.equal(x[below[rows > columns]], x[above[rows > columns]], jnp.max(jnp.abs(x.offset)))
        entries = x[below] * factors.astype(floor.dtype) - floor * (rows == columns).astype(
            floor.dtype
        )
        model.require(PositiveSemidefinite, entries)

    def secured(self, x: Array) -> Array:
        floor = self.set.min_eigenvalue.astype(x.dtype)
        return rarely(floor > 0, lambda: _cones.definite(x, floor), x)

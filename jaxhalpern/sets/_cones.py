"""The second-order cone and the semidefinite cone."""

from typing import Any

from jaxtyping import Array, Float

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
        return _Semidefinite(self)


class _Semidefinite(ClosedForm):
    secures = True

    def secured(self, x: Array) -> Array:
        floor = self.set.min_eigenvalue
        return rarely(floor > 0, lambda: _cones.definite(x, floor), x)

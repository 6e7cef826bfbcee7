"""Balls of matrices, in the spectral and in the nuclear norm."""

import math
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.model import Expression, Model, stacked
from jaxhalpern._engines.conic.symmetric import PositiveSemidefinite, triangle
from jaxhalpern._plumbing.arrays import as_points, as_shape
from jaxhalpern.projections._quadratic import RADIUS
from jaxhalpern.projections._spectral import onto_ball
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import ClosedForm, Form


class _MatrixBall(BuiltInSet):
    radius: Float[Array, "*m"]
    shape: tuple[int, ...] | None = eqx.field(static=True, default=None)

    _parameters = {"radius": RADIUS}  # noqa: RUF012
    _is_nuclear: ClassVar[bool]

    def __init__(self, radius: Any = 1.0, shape: Any = None) -> None:
        self.shape = as_shape(shape, self._name)
        self._assign(radius)

    def project(self, x: Array) -> Array:
        """The nearest matrix of the ball. Without a `shape`, it is the last two axes of x."""
        x = as_points(x, f"{self._name}: x")
        shape = self.shape or x.shape[-2:]
        self._check(shape, x.shape[-1] if self.shape else math.prod(shape))
        matrices = x.reshape(*x.shape[:-1], *shape) if self.shape else x
        return onto_ball(matrices, self.radius, self._is_nuclear).reshape(x.shape)

    def _check(self, shape: tuple[int, ...], n: int) -> None:
        if len(shape) != 2 or math.prod(shape) != n:
            raise ValueError(
                f"{self._name} needs a matrix of {n} entries, but a point has shape {shape}. Pass "
                "axis=(-2, -1) with the anchor, or give the ball a shape if the point is flat."
            )

    def _flattened(self, point: tuple[int, ...]) -> Self:
        return self if self.shape or not point else type(self)(self.radius, point)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        self._check(self.shape or anchor_shape[-1:], anchor_shape[-1])
        return super()._stacked(anchor_shape)

    def _describe(self, n: int) -> Form:
        return _Dilated(self)


class SpectralBall(_MatrixBall):
    """The matrices whose largest singular value is at most `radius`.

    Args:
        radius: A number, at least 0. It may be infinite.
        shape: That of a matrix which arrives flat, as in a `Block` or a `Preimage`.
    """

    _is_nuclear = False


class NuclearBall(_MatrixBall):
    """The matrices whose singular values sum to at most `radius`.

    Args:
        radius: A number, at least 0. It may be infinite.
        shape: That of a matrix which arrives flat, as in a `Block` or a `Preimage`.
    """

    _is_nuclear = True


class _Dilated(ClosedForm):
    def conic(self, x: Expression, model: Model) -> None:
        """[U X; Xᵀ V] is semidefinite, with U = V = radius·I, or else with half its trace that."""
        (height, width), bounded = self.set.shape, self.set.radius < jnp.inf
        radius, (rows, columns, factors) = (
            jnp.where(bounded, self.set.radius, 1),
            triangle(height + width),
        )
        mixed = (rows >= height) & (columns < height)
        diagonal = (rows == columns)[~mixed]
        if self.set._is_nuclear:
            blocks = model.variables(len(diagonal))
            model.within(blocks[diagonal].sum(), -np.inf, 2 * radius)
            model.opens(radius == 0)
        else:
            blocks = model.constant(radius)[np.zeros(len(diagonal), int)] * diagonal.astype(
                radius.dtype
            )
        places = np.where(mixed, columns * width + rows - height, len(x) + np.cumsum(~mixed) - 1)
        entries = stacked([x * bounded.astype(radius.dtype), blocks])[places]
        model.require(PositiveSemidefinite, entries * factors.astype(radius.dtype))
        if not self.set._is_nuclear:
            model.opens(radius == 0)

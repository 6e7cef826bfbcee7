"""The exponential cone and the power cone, whose points have three coordinates."""

import abc
from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.exponential import Exponential
from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.conic.nonsymmetric import Nonsymmetric
from jaxhalpern._engines.conic.power import Power
from jaxhalpern._plumbing.arrays import Parameter, as_points, working_dtype
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern.sets._base import BuiltInSet
from jaxhalpern.sets._form import ClosedForm, Form


class _Triples(BuiltInSet):
    @property
    @abc.abstractmethod
    def _cone(self) -> type[Nonsymmetric]: ...

    def project(self, x: Array) -> Array:
        """The nearest point of the cone."""
        x = as_points(x, f"{self._name}: x")
        self._check(x.shape)
        return _projected(self, x)

    def _check(self, shape: tuple[int, ...]) -> None:
        if shape[-1] != 3:
            raise ValueError(
                f"{self._name}: the anchor has shape {shape}, but a point needs the 3 "
                "coordinates (x, y, z). For several cones use Block, with indices of shape (m, 3)."
            )

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        self._check(anchor_shape)
        return super()._stacked(anchor_shape)

    def _describe(self, n: int) -> Form:
        return _Conic(self)


@jax.jit
def _projected(set: _Triples, x: Array) -> Array:
    dtype, shape = (
        working_dtype(x),
        jnp.broadcast_shapes(x.shape[:-1], *map(jnp.shape, set._arrays().values())),
    )
    points = jnp.broadcast_to(x, (*shape, 3)).reshape(-1, 3).T[..., None].astype(dtype)
    each = (
        jnp.broadcast_to(p, shape).reshape(1, -1, 1).astype(dtype) for p in set._arrays().values()
    )
    return (
        set._cone((3, points.shape[1]), *each)
        .project(points)[..., 0]
        .T.reshape(*shape, 3)
        .astype(x.dtype)
    )


class _Conic(ClosedForm):
    def conic(self, x: Expression, model: Model) -> None:
        model.require(self.set._cone, x, *self.set._arrays().values())


class ExponentialCone(_Triples):
    """The closure of the points (x, y, z) with y · exp(x/y) ≤ z and y > 0.

    For several cones, put it in a `Block` or a `Preimage` that is a stack.
    """

    _parameters = {}  # noqa: RUF012
    _cone = Exponential


class PowerCone(_Triples):
    """The points (x, y, z) with x^alpha · y^(1 − alpha) ≥ |z|, x ≥ 0 and y ≥ 0.

    For several cones, put it in a `Block` or a `Preimage` that is a stack.

    Args:
        alpha: A number strictly between 0 and 1, or shape `(m,)` for a stack.
    """

    alpha: Float[Array, "*m"]

    _parameters = {"alpha": Parameter("")}  # noqa: RUF012
    _cone = Power

    def __init__(self, alpha: Any) -> None:
        self._assign(alpha)

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        yield from super()._faults(xp)
        outside = ((self.alpha <= 0) | (self.alpha >= 1)).any()
        yield Fault(outside, "alpha must lie strictly between 0 and 1.")

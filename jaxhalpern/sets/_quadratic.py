"""Balls and ellipsoids."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Level, Piece
from jaxhalpern._engines.projector import Projector, projector
from jaxhalpern._engines.quadrics import Normalised, Quadrics
from jaxhalpern._engines.single.secular import Secular
from jaxhalpern._linalg.factors import eigh
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern._plumbing.numerics import divide, dot
from jaxhalpern.projections import _quadratic
from jaxhalpern.sets._base import AbstractSet, BuiltInSet
from jaxhalpern.sets._form import ClosedForm, Form


class Ball(BuiltInSet):
    """The points with ‖x − center‖ ≤ radius.

    Args:
        center: A number, or shape `(n,)`, or `(m, n)` for a stack of m balls.
        radius: A number, or shape `(m,)`. It may be 0 or infinite.
    """

    center: Float[Array, "..."]
    radius: Float[Array, "*m"]

    _parameters = _quadratic.BALL

    def __init__(self, center: Any, radius: Any) -> None:
        self._assign(center, radius)

    def project(self, x: Array) -> Array:
        """The nearest point of the ball."""
        return _quadratic.ball(x, self.center, self.radius)

    def _describe(self, n: int) -> Form:
        ball = Quadrics(
            jnp.broadcast_to(self.center, n), self.radius, jnp.ones(1, self.radius.dtype)
        )
        return ClosedForm(self, Parts(quadric=ball))


class Ellipsoid(BuiltInSet):
    """The points with (x − center)ᵀQ(x − center) ≤ radius².

    Args:
        center: A number, or shape `(n,)`, or `(m, n)` for a stack of m ellipsoids.
        Q: Positive semidefinite, of shape `(n, n)` or `(m, n, n)`. Only its symmetric
            part matters. A singular Q gives a cylinder.
        radius: A number, or shape `(m,)`. It may be 0 or infinite.
    """

    center: Float[Array, "..."]
    Q: Float[Array, "*m n n"]
    radius: Float[Array, "*m"]

    _parameters = _quadratic.ELLIPSOID

    def __init__(self, center: Any, Q: Any, radius: Any = 1.0) -> None:
        self._assign(center, Q, radius)

    @staticmethod
    def from_factor(center: Any, factor: Any, radius: Any = 1.0) -> AbstractSet:
        """The ellipsoid with Q = factor @ factor.T, which holds the factor and not Q.

        Every value of the factor gives an ellipsoid, so an optimiser may move it freely.
        Its shape is `(n, r)` or `(m, n, r)`; a Cholesky factor of Q will do.
        """
        return _FactoredEllipsoid(center, factor, radius)

    def project(self, x: Array) -> Array:
        """The nearest point of the ellipsoid."""
        return _quadratic.ellipsoid(x, self.center, self.Q, self.radius)

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        yield from super()._faults(xp)
        yield Fault(
            _indefinite_on_host(self.Q) if xp is np else _quadratic.indefinite(self.Q),
            "Q is indefinite: it has a negative eigenvalue, so the set is not convex. Q "
            "must be positive semidefinite; Ellipsoid.from_factor guarantees that.",
        )

    def _describe(self, n: int) -> Form:
        return _Diagonalised(_quadratic.of_matrix(self.center, self.Q, self.radius))

    def _learnable(self) -> AbstractSet:
        values, V = eigh((self.Q / 2 + self.Q.mT / 2).astype(working_dtype(self.Q)))
        root = dot(V * jnp.sqrt(jnp.maximum(values, 0))[..., None, :], V.mT)
        return _FactoredEllipsoid(self.center, root, self.radius)


def _indefinite_on_host(Q: Any) -> bool:
    shift = _quadratic.semidefinite_shift(Q.shape[-1], Q.dtype)
    Q = Q.astype(float)
    size = np.abs(Q).max((-2, -1), initial=0)[..., None]
    return bool((np.linalg.eigvalsh(Q / 2 + Q.swapaxes(-2, -1) / 2) < -shift * size).any())


class _FactoredEllipsoid(BuiltInSet):
    center: Float[Array, "..."]
    factor: Float[Array, "*m n r"]
    radius: Float[Array, "*m"]

    _parameters = _quadratic.FACTORED_ELLIPSOID

    def __init__(self, center: Any, factor: Any, radius: Any) -> None:
        self._assign(center, factor, radius)

    @property
    def _name(self) -> str:
        return "Ellipsoid.from_factor"

    @property
    def Q(self) -> Float[Array, "*m n n"]:
        """factor @ factor.T"""
        return dot(self.factor, self.factor.mT)

    def project(self, x: Array) -> Array:
        return _quadratic.factored_ellipsoid(x, self.center, self.factor, self.radius)

    def _describe(self, n: int) -> Form:
        return _Diagonalised(_quadratic.of_factor(self.center, self.factor, self.radius))


class _Diagonalised(Form):
    given: Parts
    projector: Projector

    def __init__(self, given: Parts) -> None:
        assert given.quadric is not None
        center = given.quadric.center
        self.given, self.projector = given, projector(Secular, given, len(center), center.dtype)

    def project(self, x: Array) -> Array:
        return self.projector.nearest(x)

    def cut(self, x: Array) -> Array:
        # The subgradient projection for g = (x − center)ᵀQ(x − center) − radius².
        excess, slope = _excess(x, *self.projector.problem.quadrics)
        return -divide(jnp.where(excess > 0, excess, 0), 2 * jnp.sum(slope**2)) * slope

    def with_status(self, x: Array) -> tuple[Array, Array]:
        return self.projector.answer(x)[::2]

    def parts(self) -> Parts:
        return self.given

    def pieces(self) -> list[Piece]:
        return [Piece(Level(jax.tree_util.Partial(_level), self.projector.problem.quadrics))]


def _excess(x: Array, quadric: Normalised) -> tuple[Array, Array]:
    """g, and half its gradient. With an infinite radius they are −1 and 0."""
    bounded = quadric.radius < jnp.inf
    offset = (x[None] - quadric.given.center) * bounded.astype(x.dtype)[:, None]
    slope = quadric.times(offset)
    return jnp.sum(offset * slope) - jnp.where(bounded, quadric.radius, 1)[0] ** 2, slope[0]


def _level(x: Array, quadric: Normalised) -> Array:
    return _excess(x, quadric)[0]

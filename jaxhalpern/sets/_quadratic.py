"""Balls and ellipsoids."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.constraints import (
    Constraints,
    Quadrics,
    normalised,
    of_quadric,
)
from jaxhalpern._engines.parts import Parts, Quadric
from jaxhalpern._engines.pieces import Bending, Level, Piece
from jaxhalpern._linalg.factors import eigh
from jaxhalpern._plumbing.arrays import Parameter, working_dtype
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern._plumbing.numerics import divide, dot, norm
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
        ball = Quadric(jnp.broadcast_to(self.center, n), self.radius)
        return _Round(self, Parts(quadric=ball))


class _Round(ClosedForm):
    def _share(self, z: Array) -> tuple[Array, Array, Array]:
        """z − center, the share of it that is z − P(z), and whether z is not inside."""
        offset, radius = z - self.set.center, self.set.radius
        outside = norm(offset) >= radius
        return (
            offset,
            jnp.where(outside, 1 - divide(jnp.where(outside, radius, 0), norm(offset)), 0),
            outside,
        )

    def force(self, z: Array, stiffness: Array) -> Array:
        offset, share, _ = self._share(z)
        return stiffness * share * offset

    def bending(self, z: Array, stiffness: Array) -> Bending:
        offset, share, outside = self._share(z)
        normal = divide(offset, norm(offset))
        return Bending(share[None], normal[None], jnp.where(outside, 1 - share, 0)[None])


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
        return _Diagonalised(Quadric(jnp.broadcast_to(self.center, n), self.radius, self.Q))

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

    _parameters = {  # noqa: RUF012
        "center": _quadratic.ELLIPSOID["center"],
        "factor": Parameter("nr"),
        "radius": _quadratic.RADIUS,
    }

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
        return _quadratic.ellipsoid(x, self.center, self.Q, self.radius)

    def _describe(self, n: int) -> Form:
        center = jnp.broadcast_to(self.center, n)
        return _Diagonalised(Quadric(center, self.radius, self.Q, self.factor))


class _Diagonalised(Form):
    given: Quadric
    normal: Constraints
    spectrum: _quadratic.Spectrum

    def __init__(self, given: Quadric) -> None:
        assert given.Q is not None
        self.given, self.normal = given, normalised(of_quadric(given.center, given.Q, given.radius))
        self.spectrum = _quadratic.spectrum(self.normal)

    def project(self, x: Array) -> Array:
        return self.with_error(x)[0]

    def cut(self, x: Array) -> Array:
        # The subgradient projection for g = (x − center)ᵀQ(x − center) − radius².
        (offset,), (radius,) = self.normal.quadrics.offsets(x)
        slope = dot(self.normal.quadrics.Q[0], offset)
        excess = jnp.sum(offset * slope) - radius**2
        return -divide(jnp.where(excess > 0, excess, 0), 2 * jnp.sum(slope**2)) * slope

    def with_error(self, x: Array) -> tuple[Array, Array]:
        return _quadratic.onto_quadric(x, self.normal, self.spectrum)

    def parts(self) -> Parts:
        return Parts(quadric=self.given)

    def pieces(self) -> list[Piece]:
        return [Piece(Level(jax.tree_util.Partial(_level), (self.normal.quadrics,)))]


def _level(x: Array, quadrics: Quadrics) -> Array:
    (offset,), (radius,) = quadrics.offsets(x)
    return jnp.sum(offset * dot(quadrics.Q[0], offset)) - radius**2

"""The form of a set that lies behind an affine map."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.maps import Map, linear
from jaxhalpern._engines.parts import Parts, widen
from jaxhalpern._engines.pieces import Piece
from jaxhalpern._engines.quadrics import Quadrics
from jaxhalpern._engines.rows import Bounds, Rows, contradictory, rows_of
from jaxhalpern._plumbing.numerics import divide, dot, norm, rounding
from jaxhalpern.sets._form import Form, WithoutProjection


class Mapped(WithoutProjection):
    """The points x for which map(x) lies in the inner set. The map may have an `inverse`."""

    inner: Form
    map: Map
    inverse: Map | None = None

    @property
    def is_soft(self) -> bool:
        return self.inner.is_soft

    @property
    def is_conic(self) -> bool:
        return self.inner.is_conic

    def _normal(self, x: Array) -> tuple[Array, Array]:
        """The inner set's cut, as a normal in x, and its length unless that is only rounding."""
        z, pull_back = jax.vjp(lambda x: self.map(x), x)
        step = self.inner.cut(z)
        length = norm(step)
        return pull_back(divide(step, length))[0], jnp.where(length <= rounding(z), 0, length)

    def cut(self, x: Array) -> Array:
        """It is NaN where no step changes the violation, so that the set is empty."""
        normal, _ = self._normal(x)
        return self.distance(x) * divide(normal, norm(normal))

    def distance(self, x: Array) -> Array:
        normal, length = self._normal(x)
        return jnp.where(length == 0, 0, length / norm(normal))

    def local(self) -> tuple[Form, Array | None]:
        inner, indices = self.inner.local()
        if indices is None or self.map.scale is None:
            return self, None
        return Mapped(self.name, inner, Map(scale=self.map.scale[indices])), indices

    def is_empty(self) -> Bool[Array, ""]:
        parts, empty = self.parts(), self.inner.is_empty()
        for rows in () if parts is None else (parts.equations, parts.rows):
            empty |= rows is not None and contradictory(rows)
        return empty

    def pieces(self) -> list[Piece]:
        parts = self.parts()
        if parts is not None and parts.quadric is None:
            return super().pieces()
        return [piece.behind(self.map) for piece in self.inner.pieces()]

    def conic(self, x: Expression, model: Model) -> None:
        self.inner.conic(x.mapped(self.map.A) + self.map.b, model)

    def parts(self) -> Parts | None:
        parts = self.inner.parts()
        if parts is None or (parts.quadric is not None and self.inverse is None):
            return None
        map = Map(indices=parts.indices).after(self.map)
        if parts.quadric is not None:
            return Parts(quadric=self._quadric(parts, map), indices=map.indices)
        equations, rows = (
            None if part is None else _rows(linear(part.A).after(map), *part[1:])
            for part in (parts.equations, parts.rows)
        )
        if parts.bounds is not None and map.A is not None:
            return Parts(None, equations, _rows(map, *parts.bounds), indices=map.indices)
        bounds = parts.bounds and Bounds(*(_over(bound, map.scale) for bound in parts.bounds))
        return Parts(bounds, equations, rows, indices=map.indices)

    def _quadric(self, parts: Parts, map: Map) -> Quadrics:
        assert parts.quadric is not None and self.inverse is not None
        center, radius, diagonal, factor, Q = parts.quadric
        if map.A is None:
            scale = jnp.asarray(map.scale)
            return Quadrics(
                center / scale,
                radius,
                None if diagonal is None else diagonal * scale**2,
                None if factor is None else factor * scale[None],
                None if Q is None else scale[:, None] * Q * scale[None],
            )
        center, A = self.inverse(widen(center, parts.indices, map.A.shape[1])), map.A
        if factor is not None:
            return Quadrics(center, radius, factor=dot(factor, A))
        return Quadrics(center, radius, Q=dot(A.T, dot(parts.quadric.matrices(), A)))


def _rows(map: Map, lower: Array, upper: Array) -> Rows:
    assert map.b is not None
    return rows_of(map.A, lower - map.b, upper - map.b)


def _over(values: Array, scale: Array | None) -> Array:
    """A quotient whose derivative is finite where the values are not."""
    if scale is None:
        return values
    finite = jnp.isfinite(values)
    return jnp.where(finite, jnp.where(finite, values, 0) / scale, values)

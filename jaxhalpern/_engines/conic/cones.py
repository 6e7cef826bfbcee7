"""What the general method asks of a cone, and the simplest one, which holds all linear rows.

A `Cone` is m cones of one kind, with d entries each. Its vectors have the shape (d, m, lanes). A
slack s lies in the cone, and its multiplier z in the dual cone. F is its logarithmic barrier.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._linalg.lanes import contracted, highest, rows_at, summed

Vector = Float[Array, "d m lanes"]
Number = Float[Array, "1 m lanes"]


class Operator(NamedTuple):
    """The symmetric matrix diag(rest) + Vᵀ·diag(values − rest)·V, where V is the `frame`.

    If V is orthonormal, `values` and `rest` are the eigenvalues. A square V needs no `rest`.
    """

    frame: Any
    values: Float[Array, "r m lanes"]
    rest: Float[Array, "#d m lanes"] | None = None

    def mapped(self, function: Callable[[Array], Array]) -> "Operator":
        """With a function applied to the eigenvalues."""
        rest = None if self.rest is None else function(self.rest)
        return Operator(self.frame, function(self.values), rest)


class Scaling(NamedTuple):
    """The central path z = −μ∇F(s), linearised: ds + D⁻¹dz = μ·shadow − s − correction."""

    D: Operator  # it takes s to z
    shadow: Vector  # the slack whose barrier has the gradient −z
    correction: Callable[[Vector, Vector], Vector]  # Mehrotra's, for the predictor (ds, dz)
    shrinking: Callable[[Vector, Vector], Array]  # 1 over the longest step along (ds, dz)


class Cone(eqx.Module):
    """Unless a subclass says otherwise, a frame is an array of the shape (r, d, m, lanes)."""

    shape: tuple[int, int] = eqx.field(static=True)  # d and m

    has_rest: ClassVar[bool] = False

    @property
    def rows(self) -> int:
        """How many rows of the matrix each cone has."""
        return self.shape[0]

    @property
    def signs(self) -> np.ndarray:
        """Of `values - rest`, for each vector of a frame."""
        return np.ones(self.shape[0], int)

    @abc.abstractmethod
    def unit(self, like: Vector) -> Vector:
        """A point e deep inside the cone."""

    def dual_unit(self, like: Vector) -> Vector:
        """−∇F(e). Its product with e is the barrier's degree."""
        return self.unit(like)

    @abc.abstractmethod
    def contains(self, s: Vector) -> Bool[Array, "#d m lanes"]:
        """Whether `s` lies in the cone."""

    @abc.abstractmethod
    def scaling(self, s: Vector, z: Vector, compliance: Vector) -> Scaling:
        """For an interior pair. An equation gives way by the `compliance` times its multiplier."""

    @abc.abstractmethod
    def shadow(self, z: Vector) -> Vector:
        """`Scaling.shadow`, with its derivatives."""

    @abc.abstractmethod
    def project(self, v: Vector) -> Vector:
        """The nearest point of the cone, with its derivatives."""

    @abc.abstractmethod
    def linearised(self, v: Vector) -> tuple[Vector, Operator]:
        """The projection, and its Jacobian in an orthonormal frame."""

    def face(self, s: Vector, gone: Bool[Array, "d m lanes"]) -> Vector:
        """With 0 for the entries that are `gone`, and for those that the cone then forces to 0.

        Unless a subclass says otherwise, a mean of the first two entries limits the others.
        """
        limited = (np.arange(len(s)) >= 2)[:, None, None]
        return jnp.where(gone | (limited & jnp.any(gone[:2], 0, keepdims=True)), 0, s)

    def dual_face(self, z: Vector, gone: Bool[Array, "d m lanes"]) -> Vector:
        """The same for the dual cone."""
        return self.face(z, gone)

    def equations(self, like: Vector) -> Bool[Array, "d m lanes"]:
        """The entries that must be 0."""
        return jnp.zeros(like.shape, bool)

    def balance(self, sizes: Vector) -> Vector:
        """A scaling whose proportions are near these, and which `in_units` can follow."""
        return jnp.ones_like(sizes)

    def exponents(self, like: Vector) -> Vector:
        """On the boundary, the product of the entries to these powers is about 1."""
        return jnp.zeros_like(like)

    def in_units(self, units: Vector) -> "Cone":
        """The cone of the slacks in these units, which are a `balance` times a number."""
        return self

    def pooled(self, sizes: Vector, reduce: Callable[[Array], Array] = highest) -> Vector:
        """For each entry, the largest size within its constraint, or another reduction."""
        return jnp.broadcast_to(reduce(sizes), sizes.shape)

    def slack_change(self, D: Operator, moved: Vector, dz: Vector, excess: Vector) -> Vector:
        """ds, which in exact arithmetic is both how far the rows `moved` and −excess − D⁻¹dz."""
        return moved

    def from_rows(self, values: Array) -> Vector:
        """The entries that the rows of the matrix give."""
        return values

    def to_rows(self, z: Vector) -> Array:
        """The transpose of `from_rows`."""
        return z

    def rotated(self, frame: Any, u: Vector) -> Float[Array, "r m lanes"]:
        """V·u."""
        return jnp.stack([summed(vector * u)[0] for vector in frame])

    def unrotated(self, frame: Any, y: Float[Array, "r m lanes"]) -> Vector:
        """Vᵀy."""
        return summed(frame * y[:, None])[0]

    def rotated_columns(self, frame: Any, A: Float[Array, "d m w #lanes"]) -> Array:
        """V·A."""
        return contracted("rdml,dmwl->rmwl", frame, A)

    def columns(self, frame: Any, places: np.ndarray) -> Float[Array, "places r lanes"]:
        """Those of V. Entry i of cone j has the place i·m + j."""
        return rows_at(frame.reshape(len(frame), -1, frame.shape[-1]).swapaxes(0, 1), places)

    def rescaled(self, frame: Any, units: Vector) -> Any:
        """The frame V·diag(units)⁻¹, for a `balance` times a number."""
        return frame / units[None]

    def times(self, operator: Operator, u: Vector) -> Vector:
        """The operator on a vector."""
        frame, values, rest = operator
        if rest is None:
            return self.unrotated(frame, values * self.rotated(frame, u))
        return rest * u + self.unrotated(frame, (values - rest) * self.rotated(frame, u))

    def joined(self, weights: Vector, g: Vector) -> tuple[Array, Array]:
        """The weight and the right side of each row, from those of the entries."""
        return weights, g

    def parted(self, weights: Vector, g: Vector, y: Array) -> Vector:
        """The multipliers of the entries, from those of the rows."""
        return y


class Intervals(Cone):
    """Each row has two entries: its room above its lower limit, and that below its upper one.

    An entry whose limit is infinite is free. If the limits are equal, the first is an equation.
    """

    limited: Bool[Array, "2 m #lanes"]  # the inequalities
    fixed: Bool[Array, "2 m #lanes"]

    has_rest = True

    @property
    def rows(self) -> int:
        return 1

    @property
    def signs(self) -> np.ndarray:
        return np.ones(0, int)

    def unit(self, like: Vector) -> Vector:
        return jnp.where(self.limited, 1, jnp.zeros_like(like))

    def with_widths(self, offsets: Vector) -> "Intervals":
        """See `Problem.with_widths`."""
        apart = self.fixed[:1] & (offsets[:1] + offsets[1:] > 0)
        return Intervals(self.shape, self.limited | apart, self.fixed & ~apart)

    def contains(self, s: Vector) -> Array:
        return jnp.where(self.fixed, s == 0, ~self.limited | (s >= 0))

    def scaling(self, s: Vector, z: Vector, compliance: Vector) -> Scaling:
        over_s, over_z = (jnp.where(self.limited, 1 / x, 0) for x in (s, z))
        weights = jnp.where(self.fixed, 1 / compliance, z * over_s)
        return Scaling(
            Operator(None, s[:0], weights),
            over_z,
            lambda ds, dz: ds * dz * over_z,
            lambda ds, dz: -jnp.minimum(ds * over_s, dz * over_z),
        )

    def shadow(self, z: Vector) -> Vector:
        return jnp.where(self.limited, 1 / jnp.where(self.limited, z, 1), 0)

    def _is_held(self, v: Vector) -> Array:
        return self.fixed | (self.limited & (v <= 0))

    def project(self, v: Vector) -> Vector:
        return jnp.where(self._is_held(v), 0, v)

    def linearised(self, v: Vector) -> tuple[Vector, Operator]:
        return self.project(v), Operator(None, v[:0], (~self._is_held(v)).astype(v.dtype))

    def equations(self, like: Vector) -> Array:
        return jnp.broadcast_to(self.fixed, like.shape)

    def pooled(self, sizes: Vector, reduce: Callable[[Array], Array] = highest) -> Vector:
        return sizes

    def slack_change(self, D: Operator, moved: Vector, dz: Vector, excess: Vector) -> Vector:
        """An error in the rows would be too large for a slack that is nearly 0."""
        assert D.rest is not None
        return jnp.where(self.limited, jnp.where(D.rest > 1, -excess - dz / D.rest, moved), 0)

    def from_rows(self, values: Array) -> Vector:
        return jnp.concatenate([values, -values])

    def to_rows(self, z: Vector) -> Array:
        return z[:1] - z[1:]

    def rescaled(self, frame: Any, units: Vector) -> Any:
        return None

    def times(self, operator: Operator, u: Vector) -> Vector:
        assert operator.rest is not None
        return operator.rest * u

    def joined(self, weights: Vector, g: Vector) -> tuple[Array, Array]:
        both = weights[:1] + weights[1:]
        return both, self.to_rows(weights * g) / both

    def parted(self, weights: Vector, g: Vector, y: Array) -> Vector:
        shares = weights / (weights[:1] + weights[1:])
        return shares * self.from_rows(y) + shares[:1] * weights[1:] * (g[:1] + g[1:])


def positive(sizes: Array) -> Array:
    """Sizes of one cone, where the largest stands in for a size of 0."""
    largest = highest(sizes)
    return jnp.where(sizes > 0, sizes, jnp.where(largest > 0, largest, 1))

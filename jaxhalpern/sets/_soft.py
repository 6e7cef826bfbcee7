"""A cost in the place of a constraint."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.pieces import Piece
from jaxhalpern._plumbing.arrays import Parameter, at_once
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._compound import Compound, stack_lengths
from jaxhalpern.sets._form import Form, WithoutProjection, no_projection


class Soft(Compound):
    """No constraint, but a cost: `penalty` times the Euclidean distance to `set`.

    Where the sets meet and the penalty exceeds the multipliers, the answer is the projection.

    Args:
        set: Any set that has a projection, which `Preimage` and `Sublevel` have not. Each
            member of a stack, each row of a `Polyhedron` or `Affine`, and each coordinate of
            a `Box` has a distance of its own.
        penalty: A number that is at least 0, or one for each distance. Where it is infinite,
            the set is hard.
        squared: Whether the cost is ½·penalty·distance² instead. It is compiled in.
    """

    penalty: Float[Array, "..."]
    squared: bool = eqx.field(static=True, default=False)

    _parameters = {"penalty": Parameter("", infinite=True, nonnegative=True)}  # noqa: RUF012

    def __init__(self, set: AbstractSet, penalty: Any, squared: bool = False) -> None:
        self._hold(set, penalty)
        self.squared = bool(squared)

    def project(self, x: Array) -> Array:
        """This is no set to project onto: use `jaxhalpern.project`."""
        raise no_projection(self._name)

    @property
    def _has_rows(self) -> bool:  # type: ignore[override]
        return self.set._has_rows

    def _sites(self) -> tuple[Any, bool] | None:
        return self.set._sites()

    def _flattened(self, point: tuple[int, ...]) -> Self:
        penalty, rank = self.penalty, len(point)
        if rank > 1 and penalty.shape[-rank:] == point and self.set._distances(-1) == -1:
            with at_once():
                penalty = penalty.reshape(*penalty.shape[:-rank], -1)
        return self._with([penalty])._around(self.set._flattened(point))

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        inner, shape = self.set._stacked(anchor_shape), self.penalty.shape
        each, lengths = self.set._distances(anchor_shape[-1]), stack_lengths(self.set, inner)
        shared = [(), (1,)] + ([] if each is None else [(each,)])
        own = [(m, *rest) for m in lengths for rest in (shared if each is not None else [()])]
        if shape not in shared + own:
            raise ValueError(
                f"{self._name}: penalty has shape {shape}, but needs one of the shapes "
                f"{', '.join(map(str, shared + own))}: a number, or one for each distance."
            )
        return self._with([shape not in shared])._around(inner)

    def _is_unlikely(self, marks: Any) -> bool:
        return False  # the costs add up

    def _fit(self, xp: ModuleType, n: int) -> Iterator[Fault]:
        return self.set._fit(xp, n)

    def _compilable(self, x: jax.ShapeDtypeStruct) -> Self:
        inner = self.set._compilable(x)
        return self if inner is self.set else self._around(inner)

    def _describe(self, n: int) -> Form:
        inner = self.set._describe(n)
        if not inner.projects:
            raise TypeError(
                f"Soft needs a set that has a projection, and {self.set._name} has none. For a "
                "cost on A x + b, write Preimage(Soft(set, penalty), A, b)."
            )
        each = self.set._distances(n)
        penalty = self.penalty.reshape(()) if each is None else jnp.broadcast_to(self.penalty, each)
        return _Softened(self._name, inner, penalty, self.squared)


class _Softened(WithoutProjection):
    inner: Form
    penalty: Float[Array, "..."]
    squared: bool = eqx.field(static=True)

    @property
    def is_soft(self) -> bool:
        return True

    @property
    def is_conic(self) -> bool:
        return self.inner.is_conic

    def cut(self, x: Array) -> Array:
        return self.inner.cut(x)

    def distance(self, x: Array) -> Array:
        return self.inner.distance(x)

    def is_empty(self) -> Bool[Array, ""]:
        return self.inner.softened(self.penalty, self.squared)[1]

    def pieces(self) -> list[Piece]:
        return [self.inner.softened(self.penalty, self.squared)[0]]

    def conic(self, x: Expression, model: Model) -> None:
        self.inner.softly(x, model, self.penalty, self.squared)

    def local(self) -> tuple[Form, Array | None]:
        inner, indices = self.inner.local()
        return _Softened(self.name, inner, self.penalty, self.squared), indices

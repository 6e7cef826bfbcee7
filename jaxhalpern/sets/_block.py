"""A set on some of the coordinates."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.maps import Map
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Piece
from jaxhalpern._plumbing.arrays import as_array, as_points, at_once, is_concrete
from jaxhalpern._plumbing.faults import Fault, raise_faults
from jaxhalpern.sets._base import AbstractSet, Lifting
from jaxhalpern.sets._box import Box
from jaxhalpern.sets._compound import one_set, stack_lengths
from jaxhalpern.sets._form import Form
from jaxhalpern.sets._linear import pairable

_NOWHERE = 2**30  # an index that is out of range, however many variables are added


class _Hint:
    """The indices that a block was built with, for when its own are traced.

    All hints are equal, so blocks with other indices have the same structure as pytrees, and
    share compiled code. A hint may therefore be wrong, and is checked as that code runs.
    """

    def __init__(self, indices: np.ndarray | None = None) -> None:
        self.indices = indices

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Hint)


class Block(AbstractSet):
    """The points for which `x[indices]` lies in `set`.

    Args:
        set: Any set. If it is a stack, and so are the indices, they are paired.
        indices: Distinct integers, of shape `(k,)`, or `(m, k)` for a stack of m blocks.
            Negative ones count from the end. A concrete boolean mask works too.
    """

    set: AbstractSet
    indices: Int[Array, "*m k"]
    _hint: _Hint = eqx.field(static=True, repr=False, default=_Hint())

    def __init__(self, set: AbstractSet, indices: Any) -> None:
        set = one_set(set, "Block")
        indices = as_array(indices, "Block: indices")
        if indices.dtype == bool and indices.ndim == 1 and is_concrete(indices):
            indices = as_array(np.flatnonzero(np.asarray(indices)), "Block: indices")
        if indices.ndim == 0 or indices.shape[-1] == 0:
            raise ValueError(
                f"Block: indices has shape {indices.shape}, but needs shape (k,) or (m, k) "
                "with k ≥ 1. Write a single index as [i]."
            )
        if not jnp.issubdtype(indices.dtype, jnp.integer):
            raise TypeError(f"Block: indices must be integers, not {indices.dtype}.")
        with at_once():
            self.set = set if indices.ndim == 1 else pairable(set)
            self.indices = indices.astype(jnp.int32)
        self._hint = _Hint(np.asarray(self.indices) if is_concrete(indices) else None)

    def project(self, x: Array) -> Array:
        """`x`, with the block's coordinates projected onto its set."""
        x = as_points(x, "Block: x")
        if self.indices.ndim > 1:
            raise ValueError(
                f"Block: indices has shape {self.indices.shape}, which describes several "
                "sets. Use jaxhalpern.project for their intersection."
            )
        raise_faults(self._name, self._fit(np, x.shape[-1]))
        return x.at[..., self.indices].set(self.set.project(x[..., self.indices]))

    @property
    def _name(self) -> str:
        return f"Block({self.set._name})"

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        shape = self.indices.shape
        try:
            inner = self.set._stacked(shape[-1:])
        except ValueError as error:
            raise ValueError(
                f"Block: indices of shape {shape} pass {shape[-1]} coordinates of the "
                f"anchor, of shape {anchor_shape}, on to {error}"
            ) from None
        stacks = {(m,) for m in stack_lengths(self.set, inner)}
        if len(shape) > 2 or len((stacks | {shape[:-1]}) - {()}) > 1:
            raise ValueError(
                f"Block: indices has shape {shape}, but needs shape (k,) or (m, k), with "
                f"the same m as its set if that is a stack (here {stacks or 'it is not'})."
            )
        return self._with(inner, len(shape) == 2)

    def _is_unlikely(self, marks: Any) -> bool:
        return not marks.indices and self.set._is_unlikely(marks.set)

    def _with(self, set: Any, indices: Any) -> Self:
        return eqx.tree_at(lambda block: (block.set, block.indices), self, (set, indices))

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        return self.set._faults(xp)

    def _fit(self, xp: ModuleType, n: int) -> Iterator[Fault]:
        if xp is not np or is_concrete(self.indices):
            yield from _index_faults(xp, xp.asarray(self.indices), n)
        yield from self.set._fit(xp, self.indices.shape[-1])

    def _lifted(self, n: int) -> Lifting | None:
        """Each member of a stack gets auxiliary variables of its own."""
        if (inner := self.set._lifted(self.indices.shape[-1])) is None:
            return None
        with at_once():
            indices = jnp.atleast_2d(self.indices)
            indices = jnp.where((indices >= -n) & (indices < n), indices % n, _NOWHERE)
            own = n + np.arange(len(indices) * inner.variables, dtype=np.int32)
            places = list(jnp.concatenate([indices, own.reshape(len(indices), -1)], 1))
        sets = tuple(placed(set, row) for set in inner.sets for row in places)
        return Lifting(sets, inner.variables * len(places))

    def _compilable(self, x: jax.ShapeDtypeStruct) -> Self:
        inner = self.set._compilable(jax.ShapeDtypeStruct(self.indices.shape[-1:], x.dtype))
        return self if inner is self.set else self._with(inner, self.indices)

    def _describe(self, n: int) -> Form:
        return _Restricted(self.set._describe(len(self.indices)), self.indices)

    def _sites(self) -> tuple[Any, bool] | None:
        if isinstance(self.set, Box):
            return None
        if self.set._sites() is not None:
            return None, False
        if is_concrete(self.indices):
            return np.asarray(self.indices), True
        hint = self._hint.indices
        return hint if hint is not None and hint.shape == self.indices.shape else None, False

    def _distances(self, n: int) -> int | None:
        return self.set._distances(self.indices.shape[-1])

    def _learnable(self) -> AbstractSet:
        return self._with(self.set._learnable(), self.indices)

    def _repaired(self) -> Self:
        return self._with(self.set._repaired(), self.indices)

    def _unbounded(self) -> Any:
        return self._with(self.set._unbounded(), False)


def placed(set: AbstractSet, places: Any) -> Block:
    """`Block(set, places)`. A block within a block would hide its pattern, so they are merged."""
    if not isinstance(set, Block):
        return Block(set, places)
    with at_once():
        merged = Block(set.set, jnp.take(jnp.asarray(places), set.indices, fill_value=_NOWHERE))
    if merged._hint.indices is None and set._hint.indices is not None and is_concrete(places):
        merged._hint.indices = np.take(np.asarray(places), set._hint.indices, mode="wrap")
    return merged


class _Restricted(Form):
    inner: Form
    indices: Int[Array, " k"]

    @property
    def iterative(self) -> bool:
        return self.inner.iterative

    @property
    def projects(self) -> bool:
        return self.inner.projects

    @property
    def is_soft(self) -> bool:
        return self.inner.is_soft

    @property
    def is_conic(self) -> bool:
        return self.inner.is_conic

    def project(self, x: Array) -> Array:
        return x.at[self.indices].set(self.inner.project(x[self.indices]))

    def cut(self, x: Array) -> Array:
        return jnp.zeros_like(x).at[self.indices].set(self.inner.cut(x[self.indices]))

    def distance(self, x: Array) -> Array:
        return self.inner.distance(x[self.indices])

    def with_status(self, x: Array) -> tuple[Array, Array]:
        value, status = self.inner.with_status(x[self.indices])
        return x.at[self.indices].set(value), status

    def is_empty(self) -> Bool[Array, ""]:
        return self.inner.is_empty()

    def parts(self) -> Parts | None:
        parts = self.inner.parts()
        if parts is None:
            return None
        nested = parts.indices is not None
        return parts._replace(indices=self.indices[parts.indices] if nested else self.indices)

    def pieces(self) -> list[Piece]:
        return [piece.behind(Map(indices=self.indices)) for piece in self.inner.pieces()]

    def softened(self, penalty: Array, squared: bool) -> tuple[Piece, Array]:
        piece, empty = self.inner.softened(penalty, squared)
        return piece.behind(Map(indices=self.indices)), empty

    def conic(self, x: Expression, model: Model) -> None:
        self.inner.conic(x.chosen(self.indices), model)

    def softly(self, x: Expression, model: Model, penalty: Array, squared: bool) -> None:
        self.inner.softly(x.chosen(self.indices), model, penalty, squared)

    def local(self) -> tuple[Form, Array]:
        return self.inner, self.indices


def _index_faults(xp: ModuleType, indices: Any, n: int) -> Iterator[Fault]:
    yield Fault(
        ((indices < -n) | (indices >= n)).any(),
        f"indices has an entry out of range for {n} coordinates. Use 0 to {n - 1}.",
    )
    yield Fault(
        (xp.diff(xp.sort(indices % n, axis=-1), axis=-1) == 0).any(),
        "indices names a coordinate twice within one block. They must be distinct.",
    )

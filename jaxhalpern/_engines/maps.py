"""The affine maps that a set can lie behind: blocks, preimages and changes of the metric."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._linalg.matrices import times
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._plumbing.arrays import check_dense
from jaxhalpern._plumbing.numerics import dot, gathered


class Map(NamedTuple):
    """z = A·x[indices] + b, or z = scale * x[indices]. What is None is left out."""

    A: Any = None  # of shape (k, width), dense or `Sparse`
    b: Float[Array, " k"] | None = None  # there is one if and only if there is an A
    scale: Float[Array, " k"] | None = None
    indices: Int[Array, " width"] | None = None

    def __call__(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """z."""
        x = x if self.indices is None else x[self.indices]
        if self.b is not None:
            return times(self.A, x) + self.b
        return x if self.scale is None else self.scale * x

    def after(self, first: "Map") -> "Map":
        """The map x ↦ self(first(x))."""
        if self.indices is not None:
            return self._replace(indices=None).after(first._entries(self.indices))
        if first.A is None:
            scaled = self if first.scale is None else self._on_scaled(first.scale)
            return scaled._replace(indices=first.indices)
        assert first.b is not None
        if self.A is not None:
            return first._replace(A=dot(_dense(self.A), _dense(first.A)), b=self(first.b))
        if self.scale is None:
            return first
        return first._replace(A=self.scale[:, None] * _dense(first.A), b=self(first.b))

    def _entries(self, chosen: Int[Array, " j"]) -> "Map":
        if self.b is not None:
            return self._replace(A=_dense(self.A)[chosen], b=self.b[chosen])
        return Map(
            scale=None if self.scale is None else self.scale[chosen],
            indices=chosen if self.indices is None else self.indices[chosen],
        )

    def _on_scaled(self, scale: Float[Array, " width"]) -> "Map":
        if isinstance(self.A, Sparse):
            factors = gathered(scale, self.A.coordinates()[1])
            return self._replace(A=self.A.with_values(self.A.values * factors))
        if self.A is not None:
            return self._replace(A=self.A * scale[None])
        return self._replace(scale=scale if self.scale is None else self.scale * scale)


def linear(A: Any) -> Map:
    """z = A x."""
    return Map(A, jnp.zeros(len(A), A.dtype))


def _dense(A: Array | Sparse) -> Array:
    if not isinstance(A, Sparse):
        return A
    check_dense(A.shape, "A matrix that is multiplied by another")
    return A.dense()

"""A set behind an affine map."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.maps import Map
from jaxhalpern._plumbing.arrays import at_once, leading_shapes
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern.projections._linear import AFFINE
from jaxhalpern.sets._base import AbstractSet, Lifting, is_marked
from jaxhalpern.sets._box import Box
from jaxhalpern.sets._compound import Compound, stack_lengths
from jaxhalpern.sets._form import Form, no_projection
from jaxhalpern.sets._lifting import behind, joined
from jaxhalpern.sets._linear import Affine, Halfspace, Polyhedron, pairable
from jaxhalpern.sets._mapped import Mapped
from jaxhalpern.sets._sparse import SparseMatrix


class Preimage(Compound):
    """The points for which A x + b lies in `set`.

    Args:
        set: Any set, of points with k coordinates. If it is a stack, and so is `A` or `b`,
            they are paired.
        A: Shape `(k, n)`, or `(m, k, n)` for a stack. It may be sparse.
        b: A number, or shape `(k,)` or `(m, k)`.
    """

    A: Float[Array, "*m k n"]
    b: Float[Array, "..."]

    _parameters = AFFINE
    _has_rows = True

    def __init__(self, set: AbstractSet, A: Any, b: Any = 0) -> None:
        self._hold(set, A, b)
        if len(self.A.shape) > 2 or self.b.ndim > 1:
            with at_once():
                self.set = pairable(set)

    def project(self, x: Array) -> Array:
        """There is no such formula: use `jaxhalpern.project`."""
        raise no_projection(self._name)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        marks, shape = super()._stacked(anchor_shape), self.A.shape
        try:
            marks = marks._around(self.set._stacked(shape[-2:-1]))
        except ValueError as error:
            raise ValueError(
                f"Preimage: A of shape {shape} passes {shape[-2]} coordinates on to {error}"
            ) from None
        if len(lengths := stack_lengths(self, marks)) > 1:
            raise ValueError(
                f"{self._name}: A of shape {shape}, b of shape {self.b.shape} and the set are "
                f"stacks of the lengths {sorted(lengths)}, but are paired, and so need the same."
            )
        return marks

    def _is_unlikely(self, marks: Any) -> bool:
        """b moves the right-hand sides of a linear set, but the centre or the apex of any other."""
        linear = isinstance(self.set, Box | Halfspace | Polyhedron | Affine)
        return (
            not is_marked(marks.A) and (linear or not marks.b) and self.set._is_unlikely(marks.set)
        )

    def _fit(self, xp: ModuleType, n: int) -> Iterator[Fault]:
        return self.set._fit(xp, self.A.shape[-2])

    def _lifted(self, n: int) -> Lifting | None:
        """Each member of a stack gets auxiliary variables of its own."""
        k = self.A.shape[-2]
        if (inner := self.set._lifted(k)) is None:
            return None
        leading = leading_shapes(self._name, self._parameters, self._arrays(), (n,))
        stack, members = np.broadcast_shapes(*leading.values()), []
        for i in np.ndindex(stack):
            with at_once():
                A, b = (x[i] if leading[name] else x for name, x in self._arrays().items())
            members.append(behind(inner, n, A, b, image=False))
        return joined(members, n)

    def _compilable(self, x: jax.ShapeDtypeStruct) -> Self:
        inner = self.set._compilable(jax.ShapeDtypeStruct(self.A.shape[-2:-1], x.dtype))
        return self if inner is self.set else self._around(inner)

    def _describe(self, n: int) -> Form:
        A = self.A.matrix() if isinstance(self.A, SparseMatrix) else self.A
        inner = self.set._describe(len(A))
        return Mapped(self._name, inner, Map(A, jnp.broadcast_to(self.b, len(A))))

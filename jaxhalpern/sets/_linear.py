"""Sets that are given by the rows of a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.sqp import ActiveSet
from jaxhalpern._engines.conic.model import Expression, Model
from jaxhalpern._engines.maps import linear
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Piece, soft_interval
from jaxhalpern._engines.projector import Projector, projector
from jaxhalpern._engines.rows import Bounds, Rows, contradictory, rows_of
from jaxhalpern._engines.single.equations import Equations
from jaxhalpern._engines.size import check_size, fits
from jaxhalpern._engines.status import Status
from jaxhalpern._linalg.matrices import times
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._plumbing.numerics import argmax, divide, sqrt
from jaxhalpern.projections import _linear
from jaxhalpern.projections._checked import unless
from jaxhalpern.sets._base import AbstractSet, BuiltInSet
from jaxhalpern.sets._form import Form, softly_within
from jaxhalpern.sets._sparse import SparseMatrix, densified, is_sparse


class _Linear(BuiltInSet):
    _has_rows = True

    def _learnable(self) -> AbstractSet:
        """A layer learns every entry of a sparse matrix, if a dense method can take that."""
        shape = next(iter(self._arrays().values())).shape
        return densified(self) if len(shape) < 2 or fits(shape[-2], 0, shape[-1]) else self

    def _is_unlikely(self, marks: Any) -> bool:
        return not isinstance(self, Halfspace) or super()._is_unlikely(marks)

    def _distances(self, n: int) -> int | None:
        matrix = next(iter(self._arrays().values()))
        return None if isinstance(self, Halfspace) and not is_sparse(matrix) else matrix.shape[-2]


class Halfspace(_Linear):
    """The points with a·x ≤ b.

    Args:
        a: Shape `(n,)`, or `(m, n)` for a stack of m halfspaces. It may be sparse.
        b: A number, or shape `(m,)`. It may be infinite.
    """

    a: Float[Array, "*m n"]
    b: Float[Array, "*m"]

    _parameters = _linear.HALFSPACE

    def __init__(self, a: Any, b: Any) -> None:
        self._assign(a, b)

    def project(self, x: Array) -> Array:
        """The nearest point of the halfspace."""
        return _linear.halfspace(x, self.a, self.b)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        marks = super()._stacked(anchor_shape)
        return self._marked([False, False]) if is_sparse(self.a) else marks  # its rows stay one

    def _describe(self, n: int) -> Form:
        if isinstance(self.a, SparseMatrix):
            return _SparseRows(rows_of(self.a.matrix(), -jnp.inf, self.b), self)
        return _OneRow(rows_of(self.a[None], -jnp.inf, self.b))


class Polyhedron(_Linear):
    """The points with lower ≤ A x ≤ upper, as one set.

    Args:
        A: Shape `(k, n)`, or `(m, k, n)` for a stack of m polyhedra. It may be sparse.
        upper: A number, or shape `(k,)` or `(m, k)`. Entries may be infinite.
        lower: Likewise. A row whose bounds are equal is an equation.
    """

    A: Float[Array, "*m k n"]
    upper: Float[Array, "..."]
    lower: Float[Array, "..."]

    _parameters = _linear.POLYHEDRON

    def __init__(self, A: Any, upper: Any, lower: Any = -jnp.inf) -> None:
        self._assign(A, upper, lower)

    def project(self, x: Array) -> Array:
        """The nearest point of the polyhedron."""
        return _linear.polyhedron(x, self.A, self.upper, self.lower)

    def _describe(self, n: int) -> Form:
        if isinstance(self.A, SparseMatrix):
            rows = rows_of(self.A.matrix(), self.lower, self.upper)
            return _SparseRows(rows, self)
        rows = rows_of(self.A, self.lower, self.upper)
        if len(rows.A) == 0:
            return _OneRow(rows)
        return _ManyRows(
            rows,
            projector(ActiveSet, Parts(rows=rows), n, rows.A.dtype)
            if fits(len(rows.A), 0, n)
            else None,
        )


class Affine(_Linear):
    """The points with A x = b. The rows may depend on each other.

    Args:
        A: Shape `(k, n)`, or `(m, k, n)` for a stack. It may be sparse.
        b: A number, or shape `(k,)` or `(m, k)`.
    """

    A: Float[Array, "*m k n"]
    b: Float[Array, "..."]

    _parameters = _linear.AFFINE

    def __init__(self, A: Any, b: Any) -> None:
        self._assign(A, b)

    def project(self, x: Array) -> Array:
        """The nearest solution of the equations."""
        return _linear.affine(x, self.A, self.b)

    def _describe(self, n: int) -> Form:
        if isinstance(self.A, SparseMatrix):
            rows = rows_of(self.A.matrix(), self.b, self.b)
            return _SparseRows(rows, self)
        rows = rows_of(self.A, self.b, self.b)
        if len(rows.A) == 0:
            return _OneRow(rows)
        return _Equations(rows, projector(Equations, Parts(equations=rows), n, rows.A.dtype))


def pairable(set: AbstractSet) -> AbstractSet:
    """The rows of a sparse `Halfspace` cannot be paired with another stack."""

    def is_halfspace(node: Any) -> bool:
        return isinstance(node, Halfspace)

    return jax.tree.map(lambda x: densified(x) if is_halfspace(x) else x, set, is_leaf=is_halfspace)


class _RowForm(Form):
    rows: Rows  # of length 1 or 0

    def cut(self, x: Array) -> Array:
        return _linear.step_to_rows(x, self.rows)

    def _excess(self, x: Array) -> Array:
        values = times(self.rows.A, x)
        return values - Bounds(*self.rows[1:]).clip(values)

    def distance(self, x: Array) -> Array:
        return jnp.max(jnp.abs(self._excess(x)), initial=0)

    def is_empty(self) -> Bool[Array, ""]:
        return contradictory(self.rows)

    def parts(self) -> Parts:
        return Parts(rows=self.rows)

    def _lengths(self) -> Array:
        """They are 1 or 0, but their derivative is not 0."""
        A = self.rows.A
        squares = A.with_values(A.values**2) if isinstance(A, Sparse) else A**2
        return sqrt(times(squares, jnp.ones(A.shape[1], A.dtype)))

    def softly(self, x: Expression, model: Model, penalty: Array, squared: bool) -> None:
        limits = Bounds(*self.rows[1:])
        softly_within(x.mapped(self.rows.A), model, limits, self._lengths(), penalty, squared)

    def softened(self, penalty: Array, squared: bool) -> tuple[Piece, Array]:
        A, lower, upper = self.rows
        penalty = jnp.broadcast_to(penalty, len(A))
        lengths, hard = self._lengths(), penalty == jnp.inf
        caps = jnp.where(
            hard, jnp.inf, divide(jnp.where(hard, 0, penalty), lengths ** (1 + squared))
        )
        bounds = Bounds(jnp.where(caps > 0, lower, -jnp.inf), jnp.where(caps > 0, upper, jnp.inf))
        return Piece(soft_interval(bounds, caps, squared), linear(A)), contradictory(
            Rows(A, *bounds)
        )


class _SparseRows(_RowForm):
    """Only the default method meets this form. The others are given a dense matrix."""

    set: _Linear

    def project(self, x: Array) -> Array:
        return self.set.project(x)

    def cut(self, x: Array) -> Array:
        excess = self._excess(x)
        farthest = jnp.arange(len(excess), dtype=jnp.int32) == argmax(jnp.abs(excess))
        return -self.rows.A.transposed_times(jnp.where(farthest, excess, 0))

    def parts(self) -> Parts:
        return Parts(equations=self.rows) if isinstance(self.set, Affine) else super().parts()


class _OneRow(_RowForm):
    joins_rows = True

    def project(self, x: Array) -> Array:
        return x + self.cut(x)


class _ManyRows(_RowForm):
    projector: Projector | None  # unless it is too large

    joins_rows = True

    @property
    def iterative(self) -> bool:
        return True

    def project(self, x: Array) -> Array:
        if self.projector is None:
            check_size(len(self.rows.A), 0, len(x))
        assert self.projector is not None
        value, multipliers, status, _ = self.projector.answer(x)
        value = self.projector.differentiable(x, value, multipliers)
        # On the way to an answer, a point as good as rounding allows is good enough.
        return unless((status != Status.CONVERGED) & (status != Status.STALLED), value)


class _Equations(_RowForm):
    projector: Projector

    def project(self, x: Array) -> Array:
        return self.projector.nearest(x)

    def with_status(self, x: Array) -> tuple[Array, Array]:
        return self.projector.answer(x)[::2]

    def is_empty(self) -> Bool[Array, ""]:
        return self.projector.is_empty()

    def parts(self) -> Parts:
        return Parts(equations=self.rows)

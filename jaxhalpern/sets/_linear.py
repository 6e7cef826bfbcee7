"""Sets that are given by the rows of a matrix."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.subproblem import prepare
from jaxhalpern._engines.constraints import Constraints, Rows, contradictory, of_rows
from jaxhalpern._engines.status import Status, scale_of
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import epsilon
from jaxhalpern.projections import _linear
from jaxhalpern.projections._checked import unless
from jaxhalpern.sets._base import BuiltInSet


class _RowSet(BuiltInSet):
    """The set-up is the unit rows, and a factorisation of them if one is needed."""

    @abc.abstractmethod
    def _rows(self) -> Rows: ...

    def _cut(self, x: Array, setup: Any) -> Array:
        return _linear.step_to_rows(x, setup[0])

    def _is_empty(self, setup: Any) -> Bool[Array, ""]:
        return contradictory(setup[0])

    def _constraints(self, n: int) -> Constraints:
        return of_rows(self._rows())


class Halfspace(_RowSet):
    """The points with a·x ≤ b.

    Args:
        a: Shape `(n,)`, or `(m, n)` for a stack of m halfspaces.
        b: A number, or shape `(m,)`. It may be infinite.
    """

    a: Float[Array, "*m n"]
    b: Float[Array, "*m"]

    _parameters = _linear.HALFSPACE
    _joins_rows = True

    def __init__(self, a: Any, b: Any) -> None:
        self._assign(a, b)

    def project(self, x: Array) -> Array:
        """The nearest point of the halfspace."""
        return _linear.halfspace(x, self.a, self.b)

    def _rows(self) -> Rows:
        return _linear.rows_of(self.a[None], -jnp.inf, self.b)

    def _set_up(self, n: int) -> Any:
        return self._rows(), None

    def _project(self, x: Array, setup: Any) -> Array:
        return x + self._cut(x, setup)


class Polyhedron(_RowSet):
    """The points with lower ≤ A x ≤ upper, as one set.

    Args:
        A: Shape `(k, n)`, or `(m, k, n)` for a stack of m polyhedra.
        upper: A number, or shape `(k,)` or `(m, k)`. Entries may be infinite.
        lower: Likewise. A row whose bounds are equal is an equation.
    """

    A: Float[Array, "*m k n"]
    upper: Float[Array, "..."]
    lower: Float[Array, "..."]

    _parameters = _linear.POLYHEDRON
    _joins_rows = True

    def __init__(self, A: Any, upper: Any, lower: Any = -jnp.inf) -> None:
        self._assign(A, upper, lower)

    def project(self, x: Array) -> Array:
        """The nearest point of the polyhedron."""
        return _linear.polyhedron(x, self.A, self.upper, self.lower)

    @property
    def _iterative(self) -> bool:
        return True

    def _rows(self) -> Rows:
        return _linear.rows_of(self.A, self.lower, self.upper)

    def _set_up(self, n: int) -> Any:
        rows = self._rows()
        return rows, prepare(of_rows(constant(rows))) if len(rows.A) else None

    def _project(self, x: Array, setup: Any) -> Array:
        rows, problem = setup
        if problem is None:
            return x
        value, state = _linear.onto_rows(x, rows, problem, jnp.zeros_like(rows.upper))
        # On the way to an answer, a point as good as rounding allows is good enough.
        return unless((state.status != Status.CONVERGED) & (state.status != Status.STALLED), value)


class Affine(_RowSet):
    """The points with A x = b. The rows may depend on each other.

    Args:
        A: Shape `(k, n)`, or `(m, k, n)` for a stack.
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

    def _rows(self) -> Rows:
        return _linear.rows_of(self.A, self.b, self.b)

    def _set_up(self, n: int) -> Any:
        rows = self._rows()
        return rows, _linear.pseudoinverse(rows)

    def _project(self, x: Array, setup: Any) -> Array:
        return _linear.onto_affine(x, *setup)

    def _with_error(self, x: Array, setup: Any) -> tuple[Array, Array]:
        value = self._project(x, setup)
        return value, epsilon(x) * jnp.max(setup[1].gains, initial=0) * scale_of(x, value)

    def _is_empty(self, setup: Any) -> Bool[Array, ""]:
        return setup[1].inconsistent

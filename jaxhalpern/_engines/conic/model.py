"""How one set states itself in conic form: affine expressions that must lie in cones, and costs.

The expressions are in the set's coordinates and in variables of its own, which come after those.
Their patterns are known at trace time. Their numbers stay NumPy arrays for as long as they can.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.cones import Cone, Intervals
from jaxhalpern._engines.conic.symmetric import Lorentz
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.quadrics import Quadrics
from jaxhalpern._engines.status import roundings
from jaxhalpern._linalg.factors import eigh
from jaxhalpern._linalg.sparse.elimination import TooLargeError, spans
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse, in_full, on_device
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import dot, epsilon, gathered
from jaxhalpern._plumbing.precision import cast, computed_in, widest_dtype

MOST_ENTRIES = 2**22
"""Of a dense matrix that stands for one whose pattern is traced."""


def _xp(*arrays: Any) -> Any:
    return np if all(isinstance(x, np.ndarray | np.generic | float | int) for x in arrays) else jnp


def _at(values: Any, places: np.ndarray) -> Any:
    if _xp(values) is np or np.array_equal(places, np.arange(len(values))):
        return values[places] if _xp(values) is np else values
    return gathered(values, on_device(places))


def _sums(values: Any, places: np.ndarray, size: int) -> Any:
    if _xp(values) is np:
        return np.bincount(places, values, size).astype(values.dtype)
    is_plain = np.array_equal(places, np.arange(size))
    return values if is_plain else jax.ops.segment_sum(values, on_device(places), size)


@dataclasses.dataclass(frozen=True)
class Expression:
    """The vector A·y + offset. Several entries of A may share a place."""

    rows: np.ndarray
    columns: np.ndarray
    values: Any
    offset: Any

    __array_ufunc__ = None  # so that NumPy leaves `array * expression` to it

    def __len__(self) -> int:
        return len(self.offset)

    def __add__(self, other: Any) -> "Expression":
        if not isinstance(other, Expression):
            return dataclasses.replace(self, offset=self.offset + other)
        rows, columns, values = (
            _xp(*pair).concatenate(pair) for pair in zip(self._entries, other._entries, strict=True)
        )
        return Expression(rows, columns, values, self.offset + other.offset)

    def __sub__(self, other: Any) -> "Expression":
        return self + -other

    def __neg__(self) -> "Expression":
        return self * -1.0

    def __mul__(self, factors: Any) -> "Expression":
        each = _at(factors, self.rows) if np.ndim(factors) else factors
        return dataclasses.replace(self, values=self.values * each, offset=self.offset * factors)

    def __getitem__(self, chosen: Any) -> "Expression":
        sources = np.arange(len(self))[chosen]
        return self._combined(np.arange(len(sources)), sources, len(sources))

    @property
    def _entries(self) -> tuple[Any, ...]:
        return self.rows, self.columns, self.values

    def _combined(self, rows: Any, sources: Any, size: int, weights: Any = None) -> "Expression":
        """Each of the `sources`, times its weight, is added to one of the new `rows`."""
        counts, order = (
            np.bincount(self.rows, minlength=len(self)),
            np.argsort(self.rows, stable=True),
        )
        terms, depths = spans(counts[sources])
        entries = order[(np.cumsum(counts) - counts)[sources[terms]] + depths]
        values, offset = _at(self.values, entries), _at(self.offset, sources)
        if weights is not None:
            values = values * _at(weights, terms)
            offset = offset * weights if _xp(offset) is jnp or offset.any() else offset
        return Expression(rows[terms], self.columns[entries], values, _sums(offset, rows, size))

    def sum(self) -> "Expression":
        """Of the entries."""
        return self._combined(np.zeros(len(self), int), np.arange(len(self)), 1)

    def merged(self) -> "Expression":
        """With one entry in each place, so that entries which cancel are gone."""
        width = self.columns.max(initial=0) + 1
        keys, places = np.unique(self.rows * width + self.columns, return_inverse=True)
        return Expression(
            *np.divmod(keys, width), _sums(self.values, places, len(keys)), self.offset
        )

    def mapped(self, A: Array | Sparse) -> "Expression":
        """A·self."""
        if isinstance(A, Sparse) and A.places is not None:
            check_entries(len(A) * len(self))
            A = A.dense()
        used, places = np.unique(self.columns, return_inverse=True)
        stored = len(A.values) if isinstance(A, Sparse) else A.size
        if stored * len(self.rows) > len(self) * len(A) * len(used):  # the product is dense
            A, shape = A.dense() if isinstance(A, Sparse) else A, (len(self), len(used))
            B = _sums(self.values, self.rows * len(used) + places, shape[0] * shape[1])
            B = jnp.reshape(B, shape)
            rows, columns = np.indices((len(A), len(used))).reshape(2, -1)
            return Expression(rows, used[columns], dot(A, B).ravel(), dot(A, self.offset))
        A = A if isinstance(A, Sparse) else in_full(A)
        assert A.pattern is not None
        rows, columns = A.pattern.array.astype(np.int64)
        return self._combined(rows, columns, len(A), A.values)

    def chosen(self, indices: Array) -> "Expression":
        """`self[indices]`, for indices that are traced."""
        check_entries(len(indices) * len(self))
        places = np.arange(len(self), dtype=np.int32)[None]
        return self.mapped(((indices % len(self))[:, None] == places).astype(self.offset.dtype))


def check_entries(count: int) -> None:
    """Refuse to make a large matrix dense."""
    if count > MOST_ENTRIES:
        raise TooLargeError(
            f"a matrix or a Block whose pattern is traced would have {count:,} entries, beyond "
            f"the limit of {MOST_ENTRIES:,}. Build it from indices that are known at trace time."
        )


def stacked(expressions: Sequence[Expression]) -> Expression:
    """One below the other."""
    starts = np.cumsum([0, *map(len, expressions)])
    rows = np.concatenate([x.rows + start for x, start in zip(expressions, starts, strict=False)])
    columns, values, offset = (
        _xp(*each).concatenate(each)
        for each in zip(*((x.columns, x.values, x.offset) for x in expressions), strict=True)
    )
    return Expression(rows, columns, values, offset)


class Constraint(eqx.Module):
    """An expression in cones of `size` entries each. The parameters of `Intervals` are limits."""

    kind: type[Cone] = eqx.field(static=True)
    size: int = eqx.field(static=True)
    pattern: Indices = eqx.field(static=True)
    values: Float[Array, "*m entries"]
    offset: Float[Array, "*m k"]
    parameters: tuple[Array, ...]
    is_equation: bool = eqx.field(static=True)
    is_range: bool = eqx.field(
        static=True, default=False
    )  # its limits are traced, and may be equal
    opening: Float[Array, "*m cones"] | None = None  # see `Model.opens`


class Description(NamedTuple):
    """A finished model. The costs are linear·t + ½·quadratic·t², in its own variables t."""

    constraints: list[Constraint]
    linear: Float[Array, "*m own"]
    quadratic: Float[Array, "*m own"]


class Model:
    """What a set adds its variables and its constraints to."""

    def __init__(self, width: int, dtype: jnp.dtype, coarsest: jnp.dtype) -> None:
        self._dtype, self._count, self._allowance = dtype, 0, roundings(coarsest)[1]
        self._constraints: list[Constraint] = []
        self._costs: list[tuple[Array, ...]] = [(jnp.zeros(0, dtype),) * 2]
        self.point = self._next(width)

    def _next(self, count: int) -> Expression:
        places, self._count = np.arange(count), self._count + count
        ones = np.ones(count, self._dtype)
        return Expression(places, self._count - count + places, ones, 0 * ones)

    def _filled(self, count: int, *values: Any) -> tuple[Array, ...]:
        return tuple(jnp.broadcast_to(jnp.asarray(x, self._dtype), count) for x in values)

    def variables(self, count: int, linear: Any = 0, quadratic: Any = 0) -> Expression:
        """New ones, with these costs."""
        self._costs.append(self._filled(count, linear, quadratic))
        return self._next(count)

    def constant(self, value: Array) -> Expression:
        """An expression of one entry."""
        return Expression(np.zeros(0, int), np.zeros(0, int), np.zeros(0, self._dtype), value[None])

    def require(
        self, kind: type[Cone], x: Expression, *parameters: Any, size: int = 0, equal: bool = False
    ) -> None:
        """x lies in one cone, or else each run of `size` entries does."""
        if len(x):
            size, pattern = size or len(x), Indices([x.rows, x.columns])
            values, offset = (jnp.asarray(array, self._dtype) for array in (x.values, x.offset))
            each = self._filled(len(x) // size, *parameters)
            self._constraints.append(Constraint(kind, size, pattern, values, offset, each, equal))

    def within(self, x: Expression, lower: Any, upper: Any = np.inf, equal: bool = False) -> None:
        """Each entry lies between its limits, which may be known to be `equal`."""
        self.require(Intervals, x, lower, upper, size=1, equal=equal)
        known = [limit for limit in (lower, upper) if is_concrete(limit)]
        if len(x) and not (equal or len(known) == 2 or any(np.isinf(k).all() for k in known)):
            self._constraints[-1] = dataclasses.replace(self._constraints[-1], is_range=True)

    def equal(self, x: Expression, y: Expression, size: Array) -> None:
        """x = y, where offsets of this size count as equal if they differ by their rounding."""
        difference = x - y
        offset = jnp.where(
            jnp.abs(difference.offset) > 2 * self._allowance * size, difference.offset, 0
        )
        self.within(dataclasses.replace(difference, offset=offset), 0, 0, equal=True)

    def norm_below(self, x: Expression, height: Expression) -> None:
        """‖x‖ ≤ height."""
        if len(x) == 0:
            return self.within(height, 0)
        ends = stacked([height + x[:1], height - x[:1]]).merged()
        return self.require(Lorentz, stacked([ends * 0.5**0.5, x[1:]]))

    def opens(self, rates: Any) -> None:
        """A parameter at a limit of its range widens each of the last cones at this rate.

        Both limits of a row move outwards. The offset of an equation rises.
        """
        last = self._constraints[-1]
        (rates,) = self._filled(len(last.offset) // last.size, rates)
        self._constraints[-1] = dataclasses.replace(last, opening=rates)

    def parts(self, x: Expression, parts: Parts) -> None:
        """x meets linear and quadratic constraints."""
        x = x if parts.indices is None else x.chosen(parts.indices)
        if parts.bounds is not None:
            self.within(x, *parts.bounds)
        for rows, equal in ((parts.equations, True), (parts.rows, False)):
            if rows is not None:
                self.within(x.mapped(rows.A), rows.lower, rows.upper, equal)
        if parts.quadric is not None:
            bounded, radius = parts.quadric.radius < jnp.inf, parts.quadric.radius
            image = _image(x - parts.quadric.center, parts.quadric) * bounded.astype(radius.dtype)
            self.norm_below(image, self.constant(jnp.where(bounded, radius, 1)))
            self.opens(radius == 0)

    def adopt(self, other: Description) -> None:
        """Add a finished model of the same point, before any variable of this one."""
        self.variables(len(other.linear), other.linear, other.quadratic)
        self._constraints += other.constraints

    def description(self) -> Description:
        """All that was added."""
        return Description(self._constraints, *map(jnp.concatenate, zip(*self._costs, strict=True)))


def _image(offset: Expression, quadric: Quadrics) -> Expression:
    """The vector whose length is the quadric's norm of the offset. A diagonal is a ball's."""
    if quadric.factor is not None:
        return offset.mapped(quadric.factor)
    if quadric.Q is None:
        return offset
    # Any root will do. That of Q + dQ is (I + E)^½·F, whose series carries the derivative.
    F, inverse = computed_in(widest_dtype(), _root, constant(quadric.Q), widest_dtype())
    change = quadric.Q - constant(quadric.Q)
    E = dot(dot(inverse.T, change / 2 + change.T / 2), inverse)
    return offset.mapped(F + dot(E / 2 - dot(E, E) / 8, F))


def _root(Q: Array, dtype: jnp.dtype) -> tuple[Array, Array]:
    """F with FᵀF = Q, and its inverse. An eigenvalue is at least the rounding of the largest.

    The eigenvectors leave several roundings in FᵀF, which the condition number of Q would amplify.
    A step of Newton's method removes those that are small beside their eigenvalues.
    """
    wide = Q.astype(dtype)
    scale = jnp.sqrt(jnp.diagonal(wide))
    scale = jnp.where(scale > 0, scale, jnp.maximum(jnp.max(scale), 1) * epsilon(wide))
    wide = (wide / 2 + wide.T / 2) / (scale[:, None] * scale[None])
    values, V = eigh(wide)
    roots = jnp.sqrt(jnp.maximum(values, epsilon(wide) * jnp.maximum(values[-1], 1)))[::-1]
    V, sums = V[:, ::-1], roots[:, None] + roots[None]
    F = roots[:, None] * V.T
    step = dot(dot(V.T, wide - dot(F.T, F)), V) / sums
    F += dot(jnp.where(8 * jnp.abs(step) < sums, step, 0), V.T)
    return cast((F * scale[None], V / roots[None] / scale[:, None]), Q.dtype)

"""The rows of a problem: sums along axes of the point, and then any others."""

import functools
import math
import operator
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.matrices import Entries, entrywise
from jaxhalpern._engines.conic.problem import flattened
from jaxhalpern._linalg.factors import cholesky, solve_lower, solve_transposed
from jaxhalpern._linalg.lanes import contracted, inverse_factor, rows_at
from jaxhalpern._linalg.sparse import ldl
from jaxhalpern._linalg.sparse.elimination import Plan, plan_of
from jaxhalpern._linalg.sparse.matrix import Indices
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.numerics import stored

Point = Float[Array, "*shape lanes"]
Sums = Float[Array, "k lanes"]
Solve = Callable[[Sums], Sums]

_HELD = 8  # points that a step holds at once
_LEAST = 4096  # a CPU's chunk then has at most 64 lanes, which all wait for the slowest
_SMALL = 16  # the order up to which sums are written out, and matrices factorised across the lanes


def _along(x: Array, axis: int) -> Array:
    """The sum. Written out, a short one is a single loop over the lanes."""
    if x.shape[axis] > _SMALL or x.shape[-1] == 1:
        return jnp.sum(x, axis)
    return stored(functools.reduce(operator.add, jnp.unstack(x, axis=axis)))


def total(x: Point) -> Float[Array, "1 lanes"]:
    """The sum of all entries."""
    return functools.reduce(_along, [0] * (x.ndim - 1), x)[None]


class Margin(eqx.Module):
    """The sums along some axes of a point of this shape."""

    shape: tuple[int, ...] = eqx.field(static=True)
    axes: tuple[int, ...] = eqx.field(static=True)
    is_equation: bool = eqx.field(static=True)

    @property
    def _kept(self) -> tuple[int, ...]:
        return tuple(1 if axis in self.axes else size for axis, size in enumerate(self.shape))

    def __len__(self) -> int:
        return math.prod(self._kept)

    def largest(self, x: Point) -> Sums:
        """The largest term of each sum."""
        return flattened([jnp.max(x, self.axes)])

    def times(self, x: Point) -> Sums:
        """A x."""
        return flattened([functools.reduce(_along, self.axes[::-1], x)])

    def transposed_times(self, y: Sums) -> Point:
        """Aᵀy."""
        return jnp.broadcast_to(y.reshape(*self._kept, y.shape[1]), (*self.shape, y.shape[1]))

    def places(self) -> np.ndarray:
        """The row and the column of each entry."""
        rows = np.broadcast_to(np.arange(len(self)).reshape(self._kept), self.shape)
        return np.stack([rows.ravel(), np.arange(rows.size)])


class Rows(eqx.Module):
    """A, for points of this shape. There is at least one row."""

    shape: tuple[int, ...] = eqx.field(static=True)
    margins: tuple[Margin, ...]
    matrix: Entries | None

    @property
    def _blocks(self) -> list[Margin | Entries]:
        return [*self.margins, *([] if self.matrix is None else [self.matrix])]

    @property
    def are_equations(self) -> bool:
        """Whether all are known to be."""
        return self.matrix is None and all(margin.is_equation for margin in self.margins)

    def split(self, y: Array) -> list[Array]:
        """The part of each margin, and then that of the matrix, which may be empty."""
        return jnp.split(y, np.cumsum([len(margin) for margin in self.margins], dtype=int))

    def shaped(self, x: Float[Array, "n lanes"]) -> Point:
        """A CPU vectorises a product with Aᵀy only in this shape."""
        return x.reshape(*self.shape, x.shape[-1])

    def spread(self, number: Float[Array, "1 lanes"]) -> Point:
        """With the axes of a point."""
        return jnp.expand_dims(number[0], range(len(self.shape)))

    def times(self, x: Point) -> Sums:
        """A x."""
        rest = [] if self.matrix is None else [self.matrix.times(flattened([x]))]
        return stored(flattened([*(margin.times(x) for margin in self.margins), *rest]))

    def transposed_times(self, y: Sums, start: Point | None = None) -> Point:
        """Aᵀy, whose terms are added to `start` in turn."""
        *parts, rest = self.split(y)
        terms = [*map(Margin.transposed_times, self.margins, parts)]
        terms += [] if self.matrix is None else [self.shaped(self.matrix.transposed_times(rest))]
        return functools.reduce(operator.add, terms if start is None else [start, *terms])

    def entrywise(self, function: Callable[[Array], Array]) -> "Rows":
        """For a function that keeps 0 and 1."""
        matrix = self.matrix and entrywise(function, self.matrix)
        assert isinstance(matrix, Entries | None)
        return Rows(self.shape, self.margins, matrix)

    def sizes(self, function: Callable[[Array], Array], like: Point) -> Float[Array, "k #lanes"]:
        """The sum of a function of the entries, in each row."""
        return self.entrywise(function).times(jnp.ones((*self.shape, 1), like.dtype))

    def solver(self, weights: Point, extra: Sums, free: Array) -> Solve:
        """Solve with A·diag(weights)·Aᵀ + diag(extra), for the `free` rows. The others get 0."""
        diagonal = self.entrywise(jnp.square).times(weights) + extra
        scale = stored(jnp.where(free & (diagonal > 0), 1 / jnp.sqrt(diagonal), 0))
        if self.matrix is None and len(self.margins) == 1:
            return lambda right: scale * (scale * right)
        if self._is_a_table():
            solve = self._by_complement(weights, scale)
        else:
            solve = self._by_elimination(weights, scale, jnp.where(scale > 0, extra / diagonal, 1))
        return lambda right: scale * solve(scale * right)

    def _is_a_table(self) -> bool:
        """Whether they are the sums of a matrix's rows, and then those of its columns."""
        axes = [margin.axes for margin in self.margins]
        return self.matrix is None and len(self.shape) == 2 and axes == [(1,), (0,)]

    def _by_complement(self, weights: Point, scale: Sums) -> Solve:
        """The scaled matrix is [I B; Bᵀ I]. Its longer side is eliminated."""
        first, second, _ = self.split(scale)
        B = weights * first[:, None] * second[None]
        order = 1 if len(first) >= len(second) else -1
        B = stored(B if order == 1 else B.swapaxes(0, 1))
        inner = _complement_solver(B)

        def solve(right: Sums) -> Sums:
            long, short = self.split(right)[:2][::order]
            short = inner(short - _along(B * long[:, None], 0))
            long -= _along(B * short[None], 1)
            return jnp.concatenate([long, short][::order])

        return solve

    def _by_elimination(self, weights: Point, scale: Sums, diagonal: Sums) -> Solve:
        """As the quasi-definite matrix [−I Bᵀ; B diagonal], where B is A in the scaled units."""
        (rows, columns), weights, n = self._places(), flattened([weights]), math.prod(self.shape)
        values = rows_at(scale, rows) * rows_at(jnp.sqrt(weights), columns)
        if self.matrix is not None:
            ones = ((len(values) - len(self.matrix.values), 0), (0, 0))
            values *= jnp.pad(self.matrix.values, ones, constant_values=1)
        plan = self._plan(n, len(scale))
        factor = ldl.factorised(plan, flattened([0 * weights - 1, diagonal, values]))
        return lambda right: ldl.solved(plan, factor, jnp.pad(right, ((n, 0), (0, 0))))[n:]

    def _places(self) -> np.ndarray:
        starts = np.cumsum([0, *map(len, self.margins)])
        pairs = zip(self._blocks, starts, strict=False)
        return np.hstack([block.places() + np.array([[start], [0]]) for block, start in pairs])

    def _plan(self, n: int, k: int) -> Plan:
        places = np.c_[np.tile(np.arange(n + k), (2, 1)), self._places() + np.array([[n], [0]])]
        is_row = np.arange(n + k) >= n
        return plan_of(Indices(places), Indices(2 * is_row - 1), Indices(is_row))

    def footprint(self, k: int) -> int:
        """About how many numbers a step handles in one lane, for k rows."""
        n = math.prod(self.shape)
        plain = self._is_a_table() or (self.matrix is None and len(self.margins) == 1)
        held = _HELD * n + (0 if plain else self._plan(n, k).footprint)
        return held if on_accelerator() else max(held, _LEAST)


def _complement_solver(B: Float[Array, "g c lanes"]) -> Solve:
    """For I − BᵀB."""
    (g, c, lanes), identity = B.shape, np.eye(B.shape[1], dtype=B.dtype)
    if max(g, c) <= _SMALL and lanes > 1:
        L = inverse_factor(identity[..., None] - _along(B[:, :, None] * B[:, None], 0))
        return lambda b: _along(L * _along(L * b[None], 1)[:, None], 0)
    L = cholesky(identity[None] - contracted("gil,gjl->lij", B, B))
    return lambda b: solve_transposed(L, solve_lower(L, b.T[..., None]))[..., 0].T

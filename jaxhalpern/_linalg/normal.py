"""Solving with B·diag(weights)·Bᵀ + diag(diagonal), the matrix of every dual method.

B is a matrix that the anchors may share, whose first rows are equations, and below it a few
rows of one anchor's own. An infinite entry of the diagonal takes its row out. The rows may
depend on each other, so each solve is regularised at the level of its own rounding, and is
meant for iterative refinement.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxhalpern._linalg.factors import cholesky, solve_definite, solve_lower, solve_transposed
from jaxhalpern._linalg.krylov import diagonally_scaled
from jaxhalpern._linalg.lanes import (
    SHORT,
    across_lanes,
    inverse_factor,
    matvec,
    multiplier,
    stored,
    vecmat,
)
from jaxhalpern._plumbing.loops import cond, while_loop
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude
from jaxhalpern._plumbing.vmaps import only_if

Solve = Callable[[Array], Array]

_FEW_ROWS = 16  # up to this order a factorisation costs less than conjugate gradients do
_MOST_TABLE_ENTRIES = 2**20
_LOOSE_RIDGE = 0.03  # in a preconditioner, which must not amplify rounding


class System(NamedTuple):
    """What differs from anchor to anchor, and from step to step."""

    weights: Float[Array, " n"]
    own: Float[Array, "m n"]
    diagonal: Float[Array, " k+m"]


class Normal(eqx.Module):
    """The shared rows, analysed once."""

    @abc.abstractmethod
    def factorise(self, system: System, caution: Array | float = 1.0) -> Solve:
        """By Cholesky's method. If that breaks down the result is NaN: raise `caution`."""

    @abc.abstractmethod
    def solve(
        self, system: System, right: Array, accuracy: Array, caution: Array, exact: Any, live: Array
    ) -> tuple[Float[Array, " k+m"], Bool[Array, ""]]:
        """A solution, and whether it is `exact` or has the relative `accuracy`, at best 1e-4.

        `exact` must be the same for all anchors. For one that is not `live` the result is 0.
        """

    @abc.abstractmethod
    def for_any_system(self, rows: Any) -> "Normal":
        """The `Normal` of the same rows, which assumes nothing of the weights or the equations."""

    @property
    def is_direct(self) -> bool:
        """Whether the rows are many, and yet a factorisation costs only a few products."""
        return False


class _Dense(Normal):
    @abc.abstractmethod
    def _iterate(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Array]:
        """By conjugate gradients. Every array, those of `self` too, has lanes."""

    @abc.abstractmethod
    def _order(self, system: System) -> int: ...

    def for_any_system(self, rows: Array) -> Normal:
        return _Weighted(rows, 0)

    def solve(
        self, system: System, right: Array, accuracy: Array, caution: Array, exact: Any, live: Array
    ) -> tuple[Float[Array, " k+m"], Bool[Array, ""]]:
        right, order = jnp.where(live, right, 0), self._order(system)
        if order <= _FEW_ROWS:
            return self.factorise(system, caution)(right), jnp.ones_like(live)

        def factorised() -> tuple[Array, Array]:
            arguments = self, system, caution, right
            footprint = order * (order + len(system.weights))
            solution = only_if(live, _solve_by_factors, arguments, jnp.zeros_like(right), footprint)
            return solution, jnp.ones_like(live)

        def iterated() -> tuple[Array, Array]:
            return _solve_by_iteration(self, system, right, accuracy)

        if isinstance(exact, bool):
            return factorised() if exact else iterated()
        return cond(exact, factorised, iterated)


@across_lanes
def _solve_by_iteration(normal: _Dense, *problem: Any) -> tuple[Array, Array]:
    return normal._iterate(*problem)


def _solve_by_factors(
    _: Array, normal: Normal, system: System, caution: Array, right: Array
) -> Array:
    return normal.factorise(system, caution)(right)


def analyse(rows: Float[Array, "k n"], equations: int, weighted: bool) -> Normal:
    """Prepare the solves. Unless they are `weighted`, the weights are 1 and no row is own."""
    return (_Weighted if weighted else _Unweighted)(rows, equations)


def _ridge(matrix: Array) -> float:
    """What rounding can take from an eigenvalue of a Gram matrix with a unit diagonal."""
    return 2 * epsilon(matrix) * len(matrix) ** 0.5


class _Elimination(NamedTuple):
    """Row operations T that make the equations E orthonormal, and the rest G orthogonal to E.

    With LLᵀ = EEᵀ + ridge·I they can be undone, so no rank has to be decided: an equation
    that depends on the others just becomes short.
    """

    inverse: Float[Array, "e e"]  # L⁻¹
    transposed: Float[Array, "e e"]  # XLA's fast CPU product does not take a transposed operand
    coupling: Float[Array, "g e"]  # G Eᵀ L⁻ᵀ
    reverse: Float[Array, "e g"]  # its transpose

    def forward(self, right: Float[Array, "e+g lanes"]) -> tuple[Array, Array]:
        """T·right, for the equations and for the rest."""
        first = matvec(self.inverse, right[: len(self.inverse)])
        return first, right[len(first) :] - matvec(self.coupling, first)

    def backward(self, first: Float[Array, "e lanes"], rest: Float[Array, "g lanes"]) -> Array:
        """Tᵀ on both parts."""
        return jnp.concatenate([matvec(self.transposed, first - matvec(self.reverse, rest)), rest])


_forward, _backward = across_lanes(_Elimination.forward), across_lanes(_Elimination.backward)


def _eliminate(E: Array, G: Array, ridge: float) -> _Elimination:
    gram, identity = dot(E, E.T), jnp.eye(len(E), dtype=E.dtype)
    if len(E) == 0:
        return _Elimination(gram, gram, G[:, :0], G.T[:0])
    _, factor = while_loop(
        lambda carry: jnp.isnan(carry[1][-1, -1]) & (carry[0] < 1),
        lambda carry: (16 * carry[0], cholesky(gram + carry[0] * identity)),
        (jnp.array(ridge, E.dtype), jnp.nan * gram),
    )
    inverse = solve_lower(factor, identity)
    coupling = dot(dot(G, E.T), inverse.T)
    return _Elimination(inverse, stored(inverse.T), coupling, stored(coupling.T))


class _Unweighted(_Dense):
    """The equations are eliminated for good, and the anchors only mask one Schur complement."""

    elimination: _Elimination
    gram: Float[Array, "g g"]
    rough: Float[Array, "g g"]  # in float32

    def __init__(self, rows: Array, equations: int) -> None:
        E, G = rows[:equations], rows[equations:]
        self.elimination = _eliminate(E, G, _ridge(E))
        coupling = self.elimination.coupling
        self.gram = dot(G, G.T) - dot(coupling, coupling.T)
        self.rough = self.gram.astype(jnp.float32)

    def _order(self, system: System) -> int:
        return len(self.gram)

    def _diagonal(self, system: System, caution: Array | float = 1.0) -> Array:
        """A row that the equations nearly span keeps the rounding of its full length."""
        return system.diagonal[len(self.elimination.inverse) :] + caution * _ridge(self.gram)

    def factorise(self, system: System, caution: Array | float = 1.0) -> Solve:
        inner = factorise_gram(self.gram, self._diagonal(system, caution), caution)

        def solve(right: Array) -> Array:
            first, rest = _forward(self.elimination, right)
            return _backward(self.elimination, first, inner(rest))

        return solve

    def _iterate(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Array]:
        first, rest = self.elimination.forward(right)
        own, diagonal = jnp.diagonal(self.rough).T, self._diagonal(system)
        rest, met = _roughly(multiplier(self.rough), own, diagonal, rest, accuracy)
        return self.elimination.backward(first, rest), met


class _Weighted(_Dense):
    """The elimination only serves as a preconditioner."""

    rows: Float[Array, "k n"]
    table: Float[Array, "n k*k"] | None  # the outer product of each column with itself
    elimination: _Elimination
    rough: Float[Array, "k n"]  # T·rows, in float32
    transposed: Float[Array, "n k"]
    squares: Float[Array, "k n"]

    def __init__(self, rows: Array, equations: int) -> None:
        (k, n), E, G = rows.shape, rows[:equations], rows[equations:]
        small = k <= SHORT and n * k * k <= _MOST_TABLE_ENTRIES
        self.rows = rows
        self.table = (rows.T[:, None] * rows.T[..., None]).reshape(n, k * k) if small else None
        E, G = E.astype(jnp.float32), G.astype(jnp.float32)
        self.elimination = _eliminate(E, G, _LOOSE_RIDGE)
        E = dot(self.elimination.inverse, E)
        G -= dot(self.elimination.coupling, E)
        self.rough = jnp.concatenate([E, G])
        self.transposed = stored(self.rough.T)
        # A short equation must stay short, or it would be a dependent row again.
        self.squares = jnp.concatenate([divide(E**2, jnp.sum(E**2, 1, keepdims=True)), G**2])

    def _order(self, system: System) -> int:
        return len(system.diagonal)

    def factorise(self, system: System, caution: Array | float = 1.0) -> Solve:
        weights, own, diagonal = system
        gram = _gram(self.rows, self.table, weights)
        if len(own):
            pulled = own * weights[None]
            side, corner = dot(pulled, self.rows.T), jnp.sum(pulled[:, None] * own[None], -1)
            gram = jnp.block([[gram, side.T], [side, corner]])
        return factorise_gram(gram, diagonal, caution)

    def _iterate(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Array]:
        e, k, unit = len(self.elimination.inverse), len(self.rows), magnitude(right, 0)[None]
        weights, own, right = (x.astype(jnp.float32) for x in (*system[:2], right / unit))

        push, measure = multiplier(self.transposed), multiplier(self.rough)

        def product(u: Array) -> Array:
            point = push(u[:k])
            if len(own) == 0:
                return measure(weights * point)
            point = weights * (point + jnp.sum(u[k:, None] * own, 0))
            return jnp.concatenate([measure(point), jnp.sum(own * point[None], 1)])

        squares = jnp.concatenate(
            [matvec(self.squares, weights), jnp.sum(own**2 * weights[None], 1)]
        )
        right = jnp.concatenate([*self.elimination.forward(right[:k]), right[k:]])
        u, met = _roughly(product, squares, system.diagonal, right, accuracy)
        u = jnp.concatenate([self.elimination.backward(u[:e], u[e:k]), u[k:]])
        return unit * u.astype(unit.dtype), met


def _roughly(
    product: Solve, squares: Array, diagonal: Array, right: Array, accuracy: Array
) -> tuple[Array, Array]:
    """In float32, which is twice as fast, and in about as many steps as a factorisation costs.

    With the batch last, a product with a shared matrix needs no repacking of that matrix.
    """
    accuracy = jnp.maximum(accuracy, 1e-4)  # beyond it float32 would solve for its own rounding
    return diagonally_scaled(product, squares, diagonal, right, accuracy, 24 + len(right) // 4)


@custom_vmap
def _gram(rows: Array, table: Array | None, weights: Array) -> Float[Array, "k k"]:
    return dot(rows * weights[None], rows.T)


@_gram.def_vmap
def _grams(size: int, is_mapped: list[bool], *arguments: Array) -> tuple[Array, bool]:
    """With shared rows, all the anchors' matrices are one product with the table."""
    rows, table, weights = arguments
    if table is None or is_mapped[0]:
        weighted = rows.reshape(-1, *rows.shape[-2:]) * weights.reshape(-1, 1, rows.shape[-1])
        return dot(weighted, rows.mT), True
    return dot(weights, table).reshape(size, len(rows), len(rows)), True


def factorise_gram(gram: Array, diagonal: Array, caution: Array | float) -> Solve:
    """The solve with a dense, semidefinite matrix plus a diagonal."""
    if len(gram) == 0:
        return lambda right: right
    scaling = divide(1, jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 0) + diagonal))
    if len(gram) == 1:
        return lambda right: scaling * (scaling * right)
    scaled = scaling[:, None] * gram * scaling[None]
    scaled = jnp.where(jnp.eye(len(gram), dtype=bool), 1 + caution * _ridge(gram), scaled)
    if len(gram) <= SHORT:
        inverse = _small_factor(None, scaled)
        return lambda right: scaling * _small_solve(None, inverse, scaling * right)
    factor = cholesky(scaled)

    def solve(right: Array) -> Array:
        half = solve_lower(factor, (scaling * right)[:, None])
        return scaling * solve_transposed(factor, half)[:, 0]

    return solve


def solve_once(matrix: Array, rows: Array, weights: Array, caution: Array, right: Array) -> Array:
    """With a definite matrix + rowsᵀ·diag(weights)·rows, as by `factorise_gram`, but faster."""
    if len(matrix) <= SHORT:
        total = matrix + dot(rows.T * weights[None], rows)
        return factorise_gram(total, jnp.zeros_like(right), caution)(right)
    ridge = (caution * _ridge(matrix)).reshape(1, 1)
    return solve_definite(matrix, rows, weights[:, None], ridge, right[:, None])[:, 0]


@across_lanes
def _small_factor(_: None, matrix: Array) -> Array:
    return inverse_factor(matrix)


@across_lanes
def _small_solve(_: None, inverse: Array, right: Array) -> Array:
    return vecmat(matvec(inverse, right), inverse)

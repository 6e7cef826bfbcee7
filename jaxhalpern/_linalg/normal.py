"""Solving with B·diag(weights)·Bᵀ + diag(diagonal), the matrix of every dual method.

B is a matrix that the anchors may share, whose first rows are equations, and below it a few
rows of one anchor's own. An infinite entry of the diagonal takes its row out. The rows may
depend on each other, so each solve is regularised at the level of its own rounding, and is
meant for iterative refinement.
"""

import abc
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from jaxhalpern._linalg.factors import cholesky, solve_lower, solve_transposed
from jaxhalpern._linalg.krylov import diagonally_scaled
from jaxhalpern._linalg.lanes import (
    across_lanes,
    inverse_factor,
    matvec,
    multiplier,
    padding,
    vecmat,
)
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.numerics import SHORT, divide, dot, epsilon, joined, magnitude, stored

Solve = Callable[[Array], Array]

FEW_ROWS = 17  # below this order a factorisation costs less than conjugate gradients do
# An accelerator runs conjugate gradients in whole blocks, and launches each step. Up to these
# orders, with weights and without, a factorisation takes at most about twice their arithmetic.
_ACCELERATOR_ROWS = {True: 48, False: 128}
_MOST_TABLE_ENTRIES = 2**20
_LEAST_RIDGE = 1e-10  # equations that differ by a float32 rounding must not pass for independent
_LOOSE_RIDGE = 0.03  # in a preconditioner, which must not amplify rounding


class System(NamedTuple):
    """What differs from anchor to anchor, and from step to step."""

    weights: Float[Array, " n"]
    own: Float[Array, "m n"]
    diagonal: Float[Array, " k+m"]


class Normal(eqx.Module):
    """The shared rows, analysed once."""

    @abc.abstractmethod
    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        """By Cholesky's method. If that breaks down the result is NaN: regularise more."""

    def solve(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Bool[Array, ""]]:
        """A solution by the quickest way, and whether it has the relative `accuracy`, at best 1e-4.

        The equations must be held: their diagonal may be taken for 0.
        """
        return self.factorise(system)(right), jnp.array(True)

    @property
    def iterates(self) -> bool:
        """Whether `solve` is by conjugate gradients."""
        return False

    @property
    def is_direct(self) -> bool:
        """Whether the rows are many, and yet a factorisation costs only a few products."""
        return False


def analyse(rows: Float[Array, "k n"], equations: int, weighted: bool) -> Normal:
    """Prepare the solves. Unless they are `weighted`, the weights are 1 and no row is own."""
    if len(rows) < FEW_ROWS:
        return Factorised(rows)
    if on_accelerator() and len(rows) <= _ACCELERATOR_ROWS[weighted]:
        return Factorised(rows) if weighted else _Constant(dot(rows, rows.T))
    return (_Weighted if weighted else _Unweighted)(rows, equations)


def _in_lanes(matrix: Array) -> bool:
    """Whether to factorise it by a loop over its columns. An accelerator would launch each."""
    return len(matrix) <= SHORT and not on_accelerator()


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


def _eliminate(gram: Float[Array, "e e"], side: Float[Array, "g e"], ridge: float) -> _Elimination:
    """From EEᵀ and GEᵀ. If the factorisation breaks down, the quick solves give NaN."""
    if len(gram) == 0:
        return _Elimination(gram, gram, side, side.T)
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    gram += ridge * identity
    inverse = (
        _small_factor(None, gram) if _in_lanes(gram) else solve_lower(cholesky(gram), identity)
    )
    coupling = dot(side, inverse.T)
    return _Elimination(inverse, stored(inverse.T), coupling, stored(coupling.T))


class Factorised(Normal):
    """Every solve is a factorisation."""

    rows: Float[Array, "k n"]
    table: Float[Array, "n k*k"] | None  # the outer product of each column with itself

    def __init__(self, rows: Array) -> None:
        k, n = rows.shape
        small = k < FEW_ROWS and n * k * k <= _MOST_TABLE_ENTRIES
        self.rows = rows
        self.table = (rows.T[:, None] * rows.T[..., None]).reshape(n, k * k) if small else None

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        weights, own, diagonal = system
        gram = _gram(self.rows, self.table, weights)
        if len(own):
            pulled = own * weights[None]
            side, corner = dot(pulled, self.rows.T), jnp.sum(pulled[:, None] * own[None], -1)
            gram = jnp.block([[gram, side.T], [side, corner]])
        return factorise_gram(gram, diagonal, regularisation)


class _Constant(Normal):
    """Only the diagonal varies."""

    gram: Float[Array, "k k"]

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        return factorise_gram(self.gram, system.diagonal, regularisation)


class _Unweighted(_Constant):
    """The equations are eliminated for good, and the anchors only mask one Schur complement."""

    elimination: _Elimination
    schur: Float[Array, "g g"]  # in float32

    @property
    def iterates(self) -> bool:
        return True

    def __init__(self, rows: Array, equations: int) -> None:
        e, self.gram = equations, dot(rows, rows.T)
        ridge = max(4 * _ridge(rows[:e]), _LEAST_RIDGE)
        self.elimination = _eliminate(self.gram[:e, :e], self.gram[e:, :e], ridge)
        coupling = self.elimination.coupling
        self.schur = (self.gram[e:, e:] - dot(coupling, coupling.T)).astype(jnp.float32)

    def solve(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Array]:
        return _iterate_unweighted((self.elimination, self.schur), system.diagonal, right, accuracy)


class _Weighted(Normal):
    """The elimination only serves as a preconditioner."""

    exact: Factorised
    preconditioned: "_Preconditioned"

    @property
    def iterates(self) -> bool:
        return True

    def __init__(self, rows: Array, equations: int) -> None:
        self.exact, rows = Factorised(rows), rows.astype(jnp.float32)
        E, G = rows[:equations], rows[equations:]
        elimination = _eliminate(dot(E, E.T), dot(G, E.T), _LOOSE_RIDGE)
        E = dot(elimination.inverse, E)
        G -= dot(elimination.coupling, E)
        # A short equation must stay short, or it would be a dependent row again.
        squares = joined(divide(E**2, jnp.sum(E**2, 1, keepdims=True)), G**2)
        rows = joined(E, G)
        self.preconditioned = _Preconditioned(elimination, rows, stored(rows.T), squares)

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        return self.exact.factorise(system, regularisation)

    def solve(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Array]:
        return _iterate_weighted(self.preconditioned, system, right, accuracy)


class _Preconditioned(NamedTuple):
    elimination: _Elimination
    rows: Float[Array, "k n"]  # after the elimination, in float32
    transposed: Float[Array, "n k"]
    squares: Float[Array, "k n"]


@across_lanes
def _iterate_unweighted(
    shared: tuple[_Elimination, Array], diagonal: Array, right: Array, accuracy: Array
) -> tuple[Array, Array]:
    elimination, schur = shared
    first, rest = elimination.forward(right)
    # A row that the equations nearly span keeps the rounding of its full length.
    diagonal = diagonal[len(first) :] + _ridge(rest)
    more = (0, padding(len(rest))), (0, 0)  # once, and not in each product
    schur, diagonal = (
        jnp.pad(schur, (more[0], *more)),
        jnp.pad(diagonal, more, constant_values=jnp.inf),
    )
    u, met = _roughly(
        multiplier(schur), jnp.diagonal(schur).T, diagonal, jnp.pad(rest, more), accuracy
    )
    return elimination.backward(first, u[: len(rest)]), met


@across_lanes
def _iterate_weighted(
    shared: _Preconditioned, system: System, right: Array, accuracy: Array
) -> tuple[Array, Array]:
    elimination, unit = shared.elimination, magnitude(right, 0)[None]
    e, k = len(elimination.inverse), len(shared.rows)
    weights, own, right = (x.astype(jnp.float32) for x in (*system[:2], right / unit))
    push, measure = multiplier(shared.transposed), multiplier(shared.rows)

    def product(u: Array) -> Array:
        point = push(u[:k])
        if len(own) == 0:
            return measure(weights * point)
        point = weights * (point + jnp.sum(u[k:, None] * own, 0))
        return jnp.concatenate([measure(point), jnp.sum(own * point[None], 1)])

    squares = joined(matvec(shared.squares, weights), jnp.sum(own**2 * weights[None], 1))
    right = joined(*elimination.forward(right[:k]), right[k:])
    u, met = _roughly(product, squares, system.diagonal, right, accuracy)
    return unit * joined(elimination.backward(u[:e], u[e:k]), u[k:]).astype(unit.dtype), met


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


def factorise_gram(gram: Array, diagonal: Array, regularisation: Array | float) -> Solve:
    """The solve with a dense, semidefinite matrix plus a diagonal."""
    if len(gram) == 0:
        return lambda right: right
    scaling = divide(1, jnp.sqrt(jnp.maximum(jnp.diagonal(gram), 0) + diagonal))
    if len(gram) == 1:
        return lambda right: scaling * (scaling * right)
    scaled = scaling[:, None] * gram * scaling[None]
    scaled = jnp.where(jnp.eye(len(gram), dtype=bool), 1 + regularisation * _ridge(gram), scaled)
    if _in_lanes(gram):
        inverse = _small_factor(None, scaled)
        return lambda right: scaling * _small_solve(None, inverse, scaling * right)
    factor = cholesky(scaled)

    def solve(right: Array) -> Array:
        half = solve_lower(factor, (scaling * right)[:, None])
        return scaling * solve_transposed(factor, half)[:, 0]

    return solve


@across_lanes
def _small_factor(_: None, matrix: Array) -> Array:
    return inverse_factor(matrix)


@across_lanes
def _small_solve(_: None, inverse: Array, right: Array) -> Array:
    return vecmat(matvec(inverse, right), inverse)

"""Solving with the augmented Lagrangian's Hessian, H = I + Σλ∇²c + ∇cᵀ·∇force·∇c.

With few coordinates, or many dense rows, H is formed and factorised. Otherwise conjugate
gradients solve with it. Their preconditioner is a diagonal plus the rows, through the dual
method's matrix, and with the normals of the curved sets if those are few.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.assembly import widen_each
from jaxhalpern._engines.pieces import Bending
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Local, Problem
from jaxhalpern._engines.primal.terms import Term, Terms
from jaxhalpern._linalg.krylov import preconditioned
from jaxhalpern._linalg.matrices import Matrix, times, transposed_times
from jaxhalpern._linalg.normal import Normal, Solve, System, analyse, factorise_gram, solve_once
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.normal import SparseNormal, factor_entries, has_cheap_band
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import dot, epsilon

ALWAYS_DENSE, SMALL = 48, 192  # coordinates
MOST_DENSE = 2048
_MOST_NORMALS = 128
_MOST_TABLE_ENTRIES = 2**22


class Linearisation(NamedTuple):
    """Where the Hessian is taken."""

    at: Local
    aids: Aids
    z: Float[Array, " K+L"]
    stiffness: Float[Array, " K+L"]
    forces: Float[Array, " K+L"]
    proximal: Float[Array, ""]  # stands for the weight of the ignored coordinates, which is 0


def proximal_weight(stiffness: Array) -> Float[Array, ""]:
    """That of the proximal method of multipliers, until the factorisation would lose it."""
    return jnp.maximum(1 / stiffness, jnp.minimum(1e3 * epsilon(stiffness) * stiffness, 1))


class Hessian(eqx.Module):
    """What all anchors and steps share."""

    @abc.abstractmethod
    def solver(self, problem: Problem, linear: Linearisation, regularisation: Array) -> Solve:
        """If a factorisation breaks down the results are NaN: raise `regularisation`."""

    def solve(
        self, problem: Problem, linear: Linearisation, regularisation: Array, right: Array
    ) -> Array:
        """The same, for one right side."""
        return self.solver(problem, linear, regularisation)(right)


def _bendings(terms: Terms, z: Array, stiffness: Array) -> list[Bending | None]:
    return terms.each(lambda target, *at: target.bending(*at), z, stiffness)


def count_normals(problem: Problem) -> int | None:
    """The rank of H beyond its diagonal and the rows, if the targets know it."""
    z = problem.terms.weights
    shapes = eqx.filter_eval_shape(_bendings, problem.terms, z, z)
    if any(bending is None for bending in shapes):
        return None
    return problem.levels.p + sum(bending.weights.size for bending in shapes)


def is_dense(problem: Problem) -> bool:
    """Whether H is formed."""
    n, A, normals = problem.terms.n, problem.terms.matrix, count_normals(problem)
    if n <= ALWAYS_DENSE or isinstance(A, Sparse):
        return not isinstance(A, Sparse)
    rank = len(A) + (n // 8 if normals is None else normals)
    return n <= MOST_DENSE and (2 * rank >= n or (problem.levels.p > 0 and n <= SMALL))


def is_cheap(problem: Problem) -> bool:
    """Whether H is small, or else the preconditioner nearly exact."""
    n, A, normals = problem.terms.n, problem.terms.matrix, count_normals(problem)
    if normals is None:
        return False
    if isinstance(A, Sparse):
        return normals <= _MOST_NORMALS // 4 and (len(A) <= _MOST_NORMALS or has_cheap_band(A))
    if is_dense(problem):
        return n <= SMALL or len(A) > normals
    return normals <= _MOST_NORMALS // 4 and len(A) <= MOST_DENSE and problem.levels.p <= 1


def footprint(problem: Problem) -> int:
    """About how many numbers a step handles for one anchor."""
    n, A, own = problem.terms.n, problem.terms.matrix, len(problem.levels) * problem.terms.n
    if is_dense(problem) and on_accelerator():  # there it bounds the memory
        return (problem.size + 4 * n) * (n + 16) + 2 * problem.levels.p * n
    if is_dense(problem):
        return n * n // 2 + problem.size + 2 * problem.levels.p * n  # copies of the Jacobian
    factor = factor_entries(A) if isinstance(A, Sparse) else min(len(A), n) ** 2
    return 4 * n + 2 * problem.size + factor + own


def curvature(problem: Problem, linear: Linearisation) -> Callable[[Array], Array]:
    """The product with Σλ∇²c."""
    forces = problem.split(linear.forces)[1]
    return lambda step: problem.levels.curvature(linear.at.x, linear.aids, forces, step)


def response(problem: Problem, linear: Linearisation) -> Callable[[Array], Array]:
    """The product with ∇force."""
    return jax.linearize(lambda z: problem.force(z, linear.stiffness), linear.z)[1]


def _level_weights(problem: Problem, linear: Linearisation) -> Float[Array, " L"]:
    return problem.split(jnp.where(linear.z < 0, 0, linear.stiffness))[1]


def _blocks(terms: Terms) -> list[Float[Array, "m k n"] | None]:
    """Each term's rows of a dense matrix."""
    assert isinstance(terms.matrix, jax.Array)
    parts = jnp.split(terms.matrix, np.cumsum([term.size for term in terms.mapped], dtype=int))
    pairs = zip(parts, terms.mapped, strict=False)
    return [None] * len(terms.copied) + [A.reshape(*term.shape, terms.n) for A, term in pairs]


def _pulled(term: Term, A: Array | None, vectors: Float[Array, "m r k"], n: int) -> Array:
    """Vectors on a term's entries, as normals of shape (m·r, n)."""
    if A is not None:
        return dot(vectors, A).reshape(-1, n)
    scaled = vectors if term.scale is None else vectors * term.scale[:, None]
    return widen_each(scaled, term.indices, n).reshape(-1, n)


class Dense(Hessian):
    """A target whose diagonal is one number adds a multiple of its rows' Gram matrix."""

    blocks: list[Float[Array, "m k n"] | None]
    tables: list[Float[Array, "m n*n"] | None]

    def __init__(self, terms: Terms) -> None:
        def table(term: Term, A: Array | None, weights: Array, bending: Any) -> Array | None:
            (m, k), size = term.shape, terms.n**2
            if A is None or bending is None or bending.diagonal.shape[1] > 1:
                return None
            if k < 3 or m * size > _MOST_TABLE_ENTRIES:
                return None
            return dot(A.mT * (weights / weights[:, :1])[:, None], A).reshape(m, size)

        shapes = eqx.filter_eval_shape(_bendings, terms, terms.weights, terms.weights)
        self.blocks = _blocks(terms)
        self.tables = list(map(table, terms.all, self.blocks, terms.split(terms.weights), shapes))

    def solver(self, problem: Problem, linear: Linearisation, regularisation: Array) -> Solve:
        H, *normals = self._parts(problem, linear)
        return factorise_gram(H + _gram(*normals), jnp.zeros_like(linear.at.x), regularisation)

    def solve(
        self, problem: Problem, linear: Linearisation, regularisation: Array, right: Array
    ) -> Array:
        return solve_once(*self._parts(problem, linear), regularisation, right)

    def _parts(self, problem: Problem, linear: Linearisation) -> tuple[Array, Array, Array]:
        """A matrix, and the anchor's own normals and their weights, whose `_gram` makes it H."""
        terms, x = problem.terms, linear.at.x
        n, identity = len(x), jnp.eye(len(x), dtype=x.dtype)
        (z, _), (stiffness, _) = problem.split(linear.z), problem.split(linear.stiffness)
        least = problem.counted(jnp.ones_like(x), linear.proximal)
        H, diagonal, p = jnp.zeros_like(identity), least, problem.levels.p
        levels = linear.at.gradients, _level_weights(problem, linear)
        normals, weights = [levels[0][:p]], [levels[1][:p]]
        if len(problem.levels):
            H += jax.vmap(curvature(problem, linear))(identity)
        if problem.levels.cuts:
            cuts = [part[p:] for part in levels]
            H = cond(anywhere(jnp.any(cuts[1] > 0)), lambda: H + _gram(*cuts), lambda: H)
        each = terms.all, self.blocks, self.tables, terms.split(z), terms.split(stiffness)
        for term, A, table, part, s, bending in zip(
            *each, _bendings(terms, z, stiffness), strict=True
        ):
            if bending is None:
                H += _by_columns(term, A, part, s, identity)
                continue
            entries = bending.diagonal * s
            if A is None:
                diagonal += term.gathered(entries, n, power=2)
            elif table is not None:
                H += dot(entries[:, 0], table).reshape(n, n)
            else:
                H += _gram(A.reshape(-1, n), entries.ravel())
            if bending.weights.size:
                normals.append(_pulled(term, A, bending.vectors, n))
                weights.append((bending.weights * s[:, :1]).ravel())
        if p:  # a concave function must still get the step that reveals it
            diagonal = jnp.maximum(diagonal, least - jnp.diagonal(H))
        return H + identity * diagonal[None], jnp.concatenate(normals), jnp.concatenate(weights)


def _gram(rows: Float[Array, "k n"], weights: Float[Array, " k"]) -> Float[Array, "n n"]:
    return dot(rows.T * weights[None], rows)


def _by_columns(term: Term, A: Array | None, z: Array, s: Array, identity: Array) -> Array:
    """A term's part of H, by differentiating its force along each coordinate."""
    columns = jax.vmap(term.copies)(identity) if A is None else jnp.moveaxis(A, 2, 0)
    product = jax.linearize(lambda z: term.each(lambda target, *at: target.force(*at), z, s), z)[1]
    images = jax.vmap(product)(columns).reshape(len(columns), -1)
    return dot(images, columns.reshape(len(columns), -1).T)


class Iterative(Hessian):
    """Without a `normal`, the rows only add to the preconditioner's diagonal."""

    rows: Matrix
    squares: Matrix
    normal: Normal | None

    def __init__(self, A: Array | Sparse) -> None:
        if isinstance(A, Sparse):
            normal = SparseNormal(A)
            self.rows, self.squares = normal.rows, normal.squares
            self.normal = None if normal.band is None else normal
        else:
            self.rows, self.squares = A, A**2
            self.normal = analyse(A, 0, True) if len(A) <= min(A.shape[1], MOST_DENSE) else None

    def solver(self, problem: Problem, linear: Linearisation, regularisation: Array) -> Solve:
        bend, respond, at = curvature(problem, linear), response(problem, linear), linear.at

        def product(step: Array) -> Array:
            own = problem.counted(step, linear.proximal) + bend(step)
            return own + problem.transposed_times(at, respond(problem.times(at, step)))

        approximate = self._preconditioner(problem, linear, regularisation, bend, respond)
        return lambda right: preconditioned(product, approximate, right, epsilon(right) ** 0.5)

    def _preconditioner(
        self,
        problem: Problem,
        linear: Linearisation,
        regularisation: Array,
        bend: Any,
        respond: Any,
    ) -> Solve:
        terms, x, few = problem.terms, linear.at.x, (count_normals(problem) or 0) <= _MOST_NORMALS
        few &= self.normal is not None
        (z, _), (stiffness, _) = problem.split(linear.z), problem.split(linear.stiffness)
        # A random vector of signs estimates a diagonal, and is exact if there is nothing else.
        signs = np.random.default_rng(0).choice([-1, 1], len(x) + problem.size).astype(x.dtype)
        guessed = terms.split(problem.split(jnp.abs(respond(jnp.asarray(signs[len(x) :]))))[0])
        diagonal = problem.counted(jnp.ones_like(x), linear.proximal)
        diagonal += jnp.abs(bend(jnp.asarray(signs[: len(x)])))
        normals, weights, entries = [linear.at.gradients], [_level_weights(problem, linear)], []
        each = terms.split(stiffness), _bendings(terms, z, stiffness), guessed
        for i, (s, bending, guess) in enumerate(zip(*each, strict=True)):
            if bending is None:
                entries.append(jnp.mean(guess, 1, keepdims=True))
                continue
            entries.append(bending.diagonal * s)
            raising = jnp.maximum(bending.weights, 0) * s[:, :1]
            if not few:
                entries[-1] += jnp.sum(raising[..., None] * bending.vectors**2, 1)
            elif raising.size:
                normals.append(_normals(terms, i, bending.vectors))
                weights.append(raising.ravel())
        joined = terms.join(entries)
        for term, part in zip(terms.copied, terms.split(joined), strict=False):
            diagonal += term.gathered(part, len(x), power=2)
        rows, own = joined[len(joined) - len(self.rows) :], jnp.concatenate(normals)
        if not few:
            diagonal += dot(weights[0], own**2)
            own, weights = own[:0], [weights[0][:0]]
        if self.normal is None:
            diagonal += transposed_times(self.squares, rows)
            return lambda right: right / diagonal
        # The formula cancels, and so cannot resolve a greater stiffness.
        inverse = 1 / diagonal
        own_terms = jnp.concatenate([times(self.squares, inverse), dot(own**2, inverse)])
        softness = 1 / jnp.concatenate([rows, *weights]) + 64 * epsilon(x) * own_terms
        inner = self.normal.factorise(System(inverse, own, softness), regularisation)

        def solve(right: Array) -> Array:
            step, k = inverse * right, len(self.rows)
            d = inner(jnp.concatenate([times(self.rows, step), dot(own, step)]))
            return step - inverse * (transposed_times(self.rows, d[:k]) + dot(d[k:], own))

        return solve


def _normals(terms: Terms, index: int, vectors: Float[Array, "m r k"]) -> Float[Array, "m*r n"]:
    """`_pulled`, for a matrix of any kind."""
    if index < len(terms.copied):
        return _pulled(terms.all[index], None, vectors, terms.n)
    (m, r, k), start = (
        vectors.shape,
        sum(term.size for term in terms.all[len(terms.copied) : index]),
    )
    apart = jnp.where(jnp.eye(m, dtype=bool)[:, None, :, None], vectors[:, :, None], 0)
    rows = jnp.pad(
        apart.reshape(m * r, m * k), ((0, 0), (start, len(terms.matrix) - start - m * k))
    )
    return jax.vmap(lambda y: transposed_times(terms.matrix, y))(rows)


def prepare(problem: Problem) -> tuple[Problem, Hessian]:
    """The problem with its matrix in the fastest form, and its Hessian."""
    if is_dense(problem):
        return problem, Dense(problem.terms)
    assert isinstance(problem.terms.matrix, Sparse | jax.Array)
    hessian = Iterative(problem.terms.matrix)
    return eqx.tree_at(lambda problem: problem.terms.matrix, problem, hessian.rows), hessian

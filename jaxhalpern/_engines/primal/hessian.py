"""Solving with the augmented Lagrangian's Hessian, H = I + Σλ∇²c + ∇cᵀ·∇force·∇c.

With few coordinates, or many dense rows, H is formed and factorised. Otherwise conjugate
gradients solve with it. Their preconditioner is a diagonal plus the rows, through the dual
method's matrix, and with the gradients of the functions if those are few.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.pieces import Fixed
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Local, Problem
from jaxhalpern._engines.primal.terms import Term, Terms
from jaxhalpern._linalg.krylov import preconditioned
from jaxhalpern._linalg.matrices import Matrix, times, transposed_times
from jaxhalpern._linalg.normal import Normal, Solve, System, analyse, factorise_gram, solve_once
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.normal import SparseNormal, factor_entries
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import dot, epsilon

ALWAYS_DENSE, SMALL = 48, 192  # coordinates
MOST_DENSE = 2048
_MOST_NORMALS = 128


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


def is_dense(problem: Problem) -> bool:
    """Whether H is formed."""
    n, A, p = problem.terms.n, problem.terms.matrix, problem.levels.p
    if isinstance(A, Sparse):
        return False
    return n <= (SMALL if p else ALWAYS_DENSE) or n <= min(MOST_DENSE, 2 * (len(A) + p))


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


class Dense(Hessian):
    """Equations are always held, so they add a multiple of one Gram matrix."""

    blocks: list[Float[Array, "m k n"] | None]
    grams: list[Float[Array, "n n"] | None]

    def __init__(self, terms: Terms) -> None:
        self.blocks = _blocks(terms)
        self.grams = [
            _gram(A.reshape(-1, terms.n), (weights / weights[0, 0]).ravel())
            if A is not None and isinstance(term.targets.kind, Fixed)
            else None
            for term, A, weights in zip(
                terms.all, self.blocks, terms.split(terms.weights), strict=True
            )
        ]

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
        least = problem.counted(jnp.ones_like(x), linear.proximal)
        H, diagonal, p = jnp.zeros_like(identity), least, problem.levels.p
        levels = linear.at.gradients, _level_weights(problem, linear)
        if len(problem.levels):
            H += jax.vmap(curvature(problem, linear))(identity)
        if problem.levels.cuts:
            cuts = [part[p:] for part in levels]
            H = cond(anywhere(jnp.any(cuts[1] > 0)), lambda: H + _gram(*cuts), lambda: H)
        vectors = linear.z, linear.stiffness, response(problem, linear)(jnp.ones_like(linear.z))
        each = (terms.split(problem.split(vector)[0]) for vector in vectors)
        for term, A, gram, z, s, slopes in zip(
            terms.all, self.blocks, self.grams, *each, strict=True
        ):
            if not term.separable:
                H += _by_columns(term, A, z, s, identity)
            elif A is None:
                diagonal += term.gathered(slopes, n, power=2)
            else:
                H += _gram(A.reshape(-1, n), slopes.ravel()) if gram is None else s[0, 0] * gram
        if p:  # a concave function must still get the step that reveals it
            diagonal = jnp.maximum(diagonal, least - jnp.diagonal(H))
        return H + identity * diagonal[None], levels[0][:p], levels[1][:p]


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
        terms, x = problem.terms, linear.at.x
        # A random vector of signs estimates a diagonal, and is exact if there is nothing else.
        signs = np.random.default_rng(0).choice([-1, 1], len(x) + problem.size).astype(x.dtype)
        slopes = terms.split(problem.split(jnp.abs(respond(jnp.asarray(signs[len(x) :]))))[0])
        diagonal = problem.counted(jnp.ones_like(x), linear.proximal)
        diagonal += jnp.abs(bend(jnp.asarray(signs[: len(x)])))
        pairs = zip(terms.all, slopes, strict=True)
        joined = terms.join([s if t.separable else jnp.mean(s, 1, keepdims=True) for t, s in pairs])
        for term, part in zip(terms.copied, terms.split(joined), strict=False):
            diagonal += term.gathered(part, len(x), power=2)
        rows = joined[len(joined) - len(self.rows) :]
        own, weights = linear.at.gradients, _level_weights(problem, linear)
        if self.normal is None or problem.levels.p > _MOST_NORMALS:
            diagonal += dot(weights, own**2)
            own, weights = own[:0], weights[:0]
        if self.normal is None:
            diagonal += transposed_times(self.squares, rows)
            return lambda right: right / diagonal
        # The formula cancels, and so cannot resolve a greater stiffness.
        inverse = 1 / diagonal
        own_terms = jnp.concatenate([times(self.squares, inverse), dot(own**2, inverse)])
        softness = 1 / jnp.concatenate([rows, weights]) + 64 * epsilon(x) * own_terms
        inner = self.normal.factorise(System(inverse, own, softness), regularisation)

        def solve(right: Array) -> Array:
            step, k = inverse * right, len(self.rows)
            d = inner(jnp.concatenate([times(self.rows, step), dot(own, step)]))
            return step - inverse * (transposed_times(self.rows, d[:k]) + dot(d[k:], own))

        return solve


def prepare(problem: Problem) -> tuple[Problem, Hessian]:
    """The problem with its matrix in the fastest form, and its Hessian."""
    if is_dense(problem):
        return problem, Dense(problem.terms)
    assert isinstance(problem.terms.matrix, Sparse | jax.Array)
    hessian = Iterative(problem.terms.matrix)
    return eqx.tree_at(lambda problem: problem.terms.matrix, problem, hessian.rows), hessian

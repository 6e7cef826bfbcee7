"""Solving with the augmented Lagrangian's Hessian, H = P + Σλ∇²c + ∇cᵀ·∇force·∇c.

With few coordinates, or many dense rows, H is formed and factorised. Otherwise conjugate gradients
solve with it. Their preconditioner is a diagonal plus the rows, by Woodbury's formula.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Entries, Local, Problem
from jaxhalpern._linalg.krylov import preconditioned
from jaxhalpern._linalg.matrices import entrywise, times, transposed_times
from jaxhalpern._linalg.normal import Normal, Solve, System, factorise_gram
from jaxhalpern._linalg.sparse.normal import SparseNormal
from jaxhalpern._plumbing.numerics import dot, epsilon, joined

_MOST_NORMALS = 128  # of the functions, in the preconditioner


class Hessian(NamedTuple):
    """At a point, where the targets exert these `forces`."""

    problem: Problem
    at: Local
    aids: Aids
    forces: Entries
    respond: Callable[[Entries], Entries]  # the product with ∇force
    rho: Float[Array, ""]

    def bend(self, step: Array) -> Array:
        """The product with Σλ∇²c."""
        forces = self.problem.split(self.forces)[2]
        return self.problem.levels.curvature(self.at.x, self.aids, forces, step)

    def solver(self) -> Solve:
        """If a factorisation breaks down, the results are NaN."""
        problem, (x, values, G), eps = self.problem, self.at, epsilon(self.rho)
        # A weight of 0 gets a proximal term, which falls until the factorisation would lose it.
        P = jnp.maximum(problem.counted, jnp.clip(1e3 * eps * self.rho, 1 / self.rho, 1))
        held = problem.split(self.respond(jnp.ones_like(values)))[2]

        def rest(step: Array, rows: Array) -> Array:
            """The product with H, but for Gᵀ·diag(held)·G. `rows` is A·step."""
            image = joined(problem.copied(step), rows, 0 * held)
            copies, rows, _ = problem.split(self.respond(image))
            pushed = problem.gathered(x, copies) + transposed_times(problem.A, rows)
            return P * step + self.bend(step) + pushed

        def product(step: Array) -> Array:
            return rest(step, times(problem.A, step)) + dot(held * dot(G, step), G)

        if problem.normal is None:
            H = jax.vmap(rest, (0, 1))(jnp.eye(len(x), dtype=x.dtype), jnp.asarray(problem.A))
            return factorise_gram(H + dot(G.T * held[None], G), jnp.zeros_like(x), 1)
        approximate = self._preconditioner(problem.normal, P)
        return lambda right: preconditioned(product, approximate, right, eps**0.5)

    def _preconditioner(self, normal: Normal, P: Array) -> Solve:
        problem, (x, values, G), A = self.problem, self.at, self.problem.A

        def diagonal(product: Solve, like: Array) -> Array:
            """An estimate from random signs, which is exact if there is nothing else."""
            signs = np.random.default_rng(0).choice([-1, 1], len(like)).astype(like.dtype)
            return jnp.abs(product(signs + jnp.zeros_like(like)))

        copies, rows, held = problem.split(problem.pooled(diagonal(self.respond, values)))
        copies = problem.gathered(x, copies * problem.copied(jnp.ones_like(x)))
        own, squares = P + diagonal(self.bend, x) + copies, entrywise(jnp.square, A)
        if isinstance(normal, SparseNormal) and normal.band is None:  # the rows have no factor
            whole = own + transposed_times(squares, rows)
            return lambda right: right / whole
        G, inverse = G if problem.levels.p <= _MOST_NORMALS else G[:0], 1 / own
        # The formula cancels, and so cannot resolve a greater stiffness.
        terms = joined(times(squares, inverse), dot(G**2, inverse))
        softness = 1 / joined(rows, held[: len(G)]) + 64 * epsilon(x) * terms
        inner = normal.factorise(System(inverse, G, softness))

        def solve(right: Array) -> Array:
            d = inner(joined(times(A, inverse * right), dot(G, inverse * right)))
            return inverse * (right - transposed_times(A, d[: len(A)]) - dot(d[len(A) :], G))

        return solve

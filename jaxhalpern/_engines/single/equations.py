"""Equations alone: x = anchor − A⁺(A·anchor − b), by the singular value decomposition."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.emptiness import refutation
from jaxhalpern._engines.engine import Answer, Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import Limits, Status, is_live
from jaxhalpern._linalg.factors import svd
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, largest, select


class Equations(Engine):
    """A = U·diag(singular)·V. The rows may depend on each other."""

    U: Float[Array, "k d"]
    singular: Float[Array, " d"]
    V: Float[Array, "d n"]
    terms: Float[Array, " d"]  # |u|ᵀ|A||v|: how far a relative change of A moves a singular value

    max_steps = 100

    @classmethod
    def prepare(cls, problem: Problem, anchors: int) -> "Equations":
        A = problem.rows.A
        U, singular, V = svd(A)
        noise = 4 * epsilon(A) * max(len(A), 4) ** 0.5 * largest(singular)
        terms = jnp.sum(dot(jnp.abs(U.T), jnp.abs(A)) * jnp.abs(V), 1)
        return cls(U, jnp.where(singular > noise, singular, 0), V, terms)

    def for_data(self, rounding: float) -> "Equations":
        """Without the singular values that a rounding of the data would explain."""
        singular = jnp.where(self.singular > rounding * self.terms, self.singular, 0)
        return Equations(self.U, singular, self.V, self.terms)

    def _solve(self, force: Array, shifts: Array) -> tuple[Array, Array]:
        gains = divide(1, self.singular)
        excess = jnp.where(gains > 0, dot(self.V, force), 0) - gains * dot(shifts, self.U)
        return force - dot(excess, self.V), dot(self.U, gains * excess)

    def nearest(self, problem: Problem, anchor: Array, limits: Limits) -> tuple[Array, Array]:
        return self._solve(anchor, problem.rows.upper)

    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        A, b = problem.rows.A, problem.rows.upper
        x, y = self._solve(anchor, b)
        step, change = self._solve(anchor - x - dot(y, A), b - dot(A, x))  # iterative refinement
        at = problem.local(x + step, anchor)
        ray = at.values - b
        ray -= dot(self.U, jnp.where(self.singular > 0, dot(ray, self.U), 0))
        status = refutation(problem, anchor, at, ray, limits, jnp.int32(Status.CONVERGED))
        return select(
            is_live(limits, start), Answer(at.x, y + change, status, start.steps + 1), start
        )

    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        return self._solve(force, shifts)

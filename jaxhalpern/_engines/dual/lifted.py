"""The one linear system of the dual methods, of the order of the constraints.

Each ellipsoid is written ‖F(x − center)‖ ≤ radius, and the rows F join A. The Lagrangian's Hessian
is then diagonal, but for those rows. So with B = [A; F; the quadrics' normals] a Newton step is

    step = weights·(force − Bᵀd),   B·step − diagonal·d = shifts,

which is one solve with B·diag(weights)·Bᵀ + diag(diagonal). An ellipsoid's curvature μ puts 1/μ on
the diagonal of its rows F.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.quadrics import Normalised
from jaxhalpern._linalg.factors import cholesky, eigh
from jaxhalpern._linalg.matrices import Matrix, entrywise, transposed_times
from jaxhalpern._linalg.normal import Normal, System, analyse
from jaxhalpern._linalg.saddle import solve_saddle
from jaxhalpern._linalg.sparse.matrix import Sparse, in_full, vstack
from jaxhalpern._linalg.sparse.normal import SparseNormal
from jaxhalpern._linalg.tall import Tall
from jaxhalpern._plumbing.numerics import divide, dot, joined, total


class Linearised(NamedTuple):
    """The system at a point, and the way between vectors for c and for the rows of B."""

    system: System
    slopes: Float[Array, " m"]  # by which the gradients are divided, to give unit normals
    k: int

    def lift(self, shifts: Float[Array, " k+m"]) -> Array:
        """With 0 for the rows F."""
        spare = jnp.zeros(len(self.system.diagonal) - len(shifts), shifts.dtype)
        return joined(shifts[: self.k], spare, shifts[self.k :] / self.slopes)

    def lower(self, d: Array) -> Float[Array, " k+m"]:
        """The change of the multipliers."""
        return joined(d[: self.k], d[len(d) - len(self.slopes) :] / self.slopes)


class Lifted(eqx.Module):
    """The rows that all anchors share, analysed once."""

    matrix: Matrix  # A, and below it each F
    F: Float[Array, "c r n"]  # those with fewer rows are padded with zeros
    normal: Normal
    columns: Float[Array, " n"]  # the squared lengths of the matrix's columns

    def __init__(self, problem: Problem) -> None:
        self.F = factors(problem)
        matrix = shared_rows(problem, self.F)
        if isinstance(matrix, Sparse):
            self.normal = SparseNormal(matrix)
            self.matrix = self.normal.rows
        else:
            weighted = problem.bounds is not None or problem.m > 0
            tall = problem.k > 2 * problem.n
            self.normal = Tall(matrix) if tall else analyse(matrix, problem.equations, weighted)
            self.matrix = matrix
        ones = jnp.ones(len(matrix), problem.dtype)
        self.columns = transposed_times(entrywise(jnp.square, self.matrix), ones)

    def linearised(
        self, problem: Problem, at: Local, y: Array, resistance: Array, compliance: Array
    ) -> Linearised:
        """The system for the multipliers `y`.

        The `resistance` of each coordinate adds to the Hessian, and is infinite if that is held.
        The `compliance` of each constraint is 0 if it is held, and infinite if it is left out.
        """
        mu, k, (c, r, _) = at.curvatures(y), problem.k, self.F.shape
        stiffness = 1 + resistance
        for stack, part in problem.each_stack(mu):
            if stack.given.diagonal is not None:
                stiffness += total(part[:, None] * stack.diagonals, 0)
        slopes = jnp.where(at.tangents.slopes > 0, at.tangents.slopes, 1)
        turning = jnp.repeat(1 / mu[len(mu) - c :], r)
        diagonal = joined(compliance[:k], turning, compliance[k:] / slopes**2)
        own = at.tangents.gradients / slopes[:, None]
        return Linearised(System(1 / stiffness, own, diagonal), slopes, k)

    def solve(
        self, linear: Linearised, at: Local, y: Array, force: Array, shifts: Array, rounding: float
    ) -> tuple[Array, Array]:
        """The step and the change of the multipliers, as accurately as a derivative needs them.

        An ellipsoid's normal is a sum of its rows F, and for a huge μ they cannot be told apart. So
        those rows are shifted along with the normal, and their share of its reaction is added back.
        """
        (c, r, _), k, right = self.F.shape, linear.k, linear.lift(shifts)
        u = jnp.zeros((0, r), y.dtype)
        for radial in at.radial:
            is_image, F = radial.shape[1] < len(force), self.F[len(u) : len(u) + len(radial)]
            padding = (0, 0), (0, r - radial.shape[1])
            u = joined(u, jnp.pad(radial, padding) if is_image else total(F * radial[:, None]))
        v, own = divide(u, total(u**2)[:, None]), shifts[len(shifts) - c :]
        right = joined(right[:k], (v * own[:, None]).ravel(), right[k + c * r :])
        step, d = solve_saddle(self.normal, self.matrix, linear.system, force, right, rounding)
        mu, reactions = at.curvatures(y)[len(linear.slopes) - c :], linear.lower(d)
        shares = total(v * (d[k : k + c * r].reshape(c, r) - (mu * own)[:, None] * v))
        return step, reactions + jnp.pad(shares, (len(reactions) - c, 0))


def shared_rows(problem: Problem, F: Float[Array, "c r n"]) -> Array | Sparse:
    """A, and below it each F."""
    A, F = problem.rows.A, F.reshape(-1, problem.n)
    return vstack([A, in_full(F)]) if isinstance(A, Sparse) else joined(A, F)


def factors(problem: Problem) -> Float[Array, "c r n"]:
    """The ellipsoids' F."""
    each = [_factor(stack) for stack in problem.quadrics if stack.given.diagonal is None]
    r = max((F.shape[1] for F in each), default=0)
    padded = (jnp.pad(F, ((0, 0), (0, r - F.shape[1]), (0, 0))) for F in each)
    return joined(jnp.zeros((0, r, problem.n), problem.dtype), *padded)


def _factor(stack: Normalised) -> Float[Array, "m r n"]:
    """That of a full Q has orthogonal rows, for which a diagonal preconditioner is nearly exact.

    It is a rotation of Cholesky's if that exists, whose error is far below that of eigenvalues.
    """
    F, Q = stack.given.factor, stack.given.Q
    if Q is not None:
        L = cholesky(Q)
        definite = jnp.all(jnp.isfinite(L), (1, 2), keepdims=True)
        values, V = eigh(jnp.where(definite, dot(L.mT, L), Q))
        F = jnp.where(definite, dot(L, V), V * jnp.sqrt(jnp.maximum(values, 0))[:, None]).mT
    return jnp.asarray(F) / jnp.sqrt(stack.size)[:, None, None]

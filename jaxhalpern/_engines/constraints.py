"""Linear and quadratic constraints in one normal form."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import binade, epsilon, magnitude, norm

_SHORT_ROW = 16


class Rows(NamedTuple):
    """The constraints lower ≤ A x ≤ upper."""

    A: Any  # an array of shape (k, n, ...); for the dual method it may be `Sparse`
    lower: Float[Array, " k ..."]
    upper: Float[Array, " k ..."]


class Quadrics(NamedTuple):
    """The constraints (x − center)ᵀQ(x − center) ≤ radius²."""

    center: Float[Array, "m n"]
    Q: Float[Array, "m n n"]
    radius: Float[Array, " m"]

    def offsets(self, x: Float[Array, " n ..."]) -> tuple[Array, Array]:
        """x − center and the radius; or 0 and 1, which never bind, if that is infinite."""
        bounded = self.radius < jnp.inf
        return jnp.where(bounded[:, None], x[None] - self.center, 0), jnp.where(
            bounded, self.radius, 1
        )


class Constraints(NamedTuple):
    """Rows and quadrics. A vector with an entry for each has the rows first."""

    rows: Rows
    quadrics: Quadrics

    @property
    def curved(self) -> bool:
        """Whether there is any quadric."""
        return len(self.quadrics.radius) > 0

    @property
    def size(self) -> int:
        """The number of constraints."""
        return len(self.rows.A) + len(self.quadrics.radius)


def no_constraints(n: int, dtype: jnp.dtype) -> Constraints:
    """The whole space."""
    scalars, vectors = jnp.zeros(0, dtype), jnp.zeros((0, n), dtype)
    matrices = jnp.zeros((0, n, n), dtype)
    return Constraints(Rows(vectors, scalars, scalars), Quadrics(vectors, matrices, scalars))


def _lengths(A: Float[Array, "k n"]) -> Float[Array, " k"]:
    """`norm`, which XLA is slow at for short rows. Those are summed plainly, if that is safe."""
    if not 0 < A.shape[1] <= _SHORT_ROW:
        return norm(A)
    plain = jnp.sqrt(functools.reduce(jnp.add, map(jnp.square, jnp.unstack(A, axis=1))))
    least = (jnp.finfo(A.dtype).tiny / epsilon(A)) ** 0.5
    unsafe = anywhere(~jnp.all((plain > least) & (plain < jnp.inf)))
    return cond(unsafe, lambda: norm(A), lambda: plain)


def unit_rows(rows: Rows) -> Rows:
    """The same constraints with rows of length 1 or 0, so that values are distances."""
    A, sparse = lax.stop_gradient(rows.A), isinstance(rows.A, Sparse)
    length = A.lengths() if sparse else _lengths(A)
    length = jnp.where(length > 0, length, 1)
    A = rows.A.over(length) if sparse else rows.A / length[:, None]
    return Rows(A, rows.lower / length, rows.upper / length)


def unit_quadrics(quadrics: Quadrics) -> Quadrics:
    """The same constraints with each Q symmetric, and its largest entry in [1, 2)."""
    center, Q, radius = quadrics
    Q = Q / 2 + Q.mT / 2
    size = binade(magnitude(jnp.diagonal(Q, axis1=1, axis2=2)))
    return Quadrics(center, Q / size[:, None, None], radius / jnp.sqrt(size))


def contradictory(rows: Rows) -> Bool[Array, ""]:
    """Whether some row alone excludes every point."""
    zero = rows.A.largest() == 0 if isinstance(rows.A, Sparse) else jnp.all(rows.A == 0, -1)
    unreachable = (rows.upper == -jnp.inf) | (rows.lower == jnp.inf)
    missed = zero & ((rows.upper < 0) | (rows.lower > 0))
    return jnp.any((rows.lower > rows.upper) | unreachable | missed)


def of_rows(rows: Rows) -> Constraints:
    """Rows alone."""
    return no_constraints(rows.A.shape[1], rows.A.dtype)._replace(rows=rows)


def of_quadric(center: Array, Q: Array, radius: Array) -> Constraints:
    """One quadric alone."""
    quadrics = Quadrics(jnp.broadcast_to(center, (1, len(Q))), Q[None], radius[None])
    return no_constraints(len(Q), Q.dtype)._replace(quadrics=quadrics)


def normalised(constraints: Constraints) -> Constraints:
    """The same constraints in normal form. The factors are constants to `jax.grad`."""
    return Constraints(unit_rows(constraints.rows), unit_quadrics(constraints.quadrics))

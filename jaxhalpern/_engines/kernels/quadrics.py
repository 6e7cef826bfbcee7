"""The first steps of `active_set.sqp`, on a few small quadrics.

They only make a warm start, so nothing here is trusted: that method takes the last step itself.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.constraints import Constraints, Rows
from jaxhalpern._engines.kernels.pivots import search
from jaxhalpern._engines.kernels.polyhedra import fits
from jaxhalpern._engines.kernels.vectors import at, by_row, length, mix, put
from jaxhalpern._linalg.lanes import SHORT, stored
from jaxhalpern._plumbing.kernel import as_kernel
from jaxhalpern._plumbing.loops import scan, while_loop
from jaxhalpern._plumbing.numerics import dot

_MOST_STEPS = 12
_NEAR = 5e-4  # of the scale: a step after which one more, with its correction, reaches rounding


def suits(constraints: Constraints) -> bool:
    """Whether these constraints go through the kernel."""
    (k, n), m = constraints.rows.A.shape, len(constraints.quadrics.Q)
    return 0 < m <= SHORT and fits(k + m, n)


class Guess(NamedTuple):
    """A point and its multipliers, and the steps that they took."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    steps: Int[Array, ""]
    near: Bool[Array, ""]  # the last step was short


class _Tables(NamedTuple):
    """The quadrics, laid out so that each product is a `mix` of long vectors."""

    Q: Float[Array, "m n*n"]
    slopes: Float[Array, "n n*m"]
    pushes: Float[Array, " n*m"]  # Q·center
    centers: Float[Array, "n m"]
    radii: Float[Array, " m"]


def approach(
    constraints: Constraints, anchor: Array, value: Array, multipliers: Array, most_steps: Array
) -> Guess:
    """Step from a value and its multipliers, until the answer is `near`."""
    guess = Guess(value, multipliers, jnp.int32(0), jnp.array(False))
    rows, (center, Q, radius) = constraints
    m, n = center.shape
    pushes = dot(Q, center[..., None])[..., 0].T.ravel()
    tables = _Tables(Q.reshape(m, n * n), Q.T.reshape(n, n * m), pushes, center.T, radius)
    columns = rows._replace(A=rows.A.T) if len(rows.A) else None
    question = columns, tables, anchor, guess[:2], jnp.minimum(most_steps, _MOST_STEPS)
    return as_kernel(lambda question: _steps(*question), question, lambda: guess)


def _steps(
    rows: Rows | None, tables: _Tables, anchor: Array, start: tuple[Array, Array], most: Array
) -> Guess:
    """The matrix of the `rows` is transposed."""
    (n, m), size = tables.centers.shape, length(anchor)
    columns, lower, upper = rows or (tables.centers[:, :0], anchor[:0], anchor[:0])

    def step(carry: tuple[Guess, Array]) -> tuple[Guess, Array]:
        (x, multipliers, steps, _), before = carry
        gradients = stored(mix(x, tables.slopes) - tables.pushes).reshape(n, m)
        level = jnp.sqrt(jnp.maximum(mix(x[:, None] - tables.centers, gradients), 0))
        after = jnp.maximum(level, tables.radii)
        mu = stored(multipliers[-m:] * jnp.where(before < jnp.inf, before / after, 1))
        factor, normals, pull = _whitened(
            stored(mix(mu, tables.Q)), jnp.concatenate([columns, gradients], 1), anchor - x
        )
        lengths = jnp.sqrt(mix(normals, normals))
        stretch = stored(1 / jnp.where(lengths > 0, lengths, 1))
        values, room = mix(x, columns), jnp.where(level > 0, level * (tables.radii - level), 0)
        cuts = Rows(
            (normals * stretch[None]).T,
            stretch * jnp.concatenate([lower - values, jnp.full_like(room, -jnp.inf)]),
            stretch * jnp.concatenate([upper - values, room]),
        )
        basis = search(cuts, pull, jnp.ones(1, x.dtype), multipliers)
        forces = by_row(basis.rows, basis.signs * jnp.maximum(basis.multipliers, 0), len(stretch))
        move = _unwhitened(factor, basis.point)
        near = (length(move) < _NEAR * jnp.maximum(size, length(x))) & (basis.entering < 0)
        return Guess(x + move, forces * stretch, steps + 1, near), after

    first = Guess(*start, jnp.int32(0), jnp.array(False)), jnp.full_like(tables.radii, jnp.inf)
    return while_loop(lambda c: ~c[0].near & (c[0].steps < most), step, first)[0]


class _Whitened(NamedTuple):
    factor: Float[Array, "n n"]  # Lᵀ, for the Hessian LLᵀ
    normals: Float[Array, "n k+m"]  # after L⁻¹
    pull: Float[Array, " n"]  # likewise


def _whitened(curvature: Float[Array, " n*n"], normals: Array, pull: Array) -> _Whitened:
    """Cholesky's method on I + curvature, and the substitution, a row at a time."""
    n = len(pull)
    places = jnp.arange(n, dtype=jnp.int32)

    def eliminate(done: _Whitened, j: Array) -> tuple[_Whitened, None]:
        above = stored(at(done.factor, j, axis=1))
        row = lax.dynamic_slice_in_dim(curvature, j * n, n) + (places == j).astype(pull.dtype)
        new = _Whitened(
            stored(row - mix(above, done.factor)),
            stored(at(normals, j) - mix(above, done.normals)),
            at(pull, j) - jnp.sum(above * done.pull),
        )
        scale = lax.rsqrt(at(new.factor, j))
        return jax.tree.map(lambda old, new: put(old, j, scale * new), done, new), None

    nothing = _Whitened(*map(jnp.zeros_like, (curvature.reshape(n, n), normals, pull)))
    return scan(eliminate, nothing, places)[0]


def _unwhitened(factor: Float[Array, "n n"], right: Float[Array, " n"]) -> Float[Array, " n"]:
    """By back substitution."""

    def substitute(x: Array, j: Array) -> tuple[Array, None]:
        row = at(factor, j)
        return put(x, j, (at(right, j) - jnp.sum(row * x)) / at(row, j)), None

    places = jnp.arange(len(right), dtype=jnp.int32)
    return scan(substitute, jnp.zeros_like(right), places, reverse=True)[0]

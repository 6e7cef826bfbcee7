"""LDLᵀ of a quasi-definite matrix in the rounds of `elimination.py`, with the batch last.

The rounds do not pivot. Each term that goes to a diagonal is therefore biased by a few roundings
towards that entry's sign, so that cancellation leaves a pivot of the right sign. The core is
factorised with partial pivoting.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._linalg.factors import cholesky, lu, solve_lu
from jaxhalpern._linalg.lanes import added, contracted, highest, rows_at, summed
from jaxhalpern._linalg.sparse.elimination import Plan, plan_of
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse
from jaxhalpern._plumbing.numerics import all_finite, epsilon, stored

_BIAS = 4  # roundings


class _Columns(NamedTuple):
    inverses: Float[Array, "p lanes"]  # of the pivots
    entries: Float[Array, "... lanes"]  # of L


class Factor(NamedTuple):
    """The core is scaled on both sides before it is factorised."""

    rounds: list[_Columns]
    border: _Columns
    scale: Float[Array, "c lanes"]
    core: tuple[Float[Array, "lanes c c"], Int[Array, "lanes c"]]


@functools.partial(jax.jit, static_argnums=0)
def factorised(plan: Plan, entries: Float[Array, "entries lanes"]) -> Factor:
    """The entries are those of the plan's pattern. Several may share a place."""
    rounds, border, core = _eliminated(plan, entries)
    scale = jax.lax.rsqrt(highest(jnp.abs(core))[0])
    return Factor(
        rounds, border, scale, lu(jnp.moveaxis(scale[:, None] * core * scale[None], -1, 0))
    )


def is_definite(A: Sparse, shift: float) -> Bool[Array, ""]:
    """Whether a symmetric matrix with a known pattern is positive definite after this shift."""
    assert A.pattern is not None
    n = len(A)
    places, ones = np.c_[A.pattern.array, np.tile(np.arange(n), (2, 1))], np.ones(n, int)
    entries = jnp.pad(A.values, (0, n), constant_values=shift)[:, None]
    rounds, border, core = _eliminated(plan_of(*map(Indices, (places, ones, 0 * ones))), entries)
    inverses = jnp.concatenate([columns.inverses for columns in (*rounds, border)])
    return jnp.all(inverses > 0) & all_finite(cholesky(core[..., 0]))


def _eliminated(
    plan: Plan, entries: Array
) -> tuple[list[_Columns], _Columns, Float[Array, "c c lanes"]]:
    lanes, bias, rounds = entries.shape[1], _BIAS * epsilon(entries), []
    values = added(jnp.zeros((plan.size, lanes), entries.dtype), plan.slots, entries)
    for step in plan.rounds:
        pivots, column, values = jnp.split(values, [step.pivots, step.pivots + len(step.rows)])
        inverses = 1 / pivots
        L = stored(column * rows_at(inverses, step.owners))
        terms = rows_at(L, step.first) * rows_at(column, step.second)
        terms = (bias * step.signs[:, None]).astype(L.dtype) * jnp.abs(terms) - terms
        values = added(values, step.targets, terms)
        rounds.append(_Columns(inverses, L))

    p, c = plan.border, len(plan.signs)
    pivots, B, lower = jnp.split(values, [p, p + p * c])
    B, lower, eye = B.reshape(p, c, lanes), lower.reshape(c, c, lanes), np.eye(c, dtype=bool)
    L, core = B / pivots[:, None], jnp.where(eye[..., None], lower, lower + lower.swapaxes(0, 1))
    masses = jnp.abs(jnp.diagonal(lower).T) + summed(jnp.abs(L * B))[0]
    core += jnp.where(eye[..., None], (bias * plan.signs[:, None]).astype(L.dtype) * masses, 0)
    core -= contracted("pil,pjl->ijl", L, B) if p else 0
    return rounds, _Columns(1 / pivots, L), core


@functools.partial(jax.jit, static_argnums=0)
def solved(plan: Plan, factor: Factor, right: Float[Array, "n lanes"]) -> Float[Array, "n lanes"]:
    """Substitute forwards through the rounds, solve with the core, and substitute backwards."""
    x, heads = rows_at(right, plan.order), []
    for step, (inverses, L) in zip(plan.rounds, factor.rounds, strict=True):
        head, x = jnp.split(x, [step.pivots])
        x = added(x, step.rows, -L * rows_at(head, step.owners))
        heads.append(head * inverses)

    (inverses, L), (head, x) = factor.border, jnp.split(x, [plan.border])
    x = factor.scale * (x - summed(L * head[:, None])[0])
    x = factor.scale * solve_lu(*factor.core, x.T).T
    x = jnp.concatenate([head * inverses - summed(L.swapaxes(0, 1) * x[:, None])[0], x])

    for step, (_, L), head in reversed([*zip(plan.rounds, factor.rounds, heads, strict=True)]):
        x = jnp.concatenate([added(head, step.owners, -L * rows_at(x, step.rows)), x])
    return rows_at(x, np.argsort(plan.order))

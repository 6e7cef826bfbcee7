"""A few hard and soft rows in few dimensions, by the active-set method as one kernel."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.metric import euclidean
from jaxhalpern._engines.active_set.pivots import search, turned
from jaxhalpern._engines.active_set.sqp import corrected
from jaxhalpern._engines.problem import Problem
from jaxhalpern._engines.rows import Rows
from jaxhalpern._engines.status import Limits
from jaxhalpern._engines.verdict import is_answer, measure
from jaxhalpern._plumbing.kernel import as_kernel
from jaxhalpern._plumbing.numerics import dot, epsilon, largest, length


def attempt(
    rows: Rows, caps: Array, anchor: Array, limits: Limits, warm: Array
) -> tuple[Float[Array, " n"], Float[Array, " k"], Bool[Array, ""]]:
    """The answer for unit rows whose multipliers have `caps`, those, and whether it is right."""
    return as_kernel(lambda arguments: _attempt(*arguments), (rows, caps, anchor, limits, warm))


def _attempt(
    rows: Rows, caps: Array, anchor: Array, limits: Limits, warm: Array
) -> tuple[Array, ...]:
    slack, one = 4 * epsilon(anchor) * length(anchor), jnp.ones(1, anchor.dtype)
    space = euclidean(rows.A)
    basis = search(rows, space.columns, anchor, slack, limits.rounding, one, warm, caps)
    # Once the rows that give way are known, this is a hard projection of an anchor that they moved.
    hard = Problem(None, turned(rows, basis.base), (), len(anchor))
    base = jnp.asarray(basis.base)
    moved = anchor - dot(base, rows.A)
    x, y, _ = corrected(
        hard, moved, basis.point, space, basis, basis.point, basis.forces(len(caps))
    )
    errors = measure(hard, moved, hard.local(x, moved), y)
    scale = jnp.minimum(errors.scale, jnp.maximum(length(anchor), length(x)))
    within = largest(jnp.abs(y) - caps) <= limits.sure(scale)
    return x, y + base, is_answer(errors._replace(scale=scale), limits) & within

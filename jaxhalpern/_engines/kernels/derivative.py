"""The solve of `active_set.kkt`, for a small polyhedron."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.constraints import Rows
from jaxhalpern._engines.kernels.frame import entered, entry_of
from jaxhalpern._engines.kernels.vectors import at, by_row, mix, worst
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import epsilon, gathered


class _Face(NamedTuple):
    frame: Float[Array, "n n"]
    rows: Int[Array, " n"]  # the first `filled` slots are occupied
    filled: Int[Array, ""]
    priority: Float[Array, " k"]
    entering: Int[Array, ""]


def respond(
    rows: Rows, x: Array, multipliers: Array, near: Array, force: Array, shifts: Array
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """The step and the reactions of `System.solve`, on the rows that `kkt` would keep."""
    (k, n), values = rows.A.shape, mix(x, rows.A.T)
    tight = jnp.minimum(rows.upper - values, values - rows.lower) <= near
    tight |= rows.lower == rows.upper
    priority = jnp.where(multipliers != 0, 1 + jnp.abs(multipliers), jnp.where(tight, 0.5, 0))
    places = jnp.arange(n, dtype=jnp.int32)

    def enter(face: _Face) -> _Face:
        entry = entry_of(face.frame, places < face.filled, at(rows.A, face.entering))
        enters = entry.zz > epsilon(x) ** 1.5 * (1 + jnp.sum(entry.r**2))
        priority = jnp.where(jnp.arange(k, dtype=jnp.int32) == face.entering, 0, face.priority)
        return _Face(
            frame=lax.cond(
                enters, entered, lambda frame, *_: frame, face.frame, face.filled, entry
            ),
            rows=jnp.where(enters & (places == face.filled), face.entering, face.rows),
            filled=face.filled + jnp.where(enters, 1, 0),
            priority=priority,
            entering=worst(priority),
        )

    none = jnp.full(n, -1, jnp.int32)
    start = _Face(jnp.eye(n, dtype=x.dtype), none, jnp.int32(0), priority, worst(priority))
    face = while_loop(lambda face: (face.entering >= 0) & (face.filled < n), enter, start)
    occupied = face.rows >= 0
    moves = gathered(shifts, jnp.maximum(face.rows, 0))
    across = jnp.sum(jnp.where(occupied, moves, 0)[:, None] * face.frame, 0)
    reactions, _, along, _ = entry_of(face.frame, occupied, force - across)
    return across + along, by_row(face.rows, reactions, k)

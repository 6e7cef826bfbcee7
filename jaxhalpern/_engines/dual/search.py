"""How far to go along Newton's direction. A multiplier that would change its sign stops at 0.

The dual function's rise is its first-order term less a *loss*, which is a sum of terms that are
each at least 0. That stays accurate where a difference of its values would be all rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.lagrangian import Dual, Duals, Entries, View
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, length, total

# Goldstein's rule: the loss is at least this part of the first-order rise, and leaves as much.
_SUFFICIENT = 0.1
_MOST_TRIALS = 20


class Iterate(NamedTuple):
    """The multipliers, and what they give.

    p is updated along with them, not computed from them. So it is accurate to its own size,
    however far away the anchor is.
    """

    duals: Duals
    point: Float[Array, " n"]  # p
    seen: View


class Move(NamedTuple):
    """A step, and what it gives."""

    point: Float[Array, " n"]
    change: Duals
    loss: Float[Array, ""]  # over the first-order rise; Newton's step on a quadratic has ½


class _Search(NamedTuple):
    move: Move
    length: Float[Array, ""]  # to try next, or of `move` once the search has ended
    low: Float[Array, ""]  # the longest that rose enough
    high: Float[Array, ""]  # the shortest that did not
    searching: Bool[Array, ""]
    trials: Int[Array, ""]


def _move(dual: Dual, old: Iterate, direction: Entries) -> tuple[Move, Bool[Array, ""]]:
    """Take this step, and say whether the dual function rises enough."""
    problem, (y, mu, v), seen = dual.problem, old.duals, old.seen
    sign = jnp.sign(jnp.where(y != 0, y, seen.residual.rows))
    crosses = ((y + direction.rows) * sign < 0) & (problem.rows.lower < problem.rows.upper)
    dv = direction.factors + direction.ellipsoids[:, None] * seen.directions
    along = total((v + dv) * seen.directions)
    change = Duals(
        jnp.where(crosses, -y, direction.rows),
        jnp.maximum(direction.balls / seen.outer, -mu),
        jnp.where(along[:, None] < 0, -v, dv),
    )
    point = dual.moved(old.point, change, mu + change.mu)
    x, stiffness = problem.clip(point), dual.stiffness(mu + change.mu)
    step = x - problem.clip(old.point)
    loss = total(jnp.where(step != 0, stiffness * step * (point - x + step / 2), 0))

    # Turning v costs radius·(‖v‖ − along), which is written here without the cancellation.
    across = change.v - total(change.v * seen.directions)[:, None] * seen.directions
    turn = divide(total(across**2), length(v + change.v) + jnp.abs(along))
    loss += total(jnp.where(turn > 0, dual.radii[len(mu) :] * turn, 0))

    rise = total(seen.forces_of(change) * seen.residual.join())
    rounding = jnp.max(stiffness) * (4 * seen.noise) ** 2
    good = (rise > 0) & (loss <= (1 - _SUFFICIENT) * rise + rounding)
    return Move(point, change, jnp.where(rise > 0, loss / rise, 2)), good


def search(
    dual: Dual, old: Iterate, direction: Entries, live: Array, least: float
) -> tuple[Move, Array]:
    """A step and its length: 0 if the anchor is not `live`, or no length above `least` will do."""

    def attempt(last: _Search) -> _Search:
        t, early = last.length, last.trials < _MOST_TRIALS // 2
        move, good = _move(dual, old, jax.tree.map(lambda part: t * part, direction))
        low, high = jnp.where(good, t, last.low), jnp.where(good, last.high, t)
        # A step that ends before the function bends would leave the next one where this began.
        short = (move.loss < _SUFFICIENT) & (high > 1.05 * low) & early
        searching = last.searching & (t > 0) & (~good | short)
        shorter = t * jnp.where(move.loss < 5, jnp.minimum(0.5 / move.loss, 0.5), 0.1)
        between = jnp.where(early, jnp.sqrt(low) * jnp.sqrt(high), low)
        following = jnp.where(low > 0, between, shorter)
        following = jnp.where((last.trials < _MOST_TRIALS) & (following > least), following, 0)
        return _Search(
            move, jnp.where(searching, following, t), low, high, searching, last.trials + 1
        )

    zero, first = jnp.zeros_like(old.seen.size), live.astype(old.point.dtype)
    start = _Search(
        Move(old.point, old.duals, zero), first, zero, first, jnp.array(True), jnp.int32(0)
    )
    return repeat(lambda last: last.searching, attempt, start, block=3, inner=True)[:2]

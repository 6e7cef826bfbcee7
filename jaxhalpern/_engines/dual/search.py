"""How far to go along Newton's direction. A multiplier that would change its sign stops at 0.

The dual function's rise is its first-order term less a *loss*, which is a sum of terms that are
each at least 0. That stays accurate where a difference of its values would be all rounding.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual.lagrangian import Duals, Entries, Problem, moved, stiffness
from jaxhalpern._engines.dual.state import State
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, length_in

# Goldstein's rule: the loss is at least this part of the first-order rise, and leaves as much.
_SUFFICIENT = 0.1
_MOST_TRIALS = 40


class Move(NamedTuple):
    """A step, and what it gives."""

    point: Float[Array, " n"]
    change: Duals
    loss: Float[Array, ""]  # over the first-order rise
    distance: Float[Array, ""]  # x moves no farther


class _Search(NamedTuple):
    move: Move
    length: Float[Array, ""]  # to try next, or of `move` once the search has ended
    low: Float[Array, ""]  # the longest that rose enough
    high: Float[Array, ""]  # the shortest that did not
    searching: Bool[Array, ""]
    trials: Int[Array, ""]


def _move(problem: Problem, state: State, direction: Entries) -> tuple[Move, Bool[Array, ""]]:
    """Take this step, and say whether the dual function rises enough."""
    structure, (y, mu, v), seen, unit = problem.structure, state.duals, state.seen, state.unit
    sign = jnp.sign(jnp.where(y != 0, y, seen.residual.rows))
    crosses = ((y + direction.rows) * sign < 0) & (structure.rows.lower < structure.rows.upper)
    dv = direction.factors + direction.ellipsoids[:, None] * seen.directions
    along = jnp.sum((v + dv) * seen.directions, 1)
    change = Duals(
        jnp.where(crosses, -y, direction.rows),
        jnp.maximum(direction.balls / seen.distances, -mu),
        jnp.where(along[:, None] < 0, -v, dv),
    )
    point = moved(problem, state.point, change, mu + change.mu)

    x, stiff, inverse = structure.clip(point), stiffness(structure, mu + change.mu), 1 / unit
    step = (x - state.value) * inverse
    bent = jnp.where(step != 0, step * ((point - x) * inverse + step / 2), 0)
    loss = stiff[0] * jnp.sum(bent) if len(stiff) == 1 else jnp.sum(stiff * bent)
    distance = unit * jnp.sqrt(2 * loss / jnp.min(stiff))
    # Turning v costs radius·(‖v‖ − along), which is written here without the cancellation.
    across = change.v - jnp.sum(change.v * seen.directions, 1, keepdims=True) * seen.directions
    across = length_in(unit, across) * inverse
    turn = across * divide(across, length_in(unit, v + change.v) + jnp.abs(along))
    loss += jnp.sum(jnp.where(turn > 0, structure.ellipsoids.radius * turn, 0))

    rise = seen.slope(change, unit)
    rounding = jnp.max(stiff) * (4 * seen.noise * inverse) ** 2
    good = (rise > 0) & (loss <= (1 - _SUFFICIENT) * rise + rounding)
    return Move(point, change, jnp.where(rise > 0, loss / rise, 2), distance), good


def search(
    problem: Problem, state: State, direction: Entries, live: Array, least: Any
) -> tuple[Move, Array]:
    """A step and its length: 0 if the anchor is not `live`, or no length above `least` will do."""

    def attempt(last: _Search) -> _Search:
        t, early = last.length, last.trials < _MOST_TRIALS // 2
        move, good = _move(problem, state, jax.tree.map(lambda part: t * part, direction))
        low, high = jnp.where(good, t, last.low), jnp.where(good, last.high, t)
        # A step that ends before the function bends would leave the next one where this began.
        timid = (move.loss < _SUFFICIENT) & (high > 1.05 * low) & early
        searching = last.searching & (t > 0) & (~good | timid)
        shorter = t * jnp.where(move.loss < 5, jnp.minimum(0.5 / move.loss, 0.5), 0.1)
        between = jnp.where(early, jnp.sqrt(low) * jnp.sqrt(high), low)
        following = jnp.where(low > 0, between, shorter)
        following = jnp.where((last.trials < _MOST_TRIALS) & (following > least), following, 0)
        return _Search(
            move, jnp.where(searching, following, t), low, high, searching, last.trials + 1
        )

    zero, length = jnp.zeros_like(state.unit), live.astype(state.unit.dtype)
    unmoved = Move(state.point, state.duals, zero, zero)
    start = _Search(unmoved, length, zero, length, jnp.array(True), jnp.int32(0))
    return repeat(lambda last: last.searching, attempt, start)[:2]

"""When the walls and the cuts of `levels.py` change: a step has met a domain's edge, or a kink."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.primal.direction import Direction
from jaxhalpern._engines.primal.penalty import usual_stiffness
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.search import Search
from jaxhalpern._engines.primal.state import State, first_gap, is_defined, nudged
from jaxhalpern._engines.status import Limits, is_live
from jaxhalpern._plumbing.loops import rarely
from jaxhalpern._plumbing.numerics import joined

_CLOSING = 0.03  # the share of the walls' gap that stays, each time that it closes
_LEAST_GAP = 1e-3  # of the tolerance
_JUMP = 1e-3  # of a gradient's length: a change of slope that shows a kink


class Move(NamedTuple):
    """What one of Newton's steps has found."""

    direction: Direction
    line: Search
    noise: Float[Array, ""]  # the rounding of x
    updated: Bool[Array, ""]  # the multipliers were
    settled: Bool[Array, ""]  # x is the answer for the present walls and cuts


def adapted(
    problem: Problem, anchor: Array, limits: Limits, old: State, new: State, move: Move
) -> tuple[State, Bool[Array, ""]]:
    """The new state with walls and cuts that suit it, and whether those have changed."""
    levels, line, defined = problem.levels, move.line, is_defined(new.at)
    x, tolerance = (
        jnp.where(defined, new.at.x, nudged(new.at.x, new.scale)),
        limits.usual(new.scale),
    )
    jumps = (line.high.slopes - line.low.slopes)[: levels.p]
    kinks = (jumps > _JUMP * old.at.steepness[: levels.p] * move.direction.length) & line.jumps()
    gap = _next_gap(problem, anchor, x, old, move, tolerance)
    aids = old.aids._replace(gap=gap, kinked=jnp.where(kinks, 1, old.aids.kinked))

    first, y = problem.split(new.y)
    aids, y, changed = rarely(
        is_live(limits, old) & jnp.any(aids.kinked > 0) & (move.updated | jnp.any(kinks)),
        lambda: levels.revised(x, aids, y, 4 * move.noise, tolerance, move.settled),
        (aids, y, jnp.array(False)),
    )
    changed |= (gap != old.aids.gap) | jnp.any(kinks) | ~defined

    def restarted() -> State:
        at = problem.local(x, aids)
        return new._replace(
            at=at,
            aids=aids,
            y=joined(first, y),
            weights=problem.weights(at, new.scale),
            stiffness=jnp.minimum(new.stiffness, usual_stiffness(x) ** 0.7),
            residual=jnp.inf * new.scale,
            least=jnp.full_like(new.least, jnp.inf),
        )

    return rarely(changed, restarted, new), changed


def _next_gap(
    problem: Problem, anchor: Array, x: Array, old: State, move: Move, tolerance: Array
) -> Float[Array, ""]:
    """The walls rise once a trial has left the domain, and close in while x rests beyond them."""
    before = old.aids.gap
    if problem.levels.bounds is None:
        return before
    beyond = jnp.any(problem.levels.inside(x, old.aids) != x)
    rests = jnp.max(jnp.abs(move.direction.step)) <= jnp.maximum(before, 64 * move.noise)
    closer = jnp.clip(_CLOSING * before, _LEAST_GAP * tolerance / len(x) ** 0.5, before)
    gap = jnp.where(move.updated & beyond & rests, closer, before)
    gap = jnp.where(move.line.undefined & (gap == 0), first_gap(x, anchor), gap)
    return jnp.where(gap > 0.9 * before, jnp.maximum(gap, before), gap)  # less is not worth it

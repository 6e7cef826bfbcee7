"""Newton's step at fixed multipliers, up to where the augmented Lagrangian's slope is about 0.

The slope rises with the step length, and steeply once a constraint is hit. Newton's method finds
its root from beyond such a bend, and a bracket keeps it safe. No value of the function is needed,
whose differences would be all rounding.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.primal.hessian import Hessian
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Entries, Local, Penalty, Problem
from jaxhalpern._engines.primal.verdict import sizes
from jaxhalpern._engines.verdict import ROUNDINGS
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import dot, epsilon, norm, select, stored

_STEEPEST, _OVERSHOT = 0.25, 0.1  # of the first slope: what may be left, and its opposite
_MOST_TRIALS = 30
_FRACTION = 0.9  # of the way to the edge of a domain, which is near enough
_NEARLY_LEAST = 0.01  # of what an update of y would gain: a descent that is no longer worth a step
_SUDDEN = 1e-3  # a step length: a function that turns the slope so soon has a kink


class Step(NamedTuple):
    """Where it ends."""

    x: Float[Array, " n"]
    length: Float[Array, ""]  # of the full step
    forces: Entries
    y: Entries  # the best estimate of the multipliers
    updates: Bool[Array, ""]  # x is near enough to the minimum to update y
    kinks: Bool[Array, " p"]  # the functions at whose kinks it has stopped


class _Trial(NamedTuple):
    t: Float[Array, ""]
    slope: Float[Array, ""]  # NaN outside a function's domain
    bend: Float[Array, ""]  # the slope's derivative
    forces: Entries
    rates: Entries  # ∇c·δ


class _Bracket(NamedTuple):
    low: _Trial
    high: _Trial
    found: Bool[Array, ""]  # `low` will do
    t: Float[Array, ""]  # to try next, or 0
    trials: Int[Array, ""]


def newton_step(
    problem: Problem, anchor: Array, at: Local, aids: Aids, penalty: Penalty, live: Array
) -> Step:
    """If the Hessian is not definite, the gradient stands in for Newton's direction."""
    (y, slopes, rho), s, pull = penalty, penalty.stiffness, problem.counted * (at.x - anchor)
    # The rounding of these is amplified, and cancels only if all their users see the same.
    z = stored(at.values + y / s)
    forces, respond = jax.linearize(lambda z: problem.force(z, s), z)
    forces = stored(forces)
    downhill = jnp.where(live, -pull - problem.push(at, forces), 0)
    step = Hessian(problem, at, aids, forces, respond, rho).solver()(downhill)
    step = jnp.where(dot(step, downhill) > 0, step, downhill)

    rates, descent, length = problem.times(at, step), dot(downhill, step), norm(step)
    reactions, square = respond(rates), dot(problem.counted, step**2)
    own = jnp.maximum(descent - dot(rates, reactions), square)  # δᵀ(P + Σλ∇²c)δ

    def trial(t: Array) -> _Trial:
        there = problem.local(at.x + t * step, aids)
        new = problem.times(there, step)
        pushes, turn = jax.jvp(lambda z: problem.force(z, s), (there.values + y / s,), (new,))
        undefined = there.values - there.values  # NaN outside a domain, even without a force
        rise = jnp.sum(pushes * new - forces * rates + undefined)
        return _Trial(t, t * square + rise - descent, own + dot(turn, new), pushes, new)

    terms = sizes(at, slopes, z) * slopes * jnp.abs(reactions) + jnp.abs(forces * rates)
    noise = ROUNDINGS / 2 * epsilon(z) * (norm(terms) + norm(pull * step))
    first = _Trial(0 * own, -descent, descent, forces, rates)
    low, high, found, *_ = _searched(trial, first, noise, live)

    # A step within the anchor's rounding has no slope to search, but its multipliers are good.
    full = (found & (low.t == 1)) | (length <= epsilon(z) * norm(anchor))
    new = jnp.where(full, forces + reactions, low.forces)
    updates = full | (found & (descent <= _NEARLY_LEAST * dot(new - y, (new - y) / s)))
    # Smooth functions turn as the Hessian says, and so could not end the descent so soon.
    end = select(found, low, high)
    turns = problem.split(forces * (end.rates - rates))[2][: problem.levels.p]
    kinks = (end.t < _SUDDEN) & (turns > _OVERSHOT * descent + noise) & ~jnp.isnan(end.slope)
    return Step(at.x + low.t * step, length, low.forces, new, updates, kinks)


def _searched(
    trial: Callable[[Array], _Trial], first: _Trial, noise: Array, live: Array
) -> _Bracket:
    def attempt(last: _Bracket) -> _Bracket:
        t, new = last.t, trial(last.t)
        found = new.slope >= _STEEPEST * first.slope - noise
        found &= new.slope <= noise - _OVERSHOT * first.slope
        low, high = select(found | (new.slope < 0), (new, last.high), (last.low, new))
        guess, is_open = t - new.slope / new.bend, high.t == jnp.inf
        # Every third trial halves the bracket, as Newton's method may creep.
        trusted = (guess > low.t) & (guess < jnp.minimum(high.t, 1e3 * t))
        trusted &= (last.trials % 3 != 2) | is_open
        middle = jnp.sqrt(high.t * jnp.maximum(low.t, high.t / 1e3))
        t = jnp.where(trusted, guess, jnp.where(is_open, 4 * t, middle))
        at_edge = jnp.isnan(high.slope) & (low.t > _FRACTION * high.t)
        t = jnp.where(found | at_edge | (last.trials >= _MOST_TRIALS), 0, t)
        return select(last.t > 0, _Bracket(low, high, found, t, last.trials + 1), last)

    beyond = first._replace(t=first.t + jnp.inf)
    start = _Bracket(first, beyond, live & False, live.astype(noise.dtype), jnp.int32(0))
    return repeat(lambda last: last.t > 0, attempt, start)

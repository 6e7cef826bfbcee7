"""A step of the semismooth Newton method on the dual. Many constraints change in one.

The Hessian is singular where rows depend on each other or have no free coordinate, so the step
is damped in proportion to the residual, as in Levenberg and Marquardt's method.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.dual.emptiness import refutes
from jaxhalpern._engines.dual.lagrangian import Problem, margin, view
from jaxhalpern._engines.dual.search import Move, search
from jaxhalpern._engines.dual.state import State, enough, newton_matrix
from jaxhalpern._engines.status import Limits, Status, first_status, is_live
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import divide, epsilon, select

_NOISIEST = 4  # times `enough` rounding: a residual that stops falling below this is done
_BOOST = 10  # the most that a ball's residual is enlarged
_STRAIGHT, _FLAT = 0.25, 0.01  # losses; on a quadratic function Newton's step has one of ½
_CUT_SHORT = 0.1  # after shorter steps along a chain, the active set would change link by link
_MEMORY = 0.8  # the part of the gain that is kept from step to step
_STRIKES = {"rough": 3, "exact": 6}


def _direction(
    problem: Problem, limits: Limits, state: State, live: Array, exact: Any
) -> tuple[Array, Array]:
    """Newton's direction, and whether the linear solve reached its accuracy."""
    duals, seen, x = state.duals, state.seen, state.value
    system, residual = newton_matrix(problem, state), seen.residual
    relative = jnp.minimum(divide(seen.size, state.reach), 1)
    damping = jnp.maximum(state.damping * relative, epsilon(x) ** 1.25) / (1 + jnp.sum(duals.mu))
    system = system._replace(diagonal=system.diagonal + damping)

    # 1/‖x − c‖ is nearly linear in μ, so far outside a ball Newton's method is run on that.
    ratio = divide(seen.distances, jnp.where(residual.balls > 0, seen.radii, 0))
    boost = jnp.where(state.trusted, jnp.clip(2 * ratio * (ratio / (ratio + 1)), 1, _BOOST), 1)
    right = residual._replace(balls=boost * residual.balls).join()
    # Enough for a quadratic rate, and no more than takes the residual to rounding.
    accuracy = jnp.minimum(3 * relative, 0.2)
    accuracy = jnp.maximum(accuracy, divide(enough(limits, state), 2 * seen.size))
    return problem.normal.solve(system, right, accuracy, state.caution, exact, live)


def _is_empty(problem: Problem, state: State, move: Move, suspect: Array) -> Bool[Array, ""]:
    """On an empty intersection the dual function rises without end, along a Farkas ray.

    That is the last step if the function is straight along it, and else the sum of all steps.
    """
    straight = move.loss < _STRAIGHT
    suspect &= (state.steps > 2) & (straight | (state.seen.slope(state.duals, state.unit) > 0))

    def test() -> Array:
        ray = select(straight, move.change, state.duals)
        return suspect & refutes(problem, state.value, ray, state.reach, state.unit)

    return cond(anywhere(suspect), test, lambda: suspect)


def step(problem: Problem, limits: Limits, old: State, exact: Any) -> State:
    """One step, unless the run has ended. If not `exact`, it soon gives up on a hard problem."""
    live, eps = is_live(limits, old), epsilon(old.value)
    direction, met = _direction(problem, limits, old, live, exact)
    broke = ~jnp.isfinite(jnp.sum(direction))
    hasty = problem.is_chain and jnp.logical_not(exact)
    entries, least = problem.split(jnp.where(broke, 0, direction)), jnp.where(hasty, _CUT_SHORT, 0)
    move, length = search(problem, old, entries, live & ~broke, least)
    x, duals = problem.structure.clip(move.point), jax.tree.map(jnp.add, old.duals, move.change)
    seen, full = view(problem, x, duals, old.unit), length == 1
    slow, flat = seen.size > old.seen.size / 2, full & (move.loss < _FLAT)
    eased = jnp.where(flat, 0.01, jnp.where(move.loss < _STRAIGHT, 0.1, 0.5))
    factor = jnp.where(full, eased, jnp.clip(divide(1, length), 2, 10))
    # Rough solves cannot follow a flat direction for long.
    bad = ~met | (length == 0) | (jnp.logical_not(exact) & flat & slow)
    # A step that the bounds cut short says little of how sharp the corner is.
    felt = jnp.where(
        full & (jnp.abs(move.loss - 0.5) < 0.4), divide(move.distance, old.seen.size), 0
    )
    new = old._replace(
        seen=seen,
        drift=old.drift + eps * move.change._replace(mu=duals.mu).force(old.unit),
        gain=jnp.maximum(jnp.maximum(felt, _MEMORY * old.gain), 1),
        damping=jnp.clip(old.damping * factor, eps, 1 / eps),
        caution=old.caution * jnp.where(broke, 16, 1),
        trusted=full,
        strikes=jnp.where(bad, old.strikes + 1, 0),
        steps=old.steps + 1,
    )
    # A run that has ended took a step of length 0.
    new = select(live, new, old)._replace(point=move.point, value=x, duals=duals)

    noisy = seen.size <= _NOISIEST * margin(x) * seen.noise
    struck = new.strikes >= jnp.where(exact, _STRIKES["exact"], _STRIKES["rough"])
    struck |= hasty & (length == 0)
    status = first_status(
        (_is_empty(problem, new, move, live & slow & ~noisy), Status.INFEASIBLE),
        ((seen.size <= enough(limits, new)) | (noisy & slow & ~broke), Status.CONVERGED),
        (struck | ~jnp.isfinite(seen.size), Status.STALLED),
    )
    return new._replace(status=jnp.where(live, status, old.status))

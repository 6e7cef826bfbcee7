"""The semismooth Newton method on the dual (Qi and Sun, 1993). Many constraints change in a step.

The Hessian is singular where rows depend on each other or have no free coordinate, so the step is
regularised in proportion to the residual, as in Levenberg and Marquardt's method. Large systems
are solved inexactly, by conjugate gradients.

Near a vertex, or with ill-conditioned rows, it would take many steps. Then it gives up.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.dual.lagrangian import Dual
from jaxhalpern._engines.dual.search import Iterate, search
from jaxhalpern._engines.emptiness import follows_rounding, refutation
from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import ROUNDINGS, enough
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import if_due, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, length, select, total

_MOST_STEPS, _MOST_CURVED_STEPS, _MOST_FAILURES = 20, 30, 3
_USUAL_STEPS = 7  # an earlier proof of emptiness would not end a batch sooner
# Times the residual over the scale. At first a step along a flat direction goes ten scales.
_FIRST_DAMPING = 0.1
# The least eigenvalue of a chain falls with the square of its length. And once bounds cut a step
# short there, the active set would change link by link.
_CHAIN_DAMPING, _CHAIN_SHORTEST = 1e-10, 0.1
_STRAIGHT, _FLAT = 0.25, 0.01  # losses at which the dual function bends less than its model
_BOOST = 10  # the most that a ball's residual is enlarged


class _State(NamedTuple):
    iterate: Iterate
    damping: Float[Array, ""]
    length: Float[Array, ""]  # of the last step
    failures: Int[Array, ""]  # steps in a row with a poor solve, or no progress
    status: Int[Array, ""]
    steps: Int[Array, ""]


def run(dual: Dual, anchor: Array, limits: Limits, start: Answer) -> Answer:
    """Step until the residual is small enough. If that is slow, the status is `STALLED`."""
    problem, duals = dual.problem, dual.duals(start.value, start.multipliers)
    point = dual.moved(anchor, duals, duals.mu)
    x = problem.clip(point)
    seen = dual.view(x, duals)
    size, reach = map(
        jnp.sqrt, total((jnp.maximum(x**2, problem.clip(anchor) ** 2), (anchor - x) ** 2))
    )
    scale = jnp.maximum(jnp.maximum(size, reach), seen.size)
    most = start.steps + (_MOST_CURVED_STEPS if problem.m else _MOST_STEPS)
    chain = dual.lifted.normal.is_direct and problem.m == 0

    def goal(iterate: Iterate) -> Array:
        return enough(limits, ROUNDINGS * iterate.seen.noise, iterate.seen.forces, size) / 2

    def step(old: _State) -> _State:
        live, before = is_live(limits, old), old.iterate.seen
        direction, solved = _direction(dual, old, scale, goal(old.iterate), live)
        least = _CHAIN_SHORTEST if chain else 0
        move, t = search(dual, old.iterate, dual.split(direction), live, least)
        duals = jax.tree.map(jnp.add, old.iterate.duals, move.change)
        x = problem.clip(move.point)
        new = Iterate(duals, move.point, dual.view(x, duals))

        slow, flat = new.seen.size > before.size / 2, (t == 1) & (move.loss < _FLAT)
        eased = jnp.where(flat, 0.01, jnp.where(move.loss < _STRAIGHT, 0.1, 0.5))
        damping = old.damping * jnp.where(t == 1, eased, jnp.clip(divide(1, t), 2, 10))
        failures = jnp.where(~solved | (t == 0) | (flat & slow), old.failures + 1, 0)
        failed = (failures >= _MOST_FAILURES) | (old.steps + 1 >= most) | (chain & (t == 0))
        noisy = slow & (new.seen.size <= 4 * ROUNDINGS * new.seen.noise)
        # Conjugate gradients in float32 cannot follow a rounding, but a factorisation can.
        tilted = not dual.lifted.normal.iterates and follows_rounding(
            move.change.y, x - problem.clip(old.iterate.point), size, limits
        )
        status = first_status(
            (tilted, Status.STALLED),
            ((new.seen.size <= goal(new)) | noisy, Status.CONVERGED),
            (failed | ~(new.seen.size < jnp.inf), Status.STALLED),
        )

        def proof() -> Array:
            # On an empty intersection the dual function rises without end, along a Farkas ray.
            # That is the last step if the function is straight along it, and else all steps.
            ray = new.seen.multipliers(select(move.loss < _STRAIGHT, move.change, duals))
            at = problem.local(x, anchor)
            return refutation(problem, anchor, at, ray, limits, status)

        rises = total(new.seen.forces_of(duals) * new.seen.residual.join()) > 0
        late = failed | (old.steps >= start.steps + _USUAL_STEPS)
        suspect = live & slow & ~noisy & late & (rises | (move.loss < _STRAIGHT))
        if dual.lifted.normal.iterates or not on_accelerator():  # or the rescue is about as cheap
            status = if_due(suspect, proof, status)
        rest = damping, t, failures, status, old.steps + 1
        return _State(new, *select(live, rest, old[1:]))  # a run that has ended takes no step

    first = Iterate(duals, point, seen)
    done = (start.status == RUNNING) & (seen.size <= goal(first))
    damping = jnp.full_like(scale, _CHAIN_DAMPING if chain else _FIRST_DAMPING)
    status = jnp.where(done, jnp.int32(Status.CONVERGED), start.status)
    state = _State(first, damping, jnp.ones_like(scale), jnp.int32(0), status, start.steps)
    end = repeat(lambda state: is_live(limits, state), step, state, block=1 if chain else 3)
    x, y = problem.clip(end.iterate.point), end.iterate.seen.multipliers(end.iterate.duals)

    # F is the factor of a rounded Q, whose normals are tilted by that rounding.
    b, status = len(dual.Q), end.status
    tilt = total(y[problem.k + b :] / dual.radii[b:] * length(x[None] - dual.centers[b:]))
    tilted = (status == Status.CONVERGED) & (epsilon(x) * tilt > limits.sure(scale))
    return Answer(x, y, jnp.where(tilted, jnp.int32(Status.STALLED), status), end.steps)


def _direction(
    dual: Dual, state: _State, scale: Array, goal: Array, live: Array
) -> tuple[Array, Array]:
    """Newton's direction, and whether the linear solve reached its accuracy."""
    duals, point, seen = state.iterate
    system = dual.hessian(dual.problem.clip(point), duals, seen)
    relative = jnp.minimum(divide(seen.size, scale), 1)
    damping = jnp.maximum(state.damping * relative, epsilon(point) ** 1.25) / (1 + total(duals.mu))
    system = system._replace(diagonal=system.diagonal + damping)

    # 1/‖x − c‖ is nearly linear in μ, so far outside a ball Newton's method is run on that.
    ratio = jnp.where(seen.residual.balls > 0, seen.outer / dual.radii[: len(duals.mu)], 0)
    boost = jnp.where(state.length == 1, jnp.clip(2 * ratio * (ratio / (ratio + 1)), 1, _BOOST), 1)
    right = seen.residual._replace(balls=boost * seen.residual.balls).join()

    # Enough for a quadratic rate, and no more than takes the residual to its goal.
    accuracy = jnp.maximum(jnp.minimum(3 * relative, 0.2), divide(goal, 2 * seen.size))
    direction, solved = dual.lifted.normal.solve(system, jnp.where(live, right, 0), accuracy)
    return jnp.where(live & jnp.isfinite(direction), direction, 0), solved

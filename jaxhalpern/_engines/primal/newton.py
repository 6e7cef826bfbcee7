"""The semismooth Newton method on the augmented Lagrangian (Hermans, Themelis and Patrinos, 2022).

It minimises ½(x − anchor)ᵀP(x − anchor) with c(x) in the targets of `problem.py`. P is diagonal,
with entries of 1 or 0. With multipliers y and a stiffness s, a step is

    λ = force(c(x) + y/s, s),   H·δ = −(P(x − anchor) + ∇cᵀλ),   x ← x + t·δ.

That paper updates y only once x has converged. Here y follows each full step, to λ + ∇force·∇c·δ,
as in the primal-dual method of Gill and Robinson (2012), and s then rises. Near the answer that is
Newton's method on the optimality conditions, with a regularisation that vanishes. So dependent
constraints do no harm, and the last steps converge superlinearly.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.primal import cuts, verdict
from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Entries, Local, Penalty, Problem
from jaxhalpern._engines.primal.search import Step, newton_step
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live, scale_of
from jaxhalpern._engines.verdict import ROUNDINGS, Errors
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import all_finite, epsilon, joined, norm, norms, select

_FIRST_RHO, _GROWTH = 10.0, 10
_USUAL = -0.45  # the power of ε beyond which ρ rises only if the residual falls slowly
_SLOW = 0.25  # of the last residual
_BETTER, _FAR = 0.9, 1e-3  # of the least error, and of x: an error or a step that is progress
_MOST_IDLE = 60
_SHORT, _EASING = 0.03, 4  # a step length, and the factor by which ρ falls after it
_FIRST_GAP, _CLOSING, _LEAST_GAP = 0.01, 0.03, 1e-3  # of x, of the last gap, and of the tolerance


class State(NamedTuple):
    """One anchor's run."""

    at: Local
    aids: Aids
    penalty: Penalty
    residual: Float[Array, ""]  # when the penalty was last updated
    least: Float[Array, " 2"]  # so far, of the whole error and of the residual
    idle: Int[Array, ""]  # steps without progress
    status: Int[Array, ""]
    steps: Int[Array, ""]

    @property
    def value(self) -> Float[Array, " n"]:
        """The point."""
        return self.at.x


def begin(problem: Problem, anchor: Array, x: Array, y: Array, rho: Array, gap: Array) -> State:
    """The state at a guess. A `gap` of 0 is that of a cold start."""
    levels = problem.levels
    x = x if levels.bounds is None else levels.bounds.clip(x)
    mean = jnp.maximum(jnp.mean(jnp.abs(x)), jnp.mean(jnp.abs(anchor)) / 100)
    gap = jnp.where(gap > 0, gap, _FIRST_GAP * jnp.where(mean > 0, mean, 1))
    x = levels.in_domain(x, gap) if levels.cuts else x
    return _afresh(problem, anchor, x, levels.without_cuts(levels.inside(x, gap), gap), y, rho)


def _afresh(problem: Problem, anchor: Array, x: Array, aids: Aids, y: Array, rho: Array) -> State:
    at, never, zero = problem.local(x, aids), jnp.full(2, jnp.inf, x.dtype), jnp.int32(0)
    penalty = Penalty(y, problem.slopes(at, anchor), jnp.maximum(rho, _FIRST_RHO))
    return State(at, aids, penalty, never[0], never, zero, first_status(), zero)


def run(problem: Problem, anchor: Array, limits: Limits, start: State) -> State:
    """Go on until there is an outcome, or no step is left."""

    def step(old: State) -> State:
        new = _advanced(problem, anchor, limits, old)._replace(steps=old.steps + 1)
        return select(is_live(limits, old), new, old)

    return repeat(lambda state: is_live(limits, state), step, start)


def _advanced(problem: Problem, anchor: Array, limits: Limits, old: State) -> State:
    live, levels = is_live(limits, old), problem.levels
    step = newton_step(problem, anchor, old.at, old.aids, old.penalty, live)
    x, scale, gap = step.x, scale_of(anchor, step.x), old.aids.gap
    # The walls close in as the steps get shorter.
    closed = _LEAST_GAP * limits.usual(jnp.where(scale > 0, scale, 1))
    closer = jnp.clip(jnp.maximum(step.length, closed) / len(x) ** 0.5, _CLOSING * gap, gap)
    aids = old.aids._replace(gap=jnp.where(step.updates, closer, gap))
    at, proposed = problem.local(x, aids), old.penalty._replace(y=step.y)

    errors = verdict.measure(problem, anchor, at, proposed, limits)
    # An early iterate may balance by chance, so a residual that falls counts as progress too.
    error = jnp.stack([errors.residual + errors.imbalance, errors.residual])
    better, moved = error < _BETTER * old.least, norm(x - old.at.x)
    idle = jnp.where(jnp.any(better) | (moved > _FAR * scale), 0, old.idle + 1)
    walled = jnp.any((levels.inside(x, gap) != x) | (levels.inside(old.at.x, gap) != old.at.x))
    done = step.updates & verdict.is_done(errors, step.length, idle, limits)
    done &= ~walled | (gap <= 2 * closed / len(x) ** 0.5)
    suspect = step.updates & (errors.residual > _SLOW * old.residual)
    proof = functools.partial(verdict.refutes, problem, at, aids, proposed, scale, limits)
    status = first_status(
        (verdict.is_concave(problem, old.at, at, old.penalty) & ~walled, Status.INVALID_INPUT),
        (rarely(live & suspect, proof, live & False), Status.INFEASIBLE),
        (done, Status.CONVERGED),
        ((idle > _MOST_IDLE) | ~all_finite(error), Status.STALLED),
    )
    updated = _updated(old, step, problem.slopes(at, anchor), errors), errors.residual
    # Stiff constraints cut each step short at the first one that it meets.
    eased = old.penalty.rho / jnp.where(moved < _SHORT * step.length, _EASING, 1)
    kept = old.penalty._replace(rho=jnp.maximum(eased, _FIRST_RHO)), old.residual
    penalty, residual = select(step.updates, updated, kept)
    least = jnp.where(better, error, old.least)
    new = State(at, aids, penalty, residual, least, idle, status, old.steps)

    def with_new_cuts() -> State:
        (*rest, own), blur = problem.split(penalty.y), jnp.maximum(errors.noise, errors.residual)
        kinked = aids._replace(kinked=jnp.where(step.kinks, 1, aids.kinked))
        found, own, changed = cuts.revised(levels, x, kinked, own, blur, limits.usual(scale), done)
        again = _afresh(problem, anchor, x, found, joined(*rest, own), penalty.rho / _GROWTH)
        return select(changed | jnp.any(step.kinks), again, new)

    due = live & (done | (status == RUNNING))
    due &= jnp.any(step.kinks | (step.updates & (aids.kinked > 0)))
    return rarely(due, with_new_cuts, new) if levels.cuts else new


def _updated(old: State, step: Step, slopes: Entries, errors: Errors) -> Penalty:
    """A higher stiffness makes y converge faster, but amplifies nonlinearity and rounding."""
    (y, before, rho), eps = old.penalty, epsilon(slopes)
    nonlinear, change, size = norms(*((step.y - other) * before for other in (step.forces, y, 0)))
    # The Hessian takes the forces for multipliers, so the two must stay close.
    room = jnp.minimum(size / 10, change / 2)
    growth = jnp.where(nonlinear > 0, jnp.clip(room / nonlinear, 1, _GROWTH), _GROWTH)
    # Where a function has become flatter, the same ρ is already a higher stiffness.
    growth *= jnp.where(size > 0, jnp.minimum(norm(step.y * slopes) / size, 1), 1)
    most = jnp.where(errors.residual > _SLOW * old.residual, 1 / eps, eps**_USUAL)
    raised = jnp.minimum(growth * rho, jnp.maximum(most, rho))
    lowered = rho / jnp.where(old.idle > 0, _GROWTH, 1)
    rho = jnp.where(errors.residual <= ROUNDINGS * errors.noise, lowered, raised)
    return Penalty(step.y, slopes, jnp.maximum(rho, _FIRST_RHO))

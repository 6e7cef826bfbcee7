"""The semismooth Newton method of Qi and Sun (2006), with one eigendecomposition in a step.

Conjugate gradients give the direction. Their products are taken in float32, which changes the
matrix by far less than they are asked to resolve. The multipliers of inequalities keep their signs
as in Bertsekas's projected Newton method (1982), and the Hessian is regularised in proportion to
the residual. A step that fails Armijo's rule is shortened in the next round of the same loop.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.problem import ALLOWANCE
from jaxhalpern._engines.semidefinite.dual import Dual, Local, square, symmetric
from jaxhalpern._engines.semidefinite.spectral import Spectrum
from jaxhalpern._engines.status import Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import ROUNDINGS, Errors, enough, is_answer
from jaxhalpern._linalg.krylov import diagonally_scaled
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, length, select, total

_FIRST_DAMPING = 0.01  # times the residual over the scale
_SUFFICIENT, _STRAIGHT = 1e-4, 0.25  # losses, as shares of the first-order gain
_MOST_PRODUCTS = 300
_PATIENCE = 40  # steps without halving the residual


class _State(NamedTuple):
    at: Local
    direction: Float[Array, " n+k"]
    length: Float[Array, ""]  # of the step to try
    damping: Float[Array, ""]
    least: Float[Array, ""]  # the residual when it last halved
    idle: Int[Array, ""]  # steps since then
    status: Int[Array, ""]
    steps: Int[Array, ""]


def run(dual: Dual, anchor: Array, limits: Limits, start: Answer) -> Answer:
    """Go on from these multipliers until there is an outcome, or no step is left."""
    G, (lower, upper), zero = symmetric(anchor), dual.limits, jnp.zeros((), anchor.dtype)
    y, n = start.multipliers, len(G)
    y = jnp.where(jnp.isinf(jnp.where(y > 0, upper, lower)), 0, y)
    # An entry that is fixed starts at its value, whatever the anchor has there.
    fixed = jnp.where(lower[:n] == upper[:n], G - lower[:n], 0)
    y = jnp.where(jnp.any(y != 0), y, jnp.pad(fixed, (0, len(y) - n)))
    first = _State(
        at=Local(y, Spectrum(0 * square(G)[0], 0 * square(G)), 0 * y, 0 * y),
        direction=0 * y,
        length=zero + 1,
        damping=zero + _FIRST_DAMPING,
        least=zero + jnp.inf,
        idle=jnp.int32(0),
        status=start.status,
        steps=start.steps,
    )

    def step(old: _State) -> _State:
        new = _step(dual, G, limits, old, old.steps == start.steps)
        return select(is_live(limits, old), new, old)

    end = repeat(lambda state: is_live(limits, state), step, first)
    y, _, values, target = end.at
    value = jnp.where((y != 0) & (end.status == Status.CONVERGED), target, values)[:n]
    return Answer(jnp.where(end.steps > start.steps, value, start.value), y, end.status, end.steps)


def _step(dual: Dual, G: Array, limits: Limits, old: _State, first: Array) -> _State:
    before, (lower, upper) = old.at, dual.limits
    y = before.y + old.length * old.direction
    at = dual.at(G, jnp.where((lower < upper) & (y * _sides(before) < 0), 0, y))
    loss = _loss(dual, G, before, at)
    taken = first | (loss <= 1 - _SUFFICIENT)
    at = select(taken, at, before)

    errors = _errors(dual, G, at)
    halved = errors.residual < old.least / 2
    idle = jnp.where(halved, 0, old.idle + 1)
    # Sets that miss by the rounding of their data leave a residual that no step reduces.
    allowed = 2 * ALLOWANCE * limits.rounding * errors.scale
    touching = (idle >= _PATIENCE // 4) & (errors.residual <= allowed)
    judged = errors._replace(residual=jnp.where(touching, 0, errors.residual))
    status = first_status(
        (is_answer(judged, limits), Status.CONVERGED),
        (_is_refuted(dual, G, at, errors, allowed), Status.INFEASIBLE),
        ((idle > _PATIENCE) | ~(errors.residual > errors.noise), Status.STALLED),
    )

    eased = jnp.where(loss < _STRAIGHT, 0.1, 0.5)
    factor = jnp.where(old.length == 1, eased, jnp.clip(1 / old.length, 2, 10))
    new = old._replace(
        at=at,
        length=jnp.where(taken, 1, old.length * jnp.where(loss < 5, 0.5 / loss, 0.1)),
        damping=old.damping * jnp.where(taken & ~first, factor, 1),
        least=jnp.where(halved, errors.residual, old.least),
        idle=idle,
        status=status,
        steps=old.steps + 1,
    )
    due = taken & is_live(limits, old) & is_live(limits, new)
    direction = rarely(due, lambda: _direction(dual, limits, new, errors, due), old.direction)
    return new._replace(direction=direction)


def _sides(at: Local) -> Float[Array, " n+k"]:
    """The sign that each multiplier has, or would take."""
    return jnp.sign(jnp.where(at.y != 0, at.y, at.residual))


def _loss(dual: Dual, G: Array, old: Local, new: Local) -> Float[Array, ""]:
    """The share of its first-order gain that a step loses. On a quadratic, Newton's step loses ½.

    With P = M₊, the loss of ½‖P‖² is ½‖P′ − P‖² + P·(P′ − M′). Near the answer that is all
    rounding, and the trapezoid rule takes its place.
    """
    change = new.y - old.y
    gain, trapezoid = total((change * old.residual, change * (old.values - new.values) / 2))
    before, after = (at.values[: len(G)] - dual.point(0 * square(G)) for at in (old, new))
    exact = total((after - before) ** 2 / 2 + before * (after - dual.matrix(G, new.y).ravel()))
    noise = ROUNDINGS * epsilon(G) * length(after) * length(new.spectrum.values)
    return jnp.where(gain > 0, jnp.where(gain > 100 * noise, exact, trapezoid) / gain, 2)


def _errors(dual: Dual, G: Array, at: Local) -> Errors:
    """X is the exact answer for limits that have moved by the residual."""
    x, eps = at.values[: len(G)], epsilon(G)
    residual, forces, cost = total((at.residual**2, at.y**2, jnp.abs(at.y * at.residual)))
    size, reach, pushed = map(jnp.sqrt, total((x**2, dual.bounds.clip(G) ** 2, (G - x) ** 2)))
    scale, residual = jnp.maximum(size, reach), jnp.sqrt(residual)
    noise = eps * length(at.spectrum.values)
    shift = jnp.maximum(jnp.maximum(residual, noise), divide(cost, jnp.maximum(scale, pushed)))
    return Errors(0 * scale, residual, noise + eps * scale, shift, jnp.sqrt(forces), scale)


def _is_refuted(dual: Dual, G: Array, at: Local, errors: Errors, allowed: Array) -> Bool[Array, ""]:
    """M₋ is normal to the cone at X, so a feasible step δ has (G − X)·δ ≤ −y·residual."""
    x, noise = at.values[: len(G)], ROUNDINGS * errors.noise
    gap = total(at.y * at.residual) - errors.forces * (noise + allowed)
    upper = jnp.diagonal(square(dual.bounds.upper))  # the trace bounds the norm
    diameter = length(x) + jnp.sum(jnp.abs(upper - dual.floor) + jnp.abs(dual.floor))
    reach = jnp.minimum(horizon(errors.scale + errors.residual), diameter)
    return gap > (length(G - x) + noise) * reach


def _direction(dual: Dual, limits: Limits, state: _State, errors: Errors, due: Array) -> Array:
    """Newton's, for the constraints whose multipliers would outlast a step along the gradient."""
    at, (lower, upper) = state.at, dual.limits
    product, squares = dual.hessian(at.spectrum, jnp.dtype(jnp.float32))
    held = (lower == upper) | (_sides(at) * (squares * at.y + at.residual) > 0)
    relative = jnp.minimum(errors.residual / jnp.maximum(errors.scale, errors.forces), 1)
    goal = enough(limits, ROUNDINGS * errors.noise, errors.forces, errors.scale)
    accuracy = jnp.maximum(jnp.clip(relative, 1e-5, 0.1), goal / (4 * errors.residual))
    diagonal = jnp.where(held, state.damping * relative, jnp.inf)
    right = jnp.where(due, at.residual, 0)
    step, _ = diagonally_scaled(product, squares, diagonal, right, accuracy, _MOST_PRODUCTS)
    return jnp.where(held, step, -at.y)

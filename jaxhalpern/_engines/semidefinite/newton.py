"""The semismooth Newton method of Qi and Sun (2006), with one eigendecomposition in a step.

Conjugate gradients give the direction. They run in float32, which changes the matrix by far less
than they are asked to resolve. The multipliers of inequalities keep their signs as in Bertsekas's
projected Newton method (1982), and the Hessian is regularised in proportion to the residual. A step
that fails Armijo's rule is shortened in the next round of the same loop.

With weights it is a proximal method of multipliers. Their unit starts at their mean, where the
proximal terms are strong and the systems easy, and falls after each full step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.engine import Answer
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.semidefinite.dual import MEDIAN, Dual, Local, square, symmetric
from jaxhalpern._engines.semidefinite.spectral import Spectrum, spectrum
from jaxhalpern._engines.semidefinite.verdict import is_refuted, measure
from jaxhalpern._engines.status import Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import ROUNDINGS, Errors, enough, is_answer
from jaxhalpern._linalg.krylov import diagonally_scaled
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import epsilon, largest, length, select, total

_FIRST_DAMPING = 0.01  # times the residual over the scale
_SUFFICIENT, _STRAIGHT = 1e-4, 0.25  # losses, as shares of the first-order gain
_MOST_PRODUCTS = 1000
_STUCK, _PATIENCE = 10, 100  # steps without halving the residual
_FALL = 1.6  # of the weights' unit after a full step. After a shortened one it doubles
_LEAST_UNIT = 1e-3  # below it the systems are beyond conjugate gradients in float32
_ACCURACY, _WEIGHTED_ACCURACY = 2e-6, 0.05  # the best that a linear solve is asked for


class _State(NamedTuple):
    at: Local
    direction: Float[Array, " n+k"]
    length: Float[Array, ""]  # of the step to try
    unit: Float[Array, ""]  # of the weights
    damping: Float[Array, ""]
    least: Float[Array, ""]  # the residual when it last halved
    idle: Int[Array, ""]  # steps since then
    status: Int[Array, ""]
    steps: Int[Array, ""]


def run(dual: Dual, G: Array, limits: Limits, start: Answer) -> Answer:
    """Go on from these multipliers until there is an outcome, or no step is left."""
    (lower, upper), zero, y, n = dual.limits, jnp.zeros((), G.dtype), start.multipliers, len(G)
    G = symmetric(G) if dual.weights is None else G
    impossible = jnp.isinf(jnp.where(y > 0, upper, lower))
    y = jnp.where(impossible & ((jnp.arange(len(y)) >= n) | (dual.weights is None)), 0, y)
    # An entry that is fixed starts at its value, whatever the anchor has there.
    fixed, warm = jnp.where(lower[:n] == upper[:n], symmetric(G) - lower[:n], 0), jnp.any(y != 0)
    y = jnp.where(warm, y, jnp.pad(fixed, (0, len(y) - n)))
    first = _State(
        at=Local(y, Spectrum(0 * square(G)[0], 0 * square(G)), 0 * y, 0 * y, 0 * y),
        direction=0 * y,
        length=zero + 1,
        unit=zero + jnp.where(warm, 1, _first_unit(dual)),
        damping=zero + _FIRST_DAMPING,
        least=zero + jnp.inf,
        idle=jnp.int32(0),
        status=start.status,
        steps=start.steps,
    )
    reach = length(dual.bounds.clip(symmetric(G)))

    def step(old: _State) -> _State:
        new = _step(dual, G, reach, limits, old, old.steps == start.steps)
        return select(is_live(limits, old), new, old)

    end = repeat(lambda state: is_live(limits, state), step, first)
    y, _, values, target, forces = _rescaled(dual, G, end.at, end.unit)
    value = jnp.where((forces != 0) & (end.status == Status.CONVERGED), target, values)[:n]
    return Answer(jnp.where(end.steps > start.steps, value, start.value), y, end.status, end.steps)


def _step(given: Dual, G: Array, reach: Array, limits: Limits, old: _State, first: Array) -> _State:
    dual, before = given.in_unit(old.unit), old.at
    change, (lower, upper) = old.length * old.direction, dual.limits
    release = dual.release(before)
    crosses = (lower < upper) & ((change - release) * dual.sides(before) < 0)
    at = _balanced(dual, G, before.y + jnp.where(crosses, release, change))
    loss = _loss(dual, G, before, at)
    taken = first | (loss <= 1 - _SUFFICIENT)
    unit = jnp.where(taken & ~first, _next_unit(given, old), old.unit)
    dual = given.in_unit(unit)
    at = _rescaled(dual, G, select(taken, at, before), old.unit / unit)

    errors, balance = measure(dual, G, reach, at)
    error = errors.residual + errors.imbalance
    halved = error < old.least / 2
    idle = jnp.where(halved, 0, old.idle + 1)
    # Sets that miss by the rounding of their data leave a residual that no step reduces.
    allowed = 2 * limits.allowance * errors.scale
    touching = (idle >= _STUCK) & (errors.residual <= allowed)
    judged = errors._replace(residual=jnp.where(touching, 0, errors.residual))
    status = first_status(
        (is_answer(judged, limits), Status.CONVERGED),
        (is_refuted(dual, errors, balance, allowed), Status.INFEASIBLE),
        ((idle > _PATIENCE) | ~(error > errors.noise), Status.STALLED),
    )

    eased = jnp.where(loss < _STRAIGHT, 0.1, 0.5)
    factor = jnp.where(old.length == 1, eased, jnp.clip(1 / old.length, 2, 10))
    new = old._replace(
        at=at,
        length=jnp.where(taken, 1, old.length * jnp.where(loss < 5, 0.5 / loss, 0.1)),
        unit=unit,
        damping=old.damping * jnp.where(taken & ~first, factor, 1),
        least=jnp.where(halved, error, old.least),
        idle=idle,
        status=status,
        steps=old.steps + 1,
    )
    due = taken & is_live(limits, old) & is_live(limits, new)
    direction = rarely(due, lambda: _direction(dual, limits, new, errors, due), old.direction)
    return new._replace(direction=direction)


def _balanced(dual: Dual, G: Array, y: Array) -> Local:
    """At y, after an exact search along the identity if the diagonal is fixed.

    That keeps the eigenvectors, and projects the eigenvalues onto a simplex.
    """
    values, V = spectrum(dual.matrix(G, y))
    lower, upper = (jnp.diagonal(square(bound)) for bound in dual.bounds)
    trace, counts = total(lower - dual.floor), jnp.arange(len(V), 0, -1, dtype=V.dtype)
    shift = largest((lax.cumsum(values, reverse=True) - trace) / counts)
    shift = jnp.where(jnp.all(lower == upper) & (trace > 0), shift, 0)
    identity = jnp.pad(jnp.eye(len(V), dtype=V.dtype).ravel(), (0, len(y) - V.size))
    found = Spectrum(values - shift, V)
    return dual.at(G, y + shift * identity, found, dual.point(found.above()))


def _rescaled(dual: Dual, G: Array, at: Local, factor: Array) -> Local:
    """The same point, once the weights have grown by this factor. M₋ grows with them."""
    if dual.weights is None:
        return at
    x, (values, V) = at.values[: len(G)], at.spectrum
    y = factor * at.y + jnp.pad((factor - 1) * (x - G), (0, len(at.y) - len(G)))
    return dual.at(G, y, Spectrum(jnp.where(values < 0, factor * values, values), V), x)


def _first_unit(dual: Dual) -> Array | float:
    return 1.0 if dual.weights is None else jnp.maximum(jnp.mean(dual.weights), MEDIAN)


def _next_unit(dual: Dual, old: _State) -> Float[Array, ""]:
    """Below 1 it falls only while the proximal terms slow the method."""
    eased = jnp.where((old.unit > 1) | (old.idle > 0), old.unit / _FALL, old.unit)
    unit = jnp.where(old.length == 1, eased, 2 * old.unit)
    return jnp.clip(unit, _LEAST_UNIT, _first_unit(dual))


def _loss(dual: Dual, G: Array, old: Local, new: Local) -> Float[Array, ""]:
    """The share of its first-order gain that a step loses. On a quadratic, Newton's step loses ½.

    With P = M₊, the loss of ½‖P‖² is ½‖P′ − P‖² + P·(P′ − M′). Near the answer that is all
    rounding, and the trapezoid rule takes its place. Weights add the loss of the moving targets.
    """
    change, n = new.y - old.y, len(G)
    before, after = (at.values[:n] - dual.lowest.ravel() for at in (old, new))
    M = G - dual.push(new.y) - dual.lowest.ravel()  # its skew part is lost on `before`
    gain, trapezoid = total((change * old.residual, change * (old.values - new.values) / 2))
    exact, size = total(((after - before) ** 2 / 2 + before * (after - M), after**2))
    noise = ROUNDINGS * epsilon(G) * jnp.sqrt(size) * length(new.spectrum.values)
    loss = jnp.where(gain > 100 * noise, exact, trapezoid)
    if dual.weights is not None:
        free, target = (old.forces + change)[:n] / dual.stiffness, old.target[:n]
        moved = Bounds(*(bound - target for bound in dual.bounds)).clip(free)
        loss += total(dual.stiffness * moved * (free - moved / 2))
    return jnp.where(gain > 0, loss / gain, 2)


def _direction(dual: Dual, limits: Limits, state: _State, errors: Errors, due: Array) -> Array:
    """Newton's, for the limits whose multipliers would outlast a step along the gradient."""
    at, (lower, upper) = state.at, dual.limits
    product, squares = dual.hessian(at.spectrum, jnp.dtype(jnp.float32))
    outlasting = squares.astype(at.y.dtype) * at.forces + at.residual
    held, release = (lower == upper) | (dual.sides(at) * outlasting > 0), dual.release(at)
    # The limits must hold far better than the forces balance, and need few products alone.
    free = dual.is_free(at) & (errors.imbalance > limits.sure(errors.scale))
    best = jnp.where(jnp.any(free), _WEIGHTED_ACCURACY, _ACCURACY)

    residual = length(jnp.where(held | free | (release != 0), at.residual, 0))
    relative = jnp.minimum(residual / jnp.maximum(errors.scale, errors.forces), 1)
    goal = enough(limits, ROUNDINGS * errors.noise, errors.forces, errors.scale)
    accuracy = jnp.maximum(jnp.clip(relative, best, 0.1), goal / (4 * residual))
    diagonal = jnp.where(held, 0, jnp.where(free, 1 / dual.stiffnesses, jnp.inf))
    diagonal, right = diagonal + state.damping * relative, jnp.where(due, at.residual, 0)
    step, _ = diagonally_scaled(product, squares, diagonal, right, accuracy, _MOST_PRODUCTS)
    return jnp.where(held | free, step, release)

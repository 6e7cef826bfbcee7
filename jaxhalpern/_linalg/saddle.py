"""A saddle-point system, by iterative refinement on its normal equations:

    step = weights·(f − Bᵀd),   B·step − diagonal·d = g.

Dependent rows make it singular. The step is still unique, unless g moves such rows apart. The
result is then that of least squares.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._linalg.matrices import Matrix, times, transposed_times
from jaxhalpern._linalg.normal import Normal, System
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select
from jaxhalpern._plumbing.vmaps import only_if

_QUICK_ROUNDS, _SURE_ROUNDS = 5, 40


class _Saddle(NamedTuple):
    rows: Matrix
    system: System
    g: Float[Array, " k+m"]


class _Round(NamedTuple):
    step: Float[Array, " n"]
    d: Float[Array, " k+m"]
    residual: Float[Array, " k+m"]
    damping: Float[Array, ""]
    moved: Float[Array, ""]
    running: Bool[Array, ""]
    rounds: Int[Array, ""]


def solve_saddle(
    normal: Normal, rows: Matrix, system: System, f: Array, g: Array
) -> tuple[Array, Array]:
    """The step and d, for the `normal` of these rows. They are NaN if the solve fails."""
    unit = jnp.maximum(jnp.max(jnp.abs(f)), jnp.max(jnp.abs(g), initial=0))
    saddle, step = _Saddle(rows, system, divide(g, unit)), system.weights * divide(f, unit)
    zero, one = jnp.zeros_like(g), jnp.ones_like(unit)
    first = _Round(
        step, zero, _residual(saddle, step, zero), one, jnp.inf * one, unit > 0, jnp.int32(0)
    )
    size = _length(first.residual) + _length(saddle.g) + _length(step)
    goal = size * (1e-11 if f.dtype == jnp.float64 else 1e-6)

    def improve(last: _Round) -> _Round:
        accuracy, damped = divide(goal / 2, _length(last.residual)), _damped(system, epsilon(f))
        change, met = normal.solve(damped, last.residual, accuracy, one, False, last.running)
        new = _updated(saddle, last, change)
        wanted = (_length(new.residual) > goal) & (new.rounds < _QUICK_ROUNDS)
        return new._replace(running=last.running & wanted & (met | (new.rounds < 2)))

    end = repeat(lambda last: last.running, improve, first)
    missed = ~(_length(end.residual) <= 10 * goal) & (unit > 0)
    arguments = normal, saddle, first, goal
    step, d = only_if(missed, _surely, arguments, end[:2], len(g) * (len(g) + len(f)))
    return unit * step, unit * d


def _surely(
    due: Array, normal: Normal, saddle: _Saddle, first: _Round, goal: Array
) -> tuple[Array, Array]:
    """With factorisations. The damping falls only as far as the step is seen to need it.

    Where g cannot be met d grows like 1/damping, and its rounding would spoil the step.
    """
    normal, eps = normal.for_any_system(saddle.rows), epsilon(goal)

    def improve(last: _Round) -> _Round:
        damped = _damped(saddle.system, eps**0.5 * last.damping)
        change = normal.factorise(damped, caution=4.0)(last.residual)
        new = _updated(saddle, last, change)
        wanted = (new.moved > goal + 16 * eps * _length(change)) & (new.rounds < _SURE_ROUNDS)
        damping = last.damping * jnp.where(new.moved > last.moved / 10, 0.01, 1)
        return select(last.running, new._replace(damping=damping, running=wanted), last)

    end = repeat(lambda last: last.running, improve, first._replace(running=due))
    failed = (end.rounds >= _SURE_ROUNDS) & (end.moved > 1e3 * goal)
    return jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), end[:2])


class _Probe(NamedTuple):
    d: Float[Array, " k+m"]
    right: Float[Array, " k+m"]
    response: Float[Array, ""]
    angle: Float[Array, ""]  # the length of Bᵀd over that of d: at least the least singular value
    running: Bool[Array, ""]
    rounds: Int[Array, ""]


def sensitivity(
    normal: Normal, rows: Matrix, system: System, g: Array, exact: Any, live: Array
) -> Float[Array, ""]:
    """About how long the step is for f = 0 and a g of length 1.

    A solve is regularised, so for a singular value σ below √ε it gives too short a step, but a
    huge d. Taking from d what further solves can explain leaves that direction alone, and shows
    σ. If it is rounding, the rows depend on each other and the direction is harmless.
    """
    eps, zero = epsilon(g), jnp.zeros_like(g)
    damped, saddle, one = (
        _damped(system, eps**1.25),
        _Saddle(rows, system, zero),
        jnp.ones((), g.dtype),
    )
    # One direction holds about this part of a random g, and must not be passed over.
    accuracy = one * min(0.1 / max(len(g), 1) ** 0.5, 0.02)

    def examine(last: _Probe) -> _Probe:
        d = last.d + normal.solve(damped, last.right, accuracy, 2 * one, exact, last.running)[0]
        push = _push(saddle, d)
        step, curved = -system.weights * push, jnp.where(d != 0, system.diagonal * d**2, 0)
        angle = divide(jnp.sqrt(jnp.sum(curved) - jnp.sum(step * push)), _length(d))
        first = last.rounds == 0
        response = jnp.where(first, _length(step), last.response)
        thin = (angle > eps**0.8 * level) & (angle < 10 * eps**0.5 * level)
        running = thin & (angle < last.angle / 2) & (last.rounds < _QUICK_ROUNDS)
        hidden = divide(jnp.abs(jnp.sum(d * g)) * level, _length(d) * angle)
        response = jnp.where(thin & ~running, jnp.maximum(response, hidden), response)
        new = _Probe(d, _residual(saddle, step, d), response, angle, running, last.rounds + 1)
        return select(last.running, new, last)

    level = jnp.sqrt(jnp.max(system.weights))
    start = _Probe(zero, g, 0 * one, jnp.inf * one, live, jnp.int32(0))
    end = repeat(lambda last: last.running, examine, start)
    # Rows that depend on each other are not harmless if two of them alone nearly do.
    sine = _sine_of_largest(saddle, end.d)
    wedge = (sine > 6 * eps) & (sine < 10 * eps**0.5)
    return jnp.maximum(end.response, jnp.where(wedge, divide(1, sine), 0))


def _sine_of_largest(saddle: _Saddle, d: Array) -> Float[Array, ""]:
    """Between the two rows with the largest |d|, on the free coordinates."""
    if len(d) < 2:
        return jnp.ones((), d.dtype)
    places = jnp.arange(len(d))
    first = places == jnp.argmax(jnp.abs(d))
    second = places == jnp.argmax(jnp.where(first, 0, jnp.abs(d)))
    pair = jax.vmap(lambda one: _push(saddle, jnp.where(one, jnp.sign(d), 0)))(
        jnp.stack([first, second])
    )
    u, v = (
        divide(row, _length(row)) for row in jnp.where(saddle.system.weights[None] > 0, pair, 0)
    )
    return _length(u - jnp.sum(u * v) * v)


def _length(x: Array) -> Array:
    return jnp.sqrt(jnp.sum(x**2))


def _damped(system: System, damping: Array | float) -> System:
    largest = jnp.max(system.weights)
    return system._replace(diagonal=system.diagonal + damping * jnp.where(largest > 0, largest, 1))


def _residual(saddle: _Saddle, step: Array, d: Array) -> Array:
    rows, (_, own, diagonal), g = saddle
    values = jnp.concatenate([times(rows, step), jnp.sum(own * step[None], 1)])
    return jnp.where(diagonal < jnp.inf, values - diagonal * d - g, 0)


def _push(saddle: _Saddle, d: Array) -> Array:
    k = len(saddle.rows)
    return transposed_times(saddle.rows, d[:k]) + jnp.sum(d[k:, None] * saddle.system.own, 0)


def _updated(saddle: _Saddle, last: _Round, change: Array) -> _Round:
    weights, push = saddle.system.weights, _push(saddle, change)
    step, d = last.step - weights * push, last.d + change
    moved = jnp.sqrt(jnp.sum(weights * push**2))
    residual = _residual(saddle, step, d)
    return last._replace(step=step, d=d, residual=residual, moved=moved, rounds=last.rounds + 1)

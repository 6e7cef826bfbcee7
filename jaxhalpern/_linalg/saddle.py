"""A saddle-point system, by iterative refinement on its normal equations:

    step = weights·(f − Bᵀd),   B·step − diagonal·d = g.

Dependent rows make it singular. The step is still unique, unless g moves such rows apart. The
result is then that of least squares. Rows count as dependent if the rounding of the data would
explain what is left of their sum Bᵀd.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._linalg.matrices import Matrix, entrywise, times, transposed_times
from jaxhalpern._linalg.normal import Normal, System
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, joined, length, select, total
from jaxhalpern._plumbing.vmaps import only_if

_QUICK_ROUNDS, _MOST_ROUNDS = 5, 45
_CLEAR = (
    100  # roundings of the data: the first rounds leave rows at a lesser angle to the later ones
)


class _Saddle(eqx.Module):
    rows: Matrix
    system: System
    g: Float[Array, " k+m"]
    rounding: float = eqx.field(static=True, default=0.0)  # of the data


class _Round(NamedTuple):
    step: Float[Array, " n"]
    d: Float[Array, " k+m"]
    residual: Float[Array, " k+m"]
    damping: Float[Array, ""]
    moved: Float[Array, ""]
    running: Bool[Array, ""]
    rounds: Int[Array, ""]


def stepper(
    normal: Normal, rows: Matrix, system: System, regularisation: Array
) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factorise, and return the function from f and g to the step and d, with no refinement."""
    solve = normal.factorise(system, regularisation)

    def step(f: Array, g: Array) -> tuple[Array, Array]:
        saddle, free = _Saddle(rows, system, g), system.weights * f
        d = solve(_residual(saddle, free, jnp.zeros_like(g)))
        return free - system.weights * _push(saddle, d), d

    return step


def _begun(
    rows: Matrix, system: System, f: Array, g: Array, rounding: float
) -> tuple[_Saddle, _Round, Array, Array]:
    """The system in a unit of its own, the start, the residual to reach, and that unit."""
    unit = jnp.maximum(jnp.max(jnp.abs(f)), jnp.max(jnp.abs(g), initial=0))
    saddle = _Saddle(rows, system, divide(g, unit), max(rounding, epsilon(f)))
    step, zero, one = system.weights * divide(f, unit), jnp.zeros_like(g), jnp.ones_like(unit)
    first = _Round(
        step, zero, _residual(saddle, step, zero), one, jnp.inf * one, unit > 0, jnp.int32(0)
    )
    size = length(first.residual) + length(saddle.g) + length(step)
    return saddle, first, size * (1e-11 if f.dtype == jnp.float64 else 1e-6), unit


def least_reactions(
    due: Array, normal: Normal, rows: Matrix, system: System, f: Array, rounding: float
) -> Array:
    """The shortest d for g = 0. Only the damped rounds keep it out of the null space."""
    saddle, first, goal, unit = _begun(rows, system, f, jnp.zeros_like(system.diagonal), rounding)
    first = first._replace(rounds=jnp.int32(_QUICK_ROUNDS))
    return unit * _by_factors(due & (unit > 0), normal, saddle, first, goal)[1]


def solve_saddle(
    normal: Normal, rows: Matrix, system: System, f: Array, g: Array, rounding: float
) -> tuple[Array, Array]:
    """The step and d, for the `normal` of these rows. They are NaN if the solve fails."""
    saddle, first, goal, unit = _begun(rows, system, f, g, rounding)
    if not normal.iterates:
        step, d = _by_factors(unit > 0, normal, saddle, first, goal)
        return unit * step, unit * d

    def improve(last: _Round) -> _Round:
        accuracy, damped = divide(goal / 2, length(last.residual)), _damped(system, epsilon(f))
        change, met = normal.solve(damped, jnp.where(last.running, last.residual, 0), accuracy)
        new = _updated(saddle, last, change)
        wanted = (length(new.residual) > goal) & (new.rounds < _QUICK_ROUNDS)
        return new._replace(running=last.running & wanted & (met | (new.rounds < 2)))

    end = repeat(lambda last: last.running, improve, first)
    missed = ~(length(end.residual) <= 10 * goal) & (unit > 0)
    arguments = normal, saddle, first, goal
    step, d = only_if(missed, _by_factors, arguments, end[:2], len(g) * (len(g) + len(f)))
    return unit * step, unit * d


def _by_factors(
    due: Array, normal: Normal, saddle: _Saddle, first: _Round, goal: Array
) -> tuple[Array, Array]:
    """The first rounds are all but undamped, and end if they meet g.

    Where g cannot be met d grows like 1/damping, and its rounding spoils the step. So the later
    rounds start again, with a damping that falls only as far as the step is seen to need it.
    """
    eps = epsilon(goal)
    least = max(eps, (_CLEAR * saddle.rounding) ** 2)
    spare = 16 * (least - eps) * length(first.residual)  # about what that damping leaves in a round

    def improve(last: _Round) -> _Round:
        quick = last.rounds < _QUICK_ROUNDS
        damped = _damped(
            saddle.system, jnp.where(quick, least, saddle.rounding**0.5 * last.damping)
        )
        change = normal.factorise(damped, jnp.where(quick, 1, 4).astype(goal.dtype))(last.residual)
        new = _updated(saddle, last, change)
        residual, size = map(jnp.sqrt, total((new.residual**2, change**2)))
        ending = new.rounds == _QUICK_ROUNDS
        met = jnp.where(
            quick,
            residual <= jnp.where(ending, 10, 1) * goal + spare,
            ~(new.moved > goal + 16 * eps * size + _hidden(saddle, change))
            | (new.rounds >= _MOST_ROUNDS),
        )
        damping = last.damping * jnp.where(new.moved > last.moved / 10, 0.01, 1)
        new = new._replace(damping=damping, running=~met)
        new = select(ending & ~met, first._replace(running=~met, rounds=new.rounds), new)
        return select(last.running, new, last)

    end = repeat(lambda last: last.running, improve, first._replace(running=due))
    failed = (end.rounds >= _MOST_ROUNDS) & (end.moved > 1e3 * goal)
    return jax.tree.map(lambda part: jnp.where(failed, jnp.nan, part), end[:2])


def _damped(system: System, damping: Array | float) -> System:
    largest = jnp.max(system.weights)
    return system._replace(diagonal=system.diagonal + damping * jnp.where(largest > 0, largest, 1))


def _residual(saddle: _Saddle, step: Array, d: Array) -> Array:
    rows, (_, own, diagonal), g = saddle.rows, saddle.system, saddle.g
    values = joined(times(rows, step), jnp.sum(own * step[None], 1))
    return jnp.where(diagonal < jnp.inf, values - diagonal * d - g, 0)


def _push(saddle: _Saddle, d: Array) -> Array:
    k = len(saddle.rows)
    return transposed_times(saddle.rows, d[:k]) + jnp.sum(d[k:, None] * saddle.system.own, 0)


def _hidden(saddle: _Saddle, d: Array) -> Float[Array, ""]:
    """How far the step could move by the rounding of the rows that `d` adds up."""
    rows, (weights, own, diagonal) = saddle.rows, saddle.system
    sizes = _Saddle(entrywise(jnp.abs, rows), System(weights, jnp.abs(own), diagonal), saddle.g)
    return saddle.rounding * jnp.sqrt(jnp.sum(weights * _push(sizes, jnp.abs(d)) ** 2))


def _updated(saddle: _Saddle, last: _Round, change: Array) -> _Round:
    weights, push = saddle.system.weights, _push(saddle, change)
    step, d = last.step - weights * push, last.d + change
    moved = jnp.sqrt(jnp.sum(weights * push**2))
    residual = _residual(saddle, step, d)
    return last._replace(step=step, d=d, residual=residual, moved=moved, rounds=last.rounds + 1)

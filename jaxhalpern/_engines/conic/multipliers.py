"""The multipliers that give the derivative in a radius of 0, or in one of two equal limits.

Such a ball has no interior, so many multipliers balance the objective's gradient. Once the radius
is positive, only those remain that make the ball's own multiplier shortest. They are the
multipliers of the problem in which the ball gives way by a small compliance η times that one. Equal
limits are such a ball in one dimension, and the sign of its multiplier tells which limit holds.

The primal active-set method finds them (Nocedal and Wright, section 16.5). Each step heads for the
solution with the present active rows, and stops to release a row whose multiplier reaches 0. After
a full step, a released row that the point would break is held again.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.conic import finish, interior
from jaxhalpern._engines.conic.derivative import Optimum
from jaxhalpern._engines.conic.interior import Flags
from jaxhalpern._engines.conic.problem import Problem, Slack
from jaxhalpern._engines.conic.system import grams_of
from jaxhalpern._linalg.lanes import across_lanes, highest
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import select

_NOISE = 10  # times η is the relative error that it, and the ridge over it, leave in a step


class _State(NamedTuple):
    z: Slack
    released: Bool[Array, "m lanes"]
    running: Flags


def _largest(values: Slack, least: Array | float) -> Bool[Array, "m lanes"]:
    """Marks one largest entry, if that is above `least`."""
    places = jnp.arange(len(values), dtype=jnp.int32)[:, None]
    return (places == jnp.argmax(values, 0, keepdims=True).astype(jnp.int32)) & (values > least)


@across_lanes
def settled(problem: Problem, found: Optimum) -> Optimum:
    """The same answer, with those multipliers. Without such a ball it takes no step."""
    problem = problem.in_units(found.rows)
    shrunk, start, unit = problem.shrunk, found.s - found.z, problem.unit()
    assert shrunk is not None and found.gradient is not None
    units, ridge = found.scaled(problem, grams_of(problem)), interior.ridge_for(start)
    eta, ones, gradient = ridge**0.5, jnp.ones_like(start), found.gradient
    active = problem.inequalities() & ~problem.curved() & (start <= 0)
    noise = _NOISE * eta * highest(jnp.where(shrunk, jnp.abs(found.z), 0))

    def step(old: _State) -> _State:
        v = jnp.where(shrunk, -unit, jnp.where(old.released, 1, start))
        jacobians = problem.linearised(v)[1]
        solve = finish.solver(units, jacobians, jnp.where(shrunk, eta, ridge * ones), ones, ridge)
        dx, dz = solve(units.transposed_times(old.z) - gradient, jnp.where(shrunk, -eta * old.z, 0))
        crosses = active & ~(shrunk | old.released) & (old.z + dz < -noise)
        excess = jnp.where(crosses, (old.z + dz) / dz, 0)  # the share of the step beyond 0
        blocks, full = _largest(excess, 0), ~jnp.any(crosses, 0, keepdims=True)
        z = jnp.where(blocks, 0, old.z + jnp.maximum(1 - highest(excess), 0) * dz)
        breach = jnp.where(old.released & full, -units.times(dx), 0)
        broken = _largest(breach, _NOISE * eta * highest(jnp.abs(dx)))
        running = ~full | jnp.any(broken, 0, keepdims=True)
        return select(old.running, _State(z, (old.released | blocks) & ~broken, running), old)

    first = _State(found.z, jnp.zeros(start.shape, bool), noise > 0)
    z, released, _ = repeat(lambda state: jnp.any(state.running), step, first, most=len(start))

    # A ball that pushes nothing would not move the point as it widens.
    pushes = shrunk & problem.inequalities() & first.running & (problem.pooled(jnp.abs(z)) > noise)
    # A cone's shortest multiplier has no height. Twice its projection has the least that it needs.
    lifted = 2 * problem.map(lambda cone, z: cone.project(z), z)
    v = jnp.where(active, jnp.where(released, ridge, jnp.minimum(-z, 0)), found.s - z)
    v = jnp.where(shrunk & problem.curved(), jnp.where(pushes, ridge * unit - lifted, -unit), v)
    s = problem.map(lambda cone, v: cone.project(v), v)
    s, own = select(jnp.any(pushes, 0, keepdims=True), (s, s - v), (found.s, found.z))
    return found._replace(s=s, z=own, from_above=z < 0)

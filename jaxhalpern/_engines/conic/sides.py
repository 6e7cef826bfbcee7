"""Which of two equal limits holds the point back, and so is followed as they part.

The sign of their multiplier tells. But where active rows depend on each other, as when one is
repeated, the method may end with large multipliers of opposite signs. The shortest multipliers
have no such part. They are those of the problem in which each active row gives way by a small
compliance η times its multiplier. A second solve removes the error that η leaves.
"""

import jax.numpy as jnp

from jaxhalpern._engines.conic import finish, interior
from jaxhalpern._engines.conic.derivative import Optimum
from jaxhalpern._engines.conic.problem import Problem, Slack
from jaxhalpern._engines.conic.system import grams_of
from jaxhalpern._linalg.lanes import across_lanes
from jaxhalpern._plumbing.loops import anywhere, cond, scan


@across_lanes
def settled(problem: Problem, found: Optimum) -> Optimum:
    """The same answer, with `from_above` by those multipliers."""
    problem, rows = found.posed(problem), ~problem.curved()
    units, ridge = found.scaled(problem, grams_of(problem)), interior.ridge_for(found.z)
    limits = problem.equations() & ~problem.stated_equations()
    eta = jnp.where(limits | (rows & problem.inequalities()), ridge**0.5, ridge + 0 * found.z)

    def shortest() -> Slack:
        jacobians = problem.linearised(found.s - found.z)[1]
        solve = finish.solver(units, jacobians, eta, jnp.ones_like(eta), ridge)

        def improved(z: Slack, shift: Slack) -> tuple[Slack, None]:
            return z + solve(units.transposed_times(z - found.z), shift)[1], None

        first = jnp.where(eta > ridge, -eta * found.z, 0)
        return scan(improved, found.z, jnp.stack([first, 0 * first]))[0]

    z = cond(anywhere(jnp.any(limits)), shortest, lambda: found.z)
    return found._replace(from_above=z < 0)

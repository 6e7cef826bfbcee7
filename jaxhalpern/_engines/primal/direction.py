"""Newton's direction for the augmented Lagrangian, at fixed multipliers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.primal.hessian import Hessian, Linearisation, proximal_weight, response
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.state import State
from jaxhalpern._plumbing.numerics import binade, epsilon, lengths_in, stored

_ROUNDINGS = 8  # of its terms, by which a slope may be off


class Direction(NamedTuple):
    """The step δ, and what it does to first order."""

    linear: Linearisation
    step: Float[Array, " n"]
    length: Float[Array, ""]
    counted: Float[Array, ""]  # its length without the ignored coordinates
    image: Float[Array, " K+L"]  # ∇c·δ
    reactions: Float[Array, " K+L"]  # the change of λ
    descent: Float[Array, ""]  # minus the augmented Lagrangian's slope
    noise: Float[Array, ""]  # the rounding of that
    broke: Bool[Array, ""]  # the factorisation failed, and the step is 0


def newton_direction(
    problem: Problem, hessian: Hessian, anchor: Array, state: State, live: Array
) -> Direction:
    """It is 0 unless the anchor is `live`."""
    at, stiffness, unit = state.at, state.stiffness * state.weights, binade(state.scale)
    # The rounding of these is amplified, and cancels only if all their users see the same.
    z = stored(at.values + state.y / stiffness)
    forces = stored(problem.force(z, stiffness))
    linear = Linearisation(at, state.aids, z, stiffness, forces, proximal_weight(state.stiffness))
    pull = problem.counted(at.x - anchor)
    gradient = pull + problem.transposed_times(at, forces)
    step = hessian.solve(problem, linear, state.regularisation, jnp.where(live, -gradient, 0))

    length, counted = lengths_in(unit, step, problem.counted(step))
    broke = ~jnp.isfinite(length)
    step, length, counted = (jnp.where(broke, 0, part) for part in (step, length, counted))
    image, descent = problem.times(at, step), -jnp.sum(gradient * step)
    reactions = response(problem, linear)(image)

    # The slope has the rounding of z, and that of the gradient's terms.
    sizes = jnp.abs(z) + at.size / jnp.sqrt(state.weights * len(step))
    terms = jnp.abs(sizes * reactions) + jnp.abs(forces * image), pull * step
    noise = _ROUNDINGS * epsilon(z) * unit * sum(lengths_in(unit, part / unit)[0] for part in terms)
    return Direction(linear, step, length, counted, image, reactions, descent, noise, broke)

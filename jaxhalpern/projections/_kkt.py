"""The derivative of a projection onto rows and quadrics.

With constraints g(x) ≤ 0 and G = ∇g, the answer and its multipliers satisfy
x − anchor + Gᵀλ = 0, and g(x) = 0 on the active constraints. The Jacobian is

    [H  Gᵀ]
    [G  0 ],   H = I + Σ μᵢQᵢ.

It is singular if active constraints depend on each other, so only an independent subset
is kept: first those with a multiplier, then every other one that holds with equality.
Without the latter, a corner would pass for a face when the anchor lies on one normal.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._implicit import Linear, constant, implicit
from jaxhalpern._numerics import divide, dot, epsilon
from jaxhalpern._status import scale_of
from jaxhalpern.projections._active_set import Rows, install
from jaxhalpern.projections._constraints import (
    Constraints,
    gradients,
    linearise,
    tangents,
)
from jaxhalpern.projections._metric import metric, span
from jaxhalpern.projections._subproblem import Iterate, by_row

Root = tuple[Float[Array, " n"], Float[Array, " k+m"]]


class _Data(NamedTuple):
    anchor: Float[Array, " n"]
    constraints: Constraints
    at_lower: Bool[Array, " k"]


def differentiable(
    anchor: Float[Array, " n"],
    constraints: Constraints,
    value: Float[Array, " n"],
    multipliers: Float[Array, " k+m"],
) -> Float[Array, " n"]:
    """`value`, with its derivative in the anchor and the normalised constraints."""
    rows, x = constant((constraints.rows, value))
    values, linear = dot(rows.A, x), multipliers[: len(rows.A)]
    nearer_lower = values - rows.lower < rows.upper - values
    at_lower = jnp.where(linear == 0, nearer_lower, linear < 0)
    data = _Data(anchor, constraints, at_lower)
    return implicit(_equations, _inverse, (value, multipliers), data)[0]


def _equations(root: Root, data: _Data) -> Root:
    (x, multipliers), (rows, quadrics) = root, data.constraints
    linear, mu = jnp.split(multipliers, [len(rows.A)])
    bounds = jnp.where(data.at_lower, rows.lower, rows.upper)
    bounds = jnp.where(jnp.isfinite(bounds), bounds, 0)
    slopes = gradients(quadrics, x)
    levels = jnp.sum((x[None] - quadrics.center) * slopes, -1) - quadrics.radius**2
    balance = x - data.anchor + dot(linear, rows.A) + dot(mu, slopes)
    return balance, jnp.concatenate([dot(rows.A, x) - bounds, levels / 2])


def _inverse(root: Root, data: _Data) -> Linear:
    (x, multipliers), (rows, quadrics) = root, data.constraints
    iterate = Iterate(x, multipliers, tangents(quadrics, data.anchor, x))
    model, k = linearise(rows, iterate.cuts, x), len(rows.A)
    scale = scale_of(data.anchor, x)
    # An eighth of the digits allows for the rounding that a dependent row inherits.
    near = epsilon(x) ** 0.875 * scale + 4 * jnp.pad(iterate.cuts.noise, (k, 0))
    tight = (jnp.minimum(model.upper, -model.lower) <= near) | (model.lower == model.upper)
    strength = 1 + divide(jnp.abs(iterate.forces), scale)
    priority = jnp.where(multipliers != 0, strength, jnp.where(tight, 0.5, 0))

    hessian = metric(quadrics, iterate.curvature)
    space = span(hessian.whiten(model.A))
    zeros = jnp.zeros(len(multipliers), x.dtype)
    origin = jnp.zeros(space.rows.shape[1], x.dtype)
    frame, sides, *_ = install(Rows(space.rows, zeros, zeros), origin, priority)
    lengths = space.lengths * jnp.pad(iterate.cuts.slope, (k, 0), constant_values=1)
    stretch = jnp.where(sides < 0, 0, divide(1, lengths[sides >> 1]))

    def solve(right: Root) -> Root:
        force, shifts = hessian.whiten(right[0][None])[0], right[1][sides >> 1] * stretch
        reduced = space.reduce(force)
        coordinates = dot(frame, reduced)
        step = dot(jnp.where(sides < 0, coordinates, shifts), frame)
        reaction = (coordinates - dot(frame, dot(shifts, frame))) * stretch
        if space.basis is not None:
            step = force + space.lift(step - reduced)
        return hessian.unwhiten(step[None])[0], by_row(sides, reaction, len(multipliers))

    return solve

"""The derivative of a projection onto rows and quadrics.

With constraints g(x) ≤ 0 and G = ∇g, the answer and its multipliers satisfy
x − anchor + Gᵀλ = 0, and g(x) = 0 on the active constraints. The Jacobian is

    [H  Gᵀ]
    [G  0 ],   H = I + Σ μᵢQᵢ.

It is singular if active constraints depend on each other, so only an independent subset
is kept: first those with a multiplier, then every other one that holds with equality.
Without the latter, a corner would pass for a face when the anchor lies on one normal.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.cuts import view
from jaxhalpern._engines.active_set.metric import metric, span, unit_span
from jaxhalpern._engines.active_set.search import install
from jaxhalpern._engines.active_set.system import System, by_row, system
from jaxhalpern._engines.constraints import Constraints, Rows
from jaxhalpern._engines.kernels import derivative, polyhedra
from jaxhalpern._engines.status import scale_of
from jaxhalpern._linalg.lanes import across_lanes
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.kernel import as_kernel
from jaxhalpern._plumbing.numerics import divide, dot, epsilon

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
    footprint: int | None = None,
) -> Float[Array, " n"]:
    """`value`, with its derivative in the anchor and the normalised constraints.

    With a `footprint`, the factors are not kept: each solve makes them anew, chunk by chunk.
    """
    rows, x = constant((constraints.rows, value))
    values, linear = dot(rows.A, x), multipliers[: len(rows.A)]
    nearer_lower = values - rows.lower < rows.upper - values
    at_lower = jnp.where(linear == 0, nearer_lower, linear < 0)
    data = _Data(anchor, constraints, at_lower)
    inverse = _inverse if footprint is None else functools.partial(_chunked_inverse, footprint)
    return implicit(_equations, inverse, (value, multipliers), data)[0]


def _equations(root: Root, data: _Data) -> Root:
    (x, multipliers), (rows, quadrics) = root, data.constraints
    linear, mu = jnp.split(multipliers, [len(rows.A)])
    bounds = jnp.where(data.at_lower, rows.lower, rows.upper)
    bounds = jnp.where(jnp.isfinite(bounds), bounds, 0)
    offsets, radii = quadrics.offsets(x)
    slopes = dot(quadrics.Q, offsets[..., None])[..., 0]
    levels = jnp.sum(offsets * slopes, -1) - radii**2
    balance = x - data.anchor + dot(linear, rows.A) + dot(mu, slopes)
    return balance, jnp.concatenate([dot(rows.A, x) - bounds, levels / 2])


def _inverse(root: Root, data: _Data) -> Linear:
    return functools.partial(_solve, _factorise(data.constraints, data.anchor, root))


def _chunked_inverse(footprint: int, root: Root, data: _Data) -> Linear:
    job = jobs.Job(lambda given: given, _solve_once, footprint)
    return lambda right: jobs.run(job, (root, data), right, ())


def _solve_once(given: tuple[Root, _Data], right: Root) -> Root:
    (root, data), rows = given, given[1].constraints.rows
    if not polyhedra.suits(data.constraints):
        return _inverse(root, data)(right)
    arguments = rows, *root, _near(scale_of(data.anchor, root[0])), *right
    return as_kernel(
        lambda each: derivative.respond(*each), arguments, lambda: _inverse(root, data)(right)
    )


def _near(scale: Array) -> Array:
    """An eighth of the digits allows for the rounding that a dependent row inherits."""
    return epsilon(scale) ** 0.875 * scale


@across_lanes
def _factorise(constraints: Constraints, anchor: Array, root: Root) -> System:
    x, multipliers = root
    seen = view(constraints, anchor, x)
    near = _near(seen.scale) + 4 * seen.pad(seen.cuts.noise, 0)
    tight = (jnp.minimum(seen.upper, -seen.lower) <= near) | (seen.lower == seen.upper)
    strength = 1 + divide(jnp.abs(seen.forces(multipliers)), seen.scale)
    priority = jnp.where(multipliers != 0, strength, jnp.where(tight, 0.5, 0))

    hessian = metric(constraints.quadrics, seen.curvature(multipliers))
    normals = seen.normals(constraints.rows)
    space = span(hessian.whiten(normals)) if constraints.curved else unit_span(normals)
    zeros = jnp.zeros_like(multipliers[:, :1])
    origin = jnp.zeros_like(x[: space.rows.shape[1]])
    active = system(hessian, space, install(Rows(space.rows, zeros, zeros), origin, priority))
    if not constraints.curved:
        return active
    slopes = active.by_slot(seen.pad(seen.cuts.slope, 1))
    return active._replace(stretch=divide(active.stretch, slopes))


@across_lanes
def _solve(active: System, right: Root) -> Root:
    step, reactions = active.solve(right[0], active.by_slot(right[1]))
    return step, by_row(active.sides, reactions, len(right[1]))

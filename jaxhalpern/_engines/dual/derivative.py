"""The derivative of the answer: one more solve with the dual's Newton matrix.

A coordinate on a bound follows that bound. The others, and the multipliers λ of the active
constraints, make the Lagrangian stationary. Its Hessian is [H Jᵀ; J 0]. With the ellipsoids'
factors as further rows, H is diagonal, and this is the saddle-point system of the matrix B.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.dual import lagrangian
from jaxhalpern._engines.dual.lagrangian import Entries, Problem
from jaxhalpern._engines.dual.structure import Structure, gather, levels_of, quadrics
from jaxhalpern._engines.parts import Parts, Quadric, Sites
from jaxhalpern._engines.status import default_rtol
from jaxhalpern._linalg.matrices import times
from jaxhalpern._linalg.saddle import solve_saddle
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.numerics import epsilon, magnitude, norm

Root = tuple[Float[Array, " n"], Float[Array, " k+b+c"]]


class _Face(NamedTuple):
    """The constraints that hold with equality. One with no multiplier counts too."""

    free: Bool[Array, " n"]
    active: Bool[Array, " k+b+c"]
    at_lower: Bool[Array, " k"]
    lengths: Float[Array, " b+c"]  # of each quadric's gradient, over its row of B


class _Data(NamedTuple):
    anchor: Float[Array, " n"]
    structure: Structure
    quadrics: list[tuple[Quadric, Array | None]]
    face: _Face
    bounds: Float[Array, " n"]  # the nearer one of each coordinate


def differentiable(
    anchor: Array,
    stacks: Sequence[Parts],
    sites: Sequence[Sites] | None,
    value: Array,
    multipliers: Array,
) -> Array:
    """`value`, with its derivative in the anchor and the constraints."""
    structure = gather(stacks, sites, len(value), value.dtype)
    face, bounds = _face(*constant((structure, value, multipliers))), jnp.zeros_like(value)
    if structure.bounds is not None:
        lower, upper = structure.bounds
        bounds = jnp.where(value - lower < upper - value, lower, upper)
    k = len(multipliers) - len(structure.ellipsoids.radius)
    multipliers = multipliers.at[k:].divide(face.lengths[len(structure.balls.radius) :])
    data = _Data(anchor, structure, quadrics(stacks), face, bounds)
    return jnp.where(
        face.free, implicit(_equations, _inverse, (value, multipliers), data)[0], bounds
    )


def _face(structure: Structure, x: Array, multipliers: Array) -> _Face:
    (A, lower, upper), size = structure.rows, norm(x)
    near = 4 * lagrangian.margin(x) * epsilon(x)
    values, y = times(A, x), multipliers[: len(A)]
    levels = jnp.concatenate(
        [norm(lagrangian.offsets(structure, x)), norm(lagrangian.images(structure, x))]
    )
    radii = jnp.concatenate([structure.balls.radius, structure.ellipsoids.radius])
    room = jnp.concatenate([jnp.minimum(values - lower, upper - values), radii - levels])
    active = (multipliers != 0) | (room <= near * size)
    active |= jnp.arange(len(room)) < structure.equations
    free = structure.free(x)
    if structure.bounds is not None:
        low, high = structure.bounds
        free = jnp.minimum(x - low, high - x) > jnp.minimum(near * magnitude(x), (high - low) / 1e3)
    at_lower = jnp.where(y == 0, values - lower < upper - values, y < 0)
    at_lower &= jnp.arange(len(A)) >= structure.equations
    least = default_rtol(x.dtype) / 4 * jnp.where(size > 0, size, 1)
    return _Face(free, active, at_lower, jnp.maximum(levels, least))


def _equations(root: Root, data: _Data) -> Root:
    (A, lower, upper), face = data.structure.rows, data.face
    targets = jnp.where(face.at_lower, lower, upper)
    targets = jnp.where(face.active[: len(A)], targets, 0)

    def value(root: Root) -> Array:
        x = jnp.where(face.free, root[0], data.bounds)
        levels = [times(A, x) - targets, *(levels_of(*pair, x) for pair in data.quadrics)]
        penalty = jnp.where(face.active, root[1] * jnp.concatenate(levels), 0)
        return jnp.sum((x - data.anchor) ** 2) / 2 + jnp.sum(penalty)

    return jax.grad(value)(root)


def _inverse(root: Root, data: _Data) -> Linear:
    job = jobs.Job(_prepare, _solve, lagrangian.footprints(data.structure)[0])
    return lambda right: jobs.run(job, (data.structure, data.face, root), right, ())


def _prepare(data: tuple[Structure, _Face, Root]) -> tuple[Problem, _Face, Root]:
    return lagrangian.prepare(data[0]), *data[1:]


def _solve(data: tuple[Problem, _Face, Root], right: Root) -> Root:
    problem, face, (x, multipliers) = data
    structure, lifted = problem.structure, len(problem.matrix)
    k, b = len(structure.rows.A), len(structure.balls.radius)
    _, mu, bends = jnp.split(multipliers, [k, k + b])
    rows, balls, ellipsoids = jnp.split(face.active, [k, k + b])
    image = lagrangian.images(structure, x)
    own = lagrangian.normals(structure, x, face.lengths[:b], image / face.lengths[b:, None])
    active = Entries(rows, image, balls, ellipsoids)
    system = lagrangian.hessian(structure, face.free, own, mu, bends, active)

    lengths = jnp.pad(face.lengths, (k, 0), constant_values=1)
    g = jnp.where(face.active, right[1] / lengths, 0)
    g = jnp.concatenate([g[:k], jnp.zeros(lifted - k, g.dtype), g[k:]])
    step, d = solve_saddle(problem.normal, problem.matrix, system, right[0], g)
    return step, jnp.concatenate([d[:k], d[lifted:]]) / lengths

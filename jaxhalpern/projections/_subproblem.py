"""The quadratic programme of one Newton step, solved by the active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._arrays import MAX_ENTRIES
from jaxhalpern._numerics import divide, dot, epsilon
from jaxhalpern.projections._active_set import Rows, Search, search
from jaxhalpern.projections._constraints import Constraints, Tangents, linearise
from jaxhalpern.projections._metric import Span, metric, span

MAX_DIMENSION = 4096
"""The active-set method takes some multiple of the cube of this for each anchor."""


class Problem(NamedTuple):
    """Normalised constraints, with what all anchors and steps share."""

    constraints: Constraints
    span: Span | None  # of the rows, unless the metric changes from step to step
    weights: Float[Array, " #k"]  # for the choice of pivots


class Iterate(NamedTuple):
    """A point, with multipliers for the rows and for ½(‖x − c‖²_Q − radius²)."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]  # negative at a lower bound
    cuts: Tangents  # at `value`

    @property
    def curvature(self) -> Float[Array, " m"]:
        """The quadrics' multipliers."""
        return self.multipliers[len(self.multipliers) - len(self.cuts.room) :]

    @property
    def forces(self) -> Float[Array, " k+m"]:
        """The multipliers of unit normals, which are lengths."""
        k = len(self.multipliers) - len(self.cuts.room)
        return jnp.concatenate([self.multipliers[:k], self.curvature * self.cuts.slope])


class Proposal(NamedTuple):
    """The programme's solution, in the original coordinates."""

    value: Float[Array, " n"]
    forces: Float[Array, " k+m"]
    sides: Int[Array, " d"]
    responses: Float[Array, "d n"]  # how the value moves with each slot's bound
    ray: Float[Array, " k+m"]  # multipliers that may prove emptiness, or 0
    pull: Float[Array, " n"]  # L⁻¹ Σ force·normal, of the iterate that was given

    def correction(self, model: Rows) -> Float[Array, " n"]:
        """The step that puts the active constraints of `model` on their bounds."""
        row = self.sides >> 1
        room = jnp.where(self.sides & 1, -model.lower[row], model.upper[row])
        return dot(jnp.where(self.sides < 0, 0, room), self.responses)


def dimension(k: int, m: int, n: int) -> int:
    """The order of the square matrices for k rows and m quadrics in n variables."""
    return n if m else min(k, n)


def dense_entries(k: int, m: int, n: int) -> int:
    """The size of the constraints as dense arrays."""
    return k * n + m * n * n


def fits(k: int, m: int, n: int) -> bool:
    """Whether the dense method is within its limits."""
    return dimension(k, m, n) <= MAX_DIMENSION and dense_entries(k, m, n) <= MAX_ENTRIES


def check_size(k: int, m: int, n: int) -> None:
    """Refuse a problem that would exhaust the memory, or take hours."""
    if not fits(k, m, n):
        raise ValueError(
            f"{k:,} linear and {m:,} quadratic constraints in {n:,} variables are too large "
            f"for a dense method (Newton, ThreePM or one Polyhedron), whose limits are "
            f"matrices of order {MAX_DIMENSION:,} and {MAX_ENTRIES:,} entries in all. Use "
            "RestartedHalpern(), with sets such as Box, Ball, Block or a stack of Halfspace."
        )


def prepare(constraints: Constraints, weights: Array | None = None) -> Problem:
    """Set up normalised constraints, of which there is at least one."""
    A = constraints.rows.A
    check_size(len(A), len(constraints.quadrics.radius), A.shape[1])
    weights = jnp.ones(1, A.dtype) if weights is None else weights
    return Problem(constraints, None if constraints.curved else span(A), weights)


def slack_of(iterate: Iterate, scale: Array) -> Float[Array, " #k+m"]:
    """The violation of each constraint that rounding alone can cause."""
    slack, noise = 4 * epsilon(scale) * scale[None], iterate.cuts.noise
    rows = len(iterate.multipliers) - len(noise)
    return slack + 2 * jnp.pad(noise, (rows, 0)) if len(noise) else slack


def propose(
    problem: Problem,
    anchor: Float[Array, " n"],
    iterate: Iterate,
    slack: Float[Array, " #k+m"],
    live: Bool[Array, ""],
) -> Proposal:
    """Project the anchor onto the rows and cuts, in the metric of the Hessian."""
    rows, quadrics = problem.constraints
    hessian = metric(quadrics, iterate.curvature)
    unit = jnp.min(slack) / epsilon(slack)  # keeps priorities within float32's range
    if problem.span is None:
        origin, model = iterate.value, linearise(rows, iterate.cuts, iterate.value)
        whitened = hessian.whiten(jnp.concatenate([model.A, (anchor - origin)[None]]))
        normals, target = whitened[:-1], whitened[-1]
        space = span(normals)
        slack = slack / space.lengths
    else:
        # Not as a step from the iterate: these bounds are the same for every anchor.
        origin, model, normals, space, target = 0, rows, rows.A, problem.span, anchor
    lower, upper = model.lower / space.lengths, model.upper / space.lengths
    unit = jnp.where(unit > 0, unit, 1)
    # Equalities enter first and stay; then come the rows that were active before.
    priority = jnp.where(lower == upper, jnp.inf, iterate.forces / unit)
    reduced = space.reduce(target)
    found = search(
        Rows(space.rows, lower, upper),
        reduced,
        priority,
        slack,
        problem.weights,
        1 / unit[None],
        live[None],
    )
    frame, sides, droppable, amounts, point = found.basis
    if space.basis is not None:
        point = target + space.lift(point - reduced)
    stretch = jnp.where(sides < 0, 0, 1 / space.lengths[sides >> 1])
    moves = jnp.concatenate([point[None], space.lift(frame * stretch[:, None])])
    moves = hessian.unwhiten(moves)
    amounts = jnp.where(droppable, jnp.maximum(amounts, 0), amounts)
    return Proposal(
        value=origin + moves[0],
        forces=by_row(sides, amounts * stretch, len(lower)),
        sides=sides,
        responses=moves[1:],
        ray=jnp.where(found.blocked, divide(_ray(found, space.rows), space.lengths), 0),
        pull=dot(iterate.forces, normals),
    )


def by_row(sides: Array, amounts: Array, size: int) -> Float[Array, " size"]:
    """Spread each slot's amount to its row, negated for a lower bound."""
    signed = jnp.where(sides < 0, 0, jnp.where(sides & 1, -amounts, amounts))
    return jnp.zeros(size, amounts.dtype).at[jnp.maximum(sides, 0) >> 1].add(signed)


def _ray(found: Search, rows: Array) -> Array:
    """The Farkas multipliers (1, −r) of a blocked search."""
    side, basis = found.entering, found.basis
    normal = rows[side[0] >> 1]
    r = dot(basis.frame, jnp.where(side & 1, -normal, normal))
    amounts = jnp.where(basis.droppable, jnp.maximum(-r, 0), -r)
    amounts = jnp.concatenate([jnp.ones(1, r.dtype), amounts])
    return by_row(jnp.concatenate([side, basis.sides]), amounts, len(rows))

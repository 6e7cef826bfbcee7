"""Evidence, from the true constraints, that a point is the answer or that none is."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set.cuts import View
from jaxhalpern._engines.active_set.metric import RIDGE, Span
from jaxhalpern._engines.active_set.system import System, by_row
from jaxhalpern._engines.constraints import Rows
from jaxhalpern._engines.status import Limits
from jaxhalpern._linalg.lanes import gather, label_of, length, matvec, pick, ranks, total, vecmat
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon

_RAISED = 10  # how far a boundary that has been moved out may move the answer, over that
_WARY = 3  # times its likely rounding: the room within which a wall of a wedge is looked at
_TANGENT = 0.008  # of its angle: a wedge that bends this much within rounding may be a cusp
_THIN = 10  # times √ε: the sine of a wedge whose tip rounding can hide


class Iterate(NamedTuple):
    """A point, with multipliers for the rows and for ½(‖x − c‖²_Q − radius²)."""

    seen: View
    multipliers: Float[Array, "k+m lanes"]  # negative at a lower bound

    @property
    def curvature(self) -> Float[Array, "m lanes"]:
        """The quadrics' multipliers."""
        return self.seen.curvature(self.multipliers)

    @property
    def forces(self) -> Float[Array, "k+m lanes"]:
        """The multipliers of unit normals, which are lengths."""
        return self.seen.forces(self.multipliers)

    def imbalance(self, rows: Rows, anchor: Array) -> Float[Array, "n lanes"]:
        """The part of the anchor's pull that the forces do not meet."""
        return anchor - self.seen.point - self.seen.combine(rows, self.forces)


class Verdict(NamedTuple):
    """How good an iterate is."""

    error: Float[Array, "1 lanes"]
    converged: Bool[Array, "1 lanes"]
    forced: Bool[Array, "1 lanes"]  # it would have, but for the rounding of large forces


def judge(
    rows: Rows, anchor: Array, limits: Limits, old: Iterate, active: System, new: Iterate
) -> Verdict:
    """Estimate the distance from `new` to the projection.

    The point x is the exact projection of anchor − ρ, where ρ is the imbalance of
    forces, onto constraints shifted by their residuals. A projection is nonexpansive,
    so ρ costs at most its length, and the shifts cost their Newton correction.
    """
    seen, forces, eps = new.seen, new.forces, epsilon(anchor)
    x, scale = seen.point, seen.scale
    imbalance = length(new.imbalance(rows, anchor), scale)
    imbalance = jnp.maximum(imbalance - 8 * eps * (total(jnp.abs(forces)) + scale), 0)
    if len(new.curvature):
        # Where a boundary bends sharply, ρ overstates the error by the curvature. The
        # length of the Newton step does not, unless its Hessian was far too large.
        faithful = total(jnp.maximum(old.curvature - 2 * new.curvature, 0)) <= 1
        moved = length(x - old.seen.point, scale) * _ridge(old.curvature)
        moved = jnp.where(faithful, moved, jnp.inf)
        imbalance = jnp.minimum(imbalance, moved)
    error = imbalance + length(active.response(active.shifts(seen.lower, seen.upper)), scale)

    # Rounding shifts and tilts each constraint a little, and a sharp corner amplifies that.
    noise = _noise(rows, seen)
    floor = active.sensitivity(active.by_slot(noise), scale)
    floor += _RAISED * jnp.max(seen.cuts.raised, 0, keepdims=True, initial=0)
    push = eps / 2 * length(forces, scale)
    if len(new.curvature):
        # Walls that bend by their wedge's angle within that distance may be tangent. The answer
        # is then a double root, which is farther away than its linearisation.
        bend = jnp.minimum(floor * total(new.curvature), push / eps**0.5)
        floor *= jnp.minimum(1 + divide(bend, _TANGENT * scale) ** 2, 8)
    excess = jnp.where(forces != 0, -jnp.inf, jnp.maximum(-seen.upper, seen.lower))
    missed = jnp.max(excess - 2 * seen.slack(scale), 0, keepdims=True, initial=0)
    feasible = missed <= 4 * (floor + push)
    floor += _unseen_corner(
        rows, active, new, jnp.where(feasible, excess + _WARY * noise, 0), noise
    )

    allowed = 10 * limits.usual(scale)
    solved = feasible & (
        error <= jnp.maximum(limits.tolerance(scale), 4 * (floor + push + eps * scale))
    )
    sound = error + floor + push <= allowed
    return Verdict(error + missed, solved & sound, solved & ~sound & (floor <= allowed / 2))


def refined(rows: Rows, anchor: Array, active: System, new: Iterate) -> tuple[Array, Array, Array]:
    """A better point and multipliers on a polyhedron, and that point's error.

    Forces far larger than the anchor round the balance only in the coordinates that they act on.
    The active rows may absorb that, as bounds do, and a step of refinement removes the rest.
    """
    seen, eps, scale = new.seen, epsilon(anchor), new.seen.scale
    step, reactions = active.solve(
        new.imbalance(rows, anchor), active.shifts(seen.lower, seen.upper)
    )
    forces = new.forces + by_row(active.sides, reactions, len(new.forces))
    wrong = jnp.where((forces * jnp.sign(new.forces) < 0) & (seen.lower < seen.upper), forces, 0)
    acting = vecmat(divide(new.forces, scale) ** 2, rows.A**2)
    free = jnp.sum(jnp.where(active.sides[:, None] < 0, active.frame**2, 0), 0)
    error = eps * scale * jnp.sqrt(total(free * acting)) + length(wrong, scale)
    # Rows that were inactive may be crossed by as much as the step.
    values = matvec(rows.A, step)
    crossed = jnp.where(new.forces != 0, 0, jnp.maximum(values - seen.upper, seen.lower - values))
    error += jnp.where(jnp.any(crossed > 2 * seen.slack(scale), 0, keepdims=True), jnp.inf, 0)
    return seen.point + step, forces - wrong, error


def _noise(rows: Rows, seen: View) -> Float[Array, "k+m lanes"]:
    """The likely rounding in each constraint's value. A row's terms err independently."""
    x, eps = seen.point, epsilon(seen.point)
    terms = seen.scale * jnp.sqrt(matvec(rows.A**2, divide(x, seen.scale) ** 2))
    curved = eps * length(x, seen.scale) + seen.cuts.noise / 2
    return jnp.concatenate([eps * 2 * terms, curved])


def _ridge(mu: Float[Array, "m lanes"]) -> Float[Array, "1 lanes"]:
    """The factor by which the ridge can inflate the Hessian. No Q has an entry above 2."""
    return 1 + 2 * RIDGE * epsilon(mu) * total(mu)


def _unseen_corner(
    rows: Rows, active: System, new: Iterate, doubts: Array, noise: Array
) -> Float[Array, "1 lanes"]:
    """How far off the point may be, if the inactive constraints with `doubts` are violated.

    A violation that rounding hides is a long way from the tip of a thin wedge. Its other wall may
    be inactive too.
    """
    seen, k, eps = new.seen, len(doubts), epsilon(doubts)
    queue = ranks(doubts, jnp.arange(k)[:, None], k)
    signs = jnp.where(seen.lower > -seen.upper, -1, 1).astype(doubts.dtype)
    tight = (doubts > 0) | (new.multipliers != 0)

    def wedge(row: Array) -> Array:
        normals = seen.normals(rows)
        normal = pick(normals, row) * gather(signs, row)
        cosines = signs * matvec(normals, normal)
        facing = jnp.where(
            tight, -jnp.where(seen.lower == seen.upper, -jnp.abs(cosines), cosines), 0
        )
        other = jnp.argmax(facing, 0, keepdims=True)
        normals = pick(normals, other)
        sine = length(normal - total(normal * normals) * normals, jnp.ones_like(seen.scale))
        thin = (gather(facing, other) > 0.5) & (sine > 6 * eps) & (sine < _THIN * eps**0.5)
        return jnp.where(thin, (gather(noise, row) + gather(noise, other)) / sine, 0)

    def examine(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rank, farthest = carry
        row = jnp.maximum(label_of(rank, k), 0)
        side = 2 * row + jnp.where(gather(signs, row) < 0, 1, 0)
        own = gather(noise, row)
        violation = jnp.maximum(gather(doubts, row) - (_WARY - 1) * own, 0)
        distance = jnp.maximum(
            active.detour(side, violation, active.by_slot(noise), own), wedge(row)
        )
        distance = jnp.where(label_of(rank, k) >= 0, distance, 0)
        following = jnp.max(jnp.where(queue < rank, queue, -1), 0, keepdims=True)
        return following, jnp.maximum(farthest, distance)

    start = jnp.max(queue, 0, keepdims=True), jnp.zeros_like(seen.scale)
    return while_loop(lambda carry: jnp.any(label_of(carry[0], k) >= 0), examine, start)[1]


def _gap(seen: View, y: Array) -> Array:
    """A number g such that every feasible step δ has (Σ y·normal)·δ ≤ −g."""
    bounds = jnp.where(y > 0, seen.upper, jnp.where(y < 0, seen.lower, 0))
    # Sets that a rounding of their data would bring together do not count as disjoint.
    slack = seen.slack(seen.scale) + seen.pad(seen.cuts.blur, 0)
    return -total(y * bounds + jnp.abs(y) * slack)


def rows_conflict(rows: Rows, seen: View, ray: Array) -> Bool[Array, "1 lanes"]:
    """Farkas' lemma: a feasible step would be at least gap/‖Aᵀy‖ long."""
    size = total(jnp.abs(ray))
    gap, tilt = _gap(seen, ray), length(seen.combine(rows, ray), size)
    return (gap > 0) & ((tilt <= 4 * epsilon(ray) * size) | (gap > tilt * horizon(seen.scale)))


def clearance(iterate: Iterate, whitened: Span) -> Float[Array, "1 lanes"]:
    """A lower bound on the distance from `iterate` to the intersection, over its scale.

    Weigh the constraints by their multipliers and add them up. A feasible step δ has
    0 ≥ g + p·δ + ½δᵀ(H − I)δ, so ‖δ‖² ≥ 2g − pᵀH⁻¹p. On an empty intersection the
    multipliers grow without limit, and this bound with them.
    """
    seen, cuts, mu = iterate.seen, iterate.seen.cuts, iterate.curvature
    unit = divide(1, seen.scale)
    level, radius, forces = cuts.level * unit, cuts.radius * unit, iterate.forces * unit
    # The squared form exceeds its cut, whose gap is μ·s·(s − radius), by this much.
    outer = jnp.maximum(level, radius / 2)
    extra = (level**2 - radius**2) / 2 - jnp.where(cuts.slope > 0, outer * (outer - radius), 0)
    gap = _gap(seen, forces) * unit + total(jnp.where(mu > 0, mu * extra, 0))
    pull = vecmat(forces / whitened.stretch, whitened.rows)
    # The extra thousandth covers rounding in the factor of an ill-conditioned H.
    margin = 2 * gap - 1.001 * total(pull**2)
    return jnp.sqrt(jnp.maximum(margin, 0) / _ridge(mu))


def curves_conflict(iterate: Iterate, clearance: Array) -> Bool[Array, "1 lanes"]:
    """Whether the clearance is past the horizon, or large and as large as it can get.

    Once the ridge outweighs the identity in H, the bound says that the sets are disjoint
    after a change of each Q by rounding, and larger multipliers add nothing.
    """
    saturated = _ridge(iterate.curvature) >= 2
    return clearance > jnp.where(saturated, 10, horizon(jnp.ones_like(clearance)))

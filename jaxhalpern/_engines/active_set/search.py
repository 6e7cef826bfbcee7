"""Goldfarb and Idnani's dual active-set method, for a projection onto unit rows.

The point is always the projection of the anchor onto the rows in the *basis*, with
multipliers u ≥ 0. A violated row with normal a enters by raising its multiplier t.
Split a = Nᵀr + z, where N holds the basis' normals and Nz = 0: the point moves by −tz
and u by −tr. If a multiplier reaches 0 first, that row leaves. If z = 0 and nothing
can leave, (1, −r) is a Farkas certificate of emptiness.

One square matrix, the *frame*, gives r and z. It has a row for each of n *slots*. An
occupied slot holds the vector dual to its normal (a row of N's pseudo-inverse), and the
free slots hold an orthonormal basis of N's null space. So `frame @ a` is r in the
occupied slots and the coordinates of z in the free ones. One pivot lets a row leave and
another enter with a single rank-two update. The free rows change only by Householder
reflections; the rest can drift, so callers check the result against the true rows.

A *side* is 2·row for an upper bound and 2·row + 1 for a lower one; -1 is none.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.constraints import Rows
from jaxhalpern._linalg.lanes import (
    gather,
    label_of,
    matvec,
    pick,
    ranks,
    stored,
    total,
    vecmat,
)
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, epsilon


class Basis(NamedTuple):
    """Independent rows, and the projection of the anchor onto their boundaries."""

    frame: Float[Array, "n n ..."]
    sides: Int[Array, " n ..."]
    droppable: Bool[Array, " n ..."]  # occupied, and not by an equality
    multipliers: Float[Array, " n ..."]
    point: Float[Array, " n ..."]


class Search(NamedTuple):
    """The state of the method, and its result."""

    basis: Basis
    entering: Int[Array, "1 ..."]  # the next side to enter the basis
    entering_multiplier: Float[Array, "1 ..."]
    forgiven: Float[Array, "1 ..."]  # violations up to this are put down to rounding
    running: Bool[Array, "1 ..."]
    blocked: Bool[Array, "1 ..."]  # `entering` cannot enter: the rows seem to conflict


class Pricing(NamedTuple):
    """Of the rows that are violated beyond their slack, the worst by weight enters."""

    slack: Float[Array, "#k lanes"]
    weights: Float[Array, "#k #lanes"]


class _Entry(NamedTuple):
    """An entering row, in terms of the basis."""

    side: Int[Array, "1 lanes"]
    droppable: Bool[Array, "1 lanes"]
    violation: Float[Array, "1 lanes"]
    r: Float[Array, "n lanes"]  # 0 in free slots
    free: Float[Array, "n lanes"]  # the coordinates of z; 0 in occupied slots
    z: Float[Array, "n lanes"]
    zz: Float[Array, "1 lanes"]
    noise: Float[Array, "1 lanes"]  # entries of r, or a z, this small are rounding


def drift(r: Float[Array, "n lanes"]) -> Float[Array, "1 lanes"]:
    """The size up to which an entry of r, or a z, is put down to rounding.

    Three quarters of the digits: well above the frame's usual drift, and well below any
    angle at which the answer could still meet a tolerance.
    """
    return epsilon(r) ** 0.75 * jnp.sqrt(1 + total(r * r))


def _entry(rows: Rows, basis: Basis, side: Array) -> _Entry:
    row, is_lower = jnp.maximum(side, 0) >> 1, (side & 1) == 1
    lower, upper = pick(rows.lower, row), pick(rows.upper, row)
    normal = pick(rows.A, row)
    normal = stored(jnp.where(is_lower, -normal, normal))
    violation = total(normal * basis.point) - jnp.where(is_lower, -lower, upper)
    violation = jnp.where(side >= 0, violation, 0)
    coordinates = matvec(basis.frame, normal)
    r = jnp.where(basis.sides >= 0, coordinates, 0)
    free = coordinates - r
    z = vecmat(free, basis.frame)
    return _Entry(side, lower < upper, violation, r, free, z, total(free * free), drift(r))


def _slots(basis: Basis) -> Int[Array, "n 1"]:
    return jnp.arange(len(basis.sides), dtype=jnp.int32)[:, None]


def _last_slot(basis: Basis, eligible: Array) -> Int[Array, "1 lanes"]:
    return jnp.max(jnp.where(eligible, _slots(basis), 0), 0, keepdims=True)


def _enter(
    basis: Basis, entry: _Entry, enters: Array, here: Array, w: Array, c: Array, t0: Array
) -> Basis:
    """Put the row into the free slot `here`, in the lanes where it `enters`.

    That slot's vector is the unit vector `w`, and c·wᵀ has yet to be taken from the
    other rows of the frame. The row's multiplier has already risen to `t0`.
    """
    inverse = jnp.where(enters, divide(1, entry.zz), 0)
    t = entry.violation * inverse
    # The reflection that turns w into z/‖z‖, with the sign that avoids cancellation.
    along = total(jnp.where(here, entry.free, 0))
    sigma = jnp.copysign(jnp.sqrt(entry.zz), along)
    reflect = entry.free * jnp.where(enters, divide(1, entry.zz + sigma * along), 0)
    on_z = jnp.where(here, inverse, -entry.r * inverse - reflect)
    on_w = jnp.where(here, jnp.where(enters, 0, 1), -c - sigma * reflect)
    on_z, on_w, keep = stored(on_z), stored(on_w), stored(1 - here.astype(t.dtype))
    kept = keep[:, None] * basis.frame
    filled = here & enters
    return Basis(
        frame=kept + on_z[:, None] * entry.z[None] + on_w[:, None] * w[None],
        sides=jnp.where(filled, entry.side, basis.sides),
        droppable=jnp.where(filled, entry.droppable, basis.droppable),
        multipliers=jnp.where(filled, t0 + t, basis.multipliers - t * entry.r),
        point=basis.point - t * entry.z,
    )


def install(rows: Rows, anchor: Float[Array, "n lanes"], priority: Array) -> Basis:
    """The basis of the rows with a nonzero, finite priority.

    They enter by falling |priority|, at the lower bound if it is negative. Dependent rows
    are passed over, and multipliers may come out negative.
    """
    k, (n, lanes) = len(rows.A), anchor.shape
    upper_sides = 2 * jnp.arange(k, dtype=jnp.int32)[:, None]
    queue = ranks(jnp.abs(priority), upper_sides + jnp.where(priority < 0, 1, 0), 2 * k)

    def step(carry: tuple[Basis, Array]) -> tuple[Basis, Array]:
        basis, rank = carry
        entry = _entry(rows, basis, label_of(rank, 2 * k))
        enters = (entry.side >= 0) & (entry.zz > entry.noise**2)
        slot = _last_slot(basis, basis.sides < 0)
        here, zero = (_slots(basis) == slot) & enters, jnp.zeros_like(entry.zz)
        basis = _enter(basis, entry, enters, here, pick(basis.frame, slot), zero, zero)
        rank = jnp.max(jnp.where(queue < rank, queue, -1), 0, keepdims=True)
        return basis, jnp.where(jnp.any(basis.sides < 0, 0, keepdims=True), rank, -1)

    empty = Basis(
        frame=jnp.broadcast_to(jnp.eye(n, dtype=anchor.dtype)[..., None], (n, n, lanes)),
        sides=jnp.full((n, lanes), -1, jnp.int32),
        droppable=jnp.zeros((n, lanes), bool),
        multipliers=jnp.zeros((n, lanes), anchor.dtype),
        point=anchor,
    )
    first = jnp.max(queue, 0, keepdims=True)
    return while_loop(lambda c: jnp.any(label_of(c[1], 2 * k) >= 0), step, (empty, first))[0]


def _negative(basis: Basis, pricing: Pricing) -> Bool[Array, "n lanes"]:
    return basis.droppable & (basis.multipliers < -jnp.min(pricing.slack, 0, keepdims=True))


def _price(rows: Rows, pricing: Pricing, search: Search) -> Search:
    """Choose the next row, unless one is on its way in, and stop if there is no work."""
    k, values = len(rows.A), matvec(rows.A, search.basis.point)
    excess = jnp.maximum(values - rows.upper, rows.lower - values)
    score = (excess - (pricing.slack + search.forgiven)) * pricing.weights
    row = label_of(jnp.max(ranks(score, jnp.arange(k)[:, None], k), 0, keepdims=True), k)
    place = jnp.maximum(row, 0)
    side = 2 * row + jnp.where(gather(values, place) < gather(rows.lower, place), 1, 0)
    side = jnp.where(search.entering >= 0, search.entering, jnp.maximum(side, -1))
    repairs = jnp.any(_negative(search.basis, pricing), 0, keepdims=True)
    return search._replace(entering=side, running=search.running & (repairs | (side >= 0)))


def _step_limits(basis: Basis, entry: _Entry) -> tuple[Array, Array]:
    """The t at which each multiplier reaches 0, and the t that satisfies the row."""
    blocks = basis.droppable & (entry.r > entry.noise)
    partial = jnp.where(blocks, jnp.maximum(basis.multipliers, 0) / entry.r, jnp.inf)
    independent = entry.zz > entry.noise**2
    return partial, jnp.where(independent, entry.violation / entry.zz, jnp.inf)


def _leave(
    basis: Basis, entry: _Entry, leaves: Array, slot: Array, t: Array
) -> tuple[Basis, _Entry, Array, Array]:
    """Raise the entering multiplier by `t`, then free `slot`, where a row `leaves`.

    The frame is left to `_enter`, for which this returns w and c.
    """
    gone = (_slots(basis) == slot) & leaves
    w = pick(basis.frame, slot)
    inverse_length = 1 / jnp.sqrt(total(w * w))
    w = stored(w * inverse_length)
    c = jnp.where((basis.sides >= 0) & leaves, matvec(basis.frame, w), 0)
    multipliers = basis.multipliers - t * entry.r
    # The leaving multiplier is 0 after a step, but negative after a warm start.
    rest = total(jnp.where(gone, multipliers, 0)) * inverse_length
    along = total(jnp.where(gone, entry.r, 0)) * inverse_length
    basis = basis._replace(
        sides=jnp.where(gone, -1, basis.sides),
        droppable=basis.droppable & ~gone,
        multipliers=jnp.where(gone, 0, multipliers - rest * c),
        point=basis.point - t * entry.z + rest * w,
    )
    entry = entry._replace(
        violation=entry.violation - t * entry.zz + rest * along,
        r=stored(jnp.where(gone, 0, entry.r - along * c)),
        free=jnp.where(gone, along, entry.free),
        z=stored(entry.z + along * w),
        zz=entry.zz + along**2,
    )
    return basis, entry, w, c


def _pivot(rows: Rows, pricing: Pricing, search: Search) -> Search:
    basis, running, side, slack = search.basis, search.running, search.entering, pricing.slack
    negative = _negative(basis, pricing)
    repairs = running & jnp.any(negative, 0, keepdims=True)
    advances = running & ~repairs
    entry = _entry(rows, basis, side)

    partial, full = _step_limits(basis, entry)
    partial = jnp.where(negative, basis.multipliers, partial)
    first = jnp.min(partial, 0, keepdims=True)
    leaves = repairs | (advances & (first < full))
    stuck = advances & ~leaves & (full == jnp.inf)
    slot = _last_slot(basis, jnp.where(leaves, partial == first, basis.sides < 0))
    t = jnp.where(leaves & ~repairs, first, 0)
    basis, entry, w, c = _leave(basis, entry, leaves, slot, t)
    t = t + search.entering_multiplier

    partial, full = _step_limits(basis, entry)
    enters = advances & (full < jnp.inf) & (full <= jnp.min(partial, 0, keepdims=True))
    here = (_slots(basis) == slot) & (leaves | enters)
    # A dependent row inherits the rounding of the rows that it is made of.
    inherited = 4 * gather(slack, jnp.maximum(side, 0) >> 1)
    forgives = stuck & (entry.violation <= inherited * (1 + total(jnp.abs(entry.r))))
    waits = advances & ~enters & ~forgives
    return Search(
        basis=_enter(basis, entry, enters, here, w, c, t),
        entering=jnp.where(waits, side, jnp.where(running, -1, search.entering)),
        entering_multiplier=jnp.where(waits, t, 0),
        forgiven=jnp.where(forgives, jnp.abs(entry.violation), search.forgiven),
        running=repairs | (advances & (~stuck | forgives)),
        blocked=search.blocked | (stuck & ~forgives),
    )


def search(
    rows: Rows,
    anchor: Float[Array, "n lanes"],
    priority: Float[Array, "k lanes"],
    pricing: Pricing,
    live: Bool[Array, "1 lanes"],
) -> Search:
    """Project the anchor, in the lanes that are `live`, starting from `install`."""
    zero = jnp.zeros(live.shape, anchor.dtype)
    start = Search(
        basis=install(rows, anchor, jnp.where(live, priority, 0)),
        entering=jnp.full(live.shape, -1, jnp.int32),
        entering_multiplier=zero,
        forgiven=zero,
        running=live,
        blocked=jnp.zeros_like(live),
    )
    # Twice what hard problems take. A caller that gets an unfinished search starts
    # again from its basis, which also renews the frame.
    most_pivots = 12 * len(anchor) + 50
    found, _ = while_loop(
        lambda carry: jnp.any(carry[0].running) & (carry[1] < most_pivots),
        lambda carry: (_price(rows, pricing, _pivot(rows, pricing, carry[0])), carry[1] + 1),
        (_price(rows, pricing, start), jnp.int32(0)),
    )
    return found

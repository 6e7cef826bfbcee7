"""The method of `active_set.search`, with none of its safeguards. Callers check the result.

A soft row has a *cap* on its multiplier. One that reaches it keeps that force as its *base*, and
then acts as the opposite inequality, whose multiplier takes the force back.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.constraints import Rows
from jaxhalpern._engines.kernels.frame import entered, entry_of
from jaxhalpern._engines.kernels.vectors import at, best, length, mix, worst
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import epsilon

_FAVOUR = 1e3  # in the choice of a pivot, for a row that was active before


class Basis(NamedTuple):
    """The state of the method, and its result."""

    frame: Float[Array, "n n"]
    rows: Int[Array, " n"]  # -1 in a free slot
    signs: Float[Array, " n"]  # of the normals: -1 at a lower bound
    multipliers: Float[Array, " n"]
    point: Float[Array, " n"]
    entering: Int[Array, ""]  # -1 once no row is violated
    sign: Float[Array, ""]
    raised: Float[Array, ""]  # the entering row's multiplier
    pivots: Int[Array, ""]
    caps: Float[Array, " n"] | None
    base: Float[Array, " k"] | None


def turned(rows: Rows, base: Array | None) -> Rows:
    """With the opposite inequality for each row that has a base."""
    if base is None:
        return rows
    lower = jnp.where(base > 0, rows.upper, jnp.where(base < 0, -jnp.inf, rows.lower))
    upper = jnp.where(base < 0, rows.lower, jnp.where(base > 0, jnp.inf, rows.upper))
    return Rows(rows.A, lower, upper)


def _exchange(rows: Rows, caps: Array | None, basis: Basis) -> Basis:
    """Raise the entering row's multiplier, until the row holds or another one leaves."""
    frame, occupied, row = basis.frame, basis.rows >= 0, basis.entering
    normal = basis.sign * at(rows.A, row)
    bound = jnp.where(basis.sign > 0, at(rows.upper, row), -at(rows.lower, row))
    r, _, z, zz = entry = entry_of(frame, occupied, normal)

    noise = epsilon(z) ** 0.75
    full = jnp.where(zz > noise**2, (jnp.sum(normal * basis.point) - bound) / zz, jnp.inf)
    ratios = jnp.where(r > noise, -jnp.maximum(basis.multipliers, 0) / r, -jnp.inf)
    if basis.caps is not None:
        ratios = jnp.where(r < -noise, jnp.maximum(basis.caps - basis.multipliers, 0) / r, ratios)
    first, slot = best(ratios)
    enters, t = full <= -first, jnp.minimum(full, -first)
    places = jnp.arange(len(z), dtype=jnp.int32)
    slot = jnp.where(enters, jnp.max(jnp.where(occupied, 0, places)), slot)
    here, done = places == slot, enters
    if caps is not None:
        assert basis.caps is not None and basis.base is not None
        cap = at(caps, row)
        spent = cap - basis.raised < t
        t, enters = jnp.where(spent, cap - basis.raised, t), enters & ~spent
        here, done = here & ~spent, enters | spent
        topped = jnp.where(enters | (at(r, slot) > 0), -1, at(basis.rows, slot))
        force = jnp.where(spent, basis.sign * cap, at(basis.signs * basis.caps, slot))
        changed = jnp.arange(len(caps), dtype=jnp.int32) == jnp.where(spent, row, topped)
        basis = basis._replace(
            caps=jnp.where(here, cap, basis.caps), base=basis.base + jnp.where(changed, force, 0)
        )
        z, occupied = jnp.where(zz > noise**2, z, 0), occupied & ~spent

    def leave() -> Array:
        unit = at(frame, slot)
        unit *= lax.rsqrt(jnp.sum(unit**2))
        overlaps = jnp.where(occupied, jnp.sum(frame * unit[None], 1), 0)
        return jnp.where(here[:, None], unit[None], frame - overlaps[:, None] * unit[None])

    raised = basis.raised + t
    return basis._replace(
        frame=lax.cond(enters, lambda: entered(frame, slot, entry), leave),
        rows=jnp.where(here, jnp.where(enters, row, -1), basis.rows),
        signs=jnp.where(here, basis.sign, basis.signs),
        multipliers=jnp.where(here, jnp.where(enters, raised, 0), basis.multipliers - t * r),
        point=basis.point - t * z,
        entering=jnp.where(done, -1, row),
        raised=jnp.where(done, 0, raised),
        pivots=basis.pivots + 1,
    )


def _priced(rows: Rows, columns: Array, weights: Array, slack: Array, basis: Basis) -> Basis:
    """Unless a row is on its way in, choose the most violated, in the dtype of the `columns`."""
    dtype = basis.point.dtype

    def choose() -> tuple[Array, Array]:
        x, lower, upper = (part.astype(columns.dtype) for part in (basis.point, *rows[1:]))
        rounding = (4 if columns.dtype == dtype else 16) * epsilon(x) * length(basis.point)
        values, allowed = mix(x, columns), (slack + rounding).astype(x.dtype)
        excess = jnp.maximum(values - upper, lower - values)
        row = worst((excess - allowed) * weights.astype(x.dtype))
        place = jnp.maximum(row, 0)
        return row, jnp.where(at(values, place) > at(upper, place), 1, -1).astype(dtype)

    row, sign = lax.cond(basis.entering >= 0, lambda: (basis.entering, basis.sign), choose)
    return basis._replace(entering=row, sign=sign)


def search(
    rows: Rows,
    anchor: Float[Array, " n"],
    weights: Float[Array, " #k"],
    warm: Float[Array, " k"],
    caps: Float[Array, " k"] | None = None,
    rough: Float[Array, "n k"] | None = None,
) -> Basis:
    """Project the anchor onto unit rows. An equation counts as two inequalities.

    The `weights` and the multipliers of a `warm` start steer the pivots. Most of those are found
    with the `rough` rows, if there are any.
    """
    n, columns, slack = len(anchor), rows.A.T, 4 * epsilon(anchor) * length(anchor)
    weights *= jnp.where(warm != 0, _FAVOUR, 1)

    def price(basis: Basis) -> Basis:
        own = turned(rows, basis.base)
        if rough is not None:
            basis = _priced(own, rough, weights, slack, basis)
        return _priced(own, columns, weights, slack, basis)

    zeros, none, frame = jnp.zeros_like(anchor), jnp.int32(-1), jnp.eye(n, dtype=anchor.dtype)
    slots = jnp.full(n, none), zeros, zeros
    soft = (None, None) if caps is None else (zeros, jnp.zeros_like(caps))
    empty = Basis(frame, *slots, anchor, none, zeros[0], zeros[0], jnp.int32(0), *soft)
    most = 8 * n + 16 + (0 if caps is None else 4 * len(caps))
    return while_loop(
        lambda basis: (basis.entering >= 0) & (basis.pivots < most),
        lambda basis: price(_exchange(turned(rows, basis.base), caps, basis)),
        price(empty),
    )

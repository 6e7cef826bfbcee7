"""The dual active-set method of Goldfarb and Idnani (1983), for a projection onto unit rows.

The point is always the projection of the anchor onto the rows in the *basis*, with multipliers
u ≥ 0. A violated row with normal a = Nᵀr + z enters by raising its multiplier t: the point moves by
−tz, and u by −tr. If a multiplier reaches 0 first, that row leaves. If z = 0 and nothing can leave,
(1, −r) is a Farkas ray. The distance to the anchor rises all the time, so the method is finite.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.active_set.frame import Frame, empty_frame, is_tilted, worst
from jaxhalpern._engines.rows import Rows
from jaxhalpern._plumbing.loops import cond, if_due, in_pairs
from jaxhalpern._plumbing.numerics import dot, entry, epsilon, largest, length, total

_FAVOUR = 1e3  # in the choice of a pivot, for a row that was active before


class Basis(NamedTuple):
    """The state of the method, and its result. The vectors have an entry for each slot."""

    frame: Frame
    signs: Float[Array, " n"]  # of the normals: −1 at a lower bound
    multipliers: Float[Array, " n"]
    floors: Float[Array, " n"]  # of the multipliers: 0, or −∞ for an equation
    point: Float[Array, " n"]
    entering: Int[Array, ""]  # −1 once no row is violated
    sign: Float[Array, ""]
    raised: Float[Array, ""]  # the entering row's multiplier
    slack: Float[Array, ""]  # a violation up to this is put down to rounding
    blocked: Bool[Array, ""]  # the entering row conflicts with the basis
    pivots: Int[Array, ""]

    def goes_on(self) -> Bool[Array, ""]:
        """The limit is several times what hard problems take. Only rounding could cause a cycle."""
        return (self.entering >= 0) & ~self.blocked & (self.pivots < 12 * len(self.point) + 50)

    def forces(self, k: int) -> Float[Array, " k"]:
        """The rows' multipliers."""
        return self.frame.by_row(self.signs * jnp.maximum(self.multipliers, self.floors), k)

    def ray(self, A: Float[Array, "k n"]) -> Float[Array, " k"]:
        """The weights (1, −r) of a blocked search."""
        row = jnp.maximum(self.entering, 0)
        r = self.frame.split(self.sign * entry(A, row)).r
        ray = self._replace(multipliers=-r).forces(len(A))
        return jnp.where(jnp.arange(len(A), dtype=jnp.int32) == row, self.sign, ray)


def _exchange(rows: Rows, rounding: Array, basis: Basis) -> Basis:
    """Raise the entering row's multiplier, until the row holds or another one leaves."""
    frame, row, slots = basis.frame, basis.entering, basis.frame.slots()
    a, lower, upper = (
        basis.sign * entry(rows.A, row),
        entry(rows.lower, row),
        entry(rows.upper, row),
    )
    r, _, z, zz = normal = frame.split(a)
    value, weight, terms = total((a * basis.point, jnp.abs(r), jnp.abs(z * a)))
    violation, noise = (
        value - jnp.where(basis.sign > 0, upper, -lower),
        epsilon(z) ** 0.75 * (1 + weight),
    )

    # A z that a rounding of the data would explain must not carry the point far away. Nor must an
    # entry of r that is only such a rounding, amplified by the basis.
    tilted = is_tilted(zz, weight, terms, rounding)
    least = jnp.where(tilted, jnp.maximum(noise, jnp.sqrt(rounding)), noise)
    ratios = jnp.where(r > least, jnp.maximum(basis.multipliers - basis.floors, 0) / r, jnp.inf)
    partial = -largest(-ratios)
    dependent = (zz <= noise**2) | ((partial == jnp.inf) & tilted)
    full = jnp.where(dependent, jnp.inf, violation / zz)
    t, enters = jnp.minimum(full, partial), full <= partial
    slot = jnp.where(enters, frame.last_free(), largest(jnp.where(ratios == partial, slots, 0)))

    stuck, changes = basis.goes_on() & (t == jnp.inf), basis.goes_on() & (t != jnp.inf)
    # A dependent row inherits the rounding of the rows that it is made of.
    forgiven = stuck & (violation <= 4 * basis.slack * (1 + weight))
    t = jnp.where(changes, t, 0)
    here, done = (slots == slot) & changes, (enters & changes) | forgiven
    floor = jnp.where(enters & (lower == upper), -jnp.inf, 0)
    update = cond(enters, lambda: frame.entering(slot, normal), lambda: frame.leaving(slot))
    return basis._replace(
        frame=frame.updated(changes, slot, jnp.where(enters, row, -1), update),
        signs=jnp.where(here, basis.sign, basis.signs),
        multipliers=jnp.where(
            here, jnp.where(enters, basis.raised + t, 0), basis.multipliers - t * r
        ),
        floors=jnp.where(here, floor, basis.floors),
        point=basis.point - jnp.where(dependent, 0, t) * z,
        entering=jnp.where(done, -1, row),
        raised=jnp.where(done, 0, basis.raised + t),
        slack=jnp.where(forgiven, jnp.maximum(2 * violation, basis.slack), basis.slack),
        blocked=basis.blocked | (stuck & ~forgiven),
        pivots=basis.pivots + 1,
    )


def _priced(rows: Rows, columns: Array, weights: Array, basis: Basis) -> Basis:
    """Unless a row is on its way in, choose the most violated."""

    def choose() -> tuple[Array, Array]:
        values, slack = (
            dot(basis.point, columns),
            basis.slack + 4 * epsilon(weights) * length(basis.point),
        )
        row = worst((jnp.maximum(values - rows.upper, rows.lower - values) - slack) * weights)
        place = jnp.maximum(row, 0)
        return row, jnp.sign(entry(values, place) - entry(rows.upper, place))

    row, sign = if_due(basis.entering < 0, choose, (basis.entering, basis.sign))
    return basis._replace(entering=row, sign=sign)


def search(
    rows: Rows,
    columns: Float[Array, "n k"],
    anchor: Float[Array, " n"],
    slack: Float[Array, ""],
    rounding: Float[Array, ""],
    weights: Float[Array, " #k"],
    warm: Float[Array, " k"],
    equations: Frame | None = None,
) -> Basis:
    """Project the anchor onto unit rows, also given as `columns`, with this relative `rounding`.

    No row is then violated by more than the `slack`. The `weights`, and the multipliers of a `warm`
    start, only steer the choice of pivots. The frame of some `equations` saves their pivots.
    """
    weights, zeros = weights * jnp.where(warm != 0, _FAVOUR, 1), jnp.zeros_like(anchor)
    first = empty_frame(anchor), zeros, zeros, zeros, anchor
    if equations is not None:
        point, forces = equations.solve(anchor, equations.by_slot(rows.upper))
        first = equations, zeros + 1, forces, jnp.where(equations.rows >= 0, -jnp.inf, zeros), point
    start = Basis(
        *first,
        entering=jnp.int32(-1),
        sign=zeros[0],
        raised=zeros[0],
        slack=slack,
        blocked=jnp.array(False),
        pivots=jnp.int32(0),
    )

    def price(basis: Basis) -> Basis:
        return _priced(rows, columns, weights, basis)

    return in_pairs(
        Basis.goes_on, lambda basis: price(_exchange(rows, rounding, basis)), price(start), 4
    )

"""A small polyhedron and one anchor, in a form that suits `as_kernel`.

`attempt` is the method of `search`, with the same frame and none of its safeguards. So it reports
success only with a plain certificate, and leaves every doubtful case to that.

A soft row has a *cap* on its multiplier. One that reaches it keeps that force as its *base*, and
then acts as the opposite inequality, whose multiplier takes the force back.
"""

import functools
import operator
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.constraints import Constraints, Rows
from jaxhalpern._engines.status import Limits, cost_rounding
from jaxhalpern._linalg.lanes import label_of, ranks, stored
from jaxhalpern._plumbing.kernel import as_kernel, has_kernels
from jaxhalpern._plumbing.loops import scan, while_loop
from jaxhalpern._plumbing.numerics import epsilon, gathered

# Up to these sizes a kernel took at most half the time of the batched search. With fewer rows than
# dimensions that search has the smaller frame.
_MOST_DIMENSIONS, _MOST_ENTRIES, _MOST_ROWS = 32, 2**14, 1024
_FEW_DIMENSIONS = 16
_MANY_ROWS = 128  # from which it pays to look for pivots in float32
_FAVOUR = 1e3  # in the choice of a pivot, for a row that was active before
_SHARPEST = 1e6  # corner that an inactive row could hide within its rounding


def suits(constraints: Constraints) -> bool:
    """Whether these constraints go through a kernel."""
    return fits(*constraints.rows.A.shape) and not constraints.curved


def fits(k: int, n: int) -> bool:
    """Whether k rows in n dimensions do."""
    small = n <= _MOST_DIMENSIONS and k <= _MOST_ROWS and k * n <= _MOST_ENTRIES
    return small and n <= max(k, _FEW_DIMENSIONS) and has_kernels()


class _Question(NamedTuple):
    rows: Rows
    anchor: Float[Array, " n"]
    limits: Limits  # without `max_steps`: a kernel must read all that it is given
    weights: Float[Array, " #k"]
    multipliers: Float[Array, " k"]  # of a warm start
    caps: Float[Array, " k"] | None
    rough: Float[Array, "n k"] | None  # the rows in float32, which finds most pivots


class Answer(NamedTuple):
    """The projection and its multipliers, if it is `solved`."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k"]
    solved: Bool[Array, ""]


class _Basis(NamedTuple):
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


def _turned(rows: Rows, base: Array | None) -> Rows:
    """With the opposite inequality for each row that has a base."""
    if base is None:
        return rows
    lower = jnp.where(base > 0, rows.upper, jnp.where(base < 0, -jnp.inf, rows.lower))
    upper = jnp.where(base < 0, rows.lower, jnp.where(base > 0, jnp.inf, rows.upper))
    return Rows(rows.A, lower, upper)


def _mix(weights: Array, vectors: Array) -> Array:
    """`weights @ vectors`, written out."""
    return functools.reduce(operator.add, map(operator.mul, weights, vectors))


def _at(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _best(scores: Array) -> tuple[Array, Array]:
    """The largest score, and a place where it is."""
    best = jnp.max(scores)
    return best, jnp.max(jnp.where(scores == best, jnp.arange(len(scores), dtype=jnp.int32), 0))


def _worst(scores: Array) -> Int[Array, ""]:
    """The place of about the largest positive score, or -1.

    XLA leaves a reduction of two arrays in one loop, which for integers is then vectorised.
    """
    keys = ranks(scores, jnp.arange(len(scores)), len(scores))
    least = jnp.array(-1, keys.dtype)
    both = lax.reduce((keys, keys), (least, least), lambda a, b: tuple(map(lax.max, a, b)), (0,))
    return label_of(lax.max(*both), len(scores))


class _Entry(NamedTuple):
    """A normal as Nᵀr + z, where `free` holds the coordinates of z in the free slots."""

    r: Float[Array, " n"]
    free: Float[Array, " n"]
    z: Float[Array, " n"]
    zz: Float[Array, ""]


def _entry(frame: Array, occupied: Array, normal: Array) -> _Entry:
    coordinates = jnp.sum(frame * normal[None], 1)
    r, free = jnp.where(occupied, coordinates, 0), jnp.where(occupied, 0, coordinates)
    return _Entry(r, free, stored(_mix(free, frame)), jnp.sum(free**2))


def _entered(frame: Array, slot: Array, entry: _Entry) -> Array:
    """The frame with this normal in a free slot, whose vector is reflected onto z."""
    r, free, z, zz = entry
    along = _at(free, slot)
    sigma = jnp.copysign(jnp.sqrt(zz), along)
    reflect = free * (1 / (zz + sigma * along))
    on_z, on_w = r * (1 / zz) + reflect, sigma * reflect
    turned = frame - on_z[:, None] * z[None] - on_w[:, None] * _at(frame, slot)[None]
    return jnp.where(
        (jnp.arange(len(z), dtype=slot.dtype) == slot)[:, None], (z * (1 / zz))[None], turned
    )


def _by_row(rows: Int[Array, " n"], amounts: Array, k: int) -> Float[Array, " k"]:
    def put(spread: Array, slot: tuple[Array, Array]) -> tuple[Array, None]:
        row = jnp.where(slot[0] < 0, k, slot[0])
        return lax.dynamic_update_index_in_dim(spread, slot[1], row, 0), None

    return scan(put, jnp.zeros(k + 1, amounts.dtype), (rows, amounts))[0][:k]


def _exchange(rows: Rows, caps: Array | None, basis: _Basis) -> _Basis:
    """Raise the entering row's multiplier, until the row holds or another one leaves."""
    frame, occupied, row = basis.frame, basis.rows >= 0, basis.entering
    normal = basis.sign * _at(rows.A, row)
    bound = jnp.where(basis.sign > 0, _at(rows.upper, row), -_at(rows.lower, row))
    r, _, z, zz = entry = _entry(frame, occupied, normal)

    noise = epsilon(z) ** 0.75
    full = jnp.where(zz > noise**2, (jnp.sum(normal * basis.point) - bound) / zz, jnp.inf)
    ratios = jnp.where(r > noise, -jnp.maximum(basis.multipliers, 0) / r, -jnp.inf)
    if basis.caps is not None:
        ratios = jnp.where(r < -noise, jnp.maximum(basis.caps - basis.multipliers, 0) / r, ratios)
    first, slot = _best(ratios)
    enters, t = full <= -first, jnp.minimum(full, -first)
    places = jnp.arange(len(z), dtype=jnp.int32)
    slot = jnp.where(enters, jnp.max(jnp.where(occupied, 0, places)), slot)
    here, done = places == slot, enters
    if caps is not None:
        assert basis.caps is not None and basis.base is not None
        cap = _at(caps, row)
        spent = cap - basis.raised < t
        t, enters = jnp.where(spent, cap - basis.raised, t), enters & ~spent
        here, done = here & ~spent, enters | spent
        topped = jnp.where(enters | (_at(r, slot) > 0), -1, _at(basis.rows, slot))
        force = jnp.where(spent, basis.sign * cap, _at(basis.signs * basis.caps, slot))
        changed = jnp.arange(len(caps), dtype=jnp.int32) == jnp.where(spent, row, topped)
        basis = basis._replace(
            caps=jnp.where(here, cap, basis.caps), base=basis.base + jnp.where(changed, force, 0)
        )
        z, occupied = jnp.where(zz > noise**2, z, 0), occupied & ~spent

    def leave() -> Array:
        unit = _at(frame, slot)
        unit *= lax.rsqrt(jnp.sum(unit**2))
        overlaps = jnp.where(occupied, jnp.sum(frame * unit[None], 1), 0)
        return jnp.where(here[:, None], unit[None], frame - overlaps[:, None] * unit[None])

    raised = basis.raised + t
    return basis._replace(
        frame=lax.cond(enters, lambda: _entered(frame, slot, entry), leave),
        rows=jnp.where(here, jnp.where(enters, row, -1), basis.rows),
        signs=jnp.where(here, basis.sign, basis.signs),
        multipliers=jnp.where(here, jnp.where(enters, raised, 0), basis.multipliers - t * r),
        point=basis.point - t * z,
        entering=jnp.where(done, -1, row),
        raised=jnp.where(done, 0, raised),
        pivots=basis.pivots + 1,
    )


def _length(vector: Array) -> Float[Array, ""]:
    return jnp.sqrt(jnp.sum(vector**2))


def _priced(rows: Rows, columns: Array, weights: Array, slack: Array, basis: _Basis) -> _Basis:
    """Unless a row is on its way in, choose the most violated, in the dtype of the `columns`."""
    dtype = basis.point.dtype

    def choose() -> tuple[Array, Array]:
        x, lower, upper = (part.astype(columns.dtype) for part in (basis.point, *rows[1:]))
        rounding = (4 if columns.dtype == dtype else 16) * epsilon(x) * _length(basis.point)
        values, allowed = _mix(x, columns), (slack + rounding).astype(x.dtype)
        excess = jnp.maximum(values - upper, lower - values)
        row = _worst((excess - allowed) * weights.astype(x.dtype))
        place = jnp.maximum(row, 0)
        return row, jnp.where(_at(values, place) > _at(upper, place), 1, -1).astype(dtype)

    row, sign = lax.cond(basis.entering >= 0, lambda: (basis.entering, basis.sign), choose)
    return basis._replace(entering=row, sign=sign)


def attempt(
    rows: Rows,
    anchor: Array,
    limits: Limits,
    weights: Array,
    warm: Array,
    caps: Array | None = None,
) -> Answer:
    """Project the anchor onto unit rows. An equation counts as two inequalities.

    The `weights` and the multipliers of a `warm` start steer the pivots.
    """
    halves = len(rows.A) >= _MANY_ROWS and anchor.dtype == jnp.float64
    rough = rows.A.T.astype(jnp.float32) if halves else None
    tolerances = limits._replace(max_steps=None)  # type: ignore[arg-type]
    question = _Question(rows, anchor, tolerances, weights, warm, caps, rough)
    return as_kernel(_answer, question, lambda: Answer(anchor, warm, jnp.array(False)))


def _answer(question: _Question) -> Answer:
    rows, anchor, limits, weights, warm, caps, rough = question
    n, columns, slack = len(anchor), rows.A.T, 4 * epsilon(anchor) * _length(anchor)
    weights *= jnp.where(warm != 0, _FAVOUR, 1)

    def price(basis: _Basis) -> _Basis:
        turned = _turned(rows, basis.base)
        if rough is not None:
            basis = _priced(turned, rough, weights, slack, basis)
        return _priced(turned, columns, weights, slack, basis)

    zeros, none, frame = jnp.zeros_like(anchor), jnp.int32(-1), jnp.eye(n, dtype=anchor.dtype)
    slots = jnp.full(n, none), zeros, zeros
    soft = (None, None) if caps is None else (zeros, jnp.zeros_like(caps))
    empty = _Basis(frame, *slots, anchor, none, zeros[0], zeros[0], jnp.int32(0), *soft)
    most = 8 * n + 16 + (0 if caps is None else 4 * len(caps))
    basis = while_loop(
        lambda basis: (basis.entering >= 0) & (basis.pivots < most),
        lambda basis: price(_exchange(_turned(rows, basis.base), caps, basis)),
        price(empty),
    )
    return _certify(_turned(rows, basis.base), anchor, limits, basis)


def _certify(rows: Rows, anchor: Array, limits: Limits, basis: _Basis) -> Answer:
    """Correct the point for rounding, and measure the optimality conditions on the true rows."""
    occupied, eps, places = basis.rows >= 0, epsilon(anchor), jnp.maximum(basis.rows, 0)
    normals, lower, upper = (gathered(array, places) for array in rows)
    shifts = jnp.where(basis.signs > 0, upper, lower) - jnp.sum(normals * basis.point[None], 1)
    correction = jnp.sum(jnp.where(occupied, basis.signs * shifts, 0)[:, None] * basis.frame, 0)
    x, forces = basis.point + correction, basis.signs * jnp.maximum(basis.multipliers, 0)

    pushed = 0 if basis.base is None else jnp.stack([jnp.sum(basis.base * a) for a in rows.A.T])
    imbalance = (anchor - x - pushed) - jnp.sum(forces[:, None] * normals, 0)
    if basis.base is not None:  # large forces have blurred the path, but not the face
        r, _, along, _ = _entry(basis.frame, occupied, imbalance)
        moved = basis.multipliers + r
        x, imbalance = x + along, moved - jnp.clip(moved, 0, basis.caps)
        correction = eps**0.25 * (correction + along)  # more than such a step leaves

    size = _length(x)
    scale, noise = jnp.maximum(_length(anchor), size), 2 * eps * size
    sharpness = _length(jnp.where(occupied[:, None], basis.frame, 0).ravel())
    rounding = eps * _length(forces)
    if basis.base is not None:
        rounding = jnp.maximum(
            rounding - cost_rounding(_length(basis.base), limits.usual(scale)), 0
        )
    error = _length(imbalance) + _length(correction) + sharpness * noise + rounding

    multipliers = _by_row(basis.rows, forces, len(rows.A))
    values = _mix(x, rows.A.T)
    excess = jnp.maximum(values - rows.upper, rows.lower - values)
    allowed = limits.usual(scale)
    missed = _worst(jnp.where(multipliers != 0, 0, excess + noise - allowed / _SHARPEST))
    solved = (basis.entering < 0) & (error <= jnp.minimum(allowed, limits.tolerance(scale)))
    # The squares must have stayed in range.
    solved &= (missed < 0) & (scale > eps**2) & (scale < eps**-2)
    return Answer(x, multipliers if basis.base is None else multipliers + basis.base, solved)


class _Face(NamedTuple):
    frame: Float[Array, "n n"]
    rows: Int[Array, " n"]  # the first `filled` slots are occupied
    filled: Int[Array, ""]
    priority: Float[Array, " k"]
    entering: Int[Array, ""]


def respond(
    rows: Rows, x: Array, multipliers: Array, near: Array, force: Array, shifts: Array
) -> tuple[Float[Array, " n"], Float[Array, " k"]]:
    """The step and the reactions of `System.solve`, on the rows that `kkt` would keep."""
    (k, n), values = rows.A.shape, _mix(x, rows.A.T)
    tight = jnp.minimum(rows.upper - values, values - rows.lower) <= near
    tight |= rows.lower == rows.upper
    priority = jnp.where(multipliers != 0, 1 + jnp.abs(multipliers), jnp.where(tight, 0.5, 0))
    places = jnp.arange(n, dtype=jnp.int32)

    def enter(face: _Face) -> _Face:
        entry = _entry(face.frame, places < face.filled, _at(rows.A, face.entering))
        enters = entry.zz > epsilon(x) ** 1.5 * (1 + jnp.sum(entry.r**2))
        priority = jnp.where(jnp.arange(k, dtype=jnp.int32) == face.entering, 0, face.priority)
        return _Face(
            frame=lax.cond(
                enters, _entered, lambda frame, *_: frame, face.frame, face.filled, entry
            ),
            rows=jnp.where(enters & (places == face.filled), face.entering, face.rows),
            filled=face.filled + jnp.where(enters, 1, 0),
            priority=priority,
            entering=_worst(priority),
        )

    none = jnp.full(n, -1, jnp.int32)
    start = _Face(jnp.eye(n, dtype=x.dtype), none, jnp.int32(0), priority, _worst(priority))
    face = while_loop(lambda face: (face.entering >= 0) & (face.filled < n), enter, start)
    occupied = face.rows >= 0
    moves = gathered(shifts, jnp.maximum(face.rows, 0))
    across = jnp.sum(jnp.where(occupied, moves, 0)[:, None] * face.frame, 0)
    reactions, _, along, _ = _entry(face.frame, occupied, force - across)
    return across + along, _by_row(face.rows, reactions, k)

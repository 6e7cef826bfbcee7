"""The projection onto a small polyhedron. Every case without a plain certificate is left open."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.constraints import Constraints, Rows
from jaxhalpern._engines.kernels.frame import entry_of
from jaxhalpern._engines.kernels.pivots import Basis, search, turned
from jaxhalpern._engines.kernels.vectors import by_row, length, mix, worst
from jaxhalpern._engines.status import Limits, cost_rounding
from jaxhalpern._plumbing.kernel import as_kernel, has_kernels
from jaxhalpern._plumbing.numerics import epsilon, gathered

# Up to these sizes a kernel took at most half the time of the batched search. With fewer rows than
# dimensions that search has the smaller frame.
_MOST_DIMENSIONS, _MOST_ENTRIES, _MOST_ROWS = 32, 2**14, 1024
_FEW_DIMENSIONS = 16
_MANY_ROWS = 128  # from which it pays to look for pivots in float32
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


def attempt(
    rows: Rows,
    anchor: Array,
    limits: Limits,
    weights: Array,
    warm: Array,
    caps: Array | None = None,
) -> Answer:
    """Project the anchor onto unit rows, by `search`."""
    halves = len(rows.A) >= _MANY_ROWS and anchor.dtype == jnp.float64
    rough = rows.A.T.astype(jnp.float32) if halves else None
    tolerances = limits._replace(max_steps=None)  # type: ignore[arg-type]
    question = _Question(rows, anchor, tolerances, weights, warm, caps, rough)
    return as_kernel(_answer, question, lambda: Answer(anchor, warm, jnp.array(False)))


def _answer(question: _Question) -> Answer:
    rows, anchor, limits, weights, warm, caps, rough = question
    basis = search(rows, anchor, weights, warm, caps, rough)
    return _certify(turned(rows, basis.base), anchor, limits, basis)


def _certify(rows: Rows, anchor: Array, limits: Limits, basis: Basis) -> Answer:
    """Correct the point for rounding, and measure the optimality conditions on the true rows."""
    occupied, eps, places = basis.rows >= 0, epsilon(anchor), jnp.maximum(basis.rows, 0)
    normals, lower, upper = (gathered(array, places) for array in rows)
    shifts = jnp.where(basis.signs > 0, upper, lower) - jnp.sum(normals * basis.point[None], 1)
    correction = jnp.sum(jnp.where(occupied, basis.signs * shifts, 0)[:, None] * basis.frame, 0)
    x, forces = basis.point + correction, basis.signs * jnp.maximum(basis.multipliers, 0)

    pushed = 0 if basis.base is None else jnp.stack([jnp.sum(basis.base * a) for a in rows.A.T])
    imbalance = (anchor - x - pushed) - jnp.sum(forces[:, None] * normals, 0)
    if basis.base is not None:  # large forces have blurred the path, but not the face
        r, _, along, _ = entry_of(basis.frame, occupied, imbalance)
        moved = basis.multipliers + r
        x, imbalance = x + along, moved - jnp.clip(moved, 0, basis.caps)
        correction = eps**0.25 * (correction + along)  # more than such a step leaves

    size = length(x)
    scale, noise = jnp.maximum(length(anchor), size), 2 * eps * size
    sharpness = length(jnp.where(occupied[:, None], basis.frame, 0).ravel())
    rounding = eps * length(forces)
    if basis.base is not None:
        rounding = jnp.maximum(rounding - cost_rounding(length(basis.base), limits.usual(scale)), 0)
    error = length(imbalance) + length(correction) + sharpness * noise + rounding

    multipliers = by_row(basis.rows, forces, len(rows.A))
    values = mix(x, rows.A.T)
    excess = jnp.maximum(values - rows.upper, rows.lower - values)
    allowed = limits.usual(scale)
    missed = worst(jnp.where(multipliers != 0, 0, excess + noise - allowed / _SHARPEST))
    solved = (basis.entering < 0) & (error <= jnp.minimum(allowed, limits.tolerance(scale)))
    # The squares must have stayed in range.
    solved &= (missed < 0) & (scale > eps**2) & (scale < eps**-2)
    return Answer(x, multipliers if basis.base is None else multipliers + basis.base, solved)

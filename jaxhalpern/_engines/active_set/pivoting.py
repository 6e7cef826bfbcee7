"""Weights that steer the active-set method towards rows that will stay.

Seen from a distant anchor, the most violated row is the one that points most nearly at
it, though that row may lie far outside the polyhedron. Dividing each violation by the
row's distance from a central point favours true facets, and about halves the pivots
when rows far outnumber dimensions. Any positive weights give the same answer.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.rows import Rows
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import divide, dot

_STEPS = 40


def worthwhile(rows: Rows, anchors: int) -> bool:
    """Whether the pivots saved outweigh the search for a centre."""
    k, n = rows.A.shape
    return k >= 6 * n and anchors * n >= 4 * _STEPS


def pivot_weights(rows: Rows) -> Float[Array, " k"]:
    """Weights in (0, 1] for unit rows: all 1 if no central point is found."""
    n = rows.A.shape[1]
    counted = jnp.isfinite(rows.lower) | jnp.isfinite(rows.upper)

    def mean(values: Array) -> Array:
        return divide(jnp.sum(jnp.where(counted, values, 0)), jnp.sum(counted, dtype=values.dtype))

    def depths(point: Array) -> tuple[Array, Array]:
        values = dot(rows.A, point)
        below, above = rows.upper - values, values - rows.lower
        return jnp.minimum(below, above), below < above

    def descend(carry: tuple[Array, Array], cooling: Array) -> tuple[tuple[Array, Array], None]:
        # Gradient descent, with momentum, on a soft maximum of the violations.
        point, velocity = carry
        depth, at_upper = depths(point)
        temperature = cooling * mean(jnp.abs(depth - mean(depth)))
        share = jax.nn.softmax(-depth / temperature)
        push = dot(jnp.where(at_upper, -share, share), rows.A)
        velocity = velocity / 2 + n / 2 * temperature * push
        return (point + velocity, velocity), None

    origin = jnp.zeros(n, rows.A.dtype)
    coolings = jnp.geomspace(1, 0.1, _STEPS, dtype=origin.dtype)
    depth, _ = depths(scan(descend, (origin, origin), coolings)[0][0])
    # Without an offset, rows that pass close to the centre would win every time.
    offset = mean(depth) / 5
    weights = offset / (jnp.clip(depth, 0, 1e3 * offset) + offset)
    return jnp.where((jnp.min(depth) > -2 * offset) & (weights > 0), weights, 1)

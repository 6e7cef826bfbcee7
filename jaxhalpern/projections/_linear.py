"""Projections onto halfspaces, boxes, affine sets and polyhedra."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.active_set.sqp import ActiveSet
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.rows import Bounds, Rows, contradictory, rows_of
from jaxhalpern._engines.single.equations import Equations
from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.numerics import argmax, divide, dot
from jaxhalpern.projections._checked import projection, solved, unless

HALFSPACE = {"a": Parameter("n", sparse=True), "b": Parameter("", infinite=True, limit=True)}
BOX = dict.fromkeys(["lower", "upper"], Parameter("n", scalar=True, infinite=True, limit=True))
AFFINE = {"A": Parameter("kn", sparse=True), "b": Parameter("k", scalar=True)}
POLYHEDRON = {"A": Parameter("kn", sparse=True)} | dict.fromkeys(
    ["upper", "lower"], Parameter("k", scalar=True, infinite=True)
)


def step_to_rows(x: Float[Array, " n"], rows: Rows) -> Float[Array, " n"]:
    """The step from `x` onto the farthest of these unit rows."""
    if len(rows.A) == 0:
        return jnp.zeros_like(x)
    values = dot(rows.A, x)
    excess = values - Bounds(rows.lower, rows.upper).clip(values)
    row = argmax(jnp.abs(excess)) if len(excess) > 1 else 0
    a = rows.A[row]
    # ‖a‖² is 1, but its derivative is not 0.
    return -divide(excess[row], jnp.sum(a * a)) * a


@projection(HALFSPACE)
def halfspace(x: Array, a: Array, b: Array) -> Array:
    """Project onto a·x ≤ b."""
    rows = rows_of(a[None], -jnp.inf, b)
    return unless(contradictory(rows), x + step_to_rows(x, rows))


@projection(BOX)
def box(x: Array, lower: Array, upper: Array) -> Array:
    """Project onto lower ≤ x ≤ upper."""
    bounds = Bounds(lower, upper)
    return unless(bounds.is_empty(), bounds.clip(x))


def _equations(A: Array, b: Array) -> Parts:
    return Parts(equations=rows_of(A, b, b))


@projection(AFFINE)
def affine(x: Array, A: Array, b: Array) -> Array:
    """Project onto A x = b. The rows may depend on each other."""
    return solved(Equations, _equations, x, A, b) if len(A) else x


def _rows(A: Array, upper: Array, lower: Array) -> Parts:
    return Parts(rows=rows_of(A, lower, upper))


@projection(POLYHEDRON)
def polyhedron(x: Array, A: Array, upper: Array, lower: Array | float = -jnp.inf) -> Array:
    """Project onto lower ≤ A x ≤ upper, by an exact dual active-set method.

    The result is NaN where `jaxhalpern.solve` would give a status other than CONVERGED.
    """
    return solved(ActiveSet, _rows, x, A, upper, lower, strict=True) if len(A) else x

"""Projections onto halfspaces, boxes, affine sets and polyhedra."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.active_set import kkt, sqp
from jaxhalpern._engines.active_set.subproblem import Problem, prepare
from jaxhalpern._engines.constraints import Rows, contradictory, of_rows, unit_rows
from jaxhalpern._engines.parts import Bounds
from jaxhalpern._engines.status import Status
from jaxhalpern._linalg.factors import svd
from jaxhalpern._plumbing.arrays import Parameter
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, norm
from jaxhalpern.projections._checked import projection, unless

HALFSPACE = {"a": Parameter("n", sparse=True), "b": Parameter("", infinite=True)}
BOX = dict.fromkeys(["lower", "upper"], Parameter("n", scalar=True, infinite=True))
AFFINE = {"A": Parameter("kn", sparse=True), "b": Parameter("k", scalar=True)}
POLYHEDRON = {"A": Parameter("kn", sparse=True)} | dict.fromkeys(
    ["upper", "lower"], Parameter("k", scalar=True, infinite=True)
)


def rows_of(A: Any, lower: Any, upper: Any) -> Rows:
    """Unit rows, with a bound of each kind for each."""
    bounds = (jnp.broadcast_to(jnp.asarray(b, A.dtype), len(A)) for b in (lower, upper))
    return unit_rows(Rows(A, *bounds))


def step_to_rows(x: Float[Array, " n"], rows: Rows) -> Float[Array, " n"]:
    """The step from `x` onto the farthest of these unit rows."""
    if len(rows.A) == 0:
        return jnp.zeros_like(x)
    values = dot(rows.A, x)
    excess = values - Bounds(rows.lower, rows.upper).clip(values)
    row = jnp.argmax(jnp.abs(excess)) if len(excess) > 1 else 0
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


class Pseudoinverse(NamedTuple):
    """A⁺ = Vᵀ diag(gains) Uᵀ, with the rows of V that A does not span set to 0."""

    U: Float[Array, "k d"]
    gains: Float[Array, " d"]
    V: Float[Array, "d n"]

    def is_inconsistent(self, b: Float[Array, " k"]) -> Bool[Array, ""]:
        """Whether A x = b has no solution."""
        (U, gains, _), b = self, constant(b)
        coordinates = jnp.where(gains > 0, dot(b, U), 0)
        size = norm(b) + norm(gains * coordinates) * jnp.max(divide(1, gains), initial=0)
        return norm(b - dot(U, coordinates)) > 8 * _noise(U) * size


def _noise(matrix: Array) -> float:
    return 4 * epsilon(matrix) * max(len(matrix), 4) ** 0.5


def pseudoinverse(rows: Rows) -> Pseudoinverse:
    """Factorise the equations A x = upper."""
    U, singular, V = svd(rows.A)
    kept = singular > _noise(U) * jnp.max(singular, initial=0)
    return Pseudoinverse(U, jnp.where(kept, divide(1, singular), 0), jnp.where(kept[:, None], V, 0))


def onto_affine(x: Array, rows: Rows, factors: Pseudoinverse) -> Array:
    """Project onto A x = upper."""
    parameters = (x, rows, factors)
    root = _affine_inverse(None, constant(parameters))(constant((x, rows.upper)))
    value, _ = implicit(_affine_equations, _affine_inverse, root, parameters)
    return unless(factors.is_inconsistent(rows.upper), value)


def _affine_equations(root: tuple[Array, Array], parameters: Any) -> tuple[Array, Array]:
    (value, multipliers), (x, rows, _) = root, parameters
    return value - x + dot(multipliers, rows.A), dot(rows.A, value) - rows.upper


def _affine_inverse(_: Any, parameters: Any) -> Linear:
    U, gains, V = parameters[2]

    def solve(right: tuple[Array, Array]) -> tuple[Array, Array]:
        excess = dot(V, right[0]) - gains * dot(right[1], U)
        return right[0] - dot(excess, V), dot(U, gains * excess)

    return solve


@projection(AFFINE)
def affine(x: Array, A: Array, b: Array) -> Array:
    """Project onto A x = b. The rows may depend on each other."""
    rows = rows_of(A, b, b)
    return onto_affine(x, rows, pseudoinverse(rows))


def onto_rows(
    x: Array, rows: Rows, problem: Problem, multipliers: Array
) -> tuple[Array, sqp.State]:
    """Project onto the unit rows that `problem` was prepared from, with a warm start."""
    state = sqp.finish(*constant((problem, x, multipliers)))
    value = kkt.differentiable(x, of_rows(rows), state.value, state.multipliers)
    return value, state


@projection(POLYHEDRON)
def polyhedron(x: Array, A: Array, upper: Array, lower: Array | float = -jnp.inf) -> Array:
    """Project onto lower ≤ A x ≤ upper, by an exact dual active-set method.

    The result is NaN where `jaxhalpern.solve` would give a status other than CONVERGED.
    """
    if len(A) == 0:
        return x
    rows = rows_of(A, lower, upper)
    problem = prepare(of_rows(constant(rows)))
    value, state = onto_rows(x, rows, problem, jnp.zeros_like(rows.upper))
    return unless(state.status != Status.CONVERGED, value)

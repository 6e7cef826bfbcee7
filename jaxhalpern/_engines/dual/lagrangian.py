"""The dual function: where given multipliers put the point, and what is violated there.

A row has a multiplier y, negative at its lower bound. A ball has μ ≥ 0, for the constraint
½(‖x − c‖² − radius²) ≤ 0. An ellipsoid has a vector v, for "F(x − c) lies in a ball". The
bounds need none, as the Lagrangian is then separable: its minimiser is x = clip(p), with

    p = (anchor − Aᵀy − ΣFᵀv + Σμc) / (1 + Σμ).

The dual function is concave, and its gradient is the constraints' residual at x. Its Hessian is
B·diag(weights)·Bᵀ + diag(diagonal), with weight 1/(1 + Σμ) on the free coordinates and 0 on the
rest. B holds A, each F, and for each quadric its normal, which is the anchor's own. An
ellipsoid's normal changes the length of v, and its rows F, whose diagonal is radius/‖v‖, turn it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.dual.structure import Structure
from jaxhalpern._engines.status import default_rtol
from jaxhalpern._linalg.matrices import Matrix, times, transposed_times
from jaxhalpern._linalg.normal import Normal, System, analyse
from jaxhalpern._linalg.sparse.matrix import Sparse, in_full, joined
from jaxhalpern._linalg.sparse.normal import SparseNormal, factor_entries
from jaxhalpern._linalg.tall import Tall
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, length_in, norm


class Problem(NamedTuple):
    """The constraints, with what all anchors and steps share."""

    structure: Structure
    matrix: Matrix  # A, and below it each F
    normal: Normal
    columns: Float[Array, " n"]  # the squared lengths of the matrix's columns

    @property
    def is_chain(self) -> bool:
        """Whether there are only rows, in a band. The interior-point method is then cheap."""
        return self.normal.is_direct and not self.structure.curved

    def split(self, vector: Array) -> "Entries":
        """The parts of a vector with an entry for each row of B."""
        k, F = len(self.structure.rows.A), self.structure.ellipsoids.F
        ends = np.cumsum([k, len(self.matrix) - k, len(self.structure.balls.radius)])
        rows, factors, balls, ellipsoids = jnp.split(vector, ends)
        return Entries(rows, factors.reshape(F.shape[:2]), balls, ellipsoids)

    def values(self, x: Float[Array, " n"]) -> Float[Array, " k"]:
        """A x."""
        A = self.structure.rows.A
        return times(self.matrix, x)[: len(A)] if isinstance(A, Sparse) else dot(A, x)

    def push(self, y: Float[Array, " k"], v: Float[Array, "c r"]) -> Float[Array, " n"]:
        """Aᵀy + ΣFᵀv."""
        return transposed_times(self.matrix, jnp.concatenate([y, v.ravel()]))


def prepare(structure: Structure) -> Problem:
    """Analyse the matrices. Nothing here depends on a bound, a centre or a radius."""
    matrix = shared_rows(structure)
    if isinstance(matrix, Sparse):
        sparse = SparseNormal(matrix)
        columns = sparse.squares.transposed_times(jnp.ones(len(matrix), matrix.dtype))
        return Problem(structure, sparse.rows, sparse, columns)
    weighted = structure.bounds is not None or structure.curved
    tall = len(structure.rows.A) > 2 * matrix.shape[1]
    normal = Tall(matrix) if tall else analyse(matrix, structure.equations, weighted)
    return Problem(structure, matrix, normal, jnp.sum(matrix**2, 0))


def shared_rows(structure: Structure) -> Array | Sparse:
    """A, and below it each F."""
    A = structure.rows.A
    F = structure.ellipsoids.F.reshape(-1, A.shape[1])
    return joined([A, in_full(F)]) if isinstance(A, Sparse) else jnp.concatenate([A, F])


def footprints(structure: Structure) -> tuple[int, int]:
    """About how many numbers a step handles for one anchor: a quick one, and a factorised one."""
    (k, n), (c, r, _) = structure.rows.A.shape, structure.ellipsoids.F.shape
    own = len(structure.balls.radius) + c
    order = k + c * r + own
    quick, matrix = (2 + own) * n + 2 * order, shared_rows(structure)
    if not isinstance(matrix, Sparse):
        return quick, order * (order + n) + 8 * n
    return (2 * quick + factor_entries(matrix) // 2,) * 2


class Entries(NamedTuple):
    """A number for each row of B."""

    rows: Float[Array, " k"]
    factors: Float[Array, "c r"]
    balls: Float[Array, " b"]
    ellipsoids: Float[Array, " c"]

    def join(self) -> Array:
        """As one vector."""
        return jnp.concatenate([part.ravel() for part in self])


class Duals(NamedTuple):
    """Multipliers, or a change of them."""

    y: Float[Array, " k"]
    mu: Float[Array, " b"]
    v: Float[Array, "c r"]

    def force(self, unit: Array) -> Float[Array, ""]:
        """The length of y and v, over 1 + Σμ: how far they would push p without cancelling."""
        return length_in(unit, jnp.concatenate([self.y, self.v.ravel()])) / (1 + jnp.sum(self.mu))

    def lengths(self) -> Float[Array, " k+b+c"]:
        """One number for each constraint. An ellipsoid's is ‖v‖."""
        return jnp.concatenate([self.y, self.mu, norm(self.v)])


class View(NamedTuple):
    """The constraints at the point that some multipliers give."""

    residual: Entries  # 0 where a constraint holds and has no multiplier
    room: Float[Array, " k"]  # from each row's value to its nearer bound; negative outside
    distances: Float[Array, " b"]  # from each ball's centre, but at least its radius
    radii: Float[Array, " b"]
    directions: Float[Array, "c r"]  # of v, or of F(x − c) where v is 0
    size: Float[Array, ""]  # the length of `residual`
    noise: Float[Array, ""]  # the likely length of its rounding

    def slope(self, change: Duals, unit: Array) -> Float[Array, ""]:
        """The dual function's first-order rise for this change, over unit²."""
        balls = change.mu * jnp.where(change.mu != 0, self.distances, 0)
        forces = jnp.concatenate([change.y, change.v.ravel(), balls]) * (1 / unit)
        return jnp.sum(forces * (self.residual.join()[: len(forces)] * (1 / unit)))


def offsets(structure: Structure, x: Array) -> Float[Array, "b n"]:
    """From each ball's centre to `x`."""
    return structure.balls.mask * (x[None] - structure.balls.center)


def stiffness(structure: Structure, mu: Array) -> Float[Array, " #n"]:
    """1 + Σμ, for each coordinate."""
    return 1 + jnp.sum(mu[:, None] * structure.balls.mask, 0)


def moved(problem: Problem, point: Array, change: Duals, mu: Array) -> Array:
    """p, after a change of the multipliers that ends at this μ."""
    structure, push = problem.structure, problem.push(change.y, change.v)
    if len(mu) == 0:
        return point - push
    stiff = stiffness(structure, mu)
    shares = change.mu[:, None] / stiff[None]
    return point - push / stiff - jnp.sum(shares * offsets(structure, point), 0)


def duals_of(problem: Problem, x: Array, multipliers: Array) -> Duals:
    """The inverse of `Duals.lengths`, near the answer `x`. Those that cannot be right become 0."""
    structure = problem.structure
    (_, lower, upper), balls = structure.rows, structure.balls
    y, mu, pull = jnp.split(multipliers, [len(lower), len(lower) + len(balls.radius)])
    y = jnp.where(jnp.isfinite(jnp.where(y > 0, upper, lower)), y, 0)
    mu = jnp.where(jnp.isfinite(balls.radius), jnp.maximum(mu, 0), 0)
    pull = jnp.where(jnp.isfinite(structure.ellipsoids.radius), jnp.maximum(pull, 0), 0)
    image = images(structure, x)
    return Duals(y, mu, divide(pull, norm(image))[:, None] * image)


def images(structure: Structure, x: Array) -> Float[Array, "c r"]:
    """F(x − c) for each ellipsoid."""
    center, _, F = structure.ellipsoids
    return dot(F, (x[None] - center)[..., None])[..., 0]


def blurred_radii(structure: Structure, x: Array, likely: bool = False) -> Float[Array, " c"]:
    """How large each radius may truly be near `x`: a factor is exact only for a rounded Q.

    That rounding is relative to Q's largest eigenvalue. It is `likely` to average out.
    """
    center, radius, F = structure.ellipsoids
    used = jnp.any(F != 0, 1)
    error = 2 * epsilon(x) / (jnp.sqrt(1 + jnp.sum(used, 1, x.dtype)) if likely else 1)
    away = norm(jnp.where(used, x[None] - center, 0))
    return jnp.hypot(radius, error**0.5 * jnp.max(norm(F), 1, initial=0) * away)


def margin(x: Array) -> int:
    """A residual of this many times its likely rounding is done. Float32 has little to spare."""
    return 16 if x.dtype == jnp.float64 else 2


def view(problem: Problem, x: Array, duals: Duals, unit: Array) -> View:
    """Evaluate the constraints. The `unit` is a power of 2 near the entries of x."""
    structure, (y, mu, v) = problem.structure, duals
    (_, lower, upper), radius = structure.rows, structure.ellipsoids.radius
    values = problem.values(x)
    target = jnp.where(y > 0, upper, jnp.where(y < 0, lower, jnp.clip(values, lower, upper)))
    rows = values - target
    terms = unit * jnp.sqrt(dot((x * (1 / unit)) ** 2, problem.columns))
    sizes = [jnp.where((y != 0) | (rows != 0), target, 0), terms[None]]

    # A radius of 0 has no multiplier, so it is raised to a part of the default tolerance.
    center = norm(structure.balls.center)
    radii = jnp.maximum(structure.balls.radius, default_rtol(x.dtype) / 4 * center)
    radii = jnp.maximum(radii, epsilon(x) * unit)
    lengths = length_in(unit, offsets(structure, x))
    distances, binds = jnp.maximum(lengths, radii), (mu > 0) | (lengths > radii)
    balls = jnp.where(binds, (lengths - radii) * ((lengths + radii) / (2 * distances)), 0)
    sizes.append(jnp.where(binds, distances + center, 0))

    image, pull = images(structure, x), length_in(unit, v)
    level = length_in(unit, image)
    directions = jnp.where(
        pull[:, None] > 0, divide(v, pull[:, None]), divide(image, level[:, None])
    )
    binds = (pull > 0) | (level > radius)
    factors = jnp.where(binds[:, None], image - radius[:, None] * directions, 0)
    sizes.append(jnp.where(binds, level + norm(structure.ellipsoids.center), 0))

    residual = Entries(rows, factors, balls, jnp.sum(factors * directions, 1))
    size, noise = (length_in(unit, part) for part in (residual.join(), jnp.concatenate(sizes)))
    room = jnp.minimum(values - lower, upper - values)
    return View(residual, room, distances, radii, directions, size, epsilon(x) * noise)


def normals(
    structure: Structure, x: Array, distances: Array, directions: Array
) -> Float[Array, "b+c n"]:
    """The anchor's own rows of B."""
    balls = offsets(structure, x) * (1 / distances)[:, None]
    return jnp.concatenate([balls, dot(directions[:, None], structure.ellipsoids.F)[:, 0]])


def hessian(
    structure: Structure, free: Array, own: Array, mu: Array, bends: Array, active: Entries
) -> System:
    """The dual function's Hessian on the `active` constraints. `bends` is ‖v‖/radius."""
    diagonal = Entries(*(jnp.where(part, jnp.zeros((), own.dtype), jnp.inf) for part in active))
    turning = jnp.broadcast_to(1 / bends[:, None], active.factors.shape)
    weights = jnp.where(free, 1 / stiffness(structure, mu), 0)
    return System(weights, own, diagonal._replace(factors=turning).join())

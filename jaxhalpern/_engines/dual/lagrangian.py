"""The dual function: where given multipliers put the point, and what is violated there.

A row has a multiplier y, negative at its lower bound. A ball has μ ≥ 0, for the constraint
½(‖x − c‖²_Q − radius²) ≤ 0 with a diagonal Q. An ellipsoid has a vector v, for "F(x − c) lies in a
ball". The bounds need none, as the Lagrangian is then separable: its minimiser is x = clip(p), with

    p = (anchor − Aᵀy − ΣFᵀv + ΣμQc) / (1 + ΣμQ).

The dual function is concave, and its gradient is the constraints' residual at x. Its Hessian is the
matrix of `lifted`, with weight 1/(1 + ΣμQ) on the free coordinates and 0 on the rest. An
ellipsoid's normal changes the length of v, and its rows F turn it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.dual.lifted import Lifted
from jaxhalpern._engines.problem import Problem
from jaxhalpern._linalg.matrices import times, transposed_times
from jaxhalpern._linalg.normal import System
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, joined, length, total


class Entries(NamedTuple):
    """A number for each row of B."""

    rows: Float[Array, " k"]
    factors: Float[Array, "c r"]
    balls: Float[Array, " b"]
    ellipsoids: Float[Array, " c"]

    def join(self) -> Array:
        """As one vector."""
        return joined(*(part.ravel() for part in self))


class Duals(NamedTuple):
    """Multipliers, or a change of them."""

    y: Float[Array, " k"]
    mu: Float[Array, " b"]
    v: Float[Array, "c r"]


class View(NamedTuple):
    """The constraints at the point that some multipliers give."""

    residual: Entries  # 0 where a constraint holds and has no multiplier
    outer: Float[Array, " b"]  # the distance from each ball's centre, but at least its radius
    directions: Float[Array, "c r"]  # of v, or of F(x − c) where v is 0
    size: Float[Array, ""]  # the length of `residual`
    noise: Float[Array, ""]  # the likely length of its rounding
    forces: Float[Array, ""]  # the length of the multipliers

    def forces_of(self, duals: Duals) -> Array:
        """Multipliers in the order and the units of the residual."""
        return joined(duals.y, duals.v.ravel(), duals.mu * self.outer, 0 * duals.v.sum(1))

    def multipliers(self, duals: Duals) -> Float[Array, " k+m"]:
        """Those of the standard form."""
        return joined(duals.y, duals.mu * self.outer, total(duals.v * self.directions))


class Dual(NamedTuple):
    """A problem as this method sees it. The quadrics are b balls and then c ellipsoids."""

    problem: Problem
    lifted: Lifted
    centers: Float[Array, "b+c n"]
    radii: Float[Array, " b+c"]
    Q: Float[Array, "b #n"]

    def split(self, vector: Array) -> Entries:
        """The inverse of `Entries.join`."""
        k, shape = self.problem.k, self.lifted.F.shape[:2]
        ends = np.cumsum([k, len(self.lifted.matrix) - k, len(self.Q)])
        rows, factors, balls, ellipsoids = jnp.split(vector, ends)
        return Entries(rows, factors.reshape(shape), balls, ellipsoids)

    def offsets(self, x: Array) -> Float[Array, "b n"]:
        """From each ball's centre to `x`."""
        return x[None] - self.centers[: len(self.Q)]

    def images(self, x: Array) -> Float[Array, "c r"]:
        """F(x − c) for each ellipsoid."""
        return dot(self.lifted.F, (x[None] - self.centers[len(self.Q) :])[..., None])[..., 0]

    def stiffness(self, mu: Array) -> Float[Array, " #n"]:
        """1 + ΣμQ."""
        return 1 + total(mu[:, None] * self.Q, 0)

    def moved(self, point: Array, change: Duals, mu: Array) -> Float[Array, " n"]:
        """p, after a change of the multipliers that ends at this μ."""
        push = transposed_times(self.lifted.matrix, joined(change.y, change.v.ravel()))
        if len(mu) == 0:
            return point - push
        pull = total(change.mu[:, None] * self.Q * self.offsets(point), 0)
        return point - (push + pull) / self.stiffness(mu)

    def duals(self, x: Array, multipliers: Float[Array, " k+m"]) -> Duals:
        """From those of the standard form, near the answer `x`. Impossible ones become 0."""
        (_, lower, upper), b = self.problem.rows, len(self.Q)
        y, pull = jnp.split(multipliers, [len(lower)])
        y = jnp.where(jnp.isfinite(jnp.where(y > 0, upper, lower)), y, 0)
        pull, image = jnp.where(self.radii < jnp.inf, jnp.maximum(pull, 0), 0), self.images(x)
        return Duals(y, pull[:b] / self.radii[:b], divide(pull[b:], length(image))[:, None] * image)

    def view(self, x: Array, duals: Duals) -> View:
        """Evaluate the constraints."""
        (A, lower, upper), (y, mu, v), b = self.problem.rows, duals, len(self.Q)
        values = times(A, x)
        target = jnp.where(y > 0, upper, jnp.where(y < 0, lower, jnp.clip(values, lower, upper)))
        rows = values - target

        radii, level = self.radii[:b], jnp.sqrt(total(self.Q * self.offsets(x) ** 2))
        outer = jnp.where(radii < jnp.inf, jnp.maximum(level, radii), 1)
        balls = jnp.where(
            (mu > 0) | (level > radii), (level - radii) * (level + radii) / (2 * outer), 0
        )

        radii, image = self.radii[b:], self.images(x)
        pull, level = length(v), length(image)
        directions = jnp.where(
            pull[:, None] > 0, divide(v, pull[:, None]), divide(image, level[:, None])
        )
        binds = (pull > 0) | (level > radii)
        factors = jnp.where(binds[:, None], image - radii[:, None] * directions, 0)

        residual = Entries(rows, factors, balls, total(factors * directions))
        seen = View(residual, outer, directions, *[x[0]] * 3)
        errors, forces = residual.join(), seen.forces_of(duals)
        spans = jnp.where(self.radii < jnp.inf, self.radii + length(self.centers), 0)
        limits = Entries(target, 0 * factors, spans[:b], spans[b:]).join()
        limits = jnp.where((forces != 0) | (errors != 0), limits, 0)
        size, forces, limits = total((errors**2, forces**2, limits**2))
        noise = epsilon(x) * jnp.sqrt(limits + dot(x**2, self.lifted.columns))
        return seen._replace(size=jnp.sqrt(size), noise=noise, forces=jnp.sqrt(forces))

    def hessian(self, x: Array, duals: Duals, seen: View) -> System:
        """The dual function's Hessian, on the constraints that are violated or have multipliers."""
        (_, lower, upper), (y, mu, v), residual = self.problem.rows, duals, seen.residual

        def held(where: Array) -> Array:
            return jnp.where(where, jnp.zeros((), x.dtype), jnp.inf)

        pull = length(v)
        turning = jnp.where(pull > 0, self.radii[len(mu) :] / pull, jnp.inf)
        diagonal = Entries(
            held((y != 0) | (residual.rows != 0) | (lower == upper)),
            jnp.broadcast_to(turning[:, None], v.shape),
            held((mu > 0) | (residual.balls > 0)),
            held((pull > 0) | (residual.ellipsoids > 0)),
        )
        balls = self.Q * self.offsets(x) * (1 / seen.outer)[:, None]
        normals = joined(balls, dot(seen.directions[:, None], self.lifted.F)[:, 0])
        weights = jnp.where(self.problem.free(x), 1 / self.stiffness(mu), 0)
        return System(weights, normals, diagonal.join())


def dual_of(problem: Problem, lifted: Lifted, anchor: Array) -> Dual:
    """With the radii for this anchor."""
    stacks, none = problem.quadrics, anchor[None][:0]
    diagonals = [stack.diagonals for stack in stacks if stack.given.diagonal is not None]
    width = max((Q.shape[1] for Q in diagonals), default=1)
    Q = joined(none[:, :width], *(jnp.broadcast_to(Q, (len(Q), width)) for Q in diagonals))
    return Dual(
        problem, lifted, joined(none, *(s.given.center for s in stacks)), problem.radii(anchor), Q
    )

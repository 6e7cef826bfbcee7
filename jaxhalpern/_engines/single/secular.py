"""One ellipsoid alone, by the secular equation (Moré and Sorensen, 1983).

In Q's eigenbasis the answer's offset from the centre is z/(1 + μe), where z is the anchor's and e
holds the eigenvalues. Its Q-norm s(μ) must equal the radius. 1/s is concave and nearly linear, so
Newton's method rises monotonically from μ = 0 to the root.

Small eigenvalues are only accurate relative to the largest. Where that matters, Newton's method on
the optimality conditions refines the answer against Q itself.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.engine import Answer, Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import Limits, Status, is_live
from jaxhalpern._linalg.factors import eigh, svd
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude, norm, select, total

# Each Newton step on the secular equation passes about one of Q's scales, at worst.
_MOST_SECULAR_STEPS = 200
_MOST_REFINEMENTS = 6


class Secular(Engine):
    """Q = Vᵀ·diag(values)·V. With a thin factor V has few rows, and Q is 0 on the rest."""

    values: Float[Array, " r"]
    V: Float[Array, "r n"]

    max_steps = 100

    @classmethod
    def prepare(cls, problem: Problem, anchors: int) -> "Secular":
        (stack,) = problem.quadrics
        if stack.given.factor is not None:
            _, singular, V = svd(stack.given.factor[0])
            return cls(singular**2 / stack.size, V)
        values, V = eigh(stack.given.matrices()[0] / stack.size[0])
        noise = 4 * epsilon(V) * len(V) ** 0.5 * dot(stack.diagonals[0], V**2)
        return cls(jnp.where(values > noise, values, 0), V.T)

    def _shrunk(self, vector: Array, mu: Array) -> Array:
        """(I + μQ)⁻¹ on a vector."""
        z = dot(self.V, vector)
        shrunk = dot(z / (1 + mu * self.values), self.V)
        return shrunk if len(z) == len(vector) else shrunk + (vector - dot(z, self.V))

    def _solve(self, normal: Array, mu: Array, force: Array, shift: Array) -> tuple[Array, Array]:
        moved, bent = self._shrunk(force, mu), self._shrunk(normal, mu)
        along, compliance = total((normal * moved, normal * bent))
        reaction = divide(along - shift, compliance)
        return moved - reaction * bent, reaction

    def _root(self, offset: Array, radius: Array) -> Float[Array, ""]:
        e, z, eps = self.values, dot(self.V, offset), epsilon(offset)
        unit = magnitude(z)
        weights = e * (z / unit) ** 2
        radius = jnp.maximum(radius / unit, eps * jnp.sqrt(jnp.min(e, where=e > 0, initial=1)))

        def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            mu, _, count = carry
            shrink = 1 / (1 + mu * e)
            square, slope = total((weights * shrink**2, weights * shrink**3 * e))
            excess = jnp.sqrt(square) / radius - 1
            rise = jnp.maximum(excess, 0) * divide(square, slope)
            return select(wanted(carry), (mu + rise, excess, count + 1), carry)

        def wanted(carry: tuple[Array, Array, Array]) -> Array:
            # The convergence is quadratic: the step that follows this excess ends at rounding.
            return (carry[1] > 100 * eps) & (carry[2] < _MOST_SECULAR_STEPS)

        return repeat(wanted, newton, (0 * unit, jnp.ones_like(unit), jnp.int32(0)))[0]

    def nearest(self, problem: Problem, anchor: Array, limits: Limits) -> tuple[Array, Array]:
        (stack,), eps = problem.quadrics, epsilon(anchor)
        center = stack.given.center[0]
        radius = problem.radii(anchor)[0]
        mu = self._root(anchor - center, radius)
        x = jnp.where(mu == 0, anchor, center + self._shrunk(anchor - center, mu))
        y = jnp.where(mu == 0, 0, mu * radius)[None]
        goal = limits.tolerance(jnp.maximum(norm(anchor), norm(x))) / 100

        def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
            x, y, _, count = carry
            at = problem.local(x, anchor)
            force, normal = anchor - x - problem.push(at, y), at.tangents.gradients[0]
            step, reaction = self._solve(normal, at.curvatures(y), force, -at.values[0])
            error = jnp.maximum(norm(step), jnp.where(count == 0, jnp.inf, 0))
            return select(
                wanted(carry), (x + step, jnp.maximum(y + reaction, 0), error, count + 1), carry
            )

        def wanted(carry: tuple[Array, ...]) -> Array:
            return (carry[2] > goal) & (carry[3] < _MOST_REFINEMENTS)

        # Rounding in Q acts on the offset like μ·ε, damped by the Hessian's least eigenvalue.
        least = jnp.min(self.values) if len(self.values) == problem.n else 0 * mu
        gain = jnp.max(self.values) * jnp.maximum(mu, divide(1, least)) / (1 + mu * least)
        error = jnp.where(mu > 0, eps * gain * norm(x - center), 0)
        x, y, *_ = repeat(wanted, refine, (x, y, error, jnp.int32(0)))
        return x, y

    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        tightest = limits._replace(rtol=0 * limits.rtol + epsilon(anchor), atol=0 * limits.atol)
        x, y = self.nearest(problem, anchor, tightest)
        answer = Answer(x, y, jnp.int32(Status.CONVERGED), start.steps + 1)
        return select(is_live(limits, start), answer, start)

    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        normal = jnp.where(face.constraints != 0, at.tangents.gradients[0], 0)
        step, reaction = self._solve(normal, at.curvatures(y), force, shifts[0])
        return step, reaction[None]

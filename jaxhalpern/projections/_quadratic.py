"""Projections onto balls and ellipsoids."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.active_set import kkt
from jaxhalpern._engines.active_set.cuts import tangents_at
from jaxhalpern._engines.constraints import Constraints, normalised, of_quadric
from jaxhalpern._engines.status import default_rtol, scale_of
from jaxhalpern._linalg.factors import cholesky, eigh
from jaxhalpern._plumbing.arrays import Parameter, working_dtype
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude, norm, take
from jaxhalpern.projections._checked import projection, unless

_CENTER = Parameter("n", scalar=True)
RADIUS = Parameter("", infinite=True, nonnegative=True)
BALL = {"center": _CENTER, "radius": RADIUS}
ELLIPSOID = {"center": _CENTER, "Q": Parameter("nn"), "radius": RADIUS}

# Each Newton step on the secular equation passes about one of Q's scales, at worst.
_MOST_SECULAR_STEPS = 200
_MOST_REFINEMENTS = 6


@projection(BALL)
def ball(x: Array, center: Array, radius: Array) -> Array:
    """Project onto ‖x − center‖ ≤ radius."""
    offset = x - center
    distance = norm(offset)
    outside = distance >= radius
    on_sphere = center + jnp.where(outside, radius, 0) * divide(offset, distance)
    return unless(~(radius >= 0), jnp.where(outside, on_sphere, x))


class Spectrum(NamedTuple):
    """Q = V diag(values) Vᵀ."""

    values: Float[Array, " n"]
    V: Float[Array, "n n"]


def spectrum(quadric: Constraints) -> Spectrum:
    """Diagonalise one normalised quadric. Eigenvalues lost in rounding become 0."""
    Q = constant(quadric.quadrics.Q[0])
    values, V = eigh(Q)
    noise = 4 * epsilon(Q) * len(Q) ** 0.5 * dot(jnp.diag(Q), V**2)
    return Spectrum(jnp.where(values > noise, values, 0), V)


def _secular(x: Array, quadric: Constraints, eigen: Spectrum) -> tuple[Array, Array]:
    """The projection onto one normalised quadric, and its multiplier μ.

    In Q's eigenbasis the projection's offset is y/(1 + μe), whose Q-norm s(μ) must equal
    the radius. 1/s is concave and nearly linear, so Newton's method rises monotonically
    from μ = 0 to the root.
    """
    center, (e, V), eps = quadric.quadrics.center[0], eigen, epsilon(x)
    y = dot(x - center, V)
    unit = magnitude(y)
    weights = e * (y / unit) ** 2
    smallest = jnp.min(e, where=e > 0, initial=1)
    radius = jnp.maximum(quadric.quadrics.radius[0] / unit, eps * jnp.sqrt(smallest))

    def newton(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        mu, _, count = carry
        shrink = 1 / (1 + mu * e)
        terms = weights * shrink**2
        squared = jnp.sum(terms)
        excess = jnp.sqrt(squared) / radius - 1
        rise = divide(jnp.maximum(excess, 0), jnp.sum(divide(terms, squared) * e * shrink))
        return mu + rise, excess, count + 1

    # The convergence is quadratic: the step that follows this excess ends at rounding.
    mu, _, _ = while_loop(
        lambda carry: (carry[1] > 100 * eps) & (carry[2] < _MOST_SECULAR_STEPS),
        newton,
        (jnp.zeros_like(unit), jnp.ones_like(unit), jnp.int32(0)),
    )
    return jnp.where(mu == 0, x, center + dot(V, y / (1 + mu * e))), mu


class _Refinement(NamedTuple):
    value: Float[Array, " n"]
    mu: Float[Array, ""]
    error: Float[Array, ""]
    steps: Int[Array, ""]


def _refine(x: Array, quadric: Constraints, eigen: Spectrum) -> _Refinement:
    """The projection onto one normalised quadric, with its multiplier and its error.

    Small eigenvalues are only accurate relative to the largest. Where that matters,
    Newton's method, with the eigenbasis for its inverse, refines against Q itself.
    """
    (e, V), (value, mu) = eigen, _secular(x, quadric, eigen)
    scale = scale_of(x, value)

    def newton(old: _Refinement) -> _Refinement:
        cuts = take(tangents_at(quadric.quadrics, old.value, scale[None]), 0)
        normal, gains = dot(cuts.normals, V), 1 / (1 + old.mu * e)
        pull = dot(x - old.value, V) - old.mu * cuts.slope * normal
        room = jnp.where(cuts.slope > 0, cuts.room, 0)
        reaction = divide(jnp.sum(gains * normal * pull) - room, jnp.sum(gains * normal**2))
        reaction = jnp.maximum(reaction, -old.mu * cuts.slope)
        step, mu = dot(V, gains * (pull - reaction * normal)), divide(reaction, cuts.slope)
        error = norm(step) + jnp.where(old.mu > 0, cuts.noise, 0)
        return _Refinement(old.value + step, old.mu + mu, error, old.steps + 1)

    offset = value - quadric.quadrics.center[0]
    # Rounding in Q acts on the offset like μ·eps, damped by the Hessian's least eigenvalue.
    gain = jnp.max(e) * jnp.maximum(mu, divide(1, jnp.min(e))) / (1 + mu * jnp.min(e))
    error = epsilon(x) * gain * norm(offset)
    wanted = default_rtol(x.dtype) / 4 * scale
    return while_loop(
        lambda state: (state.error > wanted) & (state.steps < _MOST_REFINEMENTS),
        newton,
        _Refinement(value, mu, error, jnp.int32(0)),
    )


def onto_quadric(x: Array, quadric: Constraints, eigen: Spectrum) -> tuple[Array, Array]:
    """The projection onto one normalised quadric, and its error."""
    value, mu, error, _ = _refine(*constant((x, quadric, eigen)))
    return kkt.differentiable(x, quadric, value, mu[None]), error


def indefinite(Q: Array) -> Array:
    """Whether some Q has a negative eigenvalue that rounding does not explain."""
    shift = semidefinite_shift(Q.shape[-1], Q.dtype)
    Q = Q.astype(working_dtype(Q))
    Q = Q / magnitude(Q, (-2, -1))[..., None, None]
    identity = jnp.broadcast_to(jnp.eye(Q.shape[-1], dtype=Q.dtype), Q.shape)
    return ~jnp.all(jnp.isfinite(cholesky((Q + Q.mT) / 2 + shift * identity)))


def semidefinite_shift(n: int, dtype: jnp.dtype) -> float:
    """How negative rounding can make an eigenvalue of a matrix with entries up to 1."""
    return min(8 * (n + 4) * float(jnp.finfo(dtype).eps), 0.03)


@projection(ELLIPSOID)
def ellipsoid(x: Array, center: Array, Q: Array, radius: Array | float = 1.0) -> Array:
    """Project onto (x − center)ᵀQ(x − center) ≤ radius², by the secular equation."""
    radius = jnp.asarray(radius)
    quadric = normalised(of_quadric(center, Q, radius))
    value, _ = onto_quadric(x, quadric, spectrum(quadric))
    return unless(~(radius >= 0) | indefinite(Q), value)

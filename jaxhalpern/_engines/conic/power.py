"""The power cone: the points (x, y, z) with x^α·y^(1−α) ≥ |z| and x, y ≥ 0.

The projection follows Hien (2015). If |z| shrinks to r by t = |z| − r, then x grows to the positive
root X of X² − xX = αrt, and y likewise to Y. The point is on the boundary for one r. That is found
by the logit of r/|z|, so that both r and t keep their digits.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.cones import Number, Vector, positive
from jaxhalpern._engines.conic.nonsymmetric import (
    Frame,
    Nonsymmetric,
    bisected,
    framed,
    newton_step,
)
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import epsilon, magnitude

_HALVINGS = 26
_DEEP = 18  # log of how far inside the dual cone a point is, beyond which its shadow is the same


class Power(Nonsymmetric):
    """Its barrier is Chares's (2009): −log(x^2α·y^(2−2α) − z²) − (1 − α)·log x − α·log y."""

    alpha: Float[Array, "1 m #lanes"]

    @property
    def _powers(self) -> Float[Array, "2 m #lanes"]:
        return jnp.concatenate([self.alpha, 1 - self.alpha])

    def _log_mean(self, pair: Array) -> Number:
        return summed(self._powers * jnp.log(pair))

    def unit(self, like: Vector) -> Vector:
        unit = jnp.concatenate([jnp.sqrt(1 + self._powers), 0 * self.alpha])
        return jnp.broadcast_to(unit, like.shape)

    def barrier(self, x: Array, y: Array, z: Array) -> Array:
        (a, b), log_x, log_y = self._powers, jnp.log(x), jnp.log(y)
        mean = jnp.exp(a * log_x + b * log_y)
        return -jnp.log(mean - z) - jnp.log(mean + z) - b * log_x - a * log_y

    def contains(self, s: Vector) -> Array:
        return jnp.exp(self._log_mean(s[:2])) > jnp.abs(s[2:])

    def dual_contains(self, z: Vector) -> Array:
        return jnp.exp(self._log_mean(z[:2] / self._powers)) > jnp.abs(z[2:])

    def shadow(self, z: Vector) -> Vector:
        """With i = (mean/z)² − 1 at the shadow, −∇F = z is one equation, which rises in log i."""
        powers, mean = self._powers, jnp.exp(self._log_mean(z[:2] / self._powers))
        room = -jnp.log(jnp.maximum(jnp.abs(z[2:]) / mean, np.exp(-_DEEP).item()))

        def equation(log_i: Number) -> Number:
            i = jnp.exp(log_i)
            rise = summed(powers * jnp.log1p((1 + powers) / (2 * powers) * i))
            return rise - jnp.log1p(i) / 2 - room

        log_i = jnp.log(jnp.expm1(2 * room) / 2)
        for _ in range(4):
            log_i = newton_step(equation, log_i)
        j = jnp.exp(-log_i)
        pair = (2 * powers * j + 1 + powers) / z[:2]
        return jnp.concatenate([pair, -z[2:] * jnp.exp(2 * self._log_mean(pair)) / (2 + 2 * j)])

    def _logs(self, v: Vector, logit: Number) -> Vector:
        """Those of X, Y and r."""
        log_r, log_t = (jnp.log(v[2:]) + jax.nn.log_sigmoid(x) for x in (logit, -logit))
        log_product, below = jnp.log(self._powers) + log_r + log_t, v[:2] < 0
        size = jnp.where(below, -v[:2], v[:2])
        root = jnp.sqrt(size**2 + 4 * jnp.exp(log_product) + float(jnp.finfo(v.dtype).tiny) ** 0.6)
        larger = jnp.log((size + root) / 2)
        return jnp.concatenate([jnp.where(below, log_product - larger, larger), log_r])

    def _equation(self, v: Vector, logit: Number) -> Number:
        logs = self._logs(v, logit)
        return logs[2:] - summed(self._powers * logs[:2])

    def decomposed(self, v: Vector) -> tuple[Vector, tuple[Frame, Array]]:
        unit, known, eps = magnitude(v, 0)[None], constant(self), epsilon(v)
        inside = known.contains(constant(v))
        curved = ~(inside | known.dual_contains(-constant(v)) | jnp.all(v == 0, 0, keepdims=True))
        signs = jnp.concatenate(
            [jnp.ones_like(v[:2]), jnp.where(v[2:] < 0, -1, jnp.ones_like(unit))]
        )
        outside = np.array([0.5, 0.5, 1], v.dtype)[:, None, None]
        w = jnp.where(curved, signs * v / unit, outside)
        w += np.array([0, 0, eps**1.25], v.dtype)[:, None, None]  # the equation needs log |z|

        widest, fixed = -2.5 * np.log(eps).item(), functools.partial(known._equation, constant(w))
        logit = newton_step(
            fixed, bisected(lambda x: fixed(x) < 0, -widest + 0 * unit, widest, _HALVINGS)
        )
        logit = jnp.clip(logit, -2 * widest, 2 * widest)
        for _ in range(2):
            logit = jnp.clip(
                newton_step(functools.partial(self._equation, w), logit), -3 * widest, 3 * widest
            )
        logs = self._logs(w, logit)
        ray = signs * jnp.exp(logs - highest(logs))
        normal = signs * jnp.exp(-logs - highest(-logs))
        normal *= jnp.concatenate([-self._powers, 1 + 0 * self.alpha])
        projection = jnp.where(curved, unit * signs * jnp.exp(logs), jnp.where(inside, v, 0 * v))
        return projection, (framed(ray, normal), curved)

    def exponents(self, like: Vector) -> Vector:
        return jnp.concatenate([self._powers, -jnp.ones_like(self.alpha)])

    def balance(self, sizes: Vector) -> Vector:
        pair = positive(sizes[:2])
        return jnp.concatenate([pair, jnp.exp(self._log_mean(pair))])

"""The constraints g(x) ≤ 0, and what lets Newton's method handle their kinks and domains.

Where a function is undefined beyond the bounds, *walls* stand a small gap inside those. Beyond
them the function is its Taylor polynomial at the wall. The gap closes as the run goes on.

A function whose kink has stopped a step is replaced by *cuts*: its tangents at some points, which
are added where it is violated (Kelley, 1960). They end on a polyhedral kink, but only creep along a
curved face. So a cut that does not hold near the answer moves towards it, and becomes a Taylor
polynomial.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.loops import anywhere, cond, varying_like
from jaxhalpern._plumbing.numerics import argmax, epsilon, joined, norm
from jaxhalpern._plumbing.polynomials import degree_of
from jaxhalpern._plumbing.stack import Stack

Outputs = Callable[[Array], Array]

_CUT_ENTRIES, _FEWEST_CUTS = 2**14, 4
_TOWARDS = 0.1  # the part of its distance from x that a cut keeps as it moves


class Aids(NamedTuple):
    """The walls and the cuts of one anchor. All zeros is none."""

    gap: Float[Array, ""]
    kinked: Float[Array, " p"]  # 1 for a function that cuts stand for
    owners: Float[Array, "cuts p"]  # 1 for each cut's function; a free slot has none
    points: Float[Array, "cuts n"]
    bent: Float[Array, " cuts"]  # 1 for a Taylor polynomial

    def parked(self, point: Float[Array, " n"]) -> "Aids":
        """With the free slots at a point of the domain: their NaN would reach the derivatives."""
        used = jnp.any(self.owners > 0, 1, keepdims=True)
        return self._replace(points=jnp.where(used, self.points, point[None]))


class Levels(eqx.Module):
    """p functions. A vector with an entry for each *output* has those, and then the cuts."""

    stacks: tuple[Stack, ...]
    bounds: Bounds | None
    p: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True)

    def __init__(
        self, stacks: Sequence[Stack], bounds: Bounds | None, n: int, dtype: jnp.dtype
    ) -> None:
        point = jax.ShapeDtypeStruct((n,), dtype)
        # A polynomial has no kinks. Above the degree 2 it may be convex only within the bounds.
        degree = degree_of(_raw, tuple(stacks), point)
        plain = degree <= 2 or (degree < math.inf and bounds is None)
        self.stacks, self.bounds = tuple(stacks), None if plain else bounds
        self.p = len(eqx.filter_eval_shape(_values, self.stacks, point))
        most = min(2 * n + 2, max(_CUT_ENTRIES // n, _FEWEST_CUTS))
        self.cuts = 0 if plain or self.p == 0 else most

    def __len__(self) -> int:
        return self.p + self.cuts

    def none(self, x: Float[Array, " n"]) -> Aids:
        """No walls, and no cuts."""
        shapes = (), (self.p,), (self.cuts, self.p), (self.cuts, len(x)), (self.cuts,)
        return Aids(*(jnp.zeros(shape, x.dtype) for shape in shapes))

    def inside(self, x: Array, aids: Aids) -> Float[Array, " n"]:
        """The nearest point within the walls. Equal bounds have theirs just above them."""
        if self.bounds is None:
            return x
        lower, upper = lax.stop_gradient(self.bounds)
        gap = jnp.maximum(aids.gap, 2 * epsilon(x) * jnp.abs(x))
        gap = jnp.where(upper > lower, jnp.minimum(gap, (upper - lower) / 4), gap)
        return jnp.where(aids.gap > 0, jnp.maximum(jnp.minimum(x, upper - gap), lower + gap), x)

    def _taylor(self, point: Array, x: Array, bent: Array | float) -> Float[Array, " p"]:
        def first(point: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: _values(self.stacks, x), (point,), (x - base,))

        base, x = varying_like(lambda: (point, x, bent, self.stacks))((lax.stop_gradient(point), x))
        (value, slope), (_, bend) = jax.jvp(first, (base,), (bent * (x - base),))
        return value + slope + jnp.where(bent > 0, bend / 2, 0)

    def functions(self, x: Array, aids: Aids) -> Float[Array, " p"]:
        """The functions, continued beyond the walls."""
        if self.bounds is None:
            return _values(self.stacks, x)
        return cond(
            anywhere(aids.gap > 0),
            lambda: self._taylor(self.inside(x, aids), x, 1.0),
            lambda: _values(self.stacks, x),
        )

    def _cut(self, owner: Array, point: Array, bent: Array, x: Array) -> Float[Array, ""]:
        used = jnp.any(owner > 0)
        value = jnp.sum(jnp.where(owner > 0, self._taylor(point, x, bent), 0))
        return jnp.where(used, value, -1)

    def outputs(self, x: Array, aids: Aids) -> Float[Array, " outputs"]:
        """The constraints of the moment. One that is out of use is −1."""
        if self.cuts == 0:
            return _values(self.stacks, x)
        cuts = cond(
            anywhere(jnp.any(aids.kinked > 0)),
            lambda: jax.vmap(self._cut, (0, 0, 0, None))(*aids[2:], x),
            lambda: -jnp.ones_like(aids.bent),
        )
        return jnp.concatenate([jnp.where(aids.kinked > 0, -1, self.functions(x, aids)), cuts])

    def differentiated(self, aids: Aids, rule: Callable[[Outputs], Array]) -> Array:
        """`rule(outputs)`. Reverse mode through a branch would pay for the aids without any."""

        if self.cuts == 0:  # with no selection, the anchors share a polynomial's coefficients
            return rule(lambda x: _raw(self.stacks, x))
        return cond(
            anywhere(jnp.any(aids.kinked > 0) | (aids.gap > 0)),
            lambda: rule(lambda x: self.outputs(x, aids)),
            lambda: rule(lambda x: _values(self.stacks, x)),
        )

    def gradients(self, x: Array, aids: Aids) -> Float[Array, "outputs n"]:
        """Of the outputs."""

        def rule(outputs: Outputs) -> Array:
            rows = (jax.jacrev if self.p < len(x) else jax.jacfwd)(outputs)(x)
            return jnp.pad(rows, ((0, len(self) - len(rows)), (0, 0)))

        return self.differentiated(aids, rule) if self.p else jnp.zeros((0, len(x)), x.dtype)

    def curvature(self, x: Array, aids: Aids, forces: Array, step: Array) -> Float[Array, " n"]:
        """Σ force·∇²output·step. Where a second derivative is not finite, it counts as 0."""

        def rule(outputs: Outputs) -> Array:
            def pull(x: Array) -> Array:
                values, pull_back = jax.vjp(outputs, x)
                return pull_back(forces[: len(values)])[0]

            return jax.jvp(pull, (x,), (step,))[1]

        if self.p == 0:
            return jnp.zeros_like(step)
        x, forces, step = varying_like(lambda: (x, forces, step, self.stacks))((x, forces, step))
        product = self.differentiated(aids, rule)
        return jnp.where(jnp.isfinite(product), product, 0)

    def revised(
        self, x: Array, aids: Aids, y: Array, noise: Array, allowed: Array, settled: Array
    ) -> tuple[Aids, Array, Bool[Array, ""]]:
        """Cuts that suit `x` better, their multipliers, and whether a change was needed.

        `noise` is the rounding of x. Once x has `settled` for these cuts, those with a
        multiplier may tilt the force on it by an `allowed` length.
        """
        base, forces = self.inside(x, aids), y[self.p :]
        values, gradients = self.functions(x, aids), jax.jacrev(_values, 1)(self.stacks, base)
        gradients = jnp.where(jnp.isfinite(gradients), gradients, 0)
        margins = jnp.maximum(noise, allowed / 100) * norm(gradients)

        def review(owner: Array, point: Array, bent: Array) -> tuple[Array, Array, Array]:
            nearer, near = base + _TOWARDS * (point - base), norm(point - x) <= allowed
            other = jnp.where(near, point, nearer), (~near).astype(x.dtype)  # what it may become
            slope = jax.grad(self._cut, 3)
            tilt = slope(owner, point, bent, x) - slope(owner, *other, x)
            return self._cut(owner, point, bent, x), nearer, norm(tilt)

        heights, nearer, tilts = jax.vmap(review)(*aids[2:])
        mine = aids.owners > 0
        modelled = jnp.max(jnp.where(mine, heights[:, None], 0), 0, initial=0)
        missed = (aids.kinked > 0) & (values - modelled > margins)
        above = jnp.any(mine & (heights[:, None] - values[None] > 4 * margins[None]), 1)
        tilted = settled & ~jnp.any(missed) & (forces * tilts > allowed)
        # A tangent that is as near as the tolerance cannot displace x by more. A polynomial can:
        # beside an apex it bends so sharply that it holds x there.
        near, wrong = norm(aids.points - x[None]) <= allowed, (above | tilted) & (aids.bent > 0)
        moves = (forces > 0) & (tilted | wrong) & ~near
        bent = jnp.where(moves, 1, jnp.where(wrong & near, 0, aids.bent))

        # A new cut takes a free slot, or else that of the farthest cut without a multiplier.
        worst = argmax(jnp.where(missed, (values - modelled) / margins, -1))
        spare = jnp.where(jnp.any(mine, 1), norm(aids.points - x[None]), jnp.inf)
        slot = argmax(jnp.where(forces > 0, -1, spare))
        here = (jnp.arange(self.cuts, dtype=slot.dtype) == slot) & jnp.any(missed) & (forces <= 0)
        points = jnp.where(moves[:, None], nearer, aids.points)
        owner = (jnp.arange(self.p, dtype=worst.dtype) == worst).astype(x.dtype)
        revised = aids._replace(
            owners=jnp.where(here[:, None], owner[None], aids.owners),
            points=jnp.where(here[:, None], base[None], points),
            bent=jnp.where(here, jnp.max(aids.bent), bent),
        )
        y = jnp.concatenate(
            [jnp.where(aids.kinked > 0, 0, y[: self.p]), jnp.where(here, 0, forces)]
        )
        return revised, y, jnp.any(missed) | jnp.any(moves | (wrong & near))


def _values(stacks: Sequence[Stack], x: Float[Array, " n"]) -> Float[Array, " p"]:
    """An infinite limit gives −inf, which is as good as any negative constant."""
    values = _raw(stacks, x)
    return jnp.where(values == -jnp.inf, -1, values)


def _raw(stacks: Sequence[Stack], x: Float[Array, " n"]) -> Float[Array, " p"]:
    values = [stack.map(lambda piece: piece.target(piece.map(x))).ravel() for stack in stacks]
    return joined(x[:0], *values)

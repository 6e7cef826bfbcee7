"""The constraints g(x) ≤ 0, as smooth functions that are defined everywhere.

A function may be undefined beyond the bounds. So it is evaluated only within *walls*, which stand
a small gap inside those, and beyond them it is its Taylor polynomial at the wall. A function whose
kink has stopped a step is replaced by *cuts*, which are Taylor polynomials at fixed points.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.loops import rarely, varying_like
from jaxhalpern._plumbing.numerics import all_finite, argmax, dot, epsilon, joined, magnitude
from jaxhalpern._plumbing.polynomials import degree_of
from jaxhalpern._plumbing.stack import Stack

_CUT_ENTRIES, _FEWEST_CUTS = 2**14, 4


class Aids(NamedTuple):
    """The walls and the cuts of one anchor."""

    gap: Float[Array, ""]
    kinked: Float[Array, " p"]  # 1 for a function that cuts stand for
    owners: Float[Array, "cuts p"]  # 1 for each cut's function; a free slot has none
    points: Float[Array, "cuts n"]
    bent: Float[Array, " cuts"]  # 1 for a polynomial of the second degree, and 0 for a tangent


class Levels(eqx.Module):
    """p functions. Their *outputs* are those functions, and then the cuts."""

    stacks: tuple[Stack, ...]
    bounds: Bounds | None
    p: int = eqx.field(static=True)
    cuts: int = eqx.field(static=True)

    def __init__(self, stacks: tuple[Stack, ...], bounds: Bounds | None, x: Array) -> None:
        self.stacks, self.bounds = stacks, bounds
        self.p = len(eqx.filter_eval_shape(_values, stacks, x))
        # A polynomial has no kinks. Above the degree 2 it may be convex only within the bounds.
        degree = degree_of(_values, stacks, x)
        plain = degree <= 2 or (degree < math.inf and bounds is None)
        self.cuts = 0 if plain else min(2 * len(x) + 2, max(_CUT_ENTRIES // len(x), _FEWEST_CUTS))

    def __len__(self) -> int:
        return self.p + self.cuts

    def with_cut(self, aids: Aids, slots: Array, owner: Array, point: Array) -> Aids:
        """With a polynomial of this function in the marked slots."""
        owners = (jnp.arange(self.p, dtype=owner.dtype) == owner).astype(point.dtype)
        return aids._replace(
            owners=jnp.where(slots[:, None], owners[None], aids.owners),
            points=jnp.where(slots[:, None], self.inside(point, aids.gap)[None], aids.points),
            bent=jnp.where(slots, 1, aids.bent),
        )

    def without_cuts(self, x: Array, gap: Array) -> Aids:
        """The free slots are at x, as NaN from outside the domain would reach the derivatives."""
        owners = jnp.zeros((self.cuts, self.p), x.dtype)
        return Aids(gap, owners.sum(0), owners, jnp.tile(x, (self.cuts, 1)), owners.sum(1))

    def inside(self, x: Array, gap: Array) -> Float[Array, " n"]:
        """The nearest point within the walls."""
        if self.bounds is None or self.cuts == 0:
            return x
        lower, upper = constant(self.bounds)
        gap = jnp.maximum(gap, 16 * epsilon(x) * jnp.abs(constant(self.bounds.nearest(x))))
        gap = jnp.where(upper > lower, jnp.minimum(gap, (upper - lower) / 4), gap)
        return jnp.maximum(jnp.minimum(x, upper - gap), lower + gap)  # just above equal bounds

    def in_domain(self, x: Array, gap: Array) -> Float[Array, " n"]:
        """The first of some guesses at which the functions have values, starting with x."""
        n, order, ones = len(x), math.isqrt(len(x)), jnp.ones_like(x)
        identity = jnp.pad(jnp.eye(order, dtype=x.dtype).ravel(), (0, n - order**2))
        positive = jnp.abs(x) + magnitude(x) * draws(x) / 10
        guesses = jnp.stack([x, positive, ones / (2 * n), ones, 0 * ones, -ones, identity])
        defined = jax.vmap(lambda x: self.is_defined(self.inside(x, gap)))(guesses)
        return guesses[argmax(defined.astype(x.dtype))]

    def is_defined(self, x: Array) -> Bool[Array, ""]:
        """Whether all functions have a value."""
        return jnp.all(_values(self.stacks, x) < jnp.inf)

    def functions(self, x: Array, gap: Array) -> tuple[Array, Array]:
        """Their values and gradients. An infinite limit gives −inf, for which −1 stands."""
        function = functools.partial(_values, self.stacks)
        if self.cuts == 0:
            values, gradients = _linearised(function, x, x)
        else:
            values, gradients = _taylor(function, self.inside(x, gap), x, 1)
        return jnp.where(values == -jnp.inf, -1, values), gradients

    def heights(self, x: Array, aids: Aids) -> tuple[Array, Array]:
        """The values and the gradients of the cuts."""

        def cut(owner: Array, point: Array, bent: Array) -> tuple[Array, Array]:
            value, gradient = _taylor(lambda x: self._weighted(owner, x)[None], point, x, bent)
            return jnp.where(jnp.any(owner > 0), value[0], -1), gradient[0]

        return jax.vmap(cut)(*aids[2:])

    def outputs(self, x: Array, aids: Aids) -> tuple[Array, Array]:
        """The values and the gradients of the constraints. One that is out of use is −1."""
        values, gradients = self.functions(x, aids.gap)
        if self.cuts == 0:
            return values, gradients
        unused = -jnp.ones_like(aids.bent), jnp.zeros_like(aids.points)
        cuts = rarely(jnp.any(aids.kinked > 0), lambda: self.heights(x, aids), unused)
        values = jnp.where(aids.kinked > 0, 0 * values - 1, values)  # still NaN outside the domain
        return joined(values, cuts[0]), joined(gradients, cuts[1])

    def curvature(self, x: Array, aids: Aids, forces: Array, step: Array) -> Float[Array, " n"]:
        """Σ force·∇²output·step."""
        retyped = varying_like(lambda: (x, step, forces, self))
        (x, step, forces), gradient = retyped((x, step, forces)), jax.grad(self._weighted, 1)

        def of_functions(moved: Array) -> Array:
            return gradient(forces[: self.p], _nudged(self.inside(x, aids.gap)) + (moved - x))

        def of_cuts(moved: Array) -> Array:
            weights = (forces[self.p :] * aids.bent)[:, None] * aids.owners
            points = jax.vmap(_nudged)(aids.points) + (moved - x)[None]
            return jnp.sum(jax.vmap(gradient)(weights, points), 0)

        if self.cuts == 0:  # a polynomial
            return jax.jvp(lambda x: gradient(forces, x), (x,), (step,))[1]
        own = _derivative(of_functions, x, step)
        return rarely(jnp.any(aids.bent > 0), lambda: own + _derivative(of_cuts, x, step), own)

    def _weighted(self, weights: Array, x: Array) -> Float[Array, ""]:
        return jnp.sum(jnp.where(weights != 0, weights * _values(self.stacks, x), 0))


def _values(stacks: tuple[Stack, ...], x: Float[Array, " n"]) -> Float[Array, " p"]:
    return joined(x[:0], *(s.map(lambda piece: piece.target(piece.map(x))).ravel() for s in stacks))


def _linearised(function: Callable[[Array], Array], x: Array, near: Array) -> tuple[Array, Array]:
    """The values at x, and the gradients at a point `near` it."""
    values = function(x)
    return values, (jax.jacrev if len(values) < len(x) else jax.jacfwd)(function)(near)


def _taylor(
    function: Callable[[Array], Array], point: Array, x: Array, bent: Array | int
) -> tuple[Array, Array]:
    """The values and the gradients at x of the Taylor polynomials at `point`."""
    point, x = varying_like(lambda: (function(point), x))((point, x))
    (values, gradients), (_, turns) = jax.jvp(
        lambda point: _linearised(function, point, _nudged(point)), (point,), (bent * (x - point),)
    )
    turns = jnp.where(jnp.isfinite(turns), turns, 0)
    return values + dot(gradients + turns / 2, x - point), gradients + turns


def _nudged(x: Array) -> Array:
    """Off any kink, where a gradient may be NaN."""
    return x + constant(4 * epsilon(x) * jnp.where(x == 0, magnitude(x), x) * draws(x))


def _derivative(function: Callable[[Array], Array], x: Array, step: Array) -> Array:
    """Differences stand in where the chain rule meets 0·∞, as it does for max(x, 0)^1.5."""

    def difference() -> Array:
        h = epsilon(x) ** 0.5 * magnitude(x) / magnitude(step)
        return (function(x + h * step) - function(x - h * step)) / (2 * h)

    exact = jax.jvp(function, (x,), (step,))[1]
    return rarely(~all_finite(exact), difference, exact)


def draws(like: Array) -> np.ndarray:
    """A direction that no kink is likely to follow."""
    return np.random.default_rng(0).uniform(1, 2, len(like)).astype(like.dtype)

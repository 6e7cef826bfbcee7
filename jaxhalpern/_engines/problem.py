"""The standard form: minimise ½‖x − anchor‖² within bounds, subject to lower ≤ c(x) ≤ upper.

c holds A x, with the equations first, and then the functions of the quadrics, whose upper limit is
0. Each entry has a multiplier y, which is negative at a lower limit. The bounds need none: with J
the Jacobian of c, the answer is x = clip(anchor − Jᵀy).
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.assembly import assemble, widen_each
from jaxhalpern._engines.parts import Parts, Sites, count, tightest_bounds
from jaxhalpern._engines.quadrics import Normalised, Quadrics, Tangents, normalised, tangents
from jaxhalpern._engines.rows import Bounds, Rows, contradictory
from jaxhalpern._engines.status import default_rtol
from jaxhalpern._linalg.matrices import entrywise, times, transposed_times
from jaxhalpern._plumbing.loops import if_due
from jaxhalpern._plumbing.numerics import (
    argmax,
    divide,
    dot,
    entry,
    epsilon,
    joined,
    largest,
    length,
    total,
)

_RESOLUTION = 1e-4  # it is still ten roundings of the centre, at the least radius


class Local(NamedTuple):
    """The constraints at a point."""

    x: Float[Array, " n"]
    values: Float[Array, " k+m"]
    tangents: Tangents
    # Only for a derivative: each stack of ellipsoids' x − center over the radius, or its image by
    # the factor if one is given.
    radial: Sequence[Array] = ()

    @property
    def slopes(self) -> Float[Array, " k+m"]:
        """The length of each gradient: a value over it is a distance."""
        return self.after(1, self.tangents.slopes)

    def after(self, fill: float, entries: Float[Array, " m"]) -> Float[Array, " k+m"]:
        """The quadrics' entries, after `fill` for each row."""
        return jnp.pad(entries, (len(self.values) - len(entries), 0), constant_values=fill)

    def curvatures(self, y: Float[Array, " k+m"]) -> Float[Array, " m"]:
        """The μ for which the Lagrangian's Hessian is I + ΣμQ."""
        return divide(y[len(y) - len(self.tangents.outer) :], self.tangents.outer)


class Problem(eqx.Module):
    """What all engines take, and what their answers are judged by."""

    bounds: Bounds | None
    rows: Rows  # of length 1 or 0
    quadrics: tuple[Normalised, ...]  # the balls come first
    n: int = eqx.field(static=True)
    equations: int = eqx.field(static=True, default=0)
    slack: Float[Array, " k+m"] | None = None  # by how much each limit has given way

    @property
    def k(self) -> int:
        """The number of rows."""
        return len(self.rows.lower)

    @property
    def m(self) -> int:
        """The number of quadrics."""
        return sum(len(stack.radius) for stack in self.quadrics)

    @property
    def dtype(self) -> jnp.dtype:
        """That of all its numbers."""
        return self.rows.lower.dtype

    def limits(self) -> Bounds:
        """Those of c."""
        zeros, slack = jnp.zeros(self.m, self.dtype), 0 if self.slack is None else self.slack
        lower, upper = joined(self.rows.lower, zeros - jnp.inf), joined(self.rows.upper, zeros)
        return Bounds(lower - slack, upper + slack)

    def clip(self, point: Float[Array, " n"]) -> Float[Array, " n"]:
        """The nearest point within the bounds."""
        return point if self.bounds is None else self.bounds.nearest(point)

    def free(self, x: Float[Array, " n"]) -> Bool[Array, " n"]:
        """Where `x` lies strictly within the bounds."""
        if self.bounds is None:
            return jnp.ones(self.n, bool)
        return (x > self.bounds.lower) & (x < self.bounds.upper)

    def is_contradictory(self) -> Bool[Array, ""]:
        """Whether some row or coordinate alone has no allowed value."""
        return contradictory(self.rows) | (self.bounds is not None and self.bounds.is_empty())

    def each_stack(self, entries: Float[Array, "m ..."]) -> list[tuple[Normalised, Array]]:
        """The stacks of quadrics, each with its entries."""
        ends = np.cumsum([len(stack.radius) for stack in self.quadrics[:-1]], dtype=int)
        return list(zip(self.quadrics, jnp.split(entries, ends), strict=False))

    def radii(self, anchor: Float[Array, " n"]) -> Float[Array, " m"]:
        """A radius of 0 has no multiplier, so each is raised to what rounding can resolve.

        The offset from the centre must keep some digits, as it is the derivative in that radius.
        """
        least, none = (
            max(epsilon(anchor) ** 0.8, default_rtol(anchor.dtype) / 100),
            anchor[None][:0],
        )
        radii = joined(anchor[:0], *(stack.radius for stack in self.quadrics))
        radii = jnp.maximum(
            radii, least * length(joined(none, *(s.given.center for s in self.quadrics)))
        )
        return jnp.where(radii > 0, radii, least * length(self.clip(anchor)))

    def local(self, x: Float[Array, " n"], anchor: Float[Array, " n"]) -> Local:
        """Evaluate the constraints, with the `radii` for this anchor."""
        found = Tangents(x[:0], x[None][:0], *[x[:0]] * 4)
        if self.quadrics:
            pairs = self.each_stack(self.radii(anchor))
            found = jax.tree.map(joined, *(tangents(stack, radii, x) for stack, radii in pairs))
        return Local(x, joined(times(self.rows.A, x), found.values), found)

    def push(self, at: Local, y: Float[Array, " k+m"]) -> Float[Array, " n"]:
        """Jᵀy."""
        return self._transposed(self.rows.A, at.tangents.gradients, y)

    def push_sizes(self, at: Local, y: Float[Array, " k+m"]) -> Float[Array, " n"]:
        """|J|ᵀ|y|, which bounds the terms of `push`."""
        A, gradients = entrywise(jnp.abs, self.rows.A), jnp.abs(at.tangents.gradients)
        return self._transposed(A, gradients, jnp.abs(y))

    def _transposed(self, A: Any, gradients: Array, y: Array) -> Float[Array, " n"]:
        if self.m == 0:
            return transposed_times(A, y)
        curved = total(y[self.k :, None] * gradients, 0)
        return curved + transposed_times(A, y[: self.k]) if self.k else curved

    def turning(self, at: Local, y: Float[Array, " k+m"]) -> Float[Array, " n"] | float:
        """How much a relative change of x or of a centre changes the quadrics' push."""

        def of(stack: Normalised, mu: Array) -> Array:
            roots = jnp.sqrt(stack.diagonals)  # |Qᵢⱼ| ≤ √(QᵢᵢQⱼⱼ)
            terms = roots * (jnp.abs(at.x)[None] + jnp.abs(stack.given.center))
            terms = terms if stack.given.diagonal is not None else length(terms)[:, None]
            return dot(jnp.abs(mu), roots * terms)

        return sum((of(*pair) for pair in self.each_stack(at.curvatures(y))), 0.0)

    def sizes(self, at: Local) -> Float[Array, " k+m"]:
        """The size of each value's terms, to which its rounding is in proportion."""
        terms = times(entrywise(jnp.abs, self.rows.A), jnp.abs(at.x))
        limits = Bounds(*self.rows[1:]).clip(at.values[: self.k])
        return joined(terms + jnp.abs(limits), at.tangents.sizes)

    def diameter(self, at: Local) -> Float[Array, ""]:
        """The farthest that a feasible point can be, as far as the balls tell."""
        reach = jnp.array(jnp.inf, self.dtype)
        for stack, span in self.each_stack(at.tangents.outer + at.tangents.radius):
            if stack.given.diagonal is not None:
                shortest = jnp.sqrt(-largest(-stack.diagonals))
                bounded = (stack.radius < jnp.inf) & (shortest > 0)
                reach = jnp.minimum(reach, -largest(jnp.where(bounded, -span / shortest, -jnp.inf)))
        return reach

    def resolution(self, at: Local) -> Float[Array, ""]:
        """The largest slack that may pass for 0. Within a tiny quadric, all slacks are tiny."""
        widths = jnp.where(self._encloses(), 2 * at.tangents.radius, jnp.inf)
        return _RESOLUTION * -largest(-widths)

    def _encloses(self) -> Bool[Array, " m"]:
        """The quadrics that are not known to be cylinders, nor to be the whole space."""
        each = (
            jnp.all(s.diagonals > 0, 1) & (s.radius < jnp.inf) & (s.given.factor is None)
            for s in self.quadrics
        )
        return joined(jnp.zeros(0, bool), *each)

    def through_centres(self, allowance: float) -> "Problem":
        """If a row misses the centre of a radius of 0 only by this relative rounding, it meets it.

        Otherwise that rounding would decide the direction in which the answer leaves the centre.
        """
        if self.m == 0 or self.k == 0:
            return self
        shrunk = self._encloses() & (joined(*(stack.radius for stack in self.quadrics)) == 0)

        def moved() -> Bounds:
            centre = entry(
                joined(*(s.given.center for s in self.quadrics)), argmax(shrunk.astype(self.dtype))
            )
            values = times(self.rows.A, centre)
            near = 2 * allowance * times(entrywise(jnp.abs, self.rows.A), jnp.abs(centre))
            return Bounds(*(jnp.where(abs(values - b) <= near, values, b) for b in self.rows[1:]))

        limits = if_due(jnp.any(shrunk), moved, Bounds(*self.rows[1:]))
        return dataclasses.replace(self, rows=Rows(self.rows.A, *limits))

    def relaxed(self, slack: Float[Array, " k+m"]) -> "Problem":
        """With each limit moved outwards."""
        return dataclasses.replace(self, slack=slack)


def standard_form(
    stacks: Sequence[Parts], sites: Sequence[Sites] | None, n: int, dtype: jnp.dtype
) -> Problem:
    """Join the parts of stacks of sets. With `sites` for each, the matrix is sparse."""
    quadrics = [_spread(s.quadric, s.indices, n) for s in stacks if s.quadric is not None]
    quadrics.sort(key=lambda stack: stack.diagonal is None)
    return Problem(
        tightest_bounds(stacks, n, dtype),
        assemble(stacks, sites, n, dtype),
        tuple(map(normalised, quadrics)),
        n,
        count(stacks).equations,
    )


def problem_of(parts: Parts, n: int, dtype: jnp.dtype) -> Problem:
    """The standard form of one set."""
    return standard_form([jax.tree.map(lambda leaf: leaf[None], parts)], None, n, dtype)


def _spread(stack: Quadrics, indices: Array | None, n: int) -> Quadrics:
    """The same quadrics, on all n coordinates."""
    if indices is None:
        return stack

    def wide(array: Array) -> Array:
        return widen_each(array, indices, n)

    center, radius, diagonal, factor, Q = stack
    return Quadrics(
        wide(center),
        radius,
        None if diagonal is None else wide(jnp.broadcast_to(diagonal, center.shape)),
        None if factor is None else wide(factor),
        None if Q is None else wide(wide(Q).mT),
    )

"""All constraints as one vector c(x) = (copies of coordinates, A x + b, the levels' outputs).

Each part of c must lie in a target. With multipliers y and a penalty parameter s, which is called
the stiffness, a target responds with the force λ = s·(z − P(z)) at z = c(x) + y/s.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.pieces import Target
from jaxhalpern._engines.primal.levels import Aids, Levels
from jaxhalpern._engines.status import scale_of
from jaxhalpern._linalg.matrices import Matrix, entrywise, times, transposed_times
from jaxhalpern._linalg.normal import Normal
from jaxhalpern._plumbing.numerics import divide, dot, joined, norm
from jaxhalpern._plumbing.stack import Stack

Entries = Float[Array, " entries"]


class Local(NamedTuple):
    """The constraints at a point."""

    x: Float[Array, " n"]
    values: Entries
    gradients: Float[Array, "outputs n"]  # of the levels


class Penalty(NamedTuple):
    """The multipliers, and s = ρ/slope², which makes each constraint as stiff per unit distance."""

    y: Entries
    slopes: Entries
    rho: Float[Array, ""]

    @property
    def stiffness(self) -> Entries:
        """s."""
        return self.rho / self.slopes**2


class Problem(eqx.Module):
    """The first copies are those for the bounds, if there are any."""

    copies: tuple[Stack, ...]  # of maps without a matrix
    A: Matrix
    b: Float[Array, " k"]
    levels: Levels
    targets: tuple[Stack, ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)  # their members, and entries
    counted: Float[Array, " n"]  # each coordinate's weight in the distance, which is 1 or 0
    normal: Normal | None = None  # of the rows, for a Hessian that is too large to form

    @property
    def size(self) -> int:
        """The length of c."""
        return sum(m * k for m, k in self.shapes)

    def split(self, z: Entries) -> list[Array]:
        """The entries of the copies, of the rows and of the levels."""
        return jnp.split(z, len(z) - len(self.levels) - np.array([len(self.b), 0]))

    def copied(self, x: Float[Array, " n"]) -> Array:
        """The first part of c, which is linear."""
        return joined(x[:0], *(maps.map(lambda map: map(x)).ravel() for maps in self.copies))

    def gathered(self, x: Array, copies: Array) -> Float[Array, " n"]:
        """The transpose of `copied`."""
        return jax.vjp(lambda x: self.copied(x), x)[1](copies)[0]

    def local(self, x: Array, aids: Aids) -> Local:
        """Evaluate the constraints."""
        outputs, gradients = self.levels.outputs(x, aids)
        return Local(x, joined(self.copied(x), times(self.A, x) + self.b, outputs), gradients)

    def times(self, at: Local, step: Float[Array, " n"]) -> Entries:
        """∇c·step."""
        return joined(self.copied(step), times(self.A, step), dot(at.gradients, step))

    def push(self, at: Local, y: Entries) -> Float[Array, " n"]:
        """∇cᵀy."""
        copies, rows, levels = self.split(y)
        linear = self.gathered(at.x, copies) + transposed_times(self.A, rows)
        return linear + dot(levels, at.gradients)

    def each(self, question: Callable[..., Array], *vectors: Entries) -> Entries:
        """`question(target, *entries)` for every target. One number stands for all its entries."""
        ends = np.cumsum([m * k for m, k in self.shapes])[:-1]
        each = zip(self.targets, self.shapes, *(jnp.split(z, ends) for z in vectors), strict=True)
        answers = (
            jnp.broadcast_to(stack.map(question, *(z.reshape(shape) for z in parts)), shape)
            for stack, shape, *parts in each
        )
        return joined(*(answer.ravel() for answer in answers))

    def force(self, z: Entries, stiffness: Entries) -> Entries:
        """λ."""
        return self.each(
            lambda set, z, s: set.force(z, s if set.separable else s[:1]), z, stiffness
        )

    def pooled(self, sizes: Entries) -> Entries:
        """For each entry, the root mean square over its constraint."""

        def pool(target: Target, sizes: Array) -> Array:
            return jnp.abs(sizes) if target.separable else norm(sizes)[None] / len(sizes) ** 0.5

        return self.each(pool, sizes)

    def hard(self, y: Entries) -> Entries:
        """y, with 0 for the soft sets."""
        return self.each(lambda target, y: jnp.where(target.limit() < jnp.inf, 0, y), y)

    def slopes(self, at: Local, anchor: Array) -> Entries:
        """The length of each constraint's gradient. A function's is never below its secant's."""
        ones, values = jnp.ones_like(at.x), self.split(at.values)[2]
        rows = jnp.sqrt(times(entrywise(jnp.square, self.A), ones))
        levels = norm(at.gradients) + divide(jnp.abs(values), scale_of(anchor, at.x))
        slopes = self.pooled(joined(self.copied(ones), rows, levels))
        return jnp.where(slopes > 0, slopes, 1)

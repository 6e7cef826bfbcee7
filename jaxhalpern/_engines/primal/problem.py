"""All constraints as one vector c(x), which has the terms' entries and then the levels' outputs.

With multipliers y and a stiffness s, the augmented Lagrangian has the gradient

    x − anchor + ∇c(x)ᵀλ,   λ = force(c(x) + y/s, s),

and the answer is where that is 0 and λ = y, for any s.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.parts import Sites
from jaxhalpern._engines.pieces import Level
from jaxhalpern._engines.primal.levels import Aids, Levels
from jaxhalpern._engines.primal.terms import Terms, gather
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.arrays import MAX_ENTRIES
from jaxhalpern._plumbing.numerics import divide, dot, joined, norm, sqrt
from jaxhalpern._plumbing.stack import Stack


class Local(NamedTuple):
    """The constraints at a point."""

    x: Float[Array, " n"]
    values: Float[Array, " K+L"]
    gradients: Float[Array, "L n"]  # of the levels' outputs
    steepness: Float[Array, " L"]  # their lengths
    size: Float[Array, ""]  # ‖x‖


class Problem(NamedTuple):
    """The terms and the levels."""

    terms: Terms
    levels: Levels
    ignored: Bool[Array, " n"] | None = None  # the coordinates that the distance leaves out

    def counted(self, vector: Float[Array, " n"], share: Array | float = 0.0) -> Float[Array, " n"]:
        """With only this share of the ignored entries."""
        return vector if self.ignored is None else jnp.where(self.ignored, share * vector, vector)

    @property
    def size(self) -> int:
        """The length of c."""
        return len(self.terms.weights) + len(self.levels)

    def split(self, z: Float[Array, " K+L"]) -> tuple[Array, Array]:
        """The entries of the terms, and of the levels."""
        return z[: len(self.terms.weights)], z[len(self.terms.weights) :]

    def values(self, x: Array, aids: Aids) -> Float[Array, " K+L"]:
        """c(x)."""
        return joined(self.terms.times(x, shifted=True), self.levels.outputs(x, aids))

    def local(self, x: Array, aids: Aids) -> Local:
        """Evaluate the constraints."""
        gradients = self.levels.gradients(x, aids)
        squares = dot(gradients**2, jnp.ones_like(x))  # their range bounds the weights anyway
        return Local(x, self.values(x, aids), gradients, sqrt(squares), norm(x))

    def times(self, at: Local, step: Float[Array, " n"]) -> Float[Array, " K+L"]:
        """∇c·step."""
        return joined(self.terms.times(step), dot(at.gradients, step))

    def transposed_times(self, at: Local, y: Float[Array, " K+L"]) -> Float[Array, " n"]:
        """∇cᵀy."""
        first, last = self.split(y)
        return self.terms.transposed_times(first) + dot(last, at.gradients)

    def push_sizes(self, at: Local, y: Float[Array, " K+L"]) -> Float[Array, " n"]:
        """|∇c|ᵀ|y|, which bounds the terms of `transposed_times`."""
        first, last = self.split(jnp.abs(y))
        return self.terms.absolute().transposed_times(first) + dot(last, jnp.abs(at.gradients))

    def force(self, z: Float[Array, " K+L"], stiffness: Float[Array, " K+L"]) -> Array:
        """λ."""
        (z, levels), (stiffness, last) = self.split(z), self.split(stiffness)
        pushed = last * jnp.where(levels < 0, 0, levels)
        return joined(self.terms.force(z, stiffness), pushed)

    def weights(self, at: Local, scale: Array) -> Float[Array, " K+L"]:
        """The stiffness at which each constraint is about as stiff as the distance is."""
        steepness = at.steepness + divide(jnp.abs(self.split(at.values)[1]), scale)
        return joined(self.terms.weights, 1 / jnp.where(steepness > 0, steepness, 1) ** 2)

    def pooled(self, y: Float[Array, " K+L"]) -> Float[Array, " K+L"]:
        """For each entry, the length of y over its constraint."""
        first, last = self.split(y)
        return joined(self.terms.pooled(first), jnp.abs(last))

    def soft_part(self, y: Float[Array, " K+L"]) -> Float[Array, " K+L"]:
        """y, with 0 for the hard constraints."""
        if not self.terms.is_soft:
            return jnp.zeros_like(y)
        return jnp.where(jnp.pad(self.terms.limits() < jnp.inf, (0, len(self.levels))), y, 0)


def problem_of(
    pieces: Sequence[Sequence[Stack]],
    sites: Sequence[Sites] | None,
    bounds: Bounds | None,
    n: int,
    dtype: jnp.dtype,
) -> Problem:
    """From the pieces of each stack of sets. With `sites` for each, the matrix is sparse."""
    flat = [(i, stack) for i, stacks in enumerate(pieces) for stack in stacks]
    targets = [pair for pair in flat if not isinstance(pair[1].kind.target, Level)]
    levels = Levels([s for _, s in flat if isinstance(s.kind.target, Level)], bounds, n, dtype)
    if len(levels) * n > MAX_ENTRIES:
        raise ValueError(
            f"Sublevel: {levels.p:,} functions of {n:,} variables have too large a Jacobian, "
            f"beyond the limit of {MAX_ENTRIES:,} entries. Write them with Box, Block or Preimage."
        )
    sites = None if sites is None else [sites[i] for i, _ in targets]
    return Problem(gather([stack for _, stack in targets], sites, bounds, n, dtype), levels)

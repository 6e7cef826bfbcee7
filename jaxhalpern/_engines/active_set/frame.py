"""The one matrix that the active-set method updates, and solves with.

Let N hold the independent normals of a *basis*. The *frame* has a row for each of n *slots*. An
occupied slot holds the vector dual to its normal, a row of N's pseudo-inverse. The free slots hold
an orthonormal basis of N's null space. So for a = Nᵀr + z with Nz = 0, `frame @ a` is r in the
occupied slots and the coordinates of z in the free ones. In Goldfarb and Idnani's notation the
occupied rows are N* and the free ones J₂ᵀ.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.context import in_kernel
from jaxhalpern._plumbing.loops import in_pairs, scan
from jaxhalpern._plumbing.numerics import (
    dot,
    entry,
    epsilon,
    gathered,
    largest,
    stored,
    total,
    with_entry,
)


class Split(NamedTuple):
    """A vector as Nᵀr + z, where `free` holds the coordinates of z in the free slots."""

    r: Float[Array, " n"]
    free: Float[Array, " n"]
    z: Float[Array, " n"]
    zz: Float[Array, ""]

    def noise(self) -> Float[Array, ""]:
        """The size up to which z, or an entry of r, is put down to rounding.

        Three quarters of the digits are well above the frame's usual drift, and well below any
        angle at which the answer could still meet a tolerance.
        """
        return epsilon(self.r) ** 0.75 * jnp.sqrt(1 + total(self.r**2))


def is_tilted(zz: Array, weight: Array, terms: Array, rounding: Array | float) -> Bool[Array, ""]:
    """Whether a vector a leaves the span only by a relative `rounding` of the data's entries.

    The `weight` is Σ|r|, and the `terms` are Σ|z·a|, which keep the coordinates' units out of it.
    """
    return zz <= rounding * (1 + weight) * terms


class Update(NamedTuple):
    """The frame loses on_w·wᵀ + on_z·zᵀ, where w is the old vector of the slot that changes."""

    on_w: Float[Array, " n"]
    on_z: Float[Array, " n"]
    z: Float[Array, " n"]


class Frame(NamedTuple):
    """The matrix, and the row that is in each slot, or −1."""

    matrix: Float[Array, "n n"]
    rows: Int[Array, " n"]

    def split(self, vector: Float[Array, " n"]) -> Split:
        """A vector in terms of the basis."""
        coordinates, occupied = total(self.matrix * vector[None]), self.rows >= 0
        r, free = jnp.where(occupied, coordinates, 0), jnp.where(occupied, 0, coordinates)
        return Split(r, free, self.combined(free), total(free**2))

    def combined(self, weights: Float[Array, " n"]) -> Float[Array, " n"]:
        """The weighted sum of the matrix's rows."""
        return dot(weights, self.matrix)

    def entering(self, slot: Array, normal: Split) -> Update:
        """For a row that takes this free slot, whose vector is reflected onto z (Householder)."""
        r, free, z, zz = normal
        along, here = entry(free, slot), self.slots() == slot
        sigma = jnp.copysign(jnp.sqrt(zz), along)
        reflect = free * (1 / (zz + sigma * along))
        on_z = jnp.where(here, -1 / zz, r * (1 / zz) + reflect)
        return Update(jnp.where(here, 1, sigma * reflect), on_z, z)

    def leaving(self, slot: Array) -> Update:
        """For the row that leaves this slot."""
        unit, here = entry(self.matrix, slot), self.slots() == slot
        unit *= lax.rsqrt(total(unit**2))
        overlaps = jnp.where(self.rows >= 0, total(self.matrix * unit[None]), 0)
        return Update(here.astype(unit.dtype), jnp.where(here, -1, overlaps), unit)

    def updated(self, due: Array, slot: Array, row: Array, update: Update) -> "Frame":
        """With this row, or −1, in the slot, if that is `due`. It is one pass over the matrix."""
        on_w, on_z, z = (jnp.where(due, part, 0) for part in update)
        matrix = self.matrix - on_w[:, None] * entry(self.matrix, slot)[None]
        rows = jnp.where(due & (self.slots() == slot), row, self.rows)
        return Frame(matrix - on_z[:, None] * z[None], rows)

    def slots(self) -> Int[Array, " n"]:
        """Their numbers."""
        return jnp.arange(len(self.rows), dtype=jnp.int32)

    def last_free(self) -> Int[Array, ""]:
        """The slot that the next row takes."""
        return largest(jnp.where(self.rows < 0, self.slots(), 0))

    def by_slot(self, values: Float[Array, " k"]) -> Float[Array, " n"]:
        """The value of each slot's row, or 0."""
        return jnp.where(self.rows >= 0, gathered(values, jnp.maximum(self.rows, 0)), 0)

    def by_row(self, amounts: Float[Array, " n"], k: int) -> Float[Array, " k"]:
        """Spread each slot's amount to its row."""
        places, zeros = jnp.where(self.rows < 0, k, self.rows), jnp.zeros(k + 1, amounts.dtype)
        if not in_kernel():
            return zeros.at[places].set(amounts)[:k]
        return scan(lambda done, slot: (with_entry(done, *slot), None), zeros, (places, amounts))[
            0
        ][:k]

    def solve(self, force: Float[Array, " n"], shifts: Float[Array, " n"]) -> tuple[Array, Array]:
        """The step and the reactions, with step + Nᵀ·reactions = force and N·step = shifts."""
        across = self.combined(shifts)
        reactions, _, along, _ = self.split(stored(force - across))
        return across + along, reactions


def empty_frame(like: Float[Array, " n"]) -> Frame:
    """That of no rows."""
    return Frame(jnp.eye(len(like), dtype=like.dtype), jnp.full(len(like), -1, jnp.int32))


def worst(scores: Float[Array, " k"]) -> Int[Array, ""]:
    """The place of about the largest positive score, or −1.

    Positive floats are ordered like their bits. With the place in the lowest bits, one vectorised
    maximum of integers does the work of `argmax`, five times as fast.
    """
    bits, mask = 8 * scores.dtype.itemsize, (1 << (len(scores) - 1).bit_length()) - 1
    keys = lax.bitcast_convert_type(scores, f"int{bits}")
    key = largest((keys & ~mask) | jnp.arange(len(scores), dtype=keys.dtype))
    score = lax.bitcast_convert_type(key & ~mask, scores.dtype)
    return jnp.where(score > 0, key & mask, -1).astype(jnp.int32)


def frame_of(
    A: Float[Array, "k n"], priority: Float[Array, " k"], least: float = 0, rounding: float = 0
) -> Frame:
    """The frame of the rows with a positive priority, in that order, but for dependent ones.

    A row counts as dependent if its distance from the span of the earlier ones is below `least`,
    or if the data's `rounding` explains it.
    """

    def enter(carry: tuple[Frame, Array, Array]) -> tuple[Frame, Array, Array]:
        frame, priority, row = carry
        r, _, z, zz = normal = frame.split(a := entry(A, row))
        weight, terms = total((jnp.abs(r), jnp.abs(z * a)))
        independent = zz > jnp.maximum(epsilon(r) ** 0.75 * (1 + weight), least) ** 2
        independent &= ~is_tilted(zz, weight, terms, rounding)
        slot = frame.last_free()
        frame = frame.updated(independent & wanted(carry), slot, row, frame.entering(slot, normal))
        priority = jnp.where(jnp.arange(len(A), dtype=jnp.int32) == row, 0, priority)
        return frame, priority, worst(priority)

    def wanted(carry: tuple[Frame, Array, Array]) -> Bool[Array, ""]:
        return (carry[2] >= 0) & (largest(-carry[0].rows) > 0)

    return in_pairs(wanted, enter, (empty_frame(A[0]), priority, worst(priority)), 4)[0]

"""The pieces that have a target, with all their entries as one vector z = J·x + offsets."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.assembly import assemble
from jaxhalpern._engines.parts import Parts, Sites
from jaxhalpern._engines.pieces import Interval, Piece, Target
from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._linalg.matrices import Matrix, entrywise, times, transposed_times
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import joined, norm
from jaxhalpern._plumbing.stack import Stack


class Term(eqx.Module):
    """m targets of k entries each. Those are rows of the matrix, or else copies of coordinates."""

    targets: Stack
    shape: tuple[int, int] = eqx.field(static=True)
    indices: Int[Array, "m k"] | None = None
    scale: Float[Array, "m k"] | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.shape[0] * self.shape[1]

    @property
    def separable(self) -> bool:
        """Whether each entry is a constraint of its own."""
        return self.targets.kind.separable

    def each(self, question: Callable[..., Any], z: Array, stiffness: Array) -> Any:
        """`question(target, z, stiffness)`, for each member."""
        return self.targets.map(question, z, stiffness if self.separable else stiffness[:, :1])

    def copies(self, x: Float[Array, " n"]) -> Float[Array, "m k"]:
        """The coordinates that the targets see."""
        z = jnp.broadcast_to(x, self.shape) if self.indices is None else x[self.indices]
        return z if self.scale is None else self.scale * z

    def gathered(self, y: Float[Array, "m k"], n: int, power: int = 1) -> Float[Array, " n"]:
        """The transpose of `copies`, with its factors raised to this power."""
        y = y if self.scale is None else self.scale**power * y
        return (
            jnp.sum(y, 0) if self.indices is None else jnp.zeros(n, y.dtype).at[self.indices].add(y)
        )


class Terms(eqx.Module):
    """The terms with copies come first. The very first is the bounds, if there are any."""

    copied: tuple[Term, ...]
    mapped: tuple[Term, ...]
    matrix: Matrix
    offsets: Float[Array, " k"]  # of the matrix's rows
    weights: Float[Array, " K"]  # one over a row's squared length, or the mean of a target's
    bounds: Bounds | None
    n: int = eqx.field(static=True)

    @property
    def all(self) -> tuple[Term, ...]:
        """In the order of z."""
        return self.copied + self.mapped

    @property
    def is_soft(self) -> bool:
        """Whether some target is a cost."""
        return any(term.targets.kind.is_cost for term in self.all)

    def split(self, z: Float[Array, " K"]) -> list[Float[Array, "m k"]]:
        """The entries of each term."""
        parts = jnp.split(z, np.cumsum([term.size for term in self.all], dtype=int))
        return [part.reshape(term.shape) for part, term in zip(parts, self.all, strict=False)]

    def join(self, parts: Sequence[Array]) -> Float[Array, " K"]:
        """The inverse of `split`. A part with one column stands for all."""
        pairs = zip(parts, self.all, strict=True)
        wide = [jnp.broadcast_to(part, term.shape).ravel() for part, term in pairs]
        return joined(self.offsets[:0], *wide)

    def times(self, x: Float[Array, " n"], shifted: bool = False) -> Float[Array, " K"]:
        """J·x, or if it is `shifted`, z."""
        rows = times(self.matrix, x) + self.offsets if shifted else times(self.matrix, x)
        return joined(*(term.copies(x).ravel() for term in self.copied), rows)

    def transposed_times(self, y: Float[Array, " K"]) -> Float[Array, " n"]:
        """Jᵀy."""
        pairs = zip(self.copied, self.split(y), strict=False)
        rows = transposed_times(self.matrix, y[len(y) - len(self.offsets) :])
        return sum((term.gathered(part, self.n) for term, part in pairs), rows)

    def absolute(self) -> "Terms":
        """With |J| for J. A copy's scale is positive."""
        return dataclasses.replace(self, matrix=entrywise(jnp.abs, self.matrix))

    def each(self, question: Callable[..., Any], z: Array, stiffness: Array) -> list[Any]:
        """`Term.each`, for each term."""
        triples = zip(self.all, self.split(z), self.split(stiffness), strict=True)
        return [term.each(question, *parts) for term, *parts in triples]

    def force(self, z: Float[Array, " K"], stiffness: Float[Array, " K"]) -> Float[Array, " K"]:
        """`Target.force`, for all."""
        return self.join(self.each(lambda target, *at: target.force(*at), z, stiffness))

    def limits(self) -> Float[Array, " K"]:
        """The largest force of each entry's constraint, which is infinite if that is hard."""

        def limit(target: Target) -> Array:
            return target.limit() if target.is_cost else jnp.full(1, jnp.inf, self.offsets.dtype)

        return self.join([term.targets.map(limit) for term in self.all])

    def pooled(self, y: Float[Array, " K"]) -> Float[Array, " K"]:
        """For each entry, the length of y over its constraint."""
        pairs = zip(self.all, self.split(y), strict=True)
        return self.join([jnp.abs(y) if t.separable else norm(y)[:, None] for t, y in pairs])


def gather(
    pieces: Sequence[Stack],
    sites: Sequence[Sites] | None,
    bounds: Bounds | None,
    n: int,
    dtype: jnp.dtype,
) -> Terms:
    """Sort stacks of pieces. With `sites` for each, the matrix is sparse."""
    copied, mapped, stacks, places = [], [], [], []
    if bounds is not None:
        target = Interval(bounds)
        copied.append(Term(Stack(eqx.filter(target, False), target, 1, "Box"), (1, n)))
    for i, stack in enumerate(pieces):
        targets = Stack(stack.own.target, stack.shared.target, stack.size, stack.name)
        A, b, scale, indices = stack.map(_map)
        if b is None:
            shape = stack.size, n if indices is None else indices.shape[1]
            copied.append(Term(targets, shape, indices, scale))
        elif b.size:
            mapped.append(Term(targets, b.shape))
            stacks.append(Parts(rows=Rows(A, b, b), indices=indices))
            places.append(i)
    matrix, offsets, _ = assemble(
        stacks, None if sites is None else [sites[i] for i in places], n, dtype
    )
    terms = Terms(tuple(copied), tuple(mapped), matrix, offsets, offsets, bounds, n)
    return eqx.tree_at(lambda terms: terms.weights, terms, _weights(constant(terms)))


def _map(piece: Piece) -> Any:
    return piece.map


def _weights(terms: Terms) -> Float[Array, " K"]:
    A, dtype = terms.matrix, terms.offsets.dtype
    assert isinstance(A, Sparse | jax.Array)
    copies = [term.copies(jnp.ones(terms.n, dtype)).ravel() ** 2 for term in terms.copied]
    squares = A.with_values(A.values**2) if isinstance(A, Sparse) else A**2
    squares = jnp.concatenate([*copies, times(squares, jnp.ones(terms.n, dtype))])
    means = terms.join(
        [
            part if term.separable else jnp.sum(part, 1, keepdims=True) / min(len(part.T), terms.n)
            for term, part in zip(terms.all, terms.split(squares), strict=True)
        ]
    )
    return 1 / jnp.where(means > 0, means, 1)

"""The `Normal` of a sparse matrix: by a band if it has one, and else by conjugate gradients."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._linalg.krylov import diagonally_scaled
from jaxhalpern._linalg.matrices import Matrix, entrywise, times
from jaxhalpern._linalg.normal import Normal, Solve, System
from jaxhalpern._linalg.sparse.band import NARROW
from jaxhalpern._linalg.sparse.banded import Banded
from jaxhalpern._linalg.sparse.matrix import Sparse
from jaxhalpern._linalg.sparse.ordering import Ordering, ordering
from jaxhalpern._linalg.sparse.table import Tabled, tabled
from jaxhalpern._plumbing.loops import anywhere, cond
from jaxhalpern._plumbing.numerics import dot, epsilon

_QUICK_STEPS, _MOST_STEPS = 100, 5000
_ACCURATE = 1e-6  # of a solve that stands in for a factorisation: its users refine it
# In units of one update of a narrow band, a step of conjugate gradients costs this much for each
# entry. They need a few steps more than it takes to cross the band's k/width layers.
_STEP_COST, _LEAST_STEPS, _CROSSINGS = 3, 10, 5
_BLOCK_GAIN = 16  # dense blocks do the updates beyond a narrow band this much faster


def _ordering(B: Sparse) -> Ordering | None:
    return None if B.pattern is None else ordering(B.pattern, B.shape)


def has_cheap_band(B: Sparse) -> bool:
    """Whether a factorisation costs less than conjugate gradients are likely to."""
    if (found := _ordering(B)) is None:
        return False
    k, width = len(found.rows), found.width + 1
    steps = _LEAST_STEPS + _CROSSINGS * k / width
    return (
        k * width * min(width, NARROW + width / _BLOCK_GAIN) <= _STEP_COST * steps * B.values.size
    )


def factor_entries(B: Sparse) -> int:
    """The numbers in one anchor's factorisation."""
    found = _ordering(B)
    return 0 if found is None else found.entries


class SparseNormal(Normal):
    """If the places are traced and turn out not to be the pattern's, the band goes unused."""

    rows: Tabled | Sparse
    squares: Matrix
    band: Banded | None
    has_pattern: Bool[Array, ""] | None  # None if that is certain
    direct: bool = eqx.field(static=True)

    def __init__(self, B: Sparse) -> None:
        found = _ordering(B)
        self.rows = tabled(B)
        self.squares = entrywise(jnp.square, self.rows)
        self.band = None if found is None else Banded(B, found)
        self.has_pattern = None if B.places is None else jnp.asarray(B.has_pattern())
        self.direct = has_cheap_band(B)

    @property
    def iterates(self) -> bool:
        return not self.direct

    @property
    def is_direct(self) -> bool:
        return self.direct

    def factorise(self, system: System, regularisation: Array | float = 1.0) -> Solve:
        def iterated(right: Array) -> Array:
            return self._descend(system, right, _ACCURATE, _MOST_STEPS)[0]

        if self.band is None:
            return iterated
        solve, has_pattern = (
            self.band.factorise(self.rows, system, regularisation),
            self.has_pattern,
        )
        if has_pattern is None:
            return solve
        return lambda right: cond(
            anywhere(~has_pattern), lambda: iterated(right), lambda: solve(right)
        )

    def solve(self, system: System, right: Array, accuracy: Array) -> tuple[Array, Bool[Array, ""]]:
        if self.direct:
            return super().solve(system, right, accuracy)
        return self._descend(
            system, right, accuracy, _QUICK_STEPS * (4 if self.band is None else 1)
        )

    def _descend(
        self, system: System, right: Array, accuracy: Any, most_steps: Any
    ) -> tuple[Array, Bool[Array, ""]]:
        """Conjugate gradients, scaled by the diagonal. Also whether they reached the accuracy."""
        (weights, own, diagonal), k = system, len(self.rows)

        def product(u: Array) -> Array:
            point = weights * (self.rows.transposed_times(u[:k]) + dot(u[k:], own))
            return jnp.concatenate([self.rows.times(point), dot(own, point)])

        squares = jnp.concatenate([times(self.squares, weights), dot(own**2, weights)])
        accuracy = jnp.maximum(accuracy, 100 * epsilon(right))
        return diagonally_scaled(product, squares, diagonal, right, accuracy, most_steps)

"""A quadratic objective, without the copies that CVXPY makes for it.

CVXPY writes ‖x − a‖² as ‖t‖² with t = x − a. A variable that is in no other row can be replaced by
what its equation says. So all variables are x = slope·y[source] + shift, for those y that remain.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxhalpern._cvxpy.affine import AffineMap, Numbers, summing
from jaxhalpern._cvxpy.parameters import Theta


class Objective(NamedTuple):
    """The gradient P x + q, and the variables x as functions of the remaining ones."""

    gradient: AffineMap
    sources: np.ndarray
    slopes: Numbers
    shifts: Numbers

    @property
    def places(self) -> np.ndarray:
        """The row and the column that each entry of P goes to."""
        return self.sources[np.stack([self.gradient.rows, self.gradient.columns])]

    @property
    def numbers(self) -> list[Numbers]:
        """All that it depends on."""
        return [self.gradient.values, self.gradient.b, self.slopes, self.shifts]

    def renumbered(self, places: np.ndarray) -> "Objective":
        """With the remaining variables at these places."""
        return self._replace(sources=places[self.sources])

    def __call__(self, theta: Theta, n: int) -> tuple[Array, Array]:
        """The entries of P at their `places`, and q, for the n remaining variables."""
        rows, columns, sources = (x.astype(np.int32) for x in (*self.gradient[:2], self.sources))
        if self.gradient.values.is_known.all() and self.slopes.is_known.all():  # q stays affine
            values, gains = self.gradient.values.constant, self.slopes.constant
            Px = self.shifts.mapped(sparse.csr_array((values, (rows, columns)), (len(gains),) * 2))
            q = (self.gradient.b + Px).mapped(summing(sources, n, gains))(theta)
            entries = values * gains[rows] * gains[columns]
            return jnp.asarray(entries, theta.dtype), q.astype(theta.dtype)
        P, q, slopes, shifts = (jnp.asarray(x(theta), theta.dtype) for x in self.numbers)
        q = q + jax.ops.segment_sum(P * shifts[columns], rows, len(q))
        return P * slopes[rows] * slopes[columns], jax.ops.segment_sum(slopes * q, sources, n)


def without_copies(
    gradient: AffineMap, rows: AffineMap, equations: np.ndarray, needed: np.ndarray
) -> tuple[Objective, np.ndarray, np.ndarray]:
    """Also the `equations` and the variables that are gone. Those that are `needed` stay."""
    n, counts = len(needed), rows.counts
    lone = (np.bincount(rows.columns, minlength=n) == 1) & ~needed
    short = equations & (counts == 2)
    entries = np.flatnonzero(lone[rows.columns] & short[rows.rows] & rows.values.is_known)
    gone, firsts = np.unique(rows.rows[entries], return_index=True)
    entries = entries[firsts]
    others = 2 * (np.cumsum(counts) - counts)[gone] + 1 - entries

    copies, sources = rows.columns[entries], np.arange(n)
    sources[copies], is_copy = rows.columns[others], np.isin(np.arange(n), copies)
    solved = summing(copies, n, -1 / rows.values.constant[entries])
    slopes = rows.values[others].mapped(solved)
    slopes = Numbers(slopes.constant + ~is_copy, slopes.weights)
    objective = Objective(gradient, sources, slopes, rows.b[gone].mapped(solved))
    return objective, np.isin(np.arange(len(counts)), gone), is_copy

"""Which constraints a parameter widens as it leaves a limit of its range.

Two such limits can be told from the values: a parameter of 0, such as a turnover or a budget, and
two opposite rows that meet. The general method then gives the derivative from the allowed side.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxhalpern._cvxpy.affine import AffineMap, Numbers, summing
from jaxhalpern._cvxpy.parameters import Theta
from jaxhalpern._linalg.lanes import rows_at
from jaxhalpern._plumbing.numerics import epsilon


class Opening(NamedTuple):
    """That of some rows."""

    rates: Numbers  # for parameters that are 1 where they are 0, and else 0
    opposites: np.ndarray  # a row with the same entries negated, or else the row itself

    def __call__(self, theta: Theta, offsets: Array) -> Array | None:
        """The rate at which each row gives way, or None if none ever does."""
        paired, rates = self.opposites != np.arange(len(offsets)), None
        if not self.rates.is_known.all():
            zeros = theta._replace(parts=[(x == 0).astype(x.dtype) for x in theta.parts])
            rates = self.rates(zeros)
        if not paired.any():
            return rates
        meet = offsets + rows_at(offsets, self.opposites) <= 2 * epsilon(offsets) * jnp.abs(offsets)
        return jnp.where(paired & meet, 1, jnp.zeros_like(offsets) if rates is None else rates)


def directions(rows: AffineMap, inequalities: np.ndarray, equations: np.ndarray) -> np.ndarray:
    """For each parameter, the sign that widens the inequalities in sum, or 0 if it only moves them.

    One that is in equations alone is taken to rise, as a total or a demand does.
    """
    weights = rows.b.weights
    alone = (equations @ abs(weights) > 0) & (~equations @ abs(weights) == 0)
    return np.where(alone, 1, np.sign(inequalities @ weights))


def opening_of(rows: AffineMap, signs: np.ndarray, paired: bool) -> Opening:
    """Opposite rows are found by their values at a random point, if they may be `paired`."""
    rng, own, weights = np.random.default_rng(0), np.arange(len(rows.counts)), rows.values.weights
    entries = rows.values.constant + weights @ rng.normal(size=weights.shape[1])
    terms = entries * rng.normal(size=rows.columns.max(initial=0) + 1)[rows.columns]
    keys = np.bincount(rows.rows, terms, len(own))
    places = dict(zip(keys, own, strict=True)) if paired else {}
    opposites = np.array([places.get(-key, i) for i, key in enumerate(keys)], int)
    varies = ~(rows.b + rows.b[opposites]).mapped(sparse.eye_array(len(own))).is_known
    rates = Numbers(0.0 * own, rows.b.weights @ sparse.diags_array(signs.astype(float)))
    return Opening(rates.mapped(sparse.eye_array(len(own))), np.where(varies, opposites, own))


def of_bounds(rows: AffineMap, signs: np.ndarray) -> Opening:
    """For each variable that these rows bound, the mean rate of its limits."""
    _, places, counts = np.unique(rows.columns, return_inverse=True, return_counts=True)
    means = summing(places, len(counts), 1 / (counts[places] * np.abs(rows.values.constant)))
    return Opening(opening_of(rows, signs, False).rates.mapped(means), np.arange(len(counts)))

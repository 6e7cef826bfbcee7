"""Which constraints a parameter widens as it leaves a limit of its range.

Two such limits can be told from the values: a parameter of 0, such as a turnover or a budget, and
two opposite rows that meet. The general method then gives the derivative from the allowed side.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy import sparse

from jaxhalpern._cvxpy.affine import AffineMap, Numbers
from jaxhalpern._cvxpy.parameters import Theta
from jaxhalpern._linalg.lanes import rows_at
from jaxhalpern._plumbing.numerics import epsilon


class Opening(NamedTuple):
    """The rates at which some cones or rows give way as parameters leave such a limit."""

    rates: Numbers  # linear in the indicator of θ = 0
    opposites: np.ndarray | None = None  # a row with the same entries negated, or the row itself

    def __call__(self, theta: Theta, offsets: Array) -> Array | None:
        """None if none ever gives way."""
        zeros = theta._replace(parts=[(x == 0).astype(x.dtype) for x in theta.parts])
        rates = None if self.rates.is_known.all() else self.rates(zeros)
        if self.opposites is None:
            return rates
        meet = offsets + rows_at(offsets, self.opposites) <= 2 * epsilon(offsets) * jnp.abs(offsets)
        meet &= self.opposites != np.arange(len(offsets))
        return jnp.where(meet, 1, jnp.zeros_like(offsets) if rates is None else rates)


def directions(rooms: Sequence[Numbers], equations: AffineMap) -> np.ndarray:
    """For each parameter, the sign with which it widens some of these `rooms` and narrows none.

    It is 0 if there is none. A parameter that is only the total of sums is taken to rise.
    """
    weights, shifts = sparse.vstack([room.weights for room in rooms]), equations.b.weights
    rises, falls = ((sign * weights > 0).sum(0) > 0 for sign in (1, -1))
    signs = np.bincount(equations.rows, np.sign(equations.values.constant), len(equations.counts))
    is_sum = (np.abs(signs) == equations.counts) & (equations.counts > 1)
    totals, others = (chosen @ abs(shifts) > 0 for chosen in (is_sum, ~is_sum))
    widens = np.where(totals, ~(rises | falls), 1.0 * rises - falls)
    return np.where(others, 0, widens)


def opening_of(room: Numbers, signs: np.ndarray, rows: AffineMap | None = None) -> Opening:
    """Opposite inequalities among the `rows` are found by their values at a random point."""
    own = np.arange(len(room.constant))
    identity, moved = sparse.eye_array(len(own)), room.weights @ sparse.diags_array(signs)
    rates = Numbers(0.0 * own, moved).mapped(identity)
    if rows is None:
        return Opening(rates)
    rng, weights = np.random.default_rng(0), rows.values.weights
    entries = rows.values.constant + weights @ rng.normal(size=weights.shape[1])
    terms = entries * rng.normal(size=rows.columns.max(initial=0) + 1)[rows.columns]
    keys = np.bincount(rows.rows, terms, len(own))
    places = dict(zip(keys, own, strict=True))
    opposites = np.array([places.get(-key, i) for i, key in enumerate(keys)], int)
    varies = ~(room + room[opposites]).mapped(identity).is_known & (opposites != own)
    return Opening(rates, np.where(varies, opposites, own) if varies.any() else None)

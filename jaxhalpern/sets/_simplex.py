"""The simplex and the ℓ₁ ball."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.constraints import Constraints, of_rows
from jaxhalpern.projections import _simplex
from jaxhalpern.projections._linear import rows_of
from jaxhalpern.sets._base import BuiltInSet


class Simplex(BuiltInSet):
    """The points with x ≥ 0 and Σx = total.

    Args:
        total: A number, at least 0.
    """

    total: Float[Array, "*m"]

    _parameters = _simplex.SIMPLEX

    def __init__(self, total: Any = 1.0) -> None:
        self._assign(total)

    def project(self, x: Array) -> Array:
        """The nearest point of the simplex."""
        return _simplex.simplex(x, self.total)

    def _constraints(self, n: int) -> Constraints:
        A = jnp.eye(n + 1, n, dtype=self.total.dtype).at[n].set(1)
        lower = jnp.zeros(n + 1, A.dtype).at[n].set(self.total)
        upper = jnp.full(n + 1, jnp.inf, A.dtype).at[n].set(self.total)
        return of_rows(rows_of(A, lower, upper))


class L1Ball(BuiltInSet):
    """The points with ‖x‖₁ ≤ radius.

    Args:
        radius: A number, at least 0. It may be infinite.
    """

    radius: Float[Array, "*m"]

    _parameters = _simplex.L1_BALL

    def __init__(self, radius: Any = 1.0) -> None:
        self._assign(radius)

    def project(self, x: Array) -> Array:
        """The nearest point of the ball."""
        return _simplex.l1_ball(x, self.radius)

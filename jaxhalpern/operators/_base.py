"""What the paper's operators share."""

import abc
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxhalpern._plumbing.arrays import as_points, working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.faults import Settings, has_wrong_settings
from jaxhalpern.projections._checked import unless
from jaxhalpern.sets._family import Family, checked_sets, family, fault_flags


class AbstractOperator(Settings):
    """A map T with ‖Tx − s‖² ≤ ‖x − s‖² − c₀·maxᵢ dist(x, Uᵢ)² for every common point s."""

    def __call__(self, x: ArrayLike, sets: Any, k: ArrayLike = 1) -> Array:
        """Apply the operator of step `k` to a point, or to a batch `(..., n)`."""
        points = as_points(x, "x")
        if isinstance(sets, Family):
            return _on_family(self, points, sets, jnp.asarray(k))
        return _on_sets(self, points, checked_sets(sets, points.shape[-1]), jnp.asarray(k))

    @abc.abstractmethod
    def _apply(self, x: Float[Array, " n"], sets: Family, k: Int[Array, ""]) -> Array:
        """The image of one point, for at least one set."""

    def _decrease(self, m: int, condition: float | None) -> float:
        """c₀ for m sets."""
        return 1 / m


def _on_family(operator: AbstractOperator, x: Array, sets: Family, k: Array) -> Array:
    if sets.size == 0:
        return x
    apply = jnp.vectorize(lambda point: operator._apply(point, sets, k), signature="(n)->(n)")
    return apply(x.astype(sets.dtype)).astype(x.dtype)


@compiled
def _on_sets(operator: AbstractOperator, x: Array, sets: Any, k: Array) -> Array:
    prepared = family(sets, x.shape, working_dtype(x))
    wrong = jnp.any(jnp.stack([*fault_flags(sets, x.shape[-1]), has_wrong_settings(operator)]))
    return unless(wrong | prepared.has_empty_set(), _on_family(operator, x, prepared, k))

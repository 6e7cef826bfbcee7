"""Constraints on a network's outputs, as an Equinox module."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._front.axes import LAST, Axis, as_axis
from jaxhalpern._front.input import check_method, checked_dtype, checked_smoothing
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.solve import project, solve
from jaxhalpern._plumbing.arrays import as_floats
from jaxhalpern.layers._frozen import freeze, freeze_infinities, thaw
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import as_sets


class ProjectionLayer(eqx.Module):
    """The last layer of a network whose outputs must lie in an intersection.

    Args:
        sets: The sets that the layer holds. More can be given at each call.
        method: As for `solve`, like `rtol`, `atol` and `max_steps`.
        learn: Whether the sets' parameters are trained: one flag, or one for each set.
            No optimiser moves a fixed set, not even by weight decay. A learned ellipsoid
            is held by a factor of Q, a learned radius by a number whose sign is ignored,
            and infinite bounds stay infinite.
        throw: As for `project`, like `axis` and `compute_dtype`.
        metric: As for `solve`, like `smoothing`. Both are fixed. To learn a metric or to
            schedule the smoothing, pass it to each call.
    """

    _sets: tuple[AbstractSet, ...]
    _settings: dict[str, Any]
    _learn: tuple[bool, ...] = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)
    _axis: Axis = eqx.field(static=True, default=LAST)
    _compute_dtype: Any = eqx.field(static=True, default=None)

    def __init__(
        self,
        sets: Any = (),
        method: AbstractMethod | None = None,
        *,
        learn: bool | Sequence[bool] = False,
        rtol: float | None = None,
        atol: float | None = None,
        max_steps: int | None = None,
        throw: bool = True,
        axis: Axis = LAST,
        metric: Any = None,
        smoothing: float = 0,
        compute_dtype: Any = None,
    ) -> None:
        sets = as_sets(sets)
        check_method(method)
        self._learn = tuple(map(bool, np.ravel(learn))) * (1 if np.ndim(learn) else len(sets))
        if len(self._learn) != len(sets):
            raise ValueError(
                f"ProjectionLayer: learn has {len(self._learn)} flags for {len(sets)} sets. "
                "Give one flag, or one for each set."
            )
        self._sets = tuple(map(_stored, sets, self._learn))
        limits = {"rtol": rtol, "atol": atol, "max_steps": max_steps}
        given: dict[str, Any] = {k: float(x) for k, x in limits.items() if x is not None}
        optional = {"metric": None if metric is None else as_floats(metric, "metric")}
        optional["smoothing"] = checked_smoothing(smoothing, float)
        given |= {name: value for name, value in optional.items() if value is not None}
        self._settings = freeze({"method": method, **given})
        self._throw, self._axis = throw, as_axis(axis)
        self._compute_dtype = checked_dtype(compute_dtype)

    @property
    def sets(self) -> tuple[AbstractSet, ...]:
        """The layer's own sets, as they are now."""
        pairs = zip(thaw(self._sets), self._learn, strict=True)
        return tuple(set._repaired() if learned else set for set, learned in pairs)

    def __call__(
        self,
        x: Any,
        sets: Any = (),
        *,
        init: Solution | None = None,
        key: Any = None,
        metric: Any = None,
        smoothing: Any = None,
    ) -> Float[Array, "*batch n"]:
        """Project onto the layer's sets and `sets`. `key` is ignored, as in `equinox.nn`."""
        options = self._options(metric=metric, smoothing=smoothing)
        return project(x, (self.sets, sets), init=init, throw=self._throw, **options)

    def solve(
        self,
        x: Any,
        sets: Any = (),
        *,
        init: Solution | None = None,
        metric: Any = None,
        smoothing: Any = None,
    ) -> Solution:
        """Like a call, but with a status for each anchor, and a warm start for the next."""
        options = self._options(metric=metric, smoothing=smoothing)
        return solve(x, (self.sets, sets), init=init, **options)

    def _options(self, **given: Any) -> dict[str, Any]:
        given = {name: value for name, value in given.items() if value is not None}
        return (
            thaw(self._settings)
            | given
            | {"axis": self._axis, "compute_dtype": self._compute_dtype}
        )


def _stored(set: AbstractSet, learned: bool) -> AbstractSet:
    if not learned:
        return freeze(set)
    set = jax.tree.map(lambda x: jnp.asarray(x) if isinstance(x, float) else x, set._learnable())
    return freeze_infinities(set, set._unbounded())

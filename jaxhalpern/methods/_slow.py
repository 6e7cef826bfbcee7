"""What Halpern's and Dykstra's iterations share: a loose tolerance, and what it takes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.status import (
    RUNNING,
    Limits,
    Status,
    first_status,
    scale_of,
)
from jaxhalpern._plumbing.numerics import horizon, norm, rounding
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._probe import SHORT_PROBE, probe
from jaxhalpern.sets._family import Family

# The part of the tolerance by which a run's limit may miss the intersection. An iteration
# barely feels a thin wedge, and heads for a point outside it. Beside another constraint,
# that point is several times farther from the answer than from the wedge.
_MISS = 1 / 20


class SlowMethod(AbstractMethod):
    """A method that ends far above rounding, and with no multipliers to rely on."""

    _max_steps = 100_000
    _is_rough = True

    @staticmethod
    def _rtol(dtype: jnp.dtype) -> float:
        return 1e-3


class Estimate(NamedTuple):
    """A method's opinion of its iterate, and how much probing is cheap beside its run."""

    error: Float[Array, ""]  # NaN if a step from the iterate failed
    limit: Float[Array, " n"]  # where the run is heading
    steps: Int[Array, ""] | int  # to confirm a small error
    suspect: Bool[Array, ""]  # whether to look for emptiness in spite of a large one


def verdict(
    sets: Family, anchor: Array, limits: Limits, state: Any, estimate: Estimate
) -> Int[Array, ""]:
    """The new status of a state."""
    x, scale = state.value, scale_of(anchor, state.value)
    tests = (limits.rtol > 0) | (limits.atol > 0)
    floor = 16 * rounding(anchor, x)
    tolerance = jnp.maximum(limits.tolerance(scale), floor)
    due, failed = tests & (estimate.error <= tolerance), jnp.isnan(estimate.error)
    look = due | failed | (tests & estimate.suspect)
    steps = jnp.maximum(jnp.where(due, estimate.steps, 0), jnp.where(look, SHORT_PROBE, 0))
    # Under `vmap` a finished anchor still comes here, and must not keep the rest waiting.
    steps = jnp.where(state.status == RUNNING, steps, 0)
    found = probe(sets, jnp.where(due, estimate.limit, x), scale, tolerance, steps)
    near = found.reach <= jnp.maximum(_MISS * tolerance, floor)
    near &= norm(found.point - x) <= tolerance
    return first_status(
        (found.reach > 2 * horizon(scale), Status.INFEASIBLE),
        (failed, Status.STALLED),
        (due & found.feasible & near, Status.CONVERGED),
    )

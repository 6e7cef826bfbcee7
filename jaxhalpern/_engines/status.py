"""How a solve ended, and the limits that decide it."""

import enum
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.faults import Fault
from jaxhalpern._plumbing.numerics import norm


class Status(enum.IntEnum):
    """The outcome for one anchor. `solution.status == Status.X` is a boolean array."""

    CONVERGED = 0
    """The value is within the tolerance of the projection."""
    MAX_STEPS = 1
    """The step limit came first."""
    STALLED = 2
    """The dtype's precision ran out first."""
    INFEASIBLE = 3
    """The sets have no point in common."""
    INVALID_INPUT = 4
    """The anchor, a set's parameter or a setting has a value that is not allowed."""
    UNBOUNDED = 5
    """In `minimize`: there is a feasible point, and a ray along which the objective falls."""


RUNNING = Status.MAX_STEPS
"""The status of an unfinished run: it is also the right one if the steps run out."""


TOUCHING = len(Status)
"""An engine's status for sets that miss each other, but only by the rounding of their data."""


def first_status(*cases: tuple[Any, int], otherwise: Any = RUNNING) -> Int[Array, ""]:
    """The status of the first case that holds."""
    status = jnp.int32(otherwise)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def default_rtol(dtype: jnp.dtype) -> float:
    """The relative tolerance of the exact methods."""
    return 1e-9 if dtype == jnp.float64 else 1e-5


def cost_rounding(forces: Array, tolerance: Array) -> Array:
    """The error that is allowed for soft forces of this length: their rounding, up to a point.

    In float64 that point keeps the status true. In float32 it would rule out everyday penalties.
    """
    most = 6 if forces.dtype == jnp.float64 else 100
    return jnp.minimum(4 * jnp.finfo(forces.dtype).eps * forces, most * tolerance)


def scale_of(anchor: Float[Array, "n *lanes"], value: Float[Array, "n *lanes"]) -> Array:
    """The length that relative tolerances refer to."""
    return jnp.maximum(norm(anchor, 0), norm(value, 0))


DEFAULT_STEPS = -(2**31)
"""Stands for the step limit of whichever method is chosen."""


class Limits(NamedTuple):
    """When to stop. All are traced, so new numbers do not recompile."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: Int[Array, ""]
    default: Float[Array, ""]  # the default rtol of the data's dtype
    rounding: Float[Array, ""]  # the ε with which the data's matrices may lose rank
    allowance: Float[Array, ""]  # sets meet if they do once rows move by this times |a|·|x| + |b|
    distortion: Float[Array, ""]  # by how much a metric's coordinates can hide a relative error

    def tolerance(self, scale: Float[Array, ""]) -> Float[Array, ""]:
        """The distance to the projection that is good enough."""
        return self.atol + self.rtol * scale

    def usual(self, scale: Float[Array, ""]) -> Float[Array, ""]:
        """The tolerance, or the default one if that is looser."""
        return jnp.maximum(self.tolerance(scale), self.default * scale)

    def sure(self, scale: Float[Array, ""]) -> Float[Array, ""]:
        """An error that is within `usual` in the user's coordinates, whatever its direction."""
        return jnp.maximum(self.tolerance(scale), self.default / self.distortion * scale)

    def or_steps(self, default: int) -> "Limits":
        """These limits, with `default` for `DEFAULT_STEPS`."""
        unset = self.max_steps == DEFAULT_STEPS
        return self._replace(max_steps=jnp.where(unset, default, self.max_steps))

    def only_if(self, due: Bool[Array, ""]) -> "Limits":
        """These limits, with no step left unless a run is `due`."""
        return self._replace(max_steps=jnp.where(due, self.max_steps, 0))

    def faults(self) -> Iterator[Fault]:
        """Checks of the values."""
        for name, value in (("rtol", self.rtol), ("atol", self.atol)):
            yield Fault(~(value >= 0), f"{name} must be a number that is at least 0.")
        negative = (self.max_steps < 0) & (self.max_steps != DEFAULT_STEPS)
        yield Fault(negative, "max_steps must be at least 0.")


def is_live(limits: Limits, state: Any) -> Bool[Array, ""]:
    """Whether a run has no outcome yet, and a step left."""
    return (state.status == RUNNING) & (state.steps < limits.max_steps)


def roundings(dtype: Any) -> tuple[float, float]:
    """The `rounding` and the `allowance` for data of this dtype.

    The allowance covers a few operations in float32 or float64, but only the one that ends in half
    precision. Rows that are within a half-precision ε of each other may well be meant to differ.
    """
    eps = float(jnp.finfo(dtype).eps)
    rounding = min(eps, float(jnp.finfo(jnp.float32).eps))
    return rounding, max(2 * rounding, eps / 2)


def limits_for(
    dtype: jnp.dtype, rtol: Any, atol: Any, max_steps: Any, coarsest: jnp.dtype | None = None
) -> Limits:
    """For anchors of this dtype, and sets whose numbers may be of a `coarsest` one."""
    numbers = default_rtol(dtype), *roundings(coarsest or dtype), 1
    constants: list[Any] = [np.asarray(number, dtype) for number in numbers]
    return Limits(rtol, atol, max_steps, *constants)


def default_limits(dtype: jnp.dtype, max_steps: int, coarsest: jnp.dtype | None = None) -> Limits:
    """The default tolerance of the exact methods."""
    rtol, atol = np.asarray([default_rtol(dtype), 0], dtype)
    return jax.tree.map(jnp.asarray, limits_for(dtype, rtol, atol, np.int32(max_steps), coarsest))

"""How a solve ended, and the limits that decide it."""

import enum

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._numerics import norm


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


RUNNING = Status.MAX_STEPS
"""The status of an unfinished run: it is also the right one if the steps run out."""


def first_status(*cases: tuple[Bool[Array, ""], Status]) -> Int[Array, ""]:
    """The status of the first case that holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for holds, outcome in reversed(cases):
        status = jnp.where(holds, jnp.int32(outcome), status)
    return status


def default_rtol(dtype: jnp.dtype) -> float:
    """The relative tolerance of the exact methods."""
    return 1e-9 if dtype == jnp.float64 else 1e-5


def scale_of(anchor: Float[Array, " n"], value: Float[Array, " n"]) -> Float[Array, ""]:
    """The length that relative tolerances refer to."""
    return jnp.maximum(norm(anchor), norm(value))


class Limits(eqx.Module):
    """When to stop. All three are traced, so new numbers do not recompile."""

    rtol: Float[Array, ""]
    atol: Float[Array, ""]
    max_steps: Int[Array, ""]

    def tolerance(self, scale: Float[Array, ""]) -> Float[Array, ""]:
        """The distance to the projection that is good enough."""
        return self.atol + self.rtol * scale

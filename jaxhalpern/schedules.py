"""The weights αₖ of the anchor in Halpern's iteration.

A schedule is any callable `schedule(k)`, for k = 1, 2, …. The iteration converges if
αₖ lies in [0, 1], tends to 0, and has an infinite sum.
"""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.faults import Fault, Settings, as_number

__all__ = ["Harmonic", "Power"]


class Power(Settings):
    """αₖ = k^−exponent.

    Args:
        exponent: In (0, 1]. The error falls like αₖ at best, so 1 is usually fastest.
    """

    exponent: Float[Array, ""]

    def __init__(self, exponent: Any) -> None:
        self.exponent = as_number(exponent, "Power: exponent")

    def __call__(self, k: ArrayLike) -> Array:
        """αₖ."""
        return jnp.asarray(k, self.exponent.dtype) ** -self.exponent

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        yield Fault(~(self.exponent > 0), "exponent must be above 0, or αₖ does not tend to 0.")
        yield Fault(
            self.exponent > 1,
            "exponent must be at most 1, or the αₖ have a finite sum, and the limit is "
            "feasible but not the nearest point.",
        )


class Harmonic(Settings):
    """αₖ = 1/(mu·k + offset).

    Args:
        mu: Above 0. The rate theorems also need mu < 2.
        offset: At least 1 − mu, so that α₁ ≤ 1.
    """

    mu: Float[Array, ""]
    offset: Float[Array, ""]

    def __init__(self, mu: Any = 1.0, offset: Any = 0.0) -> None:
        self.mu = as_number(mu, "Harmonic: mu")
        self.offset = as_number(offset, "Harmonic: offset")

    @classmethod
    def optimal(cls, gamma: Any = 1.0) -> "Harmonic":
        """1/((2 − γ)k), which has the least rate bound for the Hölder exponent γ in (0, 1]."""
        if is_concrete(gamma) and not 0 < float(gamma) <= 1:
            raise ValueError(f"Harmonic.optimal: gamma must lie in (0, 1], but is {gamma}.")
        return cls(2 - gamma)

    def __call__(self, k: ArrayLike) -> Array:
        """αₖ."""
        return 1 / (self.mu * jnp.asarray(k, self.mu.dtype) + self.offset)

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        first = self.mu + self.offset
        yield Fault(~xp.isfinite(first), "mu and offset must be finite.")
        yield Fault(self.mu <= 0, "mu must be above 0, or αₖ does not tend to 0.")
        yield Fault(
            first < 1 - 2 * xp.finfo(first.dtype).eps,
            "mu + offset must be at least 1, or α₁ is not in (0, 1]. Raise offset.",
        )

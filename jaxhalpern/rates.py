"""The paper's rate theorems for `Halpern`.

Let S be the intersection and d the anchor's distance to it. The sets satisfy a Hölder
error bound if, near S,

    dist(x, S) ≤ c · maxᵢ dist(x, Uᵢ)^γ,   with c ≥ 1 and γ in (0, 1].

γ is 1 for polyhedra and wherever S has an interior, and 1/2 for discs that touch.

The bounds are asymptotic: each limits the lim sup of a ratio, and promises nothing at a
given step. They take plain numbers, and cannot be traced.
"""

import math
from typing import Any, NamedTuple

from jaxhalpern.operators._base import AbstractOperator
from jaxhalpern.schedules import Harmonic, Power

__all__ = ["Rate", "decrease_constant", "distance_rate", "error_rate", "steps_for"]


class Rate(NamedTuple):
    """The asymptotic bound constant · αₖ^exponent."""

    constant: float
    exponent: float


def decrease_constant(operator: Any, m: int, *, condition: float | None = None) -> float:
    """c₀ in ‖Tx − s‖² ≤ ‖x − s‖² − c₀ · maxᵢ dist(x, Uᵢ)², for every s in S.

    Args:
        operator: One of the paper's six.
        m: The number of sets, counting each member of a stack.
        condition: Needed by `A3PM()` alone, whose cuts are shorter than the distances:
            the largest condition number of an ellipsoid's Q. The result does not cover a
            `Polyhedron` or an `Affine` set, whose cut is a single row.
    """
    if not isinstance(operator, AbstractOperator):
        raise TypeError(f"c₀ is known for the paper's operators, but not for {operator!r}.")
    _require(m >= 1, "m must be at least 1")
    _require(condition is None or condition >= 1, "condition must be at least 1")
    return operator._decrease(m, condition)


def distance_rate(c0: float, *, gamma: float = 1.0, c: float = 1.0, distance: float = 1.0) -> Rate:
    """The bound on dist(xₖ, S): exponent γ/(2 − γ), and constant (2c^(2/γ)d/c₀) to that power.

    Args:
        c0: The operator's `decrease_constant`.
        gamma: The error bound's exponent γ.
        c: The error bound's constant.
        distance: d.
    """
    _require(0 < c0 <= 1, "c0 must lie in (0, 1]")
    _require(0 < gamma <= 1, "gamma must lie in (0, 1]")
    _require(c >= 1, "c must be at least 1")
    _require(distance >= 0, "distance must be at least 0")
    exponent = gamma / (2 - gamma)
    return Rate(c ** (2 / (2 - gamma)) * (2 * distance / c0) ** exponent, exponent)


def error_rate(
    c0: float,
    schedule: Power | Harmonic,
    *,
    gamma: float = 1.0,
    c: float = 1.0,
    distance: float = 1.0,
) -> Rate:
    """The bound on the distance from xₖ to the projection: exponent γ/(4 − 2γ).

    With p = γ/(2 − γ) and L = lim sup (1/αₖ₊₁ − 1/αₖ), which must be below 2, the constant
    is c₀^(−p/2) · (2 − pL)^(−1/2) · (2cd)^(1/(2 − γ)). The other arguments are those of
    `distance_rate`.
    """
    p = distance_rate(c0, gamma=gamma, c=c, distance=distance).exponent
    mu, _, power = _form(schedule)
    growth = mu if power == 1 else 0.0
    _require(growth < 2, "the rate theorems need mu < 2")
    constant = (2 * c * distance) ** (1 / (2 - gamma)) / math.sqrt(c0**p * (2 - p * growth))
    return Rate(constant, p / 2)


def steps_for(error: float, rate: Rate, schedule: Power | Harmonic) -> int:
    """The first step k at which the bound `rate` is at most `error`."""
    _require(error > 0, "error must be above 0")
    mu, offset, power = _form(schedule)
    root = 1 / (rate.exponent * power)
    _require(rate.constant <= error * 1e300 ** min(1 / root, 1), "that takes over 1e300 steps")
    needed = (rate.constant / error) ** root
    return max(math.ceil((needed - offset) / mu), 1)


def _form(schedule: Power | Harmonic) -> tuple[float, float, float]:
    """The numbers in αₖ = (mu·k + offset)^−power."""
    if isinstance(schedule, Power):
        return 1.0, 0.0, float(schedule.exponent)
    if isinstance(schedule, Harmonic):
        return float(schedule.mu), float(schedule.offset), 1.0
    raise TypeError(f"schedule must be a Power or a Harmonic, but is {schedule!r}.")


def _require(holds: bool, rule: str) -> None:
    if not holds:
        raise ValueError(f"jaxhalpern.rates: {rule}.")

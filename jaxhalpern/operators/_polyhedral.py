"""Projections onto an outer polyhedron: 3PM and its approximate form."""

from collections.abc import Iterator
from types import ModuleType
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._engines.active_set.sqp import ActiveSet
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.projector import projector
from jaxhalpern._engines.rows import Rows
from jaxhalpern._plumbing.faults import Fault, as_number
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import divide, norm, rounding
from jaxhalpern.operators._base import AbstractOperator
from jaxhalpern.projections._checked import unless
from jaxhalpern.sets._family import Family


class ThreePM(AbstractOperator):
    """3PM: the projection onto the halfspaces that support the sets at their nearest points."""

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        return _onto_supports(x, sets, 0.0)

    def _decrease(self, m: int, condition: float | None) -> float:
        return 1.0


class A3PM(AbstractOperator):
    """Approximate 3PM, the paper's fastest operator.

    Args:
        eps: By default the operator is that of the paper's experiments. Each set offers
            a cheap cut: the subgradient halfspace of an ellipsoid, the farthest row of a
            polyhedron, or else the supporting halfspace. The point moves onto the
            farthest of these. A number in [0, 1) gives the operator of the theory, with
            c₀ = (1 − eps)⁴: it is 3PM, ended once no halfspace is farther away than
            `eps` times the farthest set was.
    """

    eps: Float[Array, ""] | None

    def __init__(self, eps: Any = None) -> None:
        self.eps = None if eps is None else as_number(eps, "A3PM: eps")

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        if self.eps is None:
            return x + sets.farthest_cut(x)
        return _onto_supports(x, sets, self.eps.astype(x.dtype))

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        if self.eps is not None:
            allowed = (self.eps >= 0) & (self.eps < 1)
            yield Fault(~allowed, "eps must lie in [0, 1), or a step need not make progress.")

    def _decrease(self, m: int, condition: float | None) -> float:
        if self.eps is not None:
            return (1 - float(self.eps)) ** 4
        if condition is None:
            raise ValueError(
                "c₀ of A3PM() depends on the sets. Give `condition`, the largest condition "
                "number of an ellipsoid's Q, or use A3PM(eps=...)."
            )
        return 1 / (4 * condition)


def _onto_supports(x: Array, sets: Family, eps: Array | float) -> Array:
    steps = jnp.concatenate(sets.steps(x))
    lengths, noise = norm(constant(steps)), rounding(x)
    # A step as short as rounding has no direction, and its halfspace could cut anywhere.
    real = lengths > 4 * noise
    normals = divide(-steps, jnp.where(real, lengths, 0)[:, None])
    upper = jnp.where(real, jnp.sum(normals * steps, -1), jnp.inf)
    rows = Rows(normals, jnp.full_like(upper, -jnp.inf), upper)
    supports = projector(ActiveSet, Parts(rows=rows), len(x), x.dtype)
    assert isinstance(supports.engine, ActiveSet)

    farthest = jnp.max(lengths)
    slack = constant(jnp.maximum(eps * farthest, jnp.maximum(noise, rounding(farthest[None]))))
    found = supports.engine.roughly(constant(supports.problem), slack)
    step = supports.differentiable(jnp.zeros_like(x), *found)
    return unless(jnp.any(jnp.isnan(lengths)), x + step)

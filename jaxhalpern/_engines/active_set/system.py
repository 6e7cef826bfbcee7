"""The optimality conditions of the active constraints, factorised, in lanes.

For independent normals G, they are the linear system

    [H  Gᵀ] [  step  ]   [ force]
    [G  0 ] [reaction] = [shifts].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.active_set.metric import Metric, Span
from jaxhalpern._engines.active_set.search import Basis, drift
from jaxhalpern._linalg.lanes import gather, inner, length, matvec, pick, stored, total, vecmat
from jaxhalpern._plumbing.numerics import divide


class System(NamedTuple):
    """Shifts and reactions have an entry for each slot of the frame."""

    metric: Metric
    span: Span
    frame: Float[Array, "d d lanes"]
    sides: Int[Array, "d lanes"]
    droppable: Bool[Array, "d lanes"]
    multipliers: Float[Array, "d lanes"]
    stretch: Float[Array, "d lanes"]  # the factor on each slot's row; 0 if it is free

    def by_slot(self, values: Float[Array, "#k lanes"]) -> Float[Array, "d lanes"]:
        """The value of each slot's row."""
        return jnp.where(self.sides < 0, 0, gather(values, jnp.maximum(self.sides, 0) >> 1))

    def shifts(self, lower: Array, upper: Array) -> Float[Array, "d lanes"]:
        """The room that is left in each slot's constraint."""
        return jnp.where(self.sides & 1, -self.by_slot(lower), self.by_slot(upper))

    def response(self, shifts: Float[Array, "d lanes"]) -> Float[Array, "n lanes"]:
        """The step for no force."""
        return self.metric.unwhiten(self.span.lift(vecmat(shifts * self.stretch, self.frame)))

    def solve(self, force: Float[Array, "n lanes"], shifts: Array) -> tuple[Array, Array]:
        """The step and the reactions."""
        force = self.metric.whiten(force[None])[0]
        reduced = self.span.reduce(force)
        across = vecmat(shifts * self.stretch, self.frame)
        coordinates = matvec(self.frame, reduced - across)
        step = across + vecmat(jnp.where(self.sides < 0, coordinates, 0), self.frame)
        step = self.metric.unwhiten(self.span.replace(force, reduced, step))
        return step, coordinates * self.stretch

    def sensitivity(self, noise: Float[Array, "d lanes"], unit: Array) -> Float[Array, "1 lanes"]:
        """About how long the step is for independent shifts of these sizes."""
        squares = inner(self.frame, self.frame) * (divide(noise, unit) * self.stretch) ** 2
        if self.metric.inverse is None and self.metric.factor is None:
            return unit * jnp.sqrt(total(squares))
        # One slot dominates at a sharp corner, and stands for the rest.
        worst = jnp.arange(len(squares))[:, None] == jnp.argmax(squares, 0, keepdims=True)
        share = divide(total(squares), jnp.max(squares, 0, keepdims=True))
        return jnp.sqrt(share) * length(self.response(jnp.where(worst, noise, 0)), unit)

    def detour(
        self, side: Int[Array, "1 lanes"], violation: Array, slots: Array, own: Array
    ) -> Float[Array, "1 lanes"]:
        """About how far the point would move if another row entered with this violation.

        If it cannot enter, the rounding of the `slots` and its `own` must explain the violation.
        """
        normal = pick(self.span.rows, side >> 1)
        coordinates = matvec(self.frame, stored(jnp.where(side & 1, -normal, normal)))
        r = jnp.where(self.sides < 0, 0, coordinates)
        noise, zz = drift(r), total((coordinates - r) ** 2)
        zz = jnp.where(zz > noise**2, zz, 0)
        # It slides along the active rows, until it is done or one of them lets go.
        leaves = self.droppable & (r > noise)
        until = jnp.where(leaves, jnp.maximum(self.multipliers, 0) / r, jnp.inf)
        slide = jnp.minimum(jnp.min(until, 0, keepdims=True), divide(violation, zz)) * jnp.sqrt(zz)
        speed = jnp.sqrt(zz + total(jnp.where(leaves, r, 0) ** 2 / inner(self.frame, self.frame)))
        conflict = violation > 4 * (own + total(jnp.abs(r) * slots))
        return slide + jnp.where(speed > noise, violation / speed, jnp.where(conflict, jnp.inf, 0))


def system(metric: Metric, span: Span, basis: Basis) -> System:
    """The system of the rows in a basis."""
    bare = System(
        metric, span, basis.frame, basis.sides, basis.droppable, basis.multipliers, span.stretch
    )
    return bare._replace(stretch=bare.by_slot(span.stretch))


def by_row(sides: Int[Array, "d lanes"], amounts: Array, k: int) -> Float[Array, "k lanes"]:
    """Spread each slot's amount to its row, negated for a lower bound."""
    signed = jnp.where(sides < 0, 0, jnp.where(sides & 1, -amounts, amounts))
    lanes = jnp.arange(signed.shape[1])[None]
    rows = jnp.zeros((k, signed.shape[1]), amounts.dtype)
    return rows.at[jnp.maximum(sides, 0) >> 1, lanes].add(signed, mode="promise_in_bounds")

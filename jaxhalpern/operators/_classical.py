"""Projections in turn, their mean, and their mean extrapolated."""

import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._plumbing.numerics import divide, norm, rounding
from jaxhalpern.operators._base import AbstractOperator
from jaxhalpern.sets._family import Family
from jaxhalpern.sets._form import Form


class MAP(AbstractOperator):
    """Alternating projections: onto each set in turn, the first one first."""

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        def project(form: Form, x: Array, _: None) -> tuple[Array, None]:
            return form.project(x), None

        for stack in sets.stacks:
            x, _ = stack.scan(project, x)
        return x


class Cimmino(AbstractOperator):
    """The mean of the projections onto all sets.

    Each step is parallel, but the number of steps grows with the number of sets.
    """

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        return x + _mean(sets.steps(x), sets.size)


class CRM(AbstractOperator):
    """The circumcentred-reflection method in the product space.

    Its iterates stay on the diagonal. With dᵢ = Pᵢx − x and their mean d, it is
    x + d · mean‖dᵢ‖²/‖d‖².
    """

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        steps = sets.steps(x)
        mean = _mean(steps, sets.size)
        length = norm(mean)
        length = jnp.where(length > rounding(x) / sets.size, length, 0)
        gain = _mean([jnp.sum(divide(d, length) ** 2, -1) for d in steps], sets.size)
        return x + jnp.maximum(gain, 1) * mean


def _mean(stacks: list[Array], size: int) -> Array:
    return jnp.sum(jnp.stack([jnp.sum(stack, 0) for stack in stacks]), 0) / size

"""A set that arrives in conic form, as those of a CVXPY problem do."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.conic.cones import Intervals
from jaxhalpern._engines.conic.model import Description, Expression, Model
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._form import Form, WithoutProjection, no_projection


class Described(AbstractSet):
    """Constraints on a whole point and on variables of their own, which have costs."""

    description: Description

    _has_functions = False

    def project(self, x: Array) -> Array:
        """There is no such formula: only the general method takes it."""
        raise no_projection(self._name)

    def _describe(self, n: int) -> Form:
        return _Adopted(self._name, self.description)


class _Adopted(WithoutProjection):
    description: Description

    def distance(self, x: Array) -> Array:
        """The point alone does not tell it, so it adds nothing to a solution's `violation`."""
        return jnp.zeros((), x.dtype)

    def is_empty(self) -> Bool[Array, ""]:
        """The standard form would take a limit that is infinite on the wrong side for none."""
        limits = [x.parameters for x in self.description.constraints if x.kind is Intervals]
        flags = [jnp.any((lower == jnp.inf) | (upper == -jnp.inf)) for lower, upper in limits]
        return jnp.any(jnp.array(flags, bool))

    def conic(self, x: Expression, model: Model) -> None:
        model.adopt(self.description)

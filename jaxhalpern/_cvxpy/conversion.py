"""The function that `from_cvxpy` returns.

Checkpoints hold its sets, so the order of their rows and auxiliary variables must stay as it is.
That is why each constraint is reduced by itself.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._cvxpy.checks import check
from jaxhalpern._cvxpy.cones import Membership, attributes, memberships
from jaxhalpern._cvxpy.parameters import Declared, Theta, declared, distinct, listed, theta_of
from jaxhalpern._cvxpy.reduction import affine_map
from jaxhalpern._cvxpy.sets import curved_set, is_plain, linear_sets
from jaxhalpern._plumbing.arrays import as_floats, at_once, is_concrete
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._image import Shadow


class Conversion:
    """Call it with the parameters' values, for the sets. A point is the first n entries."""

    def __init__(
        self, members: list[Membership], variables: list[Any], n: int, parameters: Sequence[Any]
    ) -> None:
        expressions = [x for member in members for x in (member.points, member.limits)]
        sizes = [0 if x is None else x.size for x in expressions]
        map = affine_map([x for x in expressions if x is not None], variables, parameters)
        owners, width = np.repeat(np.arange(len(sizes)), sizes), sum(x.size for x in variables)
        kinds = np.repeat([kind for member in members for kind in (member.kind, "")], sizes)
        curved = [
            (member, map.only(owners == 2 * i), map.only(owners == 2 * i + 1).b)
            for i, member in enumerate(members)
            if member.kind not in ("zero", "positive")
        ]
        self._makers = linear_sets(map, kinds == "zero", kinds == "positive", width)
        self._makers += [curved_set(*each, width) for each in curved]
        self._sizes, self._parameters = (n, width - n), [declared(x) for x in parameters]
        self.are_plain = all(is_plain(*each[:2]) for each in curved)  # none needs a `Preimage`

    def __call__(self, *values: Any) -> list[AbstractSet]:
        """The sets, for one value of each parameter."""
        if len(values) != len(self._parameters):
            names = ", ".join(known.name for known in self._parameters) or "no parameter"
            raise TypeError(f"from_cvxpy: the sets take values for {names}, but got {len(values)}.")
        with at_once():
            return self.at(theta_of([*map(_checked, self._parameters, values)]))

    def at(self, theta: Theta) -> list[AbstractSet]:
        """The sets, for entries that have been checked."""
        sets = tuple(make(theta) for make in self._makers)
        return [Shadow(sets, *self._sizes)] if self._sizes[1] else list(sets)


def converted(variable: Any, constraints: Any, parameters: Any) -> Conversion:
    """For the arguments of `from_cvxpy`."""
    point, parameters = jax.tree.leaves(variable), listed(parameters, "from_cvxpy")
    if not (
        point
        and all(isinstance(x, cp.Variable) for x in point)
        and len(distinct(point)) == len(point)
    ):
        raise TypeError(
            "from_cvxpy: variable must be a cvxpy.Variable, or a list or a dictionary of distinct "
            f"ones, but is {variable!r}."
        )
    for x in point:
        if x.attributes["integer"] or x.attributes["boolean"] or x.is_complex():
            raise ValueError(f"from_cvxpy: the variable {x} must be real and continuous.")
    constraints = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
    for constraint in constraints + [constraint for x in point for constraint in x.domain]:
        check(constraint, parameters, "from_cvxpy")
    return Conversion(*members_of(point, constraints), sum(x.size for x in point), parameters)


def members_of(point: list[Any], constraints: Iterable[Any]) -> tuple[list[Membership], list[Any]]:
    """The memberships and their variables, with those of the point first."""
    members = [member for constraint in constraints for member in memberships(constraint)]
    variables = distinct([*point, *(x for m in members for x in m.points.variables())])
    return members + [member for x in variables for member in attributes(x)], variables


def _checked(known: Declared, value: Any) -> Array:
    """A traced entry of the wrong sign becomes NaN."""
    name, shape = known.name, known.zeros.shape
    value = jnp.asarray(as_floats(value, f"from_cvxpy: {name}"))
    if value.shape != shape:
        raise ValueError(
            f"from_cvxpy: {name} has shape {shape}, but its value has shape {value.shape}. Use "
            "jax.vmap for values that differ from sample to sample."
        )
    wrong = known.lacks_sign(value := known.structured(value))
    if is_concrete(wrong) and wrong.any():
        raise ValueError(
            f"from_cvxpy: the value of {name} lacks the sign that it was declared with."
        )
    return jnp.where(wrong, jnp.nan, value)

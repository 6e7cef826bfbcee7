"""The function that `from_cvxpy` returns."""

from collections.abc import Iterable, Sequence
from typing import Any

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._cvxpy.affine import affine_map
from jaxhalpern._cvxpy.cones import Membership, attributes, memberships
from jaxhalpern._cvxpy.sets import curved_set, linear_sets
from jaxhalpern._plumbing.arrays import as_floats, at_once, is_concrete
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._image import Shadow


class Conversion:
    """Call it with the parameters' values, for the sets."""

    def __init__(self, variable: Any, constraints: Iterable[Any], parameters: Any) -> None:
        if not isinstance(variable, cp.Variable):
            raise TypeError(f"from_cvxpy: variable must be a cvxpy.Variable, but is {variable!r}.")
        parameters = [parameters] if isinstance(parameters, cp.Expression) else list(parameters)
        if not all(isinstance(x, cp.Parameter) for x in parameters) or len(
            _distinct(parameters)
        ) < len(parameters):
            raise TypeError(
                "from_cvxpy: parameters must be cvxpy.Parameter objects, each named once."
            )
        constraints = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        members, variables = _reduced(variable, constraints, parameters)

        expressions = [x for member in members for x in (member.points, member.limits)]
        sizes = [0 if x is None else x.size for x in expressions]
        map = affine_map([x for x in expressions if x is not None], variables, parameters)
        owners, n = np.repeat(np.arange(len(sizes)), sizes), sum(x.size for x in variables)
        kinds = np.repeat([kind for member in members for kind in (member.kind, "")], sizes)
        self._makers = linear_sets(map, kinds == "zero", kinds == "positive", n) + [
            curved_set(member, map.only(owners == 2 * i), map.only(owners == 2 * i + 1).b, n)
            for i, member in enumerate(members)
            if member.kind not in ("zero", "positive")
        ]
        self._sizes = variable.size, n - variable.size
        self._parameters = [(x.name(), x.shape, x.is_nonneg(), x.is_nonpos()) for x in parameters]

    def __call__(self, *values: Any) -> list[AbstractSet]:
        """The sets, for one value of each parameter."""
        if len(values) != len(self._parameters):
            names = ", ".join(name for name, *_ in self._parameters) or "no parameter"
            raise TypeError(f"from_cvxpy: the sets take values for {names}, but got {len(values)}.")
        with at_once():
            each = [_entries(x, *known) for x, known in zip(values, self._parameters, strict=True)]
            dtype = jnp.result_type(*(x.dtype for x in each)) if each else float
            theta = jnp.concatenate([jnp.zeros(0, dtype), *each])
            sets = tuple(make(theta) for make in self._makers)
        return [Shadow(sets, *self._sizes)] if self._sizes[1] else list(sets)


def _distinct(leaves: Iterable[Any]) -> list[Any]:
    return list({id(leaf): leaf for leaf in leaves}.values())


def _reduced(
    variable: Any, constraints: list[Any], parameters: Sequence[Any]
) -> tuple[list[Membership], list[Any]]:
    """The memberships and their variables, with `variable` first."""
    members = [member for constraint in constraints for member in memberships(constraint)]
    variables = _distinct([variable, *(x for m in members for x in m.points.variables())])
    if variable.attributes["integer"] or variable.attributes["boolean"] or variable.is_complex():
        raise ValueError(f"from_cvxpy: the variable {variable} must be real and continuous.")
    implied = [constraint for x in variables for constraint in attributes(x)]
    for constraint in constraints + implied:
        if missing := [x for x in constraint.parameters() if all(x is not y for y in parameters)]:
            raise ValueError(
                f"from_cvxpy: the constraint {constraint} has the parameter {missing[0]}, which is "
                "not in parameters. Add it there."
            )
    return members + [member for x in implied for member in memberships(x)], variables


def _entries(
    value: Any, name: str, shape: tuple[int, ...], positive: bool, negative: bool
) -> Array:
    """A value of the wrong sign would make another set. If it is traced, it becomes NaN."""
    value = jnp.asarray(as_floats(value, f"from_cvxpy: {name}"))
    if value.shape != shape:
        raise ValueError(
            f"from_cvxpy: {name} has shape {shape}, but its value has shape {value.shape}. Use "
            "jax.vmap for values that differ from sample to sample."
        )
    wrong = (positive & (value < 0)) | (negative & (value > 0))
    if is_concrete(wrong) and wrong.any():
        raise ValueError(
            f"from_cvxpy: the value of {name} lacks the sign that it was declared with."
        )
    return jnp.where(wrong, jnp.nan, value).ravel()

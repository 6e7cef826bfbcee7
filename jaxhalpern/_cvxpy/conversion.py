"""The function that `from_cvxpy` returns."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._cvxpy.affine import affine_map
from jaxhalpern._cvxpy.cones import Membership, attributes, memberships, zeros_of
from jaxhalpern._cvxpy.sets import curved_set, linear_sets
from jaxhalpern._plumbing.arrays import as_floats, at_once, is_concrete, working_dtype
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
        self._parameters = [_declared(x) for x in parameters]

    def __call__(self, *values: Any) -> list[AbstractSet]:
        """The sets, for one value of each parameter."""
        if len(values) != len(self._parameters):
            names = ", ".join(known.name for known in self._parameters) or "no parameter"
            raise TypeError(f"from_cvxpy: the sets take values for {names}, but got {len(values)}.")
        with at_once():
            each = [known.entries(x) for x, known in zip(values, self._parameters, strict=True)]
            dtypes = {x.dtype for x in each} or {jnp.result_type(float)}
            dtype = dtypes.pop() if len(dtypes) == 1 else max(map(working_dtype, each))
            theta = jnp.concatenate([jnp.zeros(0, dtype), *(x.astype(dtype) for x in each)])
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
    for constraint in constraints + [constraint for x in variables for constraint in x.domain]:
        if missing := [x for x in constraint.parameters() if all(x is not y for y in parameters)]:
            raise ValueError(
                f"from_cvxpy: the constraint {constraint} has the parameter {missing[0]}, which is "
                "not in parameters. Add it there."
            )
    return members + [member for x in variables for member in attributes(x)], variables


class _Declared(NamedTuple):
    """A parameter's attributes."""

    name: str
    positive: bool
    negative: bool
    symmetric: bool
    zeros: np.ndarray

    def entries(self, value: Any) -> Array:
        """The part of a value that has the declared structure, so that its gradient has too.

        A value of the wrong sign would make another set. If it is traced, it becomes NaN.
        """
        name, shape = self.name, self.zeros.shape
        value = jnp.asarray(as_floats(value, f"from_cvxpy: {name}"))
        if value.shape != shape:
            raise ValueError(
                f"from_cvxpy: {name} has shape {shape}, but its value has shape {value.shape}. Use "
                "jax.vmap for values that differ from sample to sample."
            )
        if self.symmetric:
            value = value / 2 + value.mT / 2
        if self.zeros.any():
            value = jnp.where(self.zeros, 0, value)
        wrong = (self.positive & (value < 0)) | (self.negative & (value > 0))
        if is_concrete(wrong) and wrong.any():
            raise ValueError(
                f"from_cvxpy: the value of {name} lacks the sign that it was declared with."
            )
        return jnp.where(wrong, jnp.nan, value).ravel()


def _declared(x: Any) -> _Declared:
    symmetric = any(x.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    return _Declared(x.name(), x.is_nonneg(), x.is_nonpos(), symmetric, zeros_of(x))

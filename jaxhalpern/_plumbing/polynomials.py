"""Telling from its operations that a function is a polynomial."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var

from jaxhalpern._plumbing.compile import split

_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum"),
    *("broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "gather", "pad"),
    *("reshape", "rev", "slice", "split", "squeeze", "stack", "transpose", "unstack"),
}


def degree_of(function: Callable[[Any, Any], Any], tree: Any, x: Any) -> float:
    """At least the degree of `function(tree, x)` in x. It is ∞ unless that is a polynomial."""
    skeleton, leaves = split(tree)
    return _degree(jax.make_jaxpr(lambda x: function(skeleton.fill(leaves), x))(x).jaxpr, [1])


def _degree(jaxpr: Jaxpr, given: list[float]) -> float:
    known = dict(zip(jaxpr.invars, given, strict=True))
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        degrees = [known.get(var, 0) if isinstance(var, Var) else 0 for var in equation.invars]
        if not any(degrees):
            continue
        if name == "jit":
            degree = _degree(settings["jaxpr"].jaxpr, degrees)
        elif name in ("mul", "dot_general"):
            degree = sum(degrees)
        elif name in ("square", "integer_pow") and settings.get("y", 2) > 0:
            degree = settings.get("y", 2) * degrees[0]
        else:
            floats = name == "convert_element_type" and settings["new_dtype"].kind == "f"
            linear = name in _LINEAR or floats or (name == "div" and not degrees[1])
            degree = max(degrees) if linear else math.inf
        known |= dict.fromkeys(equation.outvars, degree)
    return max(known.values(), default=0)

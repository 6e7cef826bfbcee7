"""Telling from its operations that a function is a polynomial."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Jaxpr, Var

from jaxhalpern._plumbing.compile import split

_ARITHMETIC = {"add", "add_any", "sub", "mul", "neg", "square", "dot_general", "reduce_sum"}
_MOVES = {
    *("broadcast_in_dim", "concatenate", "copy", "cumsum", "dynamic_slice", "gather", "pad"),
    *("reshape", "rev", "slice", "split", "squeeze", "stack", "transpose", "unstack"),
}


def is_polynomial(function: Callable[[Any, Any], Any], tree: Any, x: Any) -> bool:
    """Whether `function(tree, x)` is surely a polynomial in x. In doubt it is not."""
    skeleton, leaves = split(tree)
    jaxpr = jax.make_jaxpr(lambda x: function(skeleton.fill(leaves), x))(x).jaxpr
    return _keeps_polynomials(jaxpr, [True])


def _keeps_polynomials(jaxpr: Jaxpr, varies: list[bool]) -> bool:
    varying = {var for var, flag in zip(jaxpr.invars, varies, strict=True) if flag}
    for equation in jaxpr.eqns:
        name, settings = equation.primitive.name, equation.params
        flags = [isinstance(var, Var) and var in varying for var in equation.invars]
        if not any(flags):
            continue
        varying.update(equation.outvars)
        if name == "jit":
            fine = _keeps_polynomials(settings["jaxpr"].jaxpr, flags)
        elif name == "convert_element_type":
            fine = settings["new_dtype"].kind == "f"
        elif name == "integer_pow":
            fine = settings["y"] >= 0
        else:
            fine = name in _ARITHMETIC | _MOVES or (name == "div" and not flags[1])
        if not fine:
            return False
    return True

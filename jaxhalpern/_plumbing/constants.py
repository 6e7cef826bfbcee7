"""A user's function that closes over NumPy arrays, traced in float64 while x64 is off outside.

JAX remembers the 32-bit copy that it has made of such an array. With x64 on it then traces the
operations for 64 bits, but hands them that copy, and the program cannot be compiled.
"""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun
from jaxtyping import Array

from jaxhalpern._plumbing.graph import bodies

_WIDER = {np.dtype(np.float32): np.float64, np.dtype(np.int32): np.int64}


def with_wide_constants(function: Callable[[], Array]) -> Array:
    """`function()`, with each such copy widened again. A sound program stays as it is."""
    program = jax.make_jaxpr(function)()
    constants = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    narrow: set[Any] = {
        v for v, x in constants.items() if not isinstance(x, jax.Array) and x.dtype in _WIDER
    }
    for equation in program.jaxpr.eqns:
        operands = {x for x in equation.invars if isinstance(x, Var)} & narrow
        for variable in _mistyped(equation) & operands if operands else ():
            constants[variable] = np.asarray(constants[variable]).astype(
                _WIDER[variable.aval.dtype]
            )
    return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, list(constants.values())))()[0]


def _mistyped(equation: JaxprEqn) -> set[Any]:
    """The operands whose dtypes may not be those that it was traced for."""
    operands: list[Any] = equation.invars
    if inner := bodies(equation):  # a body's arguments are the last of the operands
        pairs: Any = zip(operands[::-1], inner[0].in_avals[::-1], strict=False)
        operands = [x for x, aval in pairs if aval.dtype != x.aval.dtype]
        return {x for x in operands if isinstance(x, Var)}
    with contextlib.suppress(TypeError):
        results, _ = equation.primitive.abstract_eval(
            *(x.aval for x in operands), **equation.params
        )
        if jax.tree.leaves(results) == [result.aval for result in equation.outvars]:
            return set()
    return {x for x in operands if isinstance(x, Var)}

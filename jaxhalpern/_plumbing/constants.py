"""A user's function that closes over NumPy arrays, traced both with x64 on and with it off.

JAX remembers the copy that it has made of such an array, for as long as some program holds it. In
the other mode it then traces the operations for one width, but hands them the copy of the other.
So our programs hold copies of their own. A narrow one that comes from elsewhere is widened again.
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


def with_own_constants(function: Callable[[], Array]) -> Array:
    """`function()`, which leaves none of JAX's copies behind. A GPU must not round it to TF32."""
    with jax.default_matmul_precision("highest"):
        program = jax.make_jaxpr(lambda: function())()  # JAX keeps this while the lambda lives
    constants = dict(zip(program.jaxpr.constvars, program.consts, strict=True))
    copies: dict[Any, Any] = {
        v: np.array(x) for v, x in constants.items() if not isinstance(x, jax.Array)
    }
    narrow = {v for v, x in copies.items() if x.dtype in _WIDER}
    for equation in program.jaxpr.eqns:
        operands = {x for x in equation.invars if isinstance(x, Var)} & narrow
        for variable in _mistyped(equation) & operands if operands else ():
            copies[variable] = copies[variable].astype(_WIDER[variable.aval.dtype])
    return jaxpr_as_fun(ClosedJaxpr(program.jaxpr, list((constants | copies).values())))()[0]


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

"""Constraints that are written in CVXPY, as sets. Only `from_cvxpy` imports that package."""

from collections.abc import Callable, Sequence
from typing import Any

from jaxhalpern.sets._base import AbstractSet


def from_cvxpy(
    variable: Any, constraints: Sequence[Any], parameters: Sequence[Any] = ()
) -> Callable[..., list[AbstractSet]]:
    """Turn CVXPY constraints into a function from their parameters' values to sets.

    CVXPY runs here, once. The function is plain JAX, and works under `jit`, `vmap` and `grad`.

    Args:
        variable: The `cvxpy.Variable` to project. Any other in the constraints is auxiliary. A
            matrix is one point, flattened by rows: pass `axis=(-2, -1)` to `project`.
        constraints: They must follow CVXPY's DPP rules, and need no power cone. The variables'
            attributes, such as `nonneg` and `PSD`, count too.
        parameters: Each `cvxpy.Parameter` of the constraints, in the order of their values.
    """
    try:
        from jaxhalpern._cvxpy.conversion import Conversion
    except ModuleNotFoundError as error:
        if error.name != "cvxpy":
            raise
        raise ModuleNotFoundError(
            'from_cvxpy needs CVXPY. Install it with: pip install "cvxpy>=1.9"', name="cvxpy"
        ) from None
    return Conversion(variable, constraints, parameters)

"""The two entry points. They import CVXPY when they are called."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxhalpern._engines.status import Status
from jaxhalpern._front.input import checked_dtype, checked_limits, checked_smoothing
from jaxhalpern._front.solve import raise_failures
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern.sets._base import AbstractSet

_WITHOUT_EFFECT = "solver_args", "warm_start"


@contextlib.contextmanager
def _needing_cvxpy(name: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != "cvxpy":
            raise
        raise ModuleNotFoundError(
            f'{name} needs CVXPY. Install it with: pip install "cvxpy>=1.9"', name="cvxpy"
        ) from None


def from_cvxpy(
    variable: Any, constraints: Sequence[Any], parameters: Sequence[Any] = ()
) -> Callable[..., list[AbstractSet]]:
    """Turn CVXPY constraints into a function from their parameters' values to sets.

    CVXPY runs here, once. The function is plain JAX, and works under `jit`, `vmap` and `grad`.

    Args:
        variable: The `cvxpy.Variable` to project. Any other in the constraints is auxiliary. A
            matrix is one point, flattened by rows: pass `axis=(-2, -1)` to `project`. A list or a
            dictionary of variables forms one point, in the order of `ravel_pytree`.
        constraints: They must follow CVXPY's DPP rules. The variables' attributes, such as
            `nonneg` and `PSD`, count too.
        parameters: Each `cvxpy.Parameter` of the constraints, in the order of their values.
    """
    with _needing_cvxpy("from_cvxpy"):
        from jaxhalpern._cvxpy.conversion import converted
    return converted(variable, constraints, parameters)


class LayerSolution(NamedTuple):
    """What `CvxpyLayer.solve` returns.

    Attributes:
        value: An array for each of the layer's variables. It is NaN for a sample that failed.
        status: A `Status` for each sample, as an integer array.
        steps: The steps that each sample took.
    """

    value: tuple[Array, ...]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Where the problem was solved."""
        return self.status == Status.CONVERGED


jax.export.register_namedtuple_serialization(
    LayerSolution, serialized_name="jaxhalpern.LayerSolution"
)


class CvxpyLayer(eqx.Module):
    """The solution of a CVXPY problem, as a differentiable function of its parameters.

    It takes the arguments of `cvxpylayers.jax.CvxpyLayer`. CVXPY runs here, once. A call is plain
    JAX, and the layer holds no array, so it can be a field of any module.

    Args:
        problem: A `cvxpy.Problem` that follows the DPP rules.
        parameters: Each `cvxpy.Parameter` of the problem, in the order of their values.
        variables: Those to return. They may be among a constraint's `dual_variables`.
        solver: It has no effect, like `verbose`, `canon_backend` and `solver_args`.
        gp: Whether the problem is a geometric program.
        rtol: As for `minimize`, like `atol`, `max_steps`, `smoothing` and `compute_dtype`.
        throw: Whether a call raises unless every sample is solved. If False, the results of a
            failed sample are NaN, and there is no host callback.
    """

    _function: Any = eqx.field(static=True, repr=False)
    _settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    _throw: bool = eqx.field(static=True)

    def __init__(
        self,
        problem: Any,
        parameters: Sequence[Any],
        variables: Sequence[Any],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: dict[str, Any] | None = None,
        *,
        rtol: float | None = None,
        atol: float = 0,
        max_steps: int | None = None,
        smoothing: float = 0,
        compute_dtype: Any = None,
        throw: bool = True,
    ) -> None:
        with _needing_cvxpy("CvxpyLayer"):
            from jaxhalpern._cvxpy.function import solution_function
        numbers = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "smoothing": smoothing}
        _checked(**numbers, compute_dtype=compute_dtype)
        settings = {name: x if x is None else float(x) for name, x in numbers.items()}
        self._settings, self._throw = (*settings.items(), ("compute_dtype", compute_dtype)), throw
        self._function = solution_function(problem, parameters, variables, gp)

    def __call__(
        self, *values: Any, throw: bool | None = None, **settings: Any
    ) -> tuple[Array, ...]:
        """The variables' values, for a value of each parameter.

        Args:
            values: Each has its parameter's shape, with or without one leading batch axis.
            throw: If it is given, it takes the place of the layer's own.
            settings: Likewise, for `rtol`, `atol`, `max_steps`, `smoothing` and `compute_dtype`.
                `solver_args` and `warm_start` have no effect.
        """
        value, status, _ = self._solved(values, settings, report=False)
        if not (self._throw if throw is None else throw):
            return value
        if is_concrete((values, status)) and jnp.any(status == Status.INVALID_INPUT):
            self._function.raise_faults(values)
        return raise_failures(value, status)

    def solve(self, *values: Any, **settings: Any) -> LayerSolution:
        """Like a call, but with a status for each sample. It never raises for an outcome."""
        return LayerSolution(*self._solved(values, settings, report=True))

    def _solved(self, values: Sequence[Any], settings: dict[str, Any], report: bool) -> Any:
        own = dict(self._settings)
        if unknown := set(settings) - {*own, *_WITHOUT_EFFECT}:
            raise TypeError(f"CvxpyLayer takes no argument {unknown.pop()!r}.")
        chosen = _checked(**{name: settings.get(name, value) for name, value in own.items()})
        return _called(self._function, self._function.arrays(values), chosen, report)


def _checked(rtol: Any, atol: Any, max_steps: Any, smoothing: Any, compute_dtype: Any) -> Any:
    """The settings, with numbers that `compiled` traces. A smoothing of 0 is left out."""
    limits = checked_limits(None, jnp.dtype(np.float32), rtol, atol, max_steps)
    smoothing = checked_smoothing(smoothing, float)
    return {
        "rtol": None if rtol is None else rtol * 1.0,
        "atol": atol * 1.0,
        "max_steps": limits.max_steps,
        "smoothing": 0 if smoothing is None else smoothing,
        "compute_dtype": checked_dtype(compute_dtype),
    }


@compiled
def _called(function: Any, *arguments: Any) -> Any:
    return function(*arguments)

"""The entry points: check, solve, differentiate, report."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.status import Status
from jaxhalpern._front import auxiliary
from jaxhalpern._front.axes import LAST, Axis, reshaped
from jaxhalpern._front.derivative import solution_of
from jaxhalpern._front.input import checked, checked_init
from jaxhalpern._front.solution import Solution, tally
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern.methods._base import AbstractMethod

_CAUSES = {
    Status.MAX_STEPS: "MAX_STEPS: the step limit came before the tolerance. Raise max_steps "
    "or rtol, or use the default method. Sets that barely meet, or miss, also cause this.",
    Status.STALLED: "STALLED: the precision ran out before the tolerance, as the "
    "sets are too ill-conditioned or barely meet. Raise rtol, or leave compute_dtype=None.",
    Status.INFEASIBLE: "INFEASIBLE: the intersection is empty; the sets have no point in "
    "common. Check their bounds and radii.",
    Status.INVALID_INPUT: "INVALID_INPUT: an anchor is NaN, or infinite where no bound stops it, "
    "or a parameter or a setting is not allowed (NaN, "
    "a negative radius, an indefinite Q or metric, an index out of range, a function that is "
    "not convex).",
    Status.UNBOUNDED: "UNBOUNDED: the objective falls without end within the sets.",
}
_ADVICE = "For a status instead of this error use solve, and for NaN pass throw=False."


def solve(
    x: Any,
    sets: Any,
    method: AbstractMethod | None = None,
    *,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    init: Solution | None = None,
    axis: Axis = LAST,
    metric: Any = None,
    smoothing: Any = 0,
    compute_dtype: Any = None,
) -> Solution:
    """Find the point of an intersection of convex sets that is nearest to each anchor.

    A numerical outcome is reported as a status, and never raised.

    Args:
        x: Anchors, of shape `(..., n)`. Each is solved by itself. An entry may be
            infinite where a bound stops it.
        sets: One set, or a sequence of sets and stacks.
        method: By default a single set is projected onto directly, linear and quadratic
            constraints go to `Newton()` or to Newton's method on the dual, cones and soft sets
            to `InteriorPoint()`, functions to Newton's method on an augmented Lagrangian, and the
            rest to `RestartedHalpern()`.
        rtol: The value is within about `atol + rtol · max(‖x‖, ‖value‖)` of the
            projection, or as near as rounding allows. The default is 1e-9 in float64 and
            1e-5 in float32, and 1e-3 for `Halpern` and `Dykstra`. A masked entry, far
            beyond the bound that it ends on, does not count in ‖x‖.
        atol: See `rtol`. With both 0, `Halpern` and `Dykstra` take exactly `max_steps`.
        max_steps: By default 200 for `Newton`, 300 on the dual and for `InteriorPoint`, 1,000 on
            the Lagrangian, 20,000 for `RestartedHalpern`, and 100,000 for `Halpern` and `Dykstra`.
        init: An earlier `Solution` of the same shape, as a warm start. It changes the
            work, and never the answer.
        axis: The trailing axes that form one point. With `(-2, -1)` a matrix is one point,
            flattened by rows. Bounds, centres and a halfspace's normal may have its shape.
        metric: Minimise (value − x)ᵀM(value − x). M is given by a weight for each coordinate,
            or is a symmetric positive definite n × n matrix. It is differentiable. Where a weight
            is 0 the anchor is ignored, and may be NaN.
        smoothing: With μ > 0 the value stays exact, but its derivative is that of the minimiser
            of ½‖value − x‖² − μ·Σ log(slack), which does not vanish at a vertex. It takes every
            built-in set but `Sublevel`.
        compute_dtype: By default the answer is as good as a float64 solve of the given data,
            also with x64 off. With `jnp.float32` all is computed in that, which may stall on
            hard problems. Results and default tolerances keep the dtype of `x`.

    Returns:
        A `Solution`, whose value is differentiable in `x` and in the sets' parameters.
    """
    task, x, shape = checked(
        x, sets, method, rtol, atol, max_steps, axis, compute_dtype, metric, smoothing
    )
    return reported(task, x, shape, init)


def reported(task: Task, x: Array, shape: tuple[int, ...], init: Any) -> Solution:
    """For anchors that were given in this shape."""
    solution = solution_of(task, x, checked_init(init, x, shape), report=True)
    solution = auxiliary.trimmed(solution, x.shape[-1])
    return solution if shape == x.shape else reshaped(solution, shape)


def project(
    x: Any,
    sets: Any,
    method: AbstractMethod | None = None,
    *,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    init: Solution | None = None,
    throw: bool = True,
    axis: Axis = LAST,
    metric: Any = None,
    smoothing: Any = 0,
    compute_dtype: Any = None,
) -> Float[Array, "*batch n"]:
    """The value of `solve`, for the same arguments, with no silent failure.

    Args:
        throw: Whether to raise a `RuntimeError` unless every anchor converged. Under
            `jit`, JAX may pass it on as a `ValueError`.
            If False, failed anchors are NaN, and there is no host callback.

    Returns:
        The projections, with the shape and floating dtype of `x`.
    """
    task, x, shape = checked(
        x, sets, method, rtol, atol, max_steps, axis, compute_dtype, metric, smoothing
    )
    solution = solution_of(task, x, checked_init(init, x, shape), report=False)
    value = _failures_as_nan(solution.value[..., : x.shape[-1]], solution.status).reshape(shape)
    return raise_failures(value, solution.status, task) if throw else value


@jax.jit  # apart from the solve, so that `project` and `solve` share one compilation
def _failures_as_nan(value: Array, status: Int[Array, "*batch"]) -> Array:
    return jnp.where((status == Status.CONVERGED)[..., None], value, jnp.nan)


def _causes(task: Task | None) -> dict[Status, str]:
    for set, _ in task.stacks_like_the_batch() if task else ():
        likely = (
            f" {set._name} is a stack as long as the batch, and every anchor must lie in all of "
            "its sets. To give each anchor a set of its own, use jax.vmap."
        )
        return _CAUSES | {Status.INFEASIBLE: _CAUSES[Status.INFEASIBLE] + likely}
    return _CAUSES


def raise_failures(value: Any, status: Int[Array, "*batch"], task: Task | None = None) -> Any:
    """The arrays of `value`, or an error that names the gravest failure."""
    if is_concrete(status):
        codes = np.asarray(status)
        if codes.any():
            first = np.argwhere(codes == codes.max())[0].tolist()
            batch = f" The batch has {tally(status)}; see anchor {first}." if codes.ndim else ""
            raise RuntimeError(f"{_causes(task)[Status(codes.max())]}{batch} {_ADVICE}")
        return value
    if jax.config.values["jax_check_tracer_leaks"]:  # Equinox would hold on to the callers' tracers
        jax.debug.callback(_raise_on_the_host, status)
        return value
    worst = jnp.max(status, initial=0)
    messages = [f"{cause} {_ADVICE}" for cause in _causes(task).values()]
    passed = eqx.branched_error_if(jnp.array(True), worst > 0, worst - 1, messages)
    # The gradient depends on this selection too, so the check is kept with either.
    return jax.tree.map(lambda x: jnp.where(passed, x, jnp.nan), value)


def _raise_on_the_host(status: Any) -> None:
    raise_failures(status, status)

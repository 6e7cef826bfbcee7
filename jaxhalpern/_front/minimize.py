"""The entry points for objectives other than a distance."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.exponential import Exponential
from jaxhalpern._engines.conic.model import Model, stacked
from jaxhalpern._front.axes import LAST, Axis, flattened, point_shape
from jaxhalpern._front.entropic import Entropic, entropic_solution, shape_of
from jaxhalpern._front.input import checked, checked_init
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.solve import raise_failures, reported
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing.arrays import as_points, is_concrete, working_dtype
from jaxhalpern._plumbing.faults import as_number
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._interior import InteriorPoint
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._block import Block
from jaxhalpern.sets._box import Box
from jaxhalpern.sets._described import Described
from jaxhalpern.sets._family import as_sets
from jaxhalpern.sets._simplex import Simplex
from jaxhalpern.sets._sums import Sums

_MASKED = 1e7  # a logit this far below the largest is −∞ to the general method


def minimize(
    linear: Any,
    sets: Any,
    *,
    quadratic: Any = None,
    entropy: Any = None,
    method: AbstractMethod | None = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    init: Solution | None = None,
    axis: Axis = LAST,
    smoothing: Any = 0,
    compute_dtype: Any = None,
) -> Solution:
    """Minimise linear·x + ½xᵀPx + entropy·Σ(x log x − x), plus any `Soft` costs, over the sets.

    A numerical outcome is reported as a status, and never raised. The value of a failed sample is
    NaN. If several points are least, the value is one of them.

    Args:
        linear: Costs, of shape `(..., n)`. Each is solved by itself, like an anchor.
        sets: As for `solve`: any built-in sets but `Sublevel`.
        quadratic: P, as a diagonal, or as a dense or sparse symmetric matrix that is positive
            semidefinite. It may be singular. For one in each sample, use `jax.vmap`.
        entropy: A positive number. With it x ≥ 0, and a cost of +∞ holds its entry at 0.
        method: By default `InteriorPoint()`, or for an entropy and linear sets alone, Newton's
            method on the dual.
        rtol: The residuals and the duality gap, relative to the data, are at most 3 times this.
        atol: As for `solve`, like `max_steps`, `init`, `axis` and `compute_dtype`.
        smoothing: With μ > 0 the value stays exact, but its derivative is that of the central path
            at μ. This gives a linear programme a gradient in its costs.

    Returns:
        A `Solution`, whose value is differentiable in the costs, P, the entropy and the sets.
    """
    costs = as_points(linear, "linear")
    if is_concrete(costs):
        known = np.asarray(costs, float)
        if not (np.isfinite(known) | ((known > 0) & (entropy is not None))).all():
            raise ValueError("linear contains NaN or an infinite number. Each cost must be finite.")
    settings = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "compute_dtype": compute_dtype}
    settings |= {"method": _checked_method(method), "metric": quadratic, "smoothing": smoothing}
    if entropy is None:
        return reported(*checked(costs, sets, axis=axis, minimises=True, **settings), init)
    weight = as_number(entropy, "entropy")
    if is_concrete(weight) and not 0 < float(weight) < math.inf:
        raise ValueError(f"entropy is {entropy}, but must be positive and finite.")
    return _with_entropy(costs, as_sets(sets), weight, axis, init, settings, math.inf)


def softmax(
    logits: Any,
    sets: Any,
    *,
    throw: bool = True,
    method: AbstractMethod | None = None,
    rtol: Any = None,
    atol: Any = 0,
    max_steps: Any = None,
    init: Solution | None = None,
    axis: Axis = LAST,
    smoothing: Any = 0,
    compute_dtype: Any = None,
) -> Float[Array, "*batch n"]:
    """The projection of exp(logits) onto the sets, in KL divergence.

    It is `minimize(-logits, sets, entropy=1).value`. With `Simplex()` it is `jax.nn.softmax`, and
    with the `Sums` of a matrix's rows and columns it is the limit of Sinkhorn's iteration.

    Args:
        logits: Of shape `(..., n)`. One of −∞ gives exactly 0.
        sets: As for `minimize`. They must be more than bounds.
        throw: As for `project`.
        rtol: Each sum is right to this, relative to itself. The other keywords are as for
            `minimize`.

    Returns:
        An array with the shape and floating dtype of the logits.
    """
    sets = as_sets(sets)
    if all(isinstance(set.set if isinstance(set, Block) else set, Box) for set in sets):
        raise ValueError(
            "softmax: bounds alone normalise nothing. Add Simplex() for entries that sum to 1, or "
            "Sums for the sums along an axis."
        )
    settings = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "compute_dtype": compute_dtype}
    settings |= {"method": _checked_method(method), "metric": None, "smoothing": smoothing}
    costs = -as_points(logits, "logits")
    found = _with_entropy(costs, sets, np.float32(1), axis, init, settings, _MASKED)
    return raise_failures(found.value, found.status) if throw else found.value


def _checked_method(method: Any) -> Any:
    if not isinstance(method, InteriorPoint | None):
        raise TypeError(f"method must be None or InteriorPoint() here, but is {method!r}.")
    return method


def _with_entropy(
    given: Array,
    sets: tuple[AbstractSet, ...],
    weight: Any,
    axis: Axis,
    init: Solution | None,
    settings: dict[str, Any],
    depth: float,
) -> Solution:
    point, dtype = point_shape(given.shape, axis), working_dtype(given)
    costs, weight = flattened(given, point).astype(dtype), weight.astype(dtype)
    sets = tuple(set._flattened(point) for set in sets) if len(point) > 1 else sets
    init = checked_init(init, costs, given.shape)
    shape = shape_of([set for set in sets if isinstance(set, Sums)], costs.shape[-1])
    margins = [_as_sums(set, shape) for set in sets]
    others = [set for set, sums in zip(sets, margins, strict=True) if sums is None]
    plain: dict[str, Any] = settings | {"method": InteriorPoint(), "metric": None}
    task = checked(costs, others, axis=-1, **plain)[0]
    if settings["method"] is None and settings["metric"] is None and _is_linear(task):
        sums = tuple(x for x in margins if x is not None)
        found = entropic_solution(Entropic(task.allowing_for(sums), sums, weight), costs, init)
    else:
        P = settings["metric"]
        settings = settings | {"metric": jnp.ravel(P) if np.shape(P) == point else P}
        solve = functools.partial(_by_cones, sets, weight, settings, depth)
        for _ in costs.shape[:-1]:
            solve = jax.vmap(solve)
        found = solve(costs, init)
    return dataclasses.replace(found, value=found.value.reshape(given.shape).astype(given.dtype))


def _as_sums(set: AbstractSet, shape: tuple[int, ...]) -> Sums | None:
    """If it is a margin of a point of this shape."""
    if isinstance(set, Simplex) and set.total.ndim == 0:
        return Sums(set.total, axis=-1)
    if isinstance(set, Sums) and (len(set.shape or ()) < 2 or set.shape == shape):
        return set
    return None


def _is_linear(task: Task) -> bool:
    if task.variables or task.smoothing is not None:
        return False
    counts = eqx.filter_eval_shape(Task.conic_sets, task, task.data_dtype).counts
    return counts is not None and counts.dense[1] == 0


def _by_cones(
    sets: Any, weight: Array, settings: Any, depth: float, costs: Array, init: Solution | None
) -> Solution:
    """x log x − x ≤ t says that (−t − x, x, 1) lies in the exponential cone."""
    n, masked = len(costs), (costs == jnp.inf) | (costs - jnp.min(costs) > depth)
    model, gone = Model(n, costs.dtype, costs.dtype), masked.astype(costs.dtype)
    t = model.variables(n, jnp.where((weight > 0) & (weight < jnp.inf), weight, jnp.nan))
    x, ones = model.point * (1 - gone) + gone, model.constant(jnp.ones((), costs.dtype))
    triples = stacked([-t - x, x, ones])[np.c_[:n, n : 2 * n, np.full(n, 2 * n)].ravel()]
    model.require(Exponential, triples, size=3)
    zeros = Box(*(jnp.where(masked, 0, side + 0 * gone) for side in (-jnp.inf, jnp.inf)))
    sets, costs = [Described(model.description()), zeros, *sets], jnp.where(masked, 0, costs)
    found = reported(*checked(costs, sets, axis=-1, minimises=True, **settings), init)
    return dataclasses.replace(found, value=found.value - constant(jnp.minimum(found.value, 0)))

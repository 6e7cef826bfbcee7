"""Pictures of sets, projections and rates. It needs matplotlib: `jaxhalpern[plot]`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._front.record import record
from jaxhalpern._front.solve import project
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.numerics import norm
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.sets._family import checked_sets, family

try:
    from matplotlib import pyplot
    from matplotlib.axes import Axes
except ImportError as error:
    raise ImportError("jaxhalpern.plot needs matplotlib: pip install matplotlib") from error

__all__ = ["convergence", "plane"]

_PIXELS = 400


def plane(
    sets: Any,
    anchors: Any = None,
    method: AbstractMethod | None = None,
    *,
    steps: int = 30,
    limits: tuple[float, float, float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw sets in the plane, their intersection, and anchors with their projections.

    Args:
        sets: As for `solve`, in two dimensions.
        anchors: Shape `(2,)` or `(batch, 2)`.
        method: If given, the path of its first `steps` steps is drawn from each anchor.
        limits: (left, right, bottom, top). By default, a square around the anchors and
            their projections, or from −3 to 3 without anchors.
        ax: Where to draw. By default, the current axes.
    """
    ax = ax or pyplot.gca()
    points = np.zeros((0, 2)) if anchors is None else np.atleast_2d(np.asarray(anchors, float))
    if points.shape[1:] != (2,):
        raise ValueError(f"plane: anchors has shape {points.shape}, but needs shape (batch, 2).")
    answers = np.asarray(project(points, sets, throw=False))
    limits = _around(np.concatenate([points, answers])) if limits is None else limits
    _draw_sets(ax, sets, limits)
    if method is None:
        ax.plot(*np.stack([points, answers]).transpose(2, 0, 1), color="0.4", lw=0.8, ls="--")
    elif len(points):
        path = np.asarray(record(points, sets, method, at=range(steps + 1)).history)
        lines = ax.plot(*path.transpose(2, 0, 1), color="C3", lw=0.9, marker=".", ms=3)
        lines[0].set_label(f"{steps} steps")
    if len(points):
        ax.plot(*points.T, "ko", ms=5, markerfacecolor="white", label="anchor")
        ax.plot(*answers.T, "ko", ms=5, label="projection")
        ax.legend(fontsize="small")
    ax.set(xlim=limits[:2], ylim=limits[2:], aspect="equal")
    return ax


def convergence(
    steps: Any,
    errors: Any,
    *,
    label: str | None = None,
    slope: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw errors against steps on logarithmic axes.

    Args:
        steps: Such as a `Recording`'s `at`.
        errors: One for each step, such as its `history`.
        label: The curve's name in the legend.
        slope: If given, a dashed line k^−slope ends at the last point. For αₖ = 1/k a
            theorem's slope is the `exponent` of its `jaxhalpern.rates.Rate`.
        ax: Where to draw. By default, the current axes.
    """
    ax = ax or pyplot.gca()
    steps, errors = np.asarray(steps, float), np.asarray(errors, float)
    if steps.ndim != 1 or steps.shape != errors.shape:
        raise ValueError(
            f"convergence: steps has shape {steps.shape} and errors has shape "
            f"{errors.shape}, but there must be one error for each step."
        )
    shown = (steps > 0) & (errors > 0)
    steps, errors = steps[shown], errors[shown]
    ax.loglog(steps, errors, label=label)
    if slope is not None and len(steps):
        line = errors[-1] * (steps / steps[-1]) ** -slope
        ax.loglog(steps, line, color="0.3", lw=0.9, ls="--", label=f"$k^{{-{slope:.3g}}}$")
    ax.set(xlabel="step $k$", ylabel="error")
    if label is not None or slope is not None:
        ax.legend(fontsize="small")
    return ax


def _around(points: np.ndarray) -> tuple[float, float, float, float]:
    points = points[np.isfinite(points).all(1)]
    if len(points) == 0:
        return -3, 3, -3, 3
    (x, y), half = (points.min(0) + points.max(0)) / 2, 0.7 * np.ptp(points, axis=0).max() or 1
    return x - half, x + half, y - half, y + half


def _draw_sets(ax: Axes, sets: Any, limits: tuple[float, float, float, float]) -> None:
    xs, ys = np.linspace(*limits[:2], _PIXELS), np.linspace(*limits[2:], _PIXELS)
    distances = np.asarray(_distances(checked_sets(sets, 2), np.stack(np.meshgrid(xs, ys), -1)))
    # The boundary is drawn about a pixel outside, so that lines and points show too.
    pixel = 0.75 * max(xs[1] - xs[0], ys[1] - ys[0])
    for index, distance in enumerate(np.moveaxis(distances, -1, 0)):
        color = f"C{index % 10}"
        ax.contourf(xs, ys, distance, [-1, pixel], colors=[color], alpha=0.1)
        ax.contour(xs, ys, distance, [pixel], colors=[color], linewidths=1)
    ax.contourf(xs, ys, distances.max(-1, initial=0), [-1, pixel], colors=["0.25"], alpha=0.4)


@compiled
def _distances(sets: Any, grid: Array) -> Array:
    prepared = family(sets, (2,), grid.dtype)

    def lengths(x: Array) -> Array:
        return norm(jnp.concatenate([jnp.zeros((0, 2), x.dtype), *prepared.cuts(x)]))

    return jax.vmap(jax.vmap(lengths))(grid)

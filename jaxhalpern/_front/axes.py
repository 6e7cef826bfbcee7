"""Points that span several trailing axes, such as matrices. They are flattened by rows."""

import dataclasses
import math
import operator
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from jaxhalpern._front.solution import Solution
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._cones import PSDCone

Axis = int | Sequence[int]


class _Default(int):
    """A number that the user did not choose."""


LAST = _Default(-1)


def as_axis(axis: Any) -> int | tuple[int, ...]:
    """`axis` in a form that can be a static field."""
    if isinstance(axis, _Default):
        return axis
    try:
        return tuple(map(operator.index, axis if np.ndim(axis) else [axis]))
    except TypeError:
        raise TypeError(f"axis must be an integer or a tuple of them, but is {axis!r}.") from None


def point_shape(shape: tuple[int, ...], axis: Any) -> tuple[int, ...]:
    """The shape of one point of anchors of this shape."""
    axes = sorted(a if a < 0 else a - len(shape) for a in np.ravel(as_axis(axis)))
    if not 0 < len(axes) <= len(shape) or axes != list(range(-len(axes), 0)):
        raise ValueError(
            f"axis is {axis!r}, but must name the last axes of the anchor, of shape {shape}, "
            "such as -1 or (-2, -1). Move a point's axes there with jnp.moveaxis."
        )
    return shape[-len(axes) :]


def warn_if_ambiguous(shape: tuple[int, ...], sets: Sequence[AbstractSet], axis: Any) -> None:
    """A square anchor may be one matrix, or a batch of flattened ones."""
    order = math.isqrt(shape[-1])
    square = len(shape) > 1 and shape[-2] == shape[-1] == order**2 > 1
    if square and isinstance(axis, _Default) and any(isinstance(set, PSDCone) for set in sets):
        warnings.warn(
            f"PSDCone reads each row of this anchor, of shape {shape}, as a flattened {order} × "
            f"{order} matrix. If its last two axes are one matrix, pass axis=(-2, -1). If the "
            "rows are meant, pass axis=-1.",
            stacklevel=4,
        )


def flattened(x: Array, point: tuple[int, ...]) -> Array:
    """With one axis for a point."""
    return x.reshape(*x.shape[: x.ndim - len(point)], math.prod(point))


def reshaped(solution: Solution, shape: tuple[int, ...]) -> Solution:
    """With a value of this shape."""
    return dataclasses.replace(solution, value=solution.value.reshape(shape))

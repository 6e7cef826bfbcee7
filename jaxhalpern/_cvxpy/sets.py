"""The sets for affine maps into simple sets. Each is a function of the parameters' entries θ."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._cvxpy.affine import AffineMap, Numbers
from jaxhalpern._cvxpy.cones import Membership
from jaxhalpern._cvxpy.parameters import Theta
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.numerics import sqrt
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._block import Block
from jaxhalpern.sets._box import Box
from jaxhalpern.sets._cones import PSDCone, SecondOrderCone
from jaxhalpern.sets._exponential import ExponentialCone, PowerCone
from jaxhalpern.sets._linear import Affine, Polyhedron
from jaxhalpern.sets._preimage import Preimage
from jaxhalpern.sets._quadratic import Ball, Ellipsoid
from jaxhalpern.sets._simplex import L1Ball
from jaxhalpern.sets._sparse import matrix_at

Maker = Callable[[Theta], AbstractSet]

_CONES: dict[str, Callable[..., AbstractSet]] = {
    "second-order": SecondOrderCone,
    "semidefinite": PSDCone,
    "exponential": ExponentialCone,
    "power": PowerCone,
}


def linear_sets(map: AffineMap, zero: np.ndarray, positive: np.ndarray, n: int) -> list[Maker]:
    """For the rows that must be 0, and those that must be at least 0. A lone entry is a bound."""
    single = (zero | positive) & map.are_bounds
    makers: list[Maker] = []
    if (chosen := zero & ~single).any():
        makers.append(functools.partial(_equations, map.only(chosen), n))
    if (chosen := positive & ~single).any():
        makers.append(functools.partial(_inequalities, map.only(chosen), n))
    if single.any():
        makers.append(functools.partial(_bounds, map.only(single), zero[single], n))
    return makers


def _matrix(map: AffineMap, n: int, theta: Theta) -> Any:
    return matrix_at(map.values(theta), (map.rows, map.columns), (len(map.counts), n))


def _equations(map: AffineMap, n: int, theta: Theta) -> AbstractSet:
    return Affine(_matrix(map, n, theta), -map.b(theta))


def _inequalities(map: AffineMap, n: int, theta: Theta) -> AbstractSet:
    return Polyhedron(_matrix(map, n, theta), np.inf, -map.b(theta))


def _bounds(map: AffineMap, equal: np.ndarray, n: int, theta: Theta) -> AbstractSet:
    return Box(*limits_of(map, equal, n, theta))


def limits_of(map: AffineMap, equal: np.ndarray, n: int, theta: Theta) -> tuple[Array, Array]:
    """The tightest lower and upper ones, for rows that are bounds."""
    slopes = map.values.constant

    def highest(sign: int) -> Array:
        # The known limits stay apart, so that they are constants.
        limits, bound = map.b.scaled(-sign / slopes), np.full(n, -np.inf)
        wanted = equal | (sign * slopes > 0)
        known, traced = (
            np.flatnonzero(wanted & (limits.is_known == flag)) for flag in (True, False)
        )
        np.maximum.at(bound, map.columns[known], limits.constant[known])
        if len(traced) == 0:
            return bound  # type: ignore[return-value]
        values = limits[traced](theta)
        if np.any(bound.astype(values.dtype).astype(float) != bound):
            values = values.astype(working_dtype(values))
        return jnp.asarray(bound, values.dtype).at[map.columns[traced]].max(values)

    return highest(1), -highest(-1)


def is_plain(member: Membership, map: AffineMap) -> bool:
    """Whether its cones or balls see coordinates as they are, with no matrix in between."""
    if not map.are_bounds.all():
        return False
    slopes, columns = map.values.constant, map.columns.reshape(member.points.shape)
    centred = np.all(slopes == 1) and np.all(map.b.is_zero)
    alike = centred if member.kind in _CONES else np.all(slopes == slopes[0])
    return bool(alike and np.all(np.diff(np.sort(columns)) > 0))


def curved_set(member: Membership, map: AffineMap, limits: Numbers, n: int) -> Maker:
    """For cones or balls."""
    (m, k), slopes, plain = member.points.shape, map.values.constant, is_plain(member, map)
    kind, Q = member.kind, member.data  # the result holds none of CVXPY's objects

    def make(theta: Theta) -> AbstractSet:
        if kind in _CONES:
            inner = _CONES[kind](*() if Q is None else [Q if m > 1 else Q[0]])
        elif plain:
            centers = map.b.scaled(-1 / slopes)(theta).reshape(m, k)
            inner = _ball(kind, Q, centers if m > 1 else centers[0], limits(theta), abs(slopes[0]))
        else:
            inner = _ball(kind, Q, 0, limits(theta), 1)
        if not plain:
            return _behind(inner, map, (m, k), n, theta)
        if np.array_equal(map.columns, np.arange(n)) and m == 1:
            return inner
        return Block(inner, map.columns.reshape(m, k) if m > 1 else map.columns)

    return make


def _ball(kind: str, Q: Any, center: Any, limits: Array, slope: float) -> AbstractSet:
    """A negative limit stays a negative radius, which is an error."""
    limits = limits if len(limits) > 1 else limits[0]
    limits = limits.astype(working_dtype(limits))
    radius = jnp.where(limits < 0, limits, sqrt(limits)) if kind == "squares" else limits
    radius = radius / float(slope)
    if kind == "l1 ball":
        return L1Ball(radius, center)
    return Ball(center, radius) if Q is None else Ellipsoid(center, Q, radius)


def _behind(
    inner: AbstractSet, map: AffineMap, shape: tuple[int, int], n: int, theta: Theta
) -> AbstractSet:
    """Each member of a stack gets a dense matrix, on just as many columns as the widest needs."""
    (m, k), b = shape, map.b(theta)
    if m == 1:
        return Preimage(inner, _matrix(map, n, theta), b)
    members, rows = np.divmod(map.rows, k)
    used = np.split(map.columns, np.searchsorted(members, np.arange(1, m)))
    width = max(max(len(np.unique(columns)) for columns in used), 1)
    indices = np.array([_padded(np.unique(columns), width) for columns in used])
    places = np.concatenate([np.searchsorted(*pair) for pair in zip(indices, used, strict=True)])
    values = jnp.asarray(map.values(theta))
    A = jnp.zeros((m, k, width), values.dtype).at[members, rows, places].set(values)
    stack = Preimage(inner, A, b.reshape(m, k))
    return stack if width == n else Block(stack, indices)


def _padded(columns: np.ndarray, width: int) -> np.ndarray:
    """With the first other columns, in order."""
    return np.union1d(columns, np.setdiff1d(np.arange(width), columns)[: width - len(columns)])

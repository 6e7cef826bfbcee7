"""From the descriptions of stacks of sets to the standard form. Its arrays have no lanes yet."""

import collections
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic.cones import Cone, Intervals
from jaxhalpern._engines.conic.matrices import Columns, Entries, Matrix
from jaxhalpern._engines.conic.model import Constraint, Description
from jaxhalpern._engines.conic.problem import Problem
from jaxhalpern._linalg.sparse.matrix import Indices, Sparse, on_device

_FULL = 4  # a dense matrix may have this many times the entries of a sparse one


class Quadratic(NamedTuple):
    """The objective's matrix on the first coordinates of the point. The others have none."""

    matrix: Float[Array, " n"] | Float[Array, "n n"] | Sparse
    projects: bool
    positive: bool  # if it projects, whether no weight can be 0


class _Placed(NamedTuple):
    """A constraint of each member of a stack, with the columns of its entries."""

    constraint: Constraint
    columns: np.ndarray


class _Group(NamedTuple):
    """All cones of one kind and size."""

    cone: Cone
    places: np.ndarray
    values: Array
    offsets: Array
    hollow: np.ndarray
    opening: Array


def standard_form(
    stacks: Sequence[tuple[Description, np.ndarray]], n: int, quadratic: Quadratic
) -> Problem:
    """Each stack comes with its members' coordinates. The first must begin with `Intervals`."""
    alike, count = collections.defaultdict(list), n
    for description, sites in stacks:
        own = count + np.arange(description.linear.size).reshape(description.linear.shape)
        variables, count = np.c_[sites % n, own], count + own.size
        for constraint in description.constraints:
            columns = variables[:, constraint.pattern.array[1]]
            alike[constraint.kind, constraint.size].append(_Placed(constraint, columns))

    groups = sorted((_group(kind, each) for (kind, _), each in alike.items()), key=_is_dense)
    thin = [group for group in groups if not _is_dense(group)]
    starts = np.cumsum([0, *(group.cone.rows * group.cone.shape[1] for group in thin)])
    places = np.hstack(
        [g.places + np.array([[at], [0]]) for g, at in zip(thin, starts, strict=False)]
    )
    values = jnp.concatenate([group.values for group in thin])
    matrices: list[Matrix] = [Entries(values, Indices(places), (int(starts[-1]), count))]
    matrices += [_dense(group, count) for group in groups[len(thin) :]]

    diagonal, matrix, counted = _hessian(quadratic, n, count)
    linear = jnp.concatenate([own.linear.ravel() for own, _ in stacks])
    squares = jnp.concatenate([own.quadratic.ravel() for own, _ in stacks])
    hollow = np.r_[np.arange(count) >= quadratic.matrix.shape[0], groups[0].hollow]
    opens = any(x.opening is not None for own, _ in stacks for x in own.constraints)
    return Problem(
        cones=tuple(group.cone for group in groups),
        matrices=tuple(matrices),
        offsets=jnp.concatenate([group.offsets.ravel() for group in groups]),
        diagonal=jnp.concatenate([diagonal, squares]),
        quadratic=matrix,
        costs=jnp.pad(linear, (n, 0)),
        counted=jnp.pad(counted, (0, count - len(counted))),
        opening=jnp.concatenate([group.opening.ravel() for group in groups]) if opens else None,
        hollow=Indices(hollow),
        has_ranges=any(x.is_range for own, _ in stacks for x in own.constraints),
        projects=quadratic.projects,
        definite=quadratic.projects and quadratic.positive and count == quadratic.matrix.shape[0],
    )


def _hessian(
    quadratic: Quadratic, n: int, count: int
) -> tuple[Array, Matrix | None, Bool[Array, " n"]]:
    """The diagonal and the rest, and the coordinates that count."""
    P, k = quadratic.matrix, quadratic.matrix.shape[0]
    zeros, counted = jnp.zeros(n, P.dtype), jnp.ones(k, bool)
    if isinstance(P, Sparse):
        assert P.pattern is not None
        both = Indices(np.c_[P.pattern.array, P.pattern.array[::-1]])
        return zeros, Entries(jnp.tile(P.values / 2, 2), both, (k, count)), counted
    if P.ndim == 2:
        return zeros, Columns(P / 2 + P.T / 2, Indices(np.arange(k)), (k, count)), counted
    return jnp.pad(P, (0, n - k)), None, P > 0 if quadratic.projects else counted


def _group(kind: Any, each: list[_Placed]) -> _Group:
    """Entry i of cone j is in the row i·m + j. Of `Intervals`, each row is a cone."""
    constraints = [placed.constraint for placed in each]
    d = constraints[0].size
    counts = [x.offset.size // d for x in constraints]
    m, rows = sum(counts), []
    for constraint, start in zip(constraints, np.cumsum([0, *counts]), strict=False):
        (members, k), local = constraint.offset.shape, constraint.pattern.array[0]
        rows.append(start + k // d * np.arange(members)[:, None] + local // d + local % d * m)
    places = np.stack(
        [np.concatenate(x, None) for x in (rows, [placed.columns for placed in each])]
    )
    values = jnp.concatenate([x.values.ravel() for x in constraints])
    parameters = [
        jnp.concatenate([x.ravel() for x in same])
        for same in zip(*(x.parameters for x in constraints), strict=True)
    ]
    hollow = np.repeat([x.is_equation for x in constraints], counts)
    pairs = zip(constraints, counts, strict=True)
    rates = jnp.concatenate(
        [np.zeros(m, values.dtype) if x.opening is None else x.opening.ravel() for x, m in pairs]
    )[None]
    offsets = jnp.concatenate([x.offset.reshape(-1, d) for x in constraints]).T
    if kind is not Intervals:
        cone = kind(offsets.shape, *(x[None] for x in parameters))
        unit = kind(offsets.shape, *(x[None, :, None] for x in parameters)).unit(offsets[..., None])
        return _Group(cone, places, values, offsets, hollow, rates * unit[..., 0])

    (lower, upper), offsets = parameters, offsets[0]
    finite, equal = jnp.isfinite(jnp.stack([lower, upper])), (lower == upper)[None]
    cone = Intervals((2, m), finite & ~equal, finite & equal & np.array([[True], [False]]))
    offsets = jnp.where(finite, jnp.stack([offsets - lower, upper - offsets]), 0)
    sides = np.stack([np.ones(m), np.where(hollow, -1, 1)]).astype(values.dtype)
    return _Group(cone, places, values, offsets, hollow, jnp.where(finite, rates * sides, 0))


def _is_dense(group: _Group) -> bool:
    """Whether the cones share so few columns that their rows are best eliminated at once."""
    (d, m), (rows, columns) = group.cone.shape, group.places
    if isinstance(group.cone, Intervals):
        return False
    width, pairs = len(np.unique(columns)), len(np.unique(columns * m + rows % m))
    widest = d * m if group.cone.has_rest else 2 * d * m  # such derived rows are dense anyway
    return 0 < width <= widest and d * m * width <= _FULL * (
        len(rows) + len(group.cone.signs) * pairs
    )


def _dense(group: _Group, n: int) -> Matrix:
    (rows, columns), k = group.places, group.offsets.size
    used, places = np.unique(columns, return_inverse=True)
    if not group.cone.has_rest and len(rows) <= _FULL * len(used):  # as for a matrix variable
        return Entries(group.values, Indices(group.places), (k, n))
    zeros = jnp.zeros(k * len(used), group.values.dtype)
    values = zeros.at[on_device(rows * len(used) + places)].add(group.values)
    return Columns(values.reshape(k, len(used)), Indices(used), (k, n))

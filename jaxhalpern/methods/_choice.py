"""The method that `method=None` stands for, from types, shapes and sparse patterns alone."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxhalpern._engines.active_set.size import MAX_DIMENSION, dense_entries, fits
from jaxhalpern._engines.parts import Counts
from jaxhalpern._engines.primal import hessian
from jaxhalpern._linalg.sparse.normal import has_cheap_band
from jaxhalpern._plumbing.arrays import MAX_ENTRIES
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._direct import Direct
from jaxhalpern.methods._dual import DualNewton, matrix_of
from jaxhalpern.methods._newton import Newton
from jaxhalpern.methods._primal import PrimalNewton, problem_for
from jaxhalpern.methods._restarted import RestartedHalpern
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import Family, family
from jaxhalpern.sets._layout import Layout
from jaxhalpern.sets._sparse import FULL, SMALL
from jaxhalpern.sets._stack import Change

# A set may have few parameters and a cheap projection, but many entries in an engine's dense
# arrays. An engine is affordable if those are few, or not many more than the user gave.
_FEW_ENTRIES = 2**16
_INFLATION = 16

_FEW_DIMENSIONS = 32  # up to here the active-set method is faster, whatever the structure
_FEW_BALLS, _FEW_ELLIPSOIDS = 16, 4
_DENSE_GAIN = 40  # a dense product with a batch is about this much faster for each entry


def choose(
    method: AbstractMethod | None,
    sets: Sequence[AbstractSet],
    layout: Layout | None,
    anchor_shape: tuple[int, ...],
    dtype: jnp.dtype,
    change: Change | None = None,
) -> tuple[AbstractMethod, Family]:
    """The method that will run, and the sets as it takes them.

    That is the user's method, unless there is nothing for it to do.
    """
    if method is None and layout is not None:
        sparse = family(sets, anchor_shape, dtype, layout, change)
        if _stays_sparse(sparse):
            return DualNewton(), sparse
        if sparse.counts is None and _suits_the_primal(sparse):
            return PrimalNewton(), sparse
    dense = family(sets, anchor_shape, dtype, change=change)
    if method is not None:
        _check(method, dense, change)
    elif not _is_direct(dense):
        if _suits_the_dual(dense):
            return DualNewton(), dense
        if dense.counts is None and _suits_the_primal(dense):
            return PrimalNewton(), dense
    return choose_without_dual(method, dense), dense


def _check(method: AbstractMethod, sets: Family, change: Change | None) -> None:
    name = type(method).__name__
    if sets.is_soft and not isinstance(method, PrimalNewton):
        raise TypeError(f"{name} cannot take Soft. The default, method=None, can.")
    if change is not None and not method._takes_metric:
        raise TypeError(
            f"{name} cannot take a metric. The default, method=None, can, and so can Newton() "
            "with linear and quadratic constraints."
        )


def choose_without_dual(method: AbstractMethod | None, sets: Family) -> AbstractMethod:
    """The choice among the other methods. It also fixes what `keep_params_in` stores."""
    if sets.size == 0 or sets.counts == Counts():
        return Direct()
    if method is not None:
        return method
    if _is_direct(sets):
        return Direct()
    if sets.counts is not None and fits(*sets.counts.dense, sets.n):
        entries = dense_entries(*sets.counts.dense, sets.n)
        if entries <= max(_FEW_ENTRIES, _INFLATION * _given(sets)):
            return Newton()
    return RestartedHalpern() if sets.projects else PrimalNewton()


def _is_direct(sets: Family) -> bool:
    return sets.size == 1 and sets.projects and not sets.stacks[0].kind.iterative


def _given(sets: Family) -> int:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(sets.sets))


def _stays_sparse(sets: Family) -> bool:
    counts, n = sets.counts, sets.n
    if counts is None or counts.balls > _FEW_BALLS or counts.ellipsoids > _FEW_ELLIPSOIDS:
        return False
    k = counts.equations + counts.rows + counts.factors
    entries, stored = k * n, counts.entries + counts.factors * n
    if entries <= FULL * stored:
        return False
    matrix = matrix_of(sets)
    if has_cheap_band(matrix) or not fits(k, 0, n):
        return True
    # The active-set method suits many rows, and a factorisation makes up for an unknown pattern.
    return entries > max(_DENSE_GAIN * stored, SMALL if k > 2 * n or matrix.pattern is None else 0)


def _suits_the_primal(sets: Family) -> bool:
    """If the sets have projections, its linear systems must be solved in a few products."""
    if not sets.projects:
        return True
    problem = eqx.filter_eval_shape(problem_for, sets)
    return not _is_direct(sets) and hessian.is_cheap(problem)


def _suits_the_dual(sets: Family) -> bool:
    """Its systems have a row for each constraint but the bounds, so those must be few."""
    counts, n = sets.counts, sets.n
    if counts is None or counts == Counts() or n <= _FEW_DIMENSIONS:
        return False
    if counts.balls > _FEW_BALLS or counts.ellipsoids > _FEW_ELLIPSOIDS:
        return False
    if counts.ellipsoids and not counts.bounds:  # the active-set method loses nothing there
        return False
    rows = counts.equations + counts.rows
    order = rows + counts.factors + counts.balls
    affordable = max(_FEW_ENTRIES, _INFLATION * (_given(sets) + 2 * n))
    return rows <= 2 * n and order <= MAX_DIMENSION and order * n <= min(affordable, MAX_ENTRIES)

"""The method that `method=None` stands for, from types, shapes and sparse patterns alone."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxhalpern._engines.dual.engine import lifted_shape
from jaxhalpern._engines.parts import Counts
from jaxhalpern._engines.size import MAX_DIMENSION, dense_entries, fits
from jaxhalpern._linalg.normal import FEW_ROWS
from jaxhalpern._linalg.sparse.normal import has_cheap_band
from jaxhalpern._plumbing.arrays import MAX_ENTRIES
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._direct import Direct
from jaxhalpern.methods._exact import DualNewton, LeastSquares, Newton, ScalarRoot, SecularEquation
from jaxhalpern.methods._interior import InteriorPoint
from jaxhalpern.methods._primal import PrimalNewton, problem_for
from jaxhalpern.methods._restarted import RestartedHalpern
from jaxhalpern.methods._semidefinite import SemidefiniteNewton, split
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import Family, family
from jaxhalpern.sets._layout import Layout
from jaxhalpern.sets._mapped import Mapped
from jaxhalpern.sets._sparse import FEW_COLUMNS, FULL, SMALL
from jaxhalpern.sets._stack import Change

# A set may have few parameters and a cheap projection, but many entries in an engine's dense
# arrays. An engine is affordable if those are few, or not many more than the user gave.
_FEW_ENTRIES = 2**16
_INFLATION = 16

_FEW_BALLS, _FEW_ELLIPSOIDS = 16, 4
# With weights a smaller one goes to the general method, which is slower, but surer with wide ones.
_LARGE_MATRIX = 48**2
_CHEAP_CORE = 512
_DENSE_GAIN = 40  # a dense product with a batch is about this much faster for each entry
_SMALL_HESSIAN = 2**26  # operations to form and factorise it, which take a few milliseconds


class _Rule(NamedTuple):
    sparse: bool  # whether it sees the sets with their matrices kept sparse
    holds: Callable[[Family], bool]
    method: type[AbstractMethod]


def _rules() -> list[_Rule]:
    """The first that holds decides."""
    return [
        _Rule(True, _stays_sparse, DualNewton),
        _Rule(True, _is_semidefinite, SemidefiniteNewton),
        _Rule(True, _suits_the_sparse_general, InteriorPoint),
        _Rule(True, _suits_the_sparse_primal, PrimalNewton),
        _Rule(False, lambda sets: _is_alone(sets, "equations"), LeastSquares),
        _Rule(False, lambda sets: _is_alone(sets, "ellipsoids"), SecularEquation),
        _Rule(False, _is_direct, Direct),
        _Rule(False, _is_scalar, ScalarRoot),
        _Rule(False, _is_semidefinite, SemidefiniteNewton),
        _Rule(False, _suits_the_dual, DualNewton),
        _Rule(False, _suits_the_general, InteriorPoint),
        _Rule(False, lambda sets: sets.counts is None and not sets.projects, PrimalNewton),
        _Rule(False, _suits_the_active_set, Newton),
        _Rule(False, lambda sets: sets.projects, RestartedHalpern),
        _Rule(False, lambda sets: True, InteriorPoint),
        _Rule(False, lambda sets: True, PrimalNewton),
    ]


def choose(
    method: AbstractMethod | None,
    sets: Sequence[AbstractSet],
    layout: Layout | None,
    anchor_shape: tuple[int, ...],
    dtype: jnp.dtype,
    change: Change | None,
    coarsest: jnp.dtype,
    core: Callable[[], float],
) -> tuple[AbstractMethod, Family]:
    """The method that will run, and the sets as it takes them.

    That is the user's method, unless there is nothing for it to do. The interior-point method
    needs other sets than these, which `core` stands for: it gives the order of their dense core.
    """

    @functools.cache
    def seen(sparse: bool) -> Family:
        return family(sets, anchor_shape, dtype, layout if sparse else None, change, coarsest)

    def holds(rule: _Rule) -> bool:
        if not rule.holds(seen(rule.sparse)):
            return False
        # A large factor loses to the methods that project, above all onto a semidefinite cone.
        given = seen(rule.sparse)
        most = _CHEAP_CORE if given.projects or given.secures else math.inf
        return rule.method is not InteriorPoint or core() < most

    if method is not None:
        given = seen(layout is not None)
        _check(method, given, change)
        return Direct() if _is_trivial(given) else method, given
    possible = (rule for rule in _rules() if layout is not None or not rule.sparse)
    rule = next(rule for rule in possible if holds(rule))
    return rule.method(), seen(rule.sparse)


def _check(method: AbstractMethod, sets: Family, change: Change | None) -> None:
    name = type(method).__name__
    if sets.is_soft and not isinstance(method, PrimalNewton):
        raise TypeError(f"{name} cannot take Soft. The default, method=None, can.")
    if change is not None and not method._takes_metric:
        raise TypeError(
            f"{name} cannot take a metric. The default, method=None, can, and so can Newton() "
            "with linear and quadratic constraints."
        )


def _is_trivial(sets: Family) -> bool:
    return sets.size == 0 or sets.counts == Counts()


def _is_direct(sets: Family) -> bool:
    alone = sets.size == 1 and sets.projects and not sets.stacks[0].kind.iterative
    return alone or _is_trivial(sets)


def _is_alone(sets: Family, kind: str) -> bool:
    """Whether there is one set, on all coordinates, whose constraints are of this kind."""
    if sets.counts is None or not _is_direct(sets) or _is_trivial(sets):
        return False
    return sets.stacks[0].kind.local()[1] is None and getattr(sets.counts, kind) == sum(
        sets.counts.dense
    )


def _is_scalar(sets: Family) -> bool:
    counts = sets.counts
    return counts is not None and not counts.ellipsoids and sum(counts.dense) - counts.bounds <= 1


def _is_semidefinite(sets: Family) -> bool:
    cones, others = split(sets.stacks)
    if len(cones) != 1 or _is_direct(sets):
        return False
    if isinstance(sets.stacks[cones[0]].kind, Mapped) and sets.n < _LARGE_MATRIX:
        return False
    counts = sets.only(sets.stacks[i] for i in others).counts
    return counts is not None and counts.dense[1] == 0


def _suits_the_active_set(sets: Family) -> bool:
    if (counts := sets.counts) is None or not fits(*counts.dense, sets.n):
        return False
    affordable = max(_FEW_ENTRIES, _INFLATION * _given(sets))
    return dense_entries(*counts.dense, sets.n) <= affordable


def _given(sets: Family) -> int:
    return sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(sets.sets))


def _stays_sparse(sets: Family) -> bool:
    counts, n = sets.counts, sets.n
    if counts is None or counts.balls > _FEW_BALLS or counts.ellipsoids > _FEW_ELLIPSOIDS:
        return False
    k = counts.equations + counts.rows + counts.factors
    entries, stored = k * n, counts.entries + counts.factors * n
    if entries <= FULL * stored or (k < FEW_ROWS and entries <= SMALL) or _is_scalar(sets):
        return False
    matrix = lifted_shape(eqx.filter_eval_shape(Family.problem, sets))
    if has_cheap_band(matrix) or not fits(k, 0, n):
        return True
    # The active-set method suits many rows, and a factorisation makes up for an unknown pattern.
    return entries > max(_DENSE_GAIN * stored, SMALL if k > 2 * n or matrix.pattern is None else 0)


def _suits_the_general(sets: Family) -> bool:
    return sets.counts is None and not _is_direct(sets)


def _suits_the_sparse_general(sets: Family) -> bool:
    """Also for more balls than the dual method takes, beside a matrix that must stay sparse."""
    if (counts := sets.counts) is None:
        return _suits_the_general(sets)
    return (counts.equations + counts.rows) * sets.n > max(_DENSE_GAIN * counts.entries, SMALL)


def _suits_the_sparse_primal(sets: Family) -> bool:
    """A small Hessian is better factorised than solved with an inexact preconditioner."""
    if sets.counts is not None or sets.projects:
        return False
    A, n = eqx.filter_eval_shape(problem_for, sets).A, sets.n
    return (len(A) + n) * n**2 > _SMALL_HESSIAN


def _suits_the_dual(sets: Family) -> bool:
    """Its systems have a row for each constraint but the bounds, so those must be few."""
    counts, n = sets.counts, sets.n
    if counts is None or n <= FEW_COLUMNS:
        return False
    if counts.balls > _FEW_BALLS or counts.ellipsoids > _FEW_ELLIPSOIDS:
        return False
    if counts.ellipsoids and not counts.bounds:  # the active-set method loses nothing there
        return False
    rows = counts.equations + counts.rows
    order = rows + counts.factors + counts.balls
    affordable = max(_FEW_ENTRIES, _INFLATION * (_given(sets) + 2 * n))
    return rows <= 2 * n and order <= MAX_DIMENSION and order * n <= min(affordable, MAX_ENTRIES)

"""The one linear system of the general method, for a symmetric weight D on each cone:

    (P + ridge)·dx − Aᵀdz = f,   dz = D·(g − A·dx).

D is a diagonal plus a few squares. So each row of A is an unknown with a weight, and so is each
*derived* row V·A. That matrix is quasi-definite, and has the pattern of the problem. Only cones
whose derived rows are dense are condensed beforehand, into AᵀDA.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._engines.conic.cones import Cone, Operator
from jaxhalpern._engines.conic.matrices import Columns, Matrix
from jaxhalpern._engines.conic.problem import Point, Problem, Slack, flattened
from jaxhalpern._linalg.lanes import added, contracted
from jaxhalpern._linalg.sparse import ldl
from jaxhalpern._linalg.sparse.elimination import MOST_TERMS, Plan, TooLargeError, plan_of
from jaxhalpern._linalg.sparse.matrix import Indices

Solve = Callable[[Point, Slack], tuple[Point, Slack]]

_COPIES = 6  # of a dense cone's derived rows, as they are rotated and weighted
_TABLED = 8  # a cone's Gram matrix is kept if it has at most this many times its entries


class Weights(NamedTuple):
    """D = diag(entries) + Vᵀ·diag(derived)·V, with no weight of 0."""

    entries: Float[Array, "d m lanes"] | None
    frame: Array | None
    derived: Float[Array, "r m lanes"]


def weights_of(cone: Cone, D: Operator, units: Array, energy: Array) -> Weights:
    """For slacks in these units, and an objective in that one."""
    least, signs = (
        float(jnp.finfo(units.dtype).tiny) ** 0.4,
        cone.signs[:, None, None].astype(units.dtype),
    )
    derived = D.values if D.rest is None or not len(signs) else D.values - D.rest
    derived = signs * jnp.maximum(signs * derived, least) * energy[None]
    entries = (
        None if D.rest is None else jnp.maximum(D.rest, least) * (energy[None] / units / units)
    )
    return Weights(entries, cone.rescaled(D.frame, units), derived)


class _Rows(NamedTuple):
    """One cone's entries of the sparse matrix. A pair is a member with one of its columns."""

    entries: slice
    rows: np.ndarray
    columns: np.ndarray
    pairs: np.ndarray  # of each entry
    members: np.ndarray  # of each pair
    reached: np.ndarray  # the column of each pair


def _sparse_rows(problem: Problem) -> Iterator[_Rows]:
    (rows, columns), first, start = problem.matrices[0].places().astype(np.int64), 0, 0
    for cone in problem.cones[: len(problem.cones) - len(problem.matrices) + 1]:
        m, end = cone.shape[1], first + cone.rows * cone.shape[1]
        own = slice(start, start + int(np.sum((rows >= first) & (rows < end))))
        keys = (rows[own] - first) % max(m, 1) * problem.n + columns[own]
        keys, pairs = np.unique(keys if len(cone.signs) else keys[:0], return_inverse=True)
        yield _Rows(own, rows[own] - first, columns[own], pairs, *np.divmod(keys, problem.n))
        first, start = end, own.stop


def plan_for(problem: Problem) -> Plan:
    """The unknowns are dx, and then each sparse cone's rows and derived rows."""
    entries = sum(len(A.columns.array) ** 2 for A in problem.matrices[1:])
    thin = zip(problem.cones, _sparse_rows(problem), strict=False)
    entries += sum(len(cone.signs) * len(own.members) for cone, own in thin)
    if entries > MOST_TERMS:
        raise TooLargeError(
            f"its cones would add {entries:,} entries. The limit is {MOST_TERMS:,}."
        )
    places, signs = [np.tile(np.arange(problem.n), (2, 1))], [np.ones(problem.n, int)]
    places += [] if problem.quadratic is None else [problem.quadratic.places()]

    def add(own: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> None:
        first = sum(map(len, signs))
        places.extend(
            [np.tile(first + np.arange(len(own)), (2, 1)), np.stack([first + rows, columns])]
        )
        signs.append(own)

    for cone, own in zip(problem.cones, _sparse_rows(problem), strict=False):
        m, r = cone.shape[1], len(cone.signs)
        if cone.has_rest:
            add(np.full(cone.rows * m, -1), own.rows, own.columns)
        rows = (m * np.arange(r)[:, None] + own.members).ravel()
        add(np.repeat(-cone.signs, m), rows, np.tile(own.reached, r))
    for A in problem.matrices[1:]:
        places.append(np.reshape(np.meshgrid(*[A.columns.array] * 2, indexing="ij"), (2, -1)))
    hollow = np.pad(problem.hollow.array, (0, sum(map(len, signs)) - len(problem.hollow.array)))
    return plan_of(Indices(np.hstack(places)), Indices(np.concatenate(signs)), Indices(hollow))


def _dense_cones(problem: Problem) -> Iterator[tuple[Cone, Matrix]]:
    return zip(problem.cones[::-1], problem.matrices[:0:-1], strict=False)


def _blocks(cone: Cone, A: Matrix) -> Float[Array, "d m w #lanes"]:
    return A.values.reshape(*cone.shape, *A.values.shape[1:])


def grams_of(problem: Problem) -> list[Array | None]:
    """For each dense cone, from the last: the Gram matrix of the rows that share one weight."""
    return [
        contracted("dmil,dmjl->ijml", *[_blocks(cone, A)[2:]] * 2)
        if cone.has_rest and len(A.columns.array) <= _TABLED * cone.shape[0]
        else None
        for cone, A in _dense_cones(problem)
    ]


def condensing(problem: Problem) -> int:
    """About how many numbers `_condensed` holds for one anchor."""
    return sum(
        _COPIES * len(cone.signs) * cone.shape[1] * len(A.columns.array)
        for cone, A in _dense_cones(problem)
    )


def _derived(cone: Cone, A: Matrix, frame: Any) -> Float[Array, "r m w lanes"]:
    """V·A."""
    if isinstance(A, Columns):
        return cone.rotated_columns(frame, _blocks(cone, A))
    (rows, columns), used, m = A.places(), A.columns.array, cone.shape[1]
    terms = cone.columns(frame, rows) * A.values[:, None]
    zeros = jnp.zeros((m * len(used), *terms.shape[1:]), terms.dtype)
    sums = added(zeros, rows % m * len(used) + np.searchsorted(used, columns), terms)
    return jnp.moveaxis(sums.reshape(m, len(used), *terms.shape[1:]), 2, 0)


def _condensed(cone: Cone, matrix: Matrix, weights: Weights, grams: Array | None) -> Array:
    """AᵀDA."""
    rows, each, known = _derived(cone, matrix, weights.frame), weights.derived, None
    if weights.entries is not None:
        A, k = _blocks(cone, matrix), cone.shape[0] if grams is None else 2
        rows = jnp.concatenate([rows, jnp.broadcast_to(A[:k], (k, *rows.shape[1:]))])
        each = jnp.concatenate([each, weights.entries[:k]])
        known = None if grams is None else contracted("ijml,ml->ijl", grams, weights.entries[-1])
    product = contracted("rmil,rmjl->ijl", rows * each[:, :, None], rows)
    return product if known is None else product + known


@jax.jit
def _factorised(
    problem: Problem, grams: list[Array | None], weights: list[Weights], ridge: Point, share: Array
) -> ldl.Factor:
    values, parts = problem.matrices[0].values, [share * problem.diagonal + ridge]
    parts += [] if problem.quadratic is None else [share * flattened([problem.quadratic.values])]
    for cone, own, (entries, frame, derived) in zip(
        problem.cones, _sparse_rows(problem), weights, strict=False
    ):
        if entries is not None:
            parts += [-1 / cone.joined(entries, entries)[0], values[own.entries]]
        if len(derived):
            terms = cone.columns(frame, own.rows) * values[own.entries, None]
            zeros = jnp.zeros((len(own.members), *terms.shape[1:]), terms.dtype)
            parts += [-1 / derived, added(zeros, own.pairs, terms).swapaxes(0, 1)]
    dense = zip(_dense_cones(problem), weights[::-1], grams, strict=False)
    parts += [_condensed(*pair, own, gram) for pair, own, gram in dense][::-1]
    return ldl.factorised(plan_for(problem), flattened(parts))


@jax.jit
def _solved(
    problem: Problem, weights: list[Weights], factor: ldl.Factor, f: Point, g: Slack
) -> tuple[Point, Slack]:
    each = list(zip(problem.cones, weights, problem.split(g), strict=True))
    thin, dense = each[: len(each) - len(problem.matrices) + 1], problem.matrices[1:]
    rights = []
    for (cone, own, part), A in zip(each[len(thin) :], dense, strict=True):
        f += A.transposed_times(flattened([_weighted(cone, own, part)]))
    for cone, own, part in thin:
        rights += [] if own.entries is None else [cone.joined(own.entries, part)[1]]
        rights += [cone.rotated(own.frame, part)] if len(own.derived) else []

    ends = np.cumsum([len(f), *(x.shape[0] * x.shape[1] for x in rights)])
    dx, *rest = jnp.split(ldl.solved(plan_for(problem), factor, flattened([f, *rights])), ends[:-1])
    found, dz = iter(-y.reshape(x.shape) for y, x in zip(rest, rights, strict=True)), []
    for cone, own, part in thin:
        terms = [] if own.entries is None else [cone.parted(own.entries, part, next(found))]
        terms += [cone.unrotated(own.frame, next(found))] if len(own.derived) else []
        dz.append(functools.reduce(jnp.add, terms))
    for (cone, own, part), A in zip(each[len(thin) :], dense, strict=True):
        dz.append(_weighted(cone, own, part - A.times(dx).reshape(part.shape)))
    return dx, flattened(dz)


def _weighted(cone: Cone, weights: Weights, u: Array) -> Array:
    """D·u."""
    product = cone.unrotated(weights.frame, weights.derived * cone.rotated(weights.frame, u))
    return product if weights.entries is None else product + weights.entries * u


def solver(
    problem: Problem,
    grams: list[Array | None],
    weights: list[Weights],
    ridge: Point,
    share: Array | int,
) -> Solve:
    """Factorise, and return the function from f and g to dx and dz."""
    return functools.partial(
        _solved, problem, weights, _factorised(problem, grams, weights, ridge, share)
    )


def exposed(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The variables and the linear rows whose own diagonal entry serves as a pivot."""
    flags, m = plan_for(problem).exposed[:, None], problem.cones[0].shape[1]
    return flags[: problem.n], np.pad(
        flags[problem.n :][:m], ((0, len(problem.offsets) - m), (0, 0))
    )

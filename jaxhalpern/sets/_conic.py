"""A family of sets in the conic standard form."""

import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhalpern._engines.conic.assembly import standard_form
from jaxhalpern._engines.conic.cones import Intervals
from jaxhalpern._engines.conic.matrices import Entries
from jaxhalpern._engines.conic.model import Description, Model, check_entries
from jaxhalpern._engines.conic.problem import Problem
from jaxhalpern._engines.parts import Sites, tightest_bounds
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._linalg.sparse.matrix import Indices
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.stack import Stack
from jaxhalpern.sets._family import Family
from jaxhalpern.sets._form import Form
from jaxhalpern.sets._layout import FEW_PICKED


def conic_form(sets: Family, apart: bool = False) -> Problem:
    """The bounds come first. Only the tightest count, unless each set's are to stay `apart`."""
    return _traced_once(sets, apart)


@compiled
def _traced_once(sets: Family, apart: bool) -> Problem:
    model = Model(sets.n, sets.dtype, sets.coarsest)
    for bounds in _layers(sets) if apart else filter(None, [sets.bounds()]):
        model.within(model.point, *bounds)
    model.within(model.point[:1], -np.inf)  # the standard form has at least one such row
    stacks = [(jax.tree.map(lambda leaf: leaf[None], model.description()), np.arange(sets.n)[None])]
    stacks += map(
        functools.partial(_described, sets), sets.stacks, sets.sites or [Sites()] * len(sets.stacks)
    )
    return standard_form(stacks, sets.n, sets.quadratic)


def linear_rows(sets: Family) -> tuple[Entries | None, Bounds]:
    """Of sets that have no cone: all their rows but the bounds, and the limits of those."""
    counts, none = sets.counts, jnp.zeros(0, sets.dtype)
    if counts is None or counts.equations + counts.rows == 0:
        return None, Bounds(none, none)
    problem, first = conic_form(sets), 1 + sets.n * (counts.bounds > 0)
    (cone,), (A,) = problem.cones, problem.matrices
    assert isinstance(cone, Intervals)
    rooms = jnp.where(cone.limited | cone.fixed[:1], problem.offsets.reshape(2, -1), jnp.inf)
    places = Indices(A.places()[:, first:] - np.array([[first], [0]]))
    matrix = Entries(A.values[first:], places, (A.shape[0] - first, sets.n))
    return matrix, Bounds(-rooms[0, first:], rooms[1, first:])


def _layers(sets: Family) -> Iterator[Bounds]:
    for parts in sets.parts():
        if parts is not None and parts.bounds is not None:
            if parts.indices is None:
                yield from map(Bounds, *parts.bounds)
            else:
                yield from filter(None, [tightest_bounds([parts], sets.n, sets.dtype)])


def _described(sets: Family, stack: Stack, sites: Sites) -> tuple[Description, np.ndarray]:
    """Also the coordinates of each member. If those are traced, a dense matrix picks them.

    Where that would be large they are taken to be as expected, and else the numbers are NaN.
    """
    placed = sites.expected is not None and (sites.certain or _is_long(sets, sites))

    def describe(form: Form, expected: Array) -> Description:
        inner, indices = form.local()
        parts = inner.parts()
        model = Model(
            len(indices) if placed and indices is not None else sets.n, sets.dtype, sets.coarsest
        )
        if parts is not None and all(part is None for part in parts[1:4]):
            return model.description()
        x = model.point
        if placed and indices is not None and not sites.certain:
            x += jnp.where(jnp.all((indices - expected) % sets.n == 0), 0, jnp.nan)
        if not placed and indices is not None:
            check_entries(stack.size * len(indices) * sets.n)
            x = x.chosen(indices)
        if parts is None:
            inner.conic(x, model)
        else:
            model.parts(x, parts._replace(bounds=None))
        return model.description()

    everywhere = np.broadcast_to(np.arange(sets.n), (stack.size, sets.n))
    columns = sites.expected.array if placed and sites.expected else everywhere
    return stack.map(describe, columns[:, : columns.shape[1] * placed].astype(np.int32)), columns


def _is_long(sets: Family, sites: Sites) -> bool:
    return sites.expected is not None and sites.expected.array.size * sets.n > FEW_PICKED


def rests_on_hints(sets: Family) -> bool:
    """Whether the form holds only if traced indices are those that their blocks began with."""
    return any(not sites.certain and _is_long(sets, sites) for sites in sets.sites or ())


def without_conic_form(sets: Family) -> str:
    """The names of the sets that have none, for a message."""
    return " or ".join(sorted({stack.name for stack in sets.stacks if not stack.kind.is_conic}))

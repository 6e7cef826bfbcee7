"""The method that `method=None` stands for."""

import jax

from jaxhalpern._engines.active_set.size import dense_entries, fits
from jaxhalpern._engines.parts import Counts
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._direct import Direct
from jaxhalpern.methods._newton import Newton
from jaxhalpern.methods._restarted import RestartedHalpern
from jaxhalpern.sets._family import Family

# A box, a ball or a simplex has few parameters and a cheap projection, but n² entries
# as dense constraints. Newton's method is chosen if those entries are few, or not many
# more than the user gave.
_FEW_ENTRIES = 2**16
_INFLATION = 16


def choose(method: AbstractMethod | None, sets: Family) -> AbstractMethod:
    """The method that will run: the user's, unless there is nothing for it to do."""
    if sets.size == 0 or sets.counts == Counts():
        return Direct()
    if method is not None:
        return method
    if sets.size == 1 and not sets.stacks[0].kind.iterative:
        return Direct()
    if sets.counts is not None and fits(*sets.counts.dense, sets.n):
        given = sum(getattr(leaf, "size", 0) for leaf in jax.tree.leaves(sets.sets))
        if dense_entries(*sets.counts.dense, sets.n) <= max(_FEW_ENTRIES, _INFLATION * given):
            return Newton()
    return RestartedHalpern()

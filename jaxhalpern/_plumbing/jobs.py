"""A function of shared data and one item, which stays frugal under any `jax.vmap`.

A plain `vmap` holds the work arrays of all items at once. Here it is turned into a loop over
chunks, and whatever the items share is still computed once, before that loop.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim

from jaxhalpern._plumbing.batch import (
    chunk_size,
    in_chunks,
    merge_axes,
    split_axis,
)
from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.vmaps import all_mapped, map_sparingly, with_axis


class Job(NamedTuple):
    """`solve(prepare(data), item)`. The functions must not close over arrays.

    If a leaf of the prepared data differs from item to item, all that it depends on is computed
    for each chunk. So keep a factorisation and what it is applied to in separate leaves.
    """

    prepare: Callable[[Any], Any]
    solve: Callable[[Any, Any], Any]
    footprint: int  # about how many numbers a step handles for one item


def run(job: Job, data: Any, items: Any, batch: tuple[int, ...]) -> Any:
    """The job's results for items whose leaves all begin with the axes `batch`."""
    skeleton, arrays = split(data)
    job = job._replace(prepare=functools.partial(_prepare, job.prepare, skeleton))
    return split_axis(_shared(job, arrays, merge_axes(items, batch)), batch)


def _prepare(prepare: Callable[[Any], Any], skeleton: Any, arrays: list[Any]) -> Any:
    return _traced_once(prepare, skeleton, arrays).tree()


class _Results(eqx.Module):
    arrays: Any
    rest: Any = eqx.field(static=True)

    def tree(self) -> Any:
        leaves, structure = self.rest
        return eqx.combine(self.arrays, structure.unflatten(leaves))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _traced_once(prepare: Callable[[Any], Any], skeleton: Any, arrays: list[Any]) -> _Results:
    results, rest = eqx.partition(prepare(skeleton.fill(arrays)), eqx.is_array)
    leaves, structure = jax.tree.flatten(rest)
    return _Results(results, (tuple(leaves), structure))


def _each(job: Job, ready: Callable[[Any], Any], own: Any, items: Any) -> Any:
    def solve(pair: Any) -> Any:
        return job.solve(ready(pair[0]), pair[1])

    return in_chunks(solve, (own, items), chunk_size(job.footprint))


def _shared(job: Job, arrays: list[Any], items: Any) -> Any:
    """All items share the data. A `vmap` over the items alone only makes more of them."""

    @custom_vmap
    def solve(arrays: list[Any], items: Any) -> Any:
        ready = job.prepare(arrays)
        return _each(job, lambda _: ready, None, items)

    @solve.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: list[Any], items: Any) -> Any:
        items = with_axis(items, is_mapped[1], size)
        if not any(is_mapped[0]):
            batch = jax.tree.leaves(items)[0].shape[:2]
            return all_mapped(split_axis(solve(arrays, merge_axes(items, batch)), batch))
        return all_mapped(_grouped(job, *eqx.partition(arrays, is_mapped[0]), items))

    return solve(arrays, items)


def _groups_at_once(job: Job, items: int) -> int:
    """For groups of this many items. A symbolic number of them may be any, and is not cut."""
    return 1 if is_symbolic_dim(items) else max(chunk_size(job.footprint) // max(items, 1), 1)


def _grouped(job: Job, own: list[Any], shared: list[Any], groups: Any) -> Any:
    """Each group of items has its `own` part of the data."""
    size, count = jax.tree.leaves(groups)[0].shape[:2]

    def prepare(own: list[Any], shared: list[Any]) -> Any:
        return job.prepare(eqx.combine(own, shared))

    @custom_vmap
    def solve(shared: list[Any], own: list[Any], groups: Any) -> Any:
        _, common = map_sparingly(lambda own: prepare(own, shared), own, size)

        def ready(own: list[Any]) -> Any:
            return eqx.combine(common, prepare(own, shared))

        if count == 1:
            results = _each(job, ready, own, merge_axes(groups, (size, 1)))
            return split_axis(results, (size, 1))

        def group(pair: Any) -> Any:
            data = ready(pair[0])
            return _each(job, lambda _: data, None, pair[1])

        return in_chunks(group, (own, groups), _groups_at_once(job, count))

    @solve.def_vmap
    def mapped(outer: int, is_mapped: list[Any], *arguments: Any) -> Any:
        shared, own, groups = arguments
        if not any(is_mapped[0]) and all(jax.tree.leaves(is_mapped[1])):
            own, groups = merge_axes((own, with_axis(groups, is_mapped[2], outer)), (outer, size))
            return all_mapped(split_axis(_grouped(job, own, shared, groups), (outer, size)))
        varying, fixed = eqx.partition(list(arguments), list(is_mapped))
        each = _groups_at_once(job, size * count)
        return all_mapped(in_chunks(lambda x: solve.fun(*eqx.combine(x, fixed)), varying, each))

    return solve(shared, own, groups)

"""Code for one problem that learns something of the `jax.vmap` around it."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool

from jaxhalpern._plumbing.batch import chunk_size, revisit
from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.loops import cond, rarely, while_loop
from jaxhalpern._plumbing.numerics import select, take

_FEW = 64  # once only one item in this many is unfinished, the others stop paying for its steps


def only_if(
    due: Bool[Array, ""],
    function: Callable[..., Any],
    arguments: Any,
    otherwise: Any,
    footprint: int | None,
) -> Any:
    """`function(due, *arguments) if due else otherwise`, where only the items that are due pay.

    They are gathered into small chunks. Others may fill one up, and `due` tells the function so.
    It must not close over arrays. The `footprint` is about how many numbers it handles at once.
    If that is None they are not gathered, which is faster where most are due.
    """
    if footprint is None:
        return rarely(due, lambda: function(due, *arguments), otherwise)
    skeleton, arrays = split(arguments)

    @jax.jit  # so that it is traced once
    def call(arrays: list[Any], due: Array) -> Any:
        return function(due, *skeleton.fill(arrays))

    @custom_vmap
    def choose(due: Array, arrays: list[Any], otherwise: Any) -> Any:
        return cond(due, lambda: call(arrays, due), lambda: otherwise)

    @choose.def_vmap
    def mapped(
        size: int, is_mapped: list[Any], due: Array, arrays: list[Any], otherwise: Any
    ) -> Any:
        own, shared = eqx.partition(arrays, is_mapped[1])
        results = revisit(
            lambda own, due: call(eqx.combine(own, shared), due),
            own,
            with_axis(otherwise, is_mapped[2], size),
            jnp.broadcast_to(due, size),
            chunk_size(footprint),
        )
        return all_mapped(results)

    return choose(due, arrays, otherwise)


def until_done(
    live: Callable[[Any, Any], Bool[Array, ""]],
    step: Callable[[Any, Any], Any],
    arguments: Any,
    state: Any,
) -> Any:
    """Repeat `step(arguments, state)` while that is `live`. Under `vmap` the last few go on alone.

    The functions must not close over arrays.
    """
    skeleton, arrays = split(arguments)
    advance = jax.jit(lambda arrays, state: step(skeleton.fill(arrays), state))  # traced once

    def due(arrays: list[Any], state: Any) -> Array:
        return live(skeleton.fill(arrays), state)

    @custom_vmap
    def loop(arrays: list[Any], state: Any) -> Any:
        return while_loop(functools.partial(due, arrays), functools.partial(advance, arrays), state)

    @loop.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: list[Any], states: Any) -> Any:
        own, shared = eqx.partition(arrays, is_mapped[0])
        few = 0 if is_symbolic_dim(size) or on_accelerator() else size // _FEW

        def each(function: Callable[[list[Any], Any], Any], states: Any) -> Any:
            return jax.vmap(lambda own, s: function(eqx.combine(own, shared), s))(own, states)

        states = while_loop(
            lambda states: jnp.sum(each(due, states)) > few,
            functools.partial(
                each, lambda arrays, s: select(due(arrays, s), advance(arrays, s), s)
            ),
            with_axis(states, is_mapped[1], size),
        )

        def rest(item: Any, _: Array) -> Any:
            return loop.fun(eqx.combine(item[0], shared), item[1])

        return all_mapped(
            revisit(rest, (own, states), states, each(due, states), few) if few else states
        )

    return loop(arrays, state)


def with_axis(tree: Any, is_mapped: Any, size: int) -> Any:
    """In a `custom_vmap` rule, give the mapped axis to the leaves that lack it."""

    def wide(leaf: Array, mapped: bool) -> Array:
        return leaf if mapped else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

    return jax.tree.map(wide, tree, is_mapped)


def all_mapped(results: Any) -> tuple[Any, Any]:
    """What a `custom_vmap` rule returns if every leaf has the mapped axis."""
    return results, jax.tree.map(lambda _: True, results)


def map_sparingly(function: Callable[[Any], Any], items: Any, count: int) -> tuple[Any, Any]:
    """`jax.vmap(function)(items)`, but what does not depend on the item is kept once.

    Returns the leaves that have a new axis and those that do not, as `equinox.partition` does.
    """
    if count == 1:
        result = function(take(items, 0))
        return eqx.filter(result, False), result
    found: dict[str, Any] = {}

    @custom_vmap
    def probe(place: Array, arrays: Any) -> Array:
        return place

    @probe.def_vmap
    def note(size: int, is_mapped: list[Any], place: Array, arrays: Any) -> tuple[Array, bool]:
        found["mapped"] = is_mapped[1]
        return place, True

    def parted(place: Array, item: Any) -> tuple[Any, Any]:
        arrays, found["static"] = eqx.partition(function(item), eqx.is_array)
        probe(place, lax.stop_gradient(arrays))
        return eqx.partition(arrays, found["mapped"])

    own, shared = jax.vmap(parted, out_axes=(0, None))(jnp.arange(count), items)
    return own, eqx.combine(shared, found["static"])


def replace_failed(tree: Any, good: Bool[Array, ""]) -> Any:
    """`tree`, where each item of the maps around this call that is not `good` is a good one's copy.

    A copy has no derivative, and whatever is computed from it is as finite as for the original.
    Leaves that the items share stay shared.
    """
    arrays, static = eqx.partition(tree, eqx.is_array)
    kept, spares = _spares(lax.stop_gradient(arrays), good)
    return eqx.combine(jax.tree.map(jnp.where, kept, arrays, spares), static)


@custom_vmap
def _spares(arrays: Any, good: Array) -> tuple[Any, Any]:
    return jax.tree.map(lambda _: good, arrays), arrays


@_spares.def_vmap
def _mapped_spares(size: int, is_mapped: list[Any], arrays: Any, good: Array) -> tuple[Any, Any]:
    good, place = jnp.broadcast_to(good, size), jnp.arange(size)
    donor = jnp.max(jnp.where(good, place, 0), initial=0)

    def donate(leaf: Array, mapped: bool) -> Array:
        if not mapped:
            return leaf
        if size != 0 and jax.device_count() == 1:
            return leaf[donor]
        # By a reduction, which leaves a sharded batch where it is.
        alone = jnp.expand_dims(place == donor, range(1, leaf.ndim))
        return jnp.sum(jnp.where(alone, leaf, jnp.zeros_like(leaf)), 0, leaf.dtype)

    donated = jax.tree.map(donate, arrays, is_mapped[0])
    outer, spares = _spares(donated, jnp.any(good))
    kept = jax.tree.map(lambda flag, mapped: good if mapped else flag, outer, is_mapped[0])
    spares = jax.tree.map(jnp.where, outer, donated, spares)
    return (kept, spares), (is_mapped[0], jax.tree.map(lambda _: False, spares))

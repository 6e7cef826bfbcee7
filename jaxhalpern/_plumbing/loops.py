"""Loops and branches that keep their types in `jax.shard_map`, and stay cheap under `jax.vmap`."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool

from jaxhalpern._plumbing.context import on_accelerator
from jaxhalpern._plumbing.numerics import select, take

Carry = TypeVar("Carry")


@custom_vmap
def anywhere(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether `flag` holds for any item of the maps around this call.

    On this, `lax.cond` runs one branch only, and a loop does not select each leaf of its carry.
    """
    return flag


@anywhere.def_vmap
def _anywhere(size: int, is_mapped: list[bool], flags: Array) -> tuple[Array, bool]:
    return anywhere(jnp.any(flags)), False


def repeat(
    wanted: Callable[[Any], Array],
    body: Callable[[Any], Any],
    start: Any,
    block: int = 1,
    inner: bool = False,
    most: int | None = None,
) -> Any:
    """Loop while `wanted` holds anywhere. Where it does not, `body` must change nothing.

    An accelerator tests once in a `block` of steps. An `inner` loop, which would make it wait in
    each step of another, takes its first block without a test, at the price of more kernels.
    The `most` steps are rounded up to whole blocks.
    """
    start, block = mapped_like(wanted(start), start), block if on_accelerator() else 1

    def steps(carry: Any) -> Any:
        if block == 1:
            return body(carry)
        return scan(lambda carry, _: (body(carry), None), carry, None, block)[0]

    taken = block if inner and block > 1 else 0
    start = steps(start) if taken else start
    if most is None:
        return while_loop(lambda carry: anywhere(wanted(carry)), steps, start)
    return while_loop(
        lambda pair: anywhere(wanted(pair[0])) & (pair[1] < most),
        lambda pair: (steps(pair[0]), pair[1] + block),
        (start, jnp.int32(taken)),
    )[0]


def in_pairs(
    wanted: Callable[[Any], Array], body: Callable[[Any], Any], start: Any, block: int
) -> Any:
    """`repeat`, for a short body. On an accelerator two steps in a row share some kernels."""
    steps = (lambda carry: body(body(carry))) if on_accelerator() else body
    return repeat(wanted, steps, start, block // 2)


def mapped_like(flag: Bool[Array, ""], tree: Carry) -> Carry:
    """`tree`, mapped wherever `flag` is. The compiler removes this.

    `jax.vmap` traces a loop's body again for each leaf of the carry that turns out to be mapped.
    """
    return select(flag, tree, tree)


def rarely(due: Bool[Array, ""], function: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`function() if due else otherwise`, which under `vmap` runs only if it is due anywhere."""
    return cond(anywhere(due), lambda: select(due, function(), otherwise), lambda: otherwise)


def if_due(due: Bool[Array, ""], function: Callable[[], Carry], otherwise: Carry) -> Carry:
    """`rarely`, for a function that costs an accelerator less than the wait for a branch."""
    return (
        select(due, function(), otherwise) if on_accelerator() else rarely(due, function, otherwise)
    )


def while_loop(
    proceed: Callable[[Carry], Any], body: Callable[[Carry], Carry], start: Carry
) -> Carry:
    """`lax.while_loop`."""
    start, body = varying_like(lambda: start)(start), _traced_once(body)
    retype = varying_like(lambda: (start, body(start)))
    return lax.while_loop(proceed, lambda carry: retype(body(carry)), retype(start))


def scan(
    body: Callable[[Carry, Any], tuple[Carry, Any]],
    start: Carry,
    items: Any,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[Carry, Any]:
    """`lax.scan`."""
    start = varying_like(lambda: (start, body(start, take(items, 0))[0]))(start)
    return lax.scan(body, start, items, length, reverse)


def cond(condition: Array, chosen: Callable[[], Carry], otherwise: Callable[[], Carry]) -> Carry:
    """`lax.cond`."""
    chosen, otherwise = _traced_once(chosen), _traced_once(otherwise)
    retype = varying_like(lambda: (condition, chosen(), otherwise()))
    return lax.cond(condition, lambda: retype(chosen()), lambda: retype(otherwise()))


def _traced_once(function: Callable[..., Carry]) -> Callable[..., Carry]:
    """For `varying_like`, which would otherwise double the tracing at each level of nesting."""
    manual = jax.sharding.get_abstract_mesh().manual_axes
    return jax.jit(lambda *arguments: function(*arguments)) if manual else function


def varying_like(values: Callable[[], Any]) -> Callable[[Carry], Carry]:
    """A function that types a pytree as varying over each mesh axis that one of the values does.

    Inside `jax.shard_map` a carry must have the same such type before and after the body, and so
    must two branches. Selecting between a leaf and itself changes only that type, and the
    compiler removes both the selection and this extra computation of the values.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return lambda tree: tree
    leaves = jax.tree.leaves(eqx.filter(values(), eqx.is_array))
    flag = anywhere(jnp.any(jnp.stack([jnp.any(leaf.astype(bool)) for leaf in leaves])))

    def retype(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return lax.select(jnp.broadcast_to(flag, leaf.shape), leaf, leaf)

    return lambda tree: jax.tree.map(retype, tree)

"""A small solve as one CPU kernel, which runs like C and for one anchor after another.

A kernel cannot call a library, so `numerics.dot` writes its sums out there. See `grouping.py`.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap

from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.context import INSIDE, KERNEL, in_kernel
from jaxhalpern._plumbing.platforms import has_kernels
from jaxhalpern._plumbing.precision import computed_in
from jaxhalpern._plumbing.vmaps import all_mapped


def as_kernel(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, which on a CPU is one kernel. The function must close over no array."""
    if in_kernel() or not has_kernels():
        return function(argument)
    if not INSIDE.value:  # outside a solve, the platform is still open
        return computed_in(jnp.dtype(jnp.float32), as_kernel, function, argument)
    skeleton, arrays = split(argument)

    @jax.jit  # so that it is traced once
    def written_out(arrays: list[Any]) -> Any:
        with KERNEL(True):
            return function(skeleton.fill(arrays))

    def loop(own: list[Any], shared: list[Any]) -> Any:
        return lax.map(lambda own: written_out(eqx.combine(own, shared)), own)

    single = custom_vmap(written_out)

    @single.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: list[Any]) -> Any:
        return all_mapped(sequential_vmap(loop)(*eqx.partition(arrays, is_mapped[0])))

    return single(arrays)

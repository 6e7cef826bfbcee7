"""A small loop as one CPU kernel, which runs like C and for one anchor after another.

XLA does that by itself only for tiny loops. The attribute that asks for it is undocumented, so it
is used only with the versions of JAX that the tests cover. A call to a library or a scatter fails
to compile in a kernel, so `numerics.dot` and `numerics.total` write their sums out there.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.context import KERNEL, in_kernel
from jaxhalpern._plumbing.platforms import ACCELERATOR, on_accelerator
from jaxhalpern._plumbing.vmaps import all_mapped

_TESTED = {(0, 10), (0, 12)}


def has_kernels() -> bool:
    """Whether to use `as_kernel`. Its loop over a sharded batch would gather that batch."""
    alone = jax.device_count() == 1 and not jax.sharding.get_abstract_mesh().manual_axes
    return alone and not on_accelerator() and jax.__version_info__[:2] in _TESTED


def as_kernel(function: Callable[[Any], Any], argument: Any) -> Any:
    """`function(argument)`, which on a CPU is one kernel. The function must close over no array."""
    if in_kernel() or not has_kernels():
        return function(argument)
    skeleton, arrays = split(argument)

    def written_out(arrays: list[Any]) -> Any:
        with KERNEL(True):
            return function(skeleton.fill(arrays))

    single = custom_vmap(_fused(written_out))

    @single.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: list[Any]) -> Any:
        def loop(own: list[Any], shared: list[Any]) -> Any:
            return lax.map(lambda own: written_out(eqx.combine(own, shared)), own)

        return all_mapped(sequential_vmap(_fused(loop))(*eqx.partition(arrays, is_mapped[0])))

    written_out = jax.jit(written_out)  # so that it is traced once
    if ACCELERATOR.value is not None:
        return single(arrays)
    return lax.platform_dependent(cpu=lambda: single(arrays), default=lambda: function(argument))


def _fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Two rules of XLA's: a kernel must read each of its arguments, and must return a tuple.

    So it also returns a count that reads them all. The barrier keeps XLA from copying a constant
    argument into the kernel, which would leave that unread.
    """

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)

        def kernel(full: list[Any]) -> Any:
            rest = iter(full)
            given = [next(rest) if x.size else jnp.zeros(x.shape, x.dtype) for x in leaves]
            count = sum(x.ravel()[0].astype(bool).astype(jnp.int32) for x in full)
            return function(*jax.tree.unflatten(structure, given)), count

        both = jax.jit(kernel)(lax.optimization_barrier([x for x in leaves if x.size]))
        results, count = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.map(lambda x: jnp.where(count < 0, jnp.zeros_like(x), x), results)

    return call

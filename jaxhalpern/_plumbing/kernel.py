"""A small loop as one CPU kernel, which runs like C and for one anchor after another.

XLA does that by itself only for tiny loops. The attribute that asks for it is undocumented, so it
is used only with the versions of JAX that the tests cover. The function must keep to elementwise
operations, slices, loops and short reductions: a matrix product or a scatter fails to compile.
It must also read every array that it is given, or XLA aborts the process.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxhalpern._plumbing.vmaps import all_mapped

_TESTED = {(0, 10), (0, 12)}


def has_kernels() -> bool:
    """Whether to use `as_kernel`. Its loop over a sharded batch would gather that batch."""
    alone = jax.device_count() == 1 and not jax.sharding.get_abstract_mesh().manual_axes
    return alone and jax.default_backend() == "cpu" and jax.__version_info__[:2] in _TESTED


def as_kernel(function: Callable[[Any], Any], argument: Any, elsewhere: Callable[[], Any]) -> Any:
    """`function(argument)` on a CPU, and `elsewhere()` on any other platform."""

    def fused(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            # XLA would copy a constant into the kernel, and so leave that argument unread.
            result = jax.jit(function)(*lax.optimization_barrier(arguments))
            return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

        return call

    single = custom_vmap(fused(function))

    @single.def_vmap
    def mapped(size: int, is_mapped: list[Any], argument: Any) -> Any:
        def loop(own: Any, shared: Any) -> Any:
            return lax.map(lambda own: function(eqx.combine(own, shared)), own)

        return all_mapped(sequential_vmap(fused(loop))(*eqx.partition(argument, is_mapped[0])))

    return lax.platform_dependent(cpu=lambda: single(argument), default=elsewhere)

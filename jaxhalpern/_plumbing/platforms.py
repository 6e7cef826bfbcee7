"""Programs for a CPU and for an accelerator, which are shaped differently.

A CPU wants its data in the cache. An accelerator wants a whole batch at once, and few *waits*: at
each test of a loop or a branch the host must fetch the result before it can launch more kernels.

JAX knows the platform only when it lowers a program, and `lax.platform_dependent` would trace a
solve once for each. So a process on a CPU traces for that, and traces again only if the program is
then lowered for an accelerator, as in an export.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from jaxhalpern._plumbing.context import ACCELERATOR, INSIDE, NARROW, on_accelerator
from jaxhalpern._plumbing.grouping import grouped

WITHOUT_FLOAT64 = {"tpu", "metal"}
_TESTED = {
    (0, 10),
    (0, 11),
    (0, 12),
}  # the versions of JAX whose undocumented kernels the tests cover


def has_kernels() -> bool:
    """Whether to compile many operations as one. That would gather a sharded batch."""
    alone = jax.device_count() == 1 and not jax.sharding.get_abstract_mesh().manual_axes
    return alone and not on_accelerator() and jax.__version_info__[:2] in _TESTED


def for_each_platform(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)`. It must close over no traced array, and cannot be mapped.

    It is lowered with x64 as it is now. Some of JAX's rules would otherwise narrow a float64.
    """
    if INSIDE.value:
        return function(arrays)
    leaves, structure = jax.tree.flatten(arrays)
    x64, for_accelerator = jax.dtypes.canonicalize_dtype(float).itemsize == 8, on_accelerator()

    def flat(*leaves: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves))

    with INSIDE(True):
        jaxpr, shapes = jax.make_jaxpr(flat, return_shape=True)(*leaves)
        groups = has_kernels() and not jaxpr.effects

    def program(platform: str, *leaves: Any) -> list[Any]:
        if platform in WITHOUT_FLOAT64 and x64:
            wide = any(aval.dtype.itemsize == 8 for aval in jaxpr.in_avals)
            with INSIDE(True), ACCELERATOR(True), NARROW(True), jax.enable_x64(wide):
                return jax.tree.leaves(jax.tree.map(_like, shapes, flat(*leaves)))
        with INSIDE(True), ACCELERATOR(for_accelerator or platform != "cpu"):
            if platform != "cpu" and not for_accelerator:
                return jax.tree.leaves(flat(*leaves))
            return grouped(jaxpr, leaves) if groups else jaxpr_as_fun(jaxpr)(*leaves)

    results = _either.bind(*leaves, jaxpr=jaxpr, program=program, x64=x64)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _like(shape: jax.ShapeDtypeStruct, result: Any) -> Any:
    """A result in float32 has no second part."""
    return jnp.zeros_like(shape) if result is None else result


def _evaluate(*leaves: Any, jaxpr: Any, program: Any, x64: bool) -> list[Any]:
    with jax.enable_x64(x64):
        return jaxpr_as_fun(jaxpr)(*leaves)


def _lower(platform: str, context: Any, *values: Any, jaxpr: Any, program: Any, x64: bool) -> Any:
    with jax.enable_x64(x64):
        return mlir.lower_fun(functools.partial(program, platform))(context, *values)


_either = Primitive("for_each_platform")
_either.multiple_results = True
_either.def_impl(_evaluate)
_either.def_effectful_abstract_eval(lambda *_, jaxpr, **__: (jaxpr.out_avals, jaxpr.effects))
mlir.register_lowering(_either, functools.partial(_lower, "gpu"))
for _platform in ("cpu", "tpu"):
    mlir.register_lowering(_either, functools.partial(_lower, _platform), platform=_platform)

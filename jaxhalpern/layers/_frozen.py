"""Leaves that an optimiser cannot spoil.

A zero gradient does not hold a float still: weight decay shrinks it, and turns an
infinite bound into NaN. Optimisers leave integers alone, and checkpoints keep them.
"""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from jaxhalpern._plumbing.arrays import as_floats, at_once, is_concrete
from jaxhalpern._plumbing.precision import having


@dataclasses.dataclass(frozen=True)
class _Static:
    """Of a `_Fixed`. A walk with key paths also notes whether the bits were off the host."""

    dtype: jnp.dtype
    walked: bool = dataclasses.field(default=False, compare=False)


class _Fixed:
    """Floats by their bits, which lie on the device so that `jit` need not copy them.

    With x64 off, Equinox would read only 32 of a file's 64 bits into a JAX array, and leave no
    sign of it. It reads by a walk with key paths, so such a walk is shown a NumPy array. It then
    walks the result, and wants the types that `jit` sees. So that one walk is shown the real leaf.
    """

    def __init__(self, bits: UInt[Array, "..."] | np.ndarray, dtype: jnp.dtype) -> None:
        self.bits, self.dtype, self.just_read = bits, dtype, False

    def flatten(self) -> tuple[Any, _Static]:
        return [self.bits], _Static(self.dtype)

    def flatten_with_keys(self) -> tuple[Any, _Static]:
        shown, just_read, self.just_read = self.bits, self.just_read, False
        static = _Static(self.dtype, walked=not isinstance(shown, np.ndarray))
        if static.walked and not just_read and is_concrete(shown):
            shown = _on_host(shown)
        return [(jax.tree_util.GetAttrKey("bits"), shown)], static

    @classmethod
    def unflatten(cls, static: _Static, children: Any) -> Self:
        (bits,), dtype = children, static.dtype
        if _are_bits(bits) and is_concrete(bits):
            if {bits.dtype.itemsize, dtype.itemsize} == {4, 8}:  # from the other precision
                other = _bits(np.asarray(bits).view(f"f{bits.dtype.itemsize}").astype(dtype))
                bits = other if isinstance(bits, np.ndarray) else _on_device(other)
            bits = _on_device(bits) if static.walked else bits
        fixed = cls(bits, dtype)
        fixed.just_read = static.walked
        return fixed

    def __reduce__(self) -> tuple[Any, ...]:
        if not _are_bits(self.bits):  # as in an optimiser's state, which has None for them
            return _Fixed, (self.bits, self.dtype)
        return _unpickle, (np.asarray(self.bits).view(self.dtype),)

    def thaw(self) -> Array:
        if not _are_bits(self.bits):
            raise TypeError(
                "ProjectionLayer: a fixed parameter is held as an integer, and arithmetic on the "
                "model's leaves has spoilt it. Average or update only "
                "eqx.filter(model, eqx.is_inexact_array), and restore the rest with eqx.combine."
            )
        if is_concrete(self.bits):
            return as_floats(jax.device_get(self.bits).view(self.dtype), "A parameter")
        if {self.bits.dtype, jax.dtypes.canonicalize_dtype(self.bits.dtype)} != {
            _unsigned(self.dtype)
        }:
            raise TypeError(
                f"ProjectionLayer: a fixed {self.dtype} parameter would lose some of its bits, as "
                "jax_enable_x64 is off. Turn it on, or build the layer without it."
            )
        return lax.bitcast_convert_type(self.bits, self.dtype)


jax.tree_util.register_pytree_with_keys(
    _Fixed, _Fixed.flatten_with_keys, _Fixed.unflatten, _Fixed.flatten
)


def _are_bits(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.dtype.kind == "u"


def _unsigned(dtype: jnp.dtype) -> jnp.dtype:
    return jnp.dtype(f"uint{8 * dtype.itemsize}")


def _bits(array: Any) -> Any:
    if isinstance(array, np.ndarray):
        return array.view(_unsigned(array.dtype))
    with at_once(), having(array.dtype):
        return lax.bitcast_convert_type(array, _unsigned(array.dtype))


class _HostCopy(np.ndarray):
    sharding: Any = None  # Orbax asks for it


def _on_host(leaf: Any) -> Any:
    if isinstance(leaf, jax.ShapeDtypeStruct):
        copy = np.broadcast_to(np.zeros((), leaf.dtype), leaf.shape).view(_HostCopy)
    elif isinstance(leaf, jax.Array):
        copy = jax.device_get(leaf).view(_HostCopy)
    else:
        return leaf
    copy.sharding = leaf.sharding
    return copy


def _on_device(bits: Any) -> Array:
    with at_once(), having(bits.dtype):
        return bits if isinstance(bits, jax.Array) else jax.device_put(np.asarray(bits))


def _unpickle(array: np.ndarray) -> _Fixed:
    return freeze(as_floats(array, "A parameter"))


class _PartlyInfinite(eqx.Module):
    finite: Float[Array, "..."]
    infinite: Int[Array, "..."]  # the sign where it is infinite, and 0 elsewhere

    def thaw(self) -> Array:
        infinity = jnp.where(self.infinite > 0, jnp.inf, -jnp.inf)
        return jnp.where(self.infinite == 0, self.finite, infinity)


def freeze(tree: Any) -> Any:
    """Hold every float of a pytree by its bits."""

    def fix(leaf: Any) -> Any:
        if not (eqx.is_inexact_array(leaf) or isinstance(leaf, float)):
            return leaf
        array = as_floats(leaf, "A parameter")
        return _Fixed(_bits(array), array.dtype)

    return jax.tree.map(fix, tree)


def freeze_infinities(tree: Any, marks: Any) -> Any:
    """Keep the infinite entries of the marked leaves apart from the finite ones."""

    def part(leaf: Any, marked: bool) -> Any:
        if not marked:
            return leaf
        signs = jnp.where(jnp.isinf(leaf), jnp.sign(leaf), 0).astype(jnp.int8)
        return _PartlyInfinite(jnp.where(signs == 0, leaf, 0), signs)

    return jax.tree.map(part, tree, marks)


def thaw(tree: Any) -> Any:
    """The inverse of `freeze` and of `freeze_infinities`."""

    def frozen(node: Any) -> bool:
        return isinstance(node, _Fixed | _PartlyInfinite)

    return jax.tree.map(lambda node: node.thaw() if frozen(node) else node, tree, is_leaf=frozen)

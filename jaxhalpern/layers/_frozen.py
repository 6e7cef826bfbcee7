"""Leaves that an optimiser cannot spoil.

A zero gradient does not hold a float still: weight decay shrinks it, and turns an
infinite bound into NaN. Optimisers leave integers alone, and checkpoints keep them.
"""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from jaxhalpern._plumbing.arrays import as_floats, is_concrete


@jax.tree_util.register_pytree_with_keys_class
class _Fixed:
    """The bits start as a NumPy array: JAX would cut 64 of them to 32 on reading a checkpoint."""

    def __init__(self, bits: UInt[Array, "..."] | np.ndarray, dtype: jnp.dtype) -> None:
        self.bits, self.dtype = bits, dtype

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return [(jax.tree_util.GetAttrKey("bits"), self.bits)], self.dtype

    @classmethod
    def tree_unflatten(cls, dtype: jnp.dtype, children: Any) -> Self:
        (bits,) = children
        unsigned = isinstance(bits, np.ndarray) and bits.dtype.kind == "u"
        if unsigned and {bits.itemsize, dtype.itemsize} == {4, 8}:  # from the other precision
            bits = _bits(bits.view(f"f{bits.itemsize}").astype(dtype))
        return cls(bits, dtype)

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
        if self.bits.dtype.itemsize != self.dtype.itemsize:
            raise TypeError(
                f"ProjectionLayer: a fixed {self.dtype} parameter has lost a part of its bits, as "
                "jax_enable_x64 is off. Turn it on, or build the layer without it."
            )
        if isinstance(self.bits, np.ndarray):
            return as_floats(self.bits.view(self.dtype), "A parameter")
        return lax.bitcast_convert_type(self.bits, self.dtype)


def _are_bits(leaf: Any) -> bool:
    return eqx.is_array(leaf) and leaf.dtype.kind == "u"


def _bits(array: Any) -> Any:
    unsigned = jnp.dtype(f"uint{8 * array.dtype.itemsize}")
    if isinstance(array, np.ndarray) or (is_concrete(array) and len(array.devices()) == 1):
        return np.asarray(array).view(unsigned)
    return lax.bitcast_convert_type(array, unsigned)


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

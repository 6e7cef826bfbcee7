"""Leaves that an optimiser cannot spoil.

A zero gradient does not hold a float still: weight decay shrinks it, and turns an
infinite bound into NaN. Optimisers leave integers alone, and checkpoints keep them.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, UInt

from jaxhalpern._plumbing.arrays import as_floats


class _Fixed(eqx.Module):
    bits: UInt[Array, "..."]
    dtype: jnp.dtype = eqx.field(static=True)

    def thaw(self) -> Array:
        return lax.bitcast_convert_type(self.bits, self.dtype)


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
        unsigned = jnp.dtype(f"uint{8 * array.dtype.itemsize}")
        return _Fixed(lax.bitcast_convert_type(array, unsigned), array.dtype)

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

"""Arrays on a mesh with explicit axes, whose sharding is a part of their type."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxhalpern._plumbing.compile import split


def with_automatic_axes(function: Callable[..., Any], x: Array, *others: Any) -> Any:
    """`function(x, *others)`, with the sharding of everything inside left to the compiler.

    Every leaf of the result must begin with the batch axes of `x`, and is sharded as those.
    """
    skeleton, arrays = split((x, *others))
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        # Rules for `vmap` run with this set. If it were unset here, they would trace all anew.
        with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
            return function(x, *others)
    batch = NamedSharding(mesh, PartitionSpec(*jax.typeof(x).sharding.spec[: x.ndim - 1]))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(
            lambda arrays: function(*skeleton.fill(arrays)),
            axes=mesh.explicit_axes,
            out_sharding=batch,
        )(arrays)

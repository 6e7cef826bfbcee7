"""Arrays on a mesh with explicit axes, whose sharding is a part of their type."""

from collections.abc import Callable
from typing import Any

import jax
from jax.sharding import NamedSharding, PartitionSpec
from jaxtyping import Array

from jaxhalpern._plumbing.compile import split


def leading_axes(x: Array, count: int) -> PartitionSpec:
    """How the first axes of `x` are sharded."""
    return PartitionSpec(*jax.typeof(x).sharding.spec[:count])


def with_automatic_axes(function: Callable[..., Any], specs: Any, *arguments: Any) -> Any:
    """`function(*arguments)`, with the sharding of everything inside left to the compiler.

    The result is sharded by `specs`, which is a prefix of its pytree.
    """
    skeleton, arrays = split(arguments)
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    if (current := jax.sharding.get_abstract_mesh()).manual_axes:
        meshes = [current]
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None:
        # Rules for `vmap` run with this set. If it were unset here, they would trace all anew.
        with jax.sharding.use_abstract_mesh(current):
            return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(
            lambda arrays: function(*skeleton.fill(arrays)),
            axes=mesh.explicit_axes,
            out_sharding=jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs),
        )(arrays)


def has_explicit_axes(tree: Any) -> bool:
    """Whether some leaf lies on such a mesh."""
    return any(jax.typeof(leaf).sharding.mesh.explicit_axes for leaf in jax.tree.leaves(tree))

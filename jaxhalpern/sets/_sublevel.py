"""Where a convex function is at most 0."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float
from scipy import sparse

from jaxhalpern._engines.pieces import Level, Piece
from jaxhalpern._plumbing.arrays import as_array, as_floats
from jaxhalpern._plumbing.compile import as_pytree
from jaxhalpern._plumbing.numerics import argmax, norm
from jaxhalpern.sets._base import AbstractSet, traced_alone
from jaxhalpern.sets._form import Form, WithoutProjection, no_projection
from jaxhalpern.sets._function import traceable


class Sublevel(AbstractSet):
    """The points with g(x, *parameters) ≤ 0.

    Args:
        g: A JAX function that is convex in the vector x. Each entry of its result is a
            constraint. It may have kinks, and be NaN or infinite outside a domain. It is
            compiled in, so define it once, unless it is a pytree such as an Equinox module.
            It needs second derivatives in forward mode, so it cannot have a `jax.custom_vjp`.
        parameters: Arrays, or pytrees of them, which are traced and differentiated. A Python
            integer is compiled in. A SciPy matrix is made dense, and a `BCOO` stays sparse.
    """

    g: Callable[..., Array]
    parameters: tuple[Any, ...]

    def __init__(self, g: Callable[..., Any], *parameters: Any) -> None:
        self.g = as_pytree(g, "Sublevel: g")
        self.parameters = tuple(map(_parameter, parameters))

    def project(self, x: Array) -> Array:
        """There is no such formula: use `jaxhalpern.project`."""
        raise no_projection(self._name)

    def _compilable(self, x: jax.ShapeDtypeStruct) -> Self:
        g = traceable(self.g, x, self.parameters)
        return self if g is self.g else eqx.tree_at(lambda set: set.g, self, g)

    def _describe(self, n: int) -> Form:
        return _Levels(self._name, Level(self.g, self.parameters))


def _parameter(value: Any) -> Any:
    """A list of numbers is an array, and so is a SciPy matrix."""

    def convert(leaf: Any) -> Any:
        wanted = isinstance(leaf, float | jax.Array) or hasattr(leaf, "__array__")
        wanted |= sparse.issparse(leaf)
        return as_array(leaf, name) if wanted else leaf

    name, leaves = "Sublevel: a parameter", jax.tree.leaves(value)
    if isinstance(value, list) and all(isinstance(leaf, numbers.Real) for leaf in leaves):
        return as_floats(value, name)
    return jax.tree.map(convert, value)


class _Levels(WithoutProjection):
    level: Level

    @property
    def is_conic(self) -> bool:
        return False

    def _linearised(self, x: Array) -> tuple[Float[Array, " p"], Float[Array, "p n"]]:
        """Each constraint's excess, and its gradient where that is positive."""
        advice = "Pass it to Sublevel as a parameter."
        traced_alone(lambda level, x: level(x), self.level, x, "Sublevel: g", advice)
        excess = jnp.maximum(self.level(x), 0)
        return excess, jnp.where(excess[:, None] == 0, 0, jax.jacrev(self.level)(x))

    def cut(self, x: Array) -> Array:
        """It is NaN at a minimum above 0, where the set is empty, and outside the domain."""
        excess, gradients = self._linearised(x)
        if len(excess) == 0:
            return jnp.zeros_like(x)
        lengths = jnp.where(excess == 0, 1, norm(gradients))
        farthest = argmax(excess / lengths)
        return -(excess / lengths)[farthest] * (gradients[farthest] / lengths[farthest])

    def distance(self, x: Array) -> Array:
        excess, gradients = self._linearised(x)
        return jnp.max(jnp.where(excess == 0, 0, excess / norm(gradients)), initial=0)

    def pieces(self) -> list[Piece]:
        return [Piece(self.level)]

"""The product space: a copy, for each set, of the coordinates that it constrains."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._plumbing.stack import Stack
from jaxhalpern.sets._family import Family


class Product(eqx.Module):
    """All copies, as one flat vector. E is the matrix that makes them from a point."""

    sets: Family

    def _shapes(self) -> list[tuple[int, int]]:
        blocks = [(stack.size, stack.kind.local()[1]) for stack in self.sets.stacks]
        return [(m, self.sets.n if indices is None else indices.shape[-1]) for m, indices in blocks]

    @property
    def size(self) -> int:
        """The number of copied coordinates."""
        return sum(m * k for m, k in self._shapes())

    def split(self, z: Float[Array, " copies"]) -> list[Float[Array, "m k"]]:
        """The copies of each stack."""
        shapes = self._shapes()
        parts = jnp.split(z, np.cumsum([m * k for m, k in shapes[:-1]], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def join(self, parts: list[Float[Array, "m k"]]) -> Float[Array, " copies"]:
        """The inverse of `split`."""
        return jnp.concatenate([part.reshape(-1) for part in parts])

    def spread(self, x: Float[Array, " n"]) -> Float[Array, " copies"]:
        """E x."""

        def copies(stack: Stack) -> Array:
            indices = _indices(stack)
            return jnp.broadcast_to(x, (stack.size, len(x))) if indices is None else x[indices]

        return self.join([copies(stack) for stack in self.sets.stacks])

    def gather(self, z: Float[Array, " copies"]) -> Float[Array, " n"]:
        """Eᵀz: for each coordinate, the sum of its copies."""
        x = jnp.zeros(self.sets.n, z.dtype)
        for stack, part in zip(self.sets.stacks, self.split(z), strict=True):
            indices = _indices(stack)
            x = x + jnp.sum(part, 0) if indices is None else x.at[indices].add(part)
        return x


def project_copies(stack: Stack, copies: Float[Array, "m k"]) -> Float[Array, "m k"]:
    """Project each member's copy onto that member."""

    return stack.map(lambda form, copy: form.local()[0].project(copy), copies)


def _indices(stack: Stack) -> Int[Array, "m k"] | None:
    return stack.map(lambda form: form.local()[1])

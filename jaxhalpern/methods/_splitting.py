"""The projection as a fixed point in the product space, and its matrix-free derivative.

Let P project each copy onto its set. Then y = z − P(z) is normal to the sets at P(z),
and x = anchor − Eᵀy is the answer exactly if

    F(z) = P(z) − E x = 0.

With D = ∇P, which is symmetric with eigenvalues in [0, 1], the Jacobian of F is
K = D + EEᵀ(I − D). It is not symmetric, but S = (I − D)K is, and is semidefinite. K is
the identity on the null space of I − D, so one solve with S inverts K or its transpose.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.parts import Counts
from jaxhalpern._engines.size import fits
from jaxhalpern._engines.status import Status
from jaxhalpern._linalg.krylov import least_squares
from jaxhalpern._plumbing.implicit import Linear, implicit
from jaxhalpern.methods._product import Product, project_copies
from jaxhalpern.sets._family import Family, family
from jaxhalpern.sets._linear import Polyhedron


class Image(NamedTuple):
    """P(z)."""

    point: Float[Array, " copies"]
    multipliers: Float[Array, " k"]  # of the joined rows: their next warm start
    empty: Bool[Array, ""]  # those rows have no common point


class Splitting(eqx.Module):
    """A product space whose last set, if `rows` > 0, is a polyhedron of that many rows."""

    space: Product
    rows: int = eqx.field(static=True)

    def project(self, z: Float[Array, " copies"], multipliers: Float[Array, " k"]) -> Image:
        """Project each copy onto its set."""
        stacks, parts = self.space.sets.stacks, self.space.split(z)
        plain = len(stacks) - bool(self.rows)
        images = [project_copies(stacks[i], parts[i]) for i in range(plain)]
        if not self.rows:
            return Image(self.space.join(images), multipliers, jnp.array(False))
        joined, x = stacks[-1].member(lambda form: form.projector, 0), parts[-1][0]
        value, multipliers, status, _ = joined.answer(x, multipliers)
        point = self.space.join([*images, joined.differentiable(x, value, multipliers)])
        return Image(point, multipliers, status == Status.INFEASIBLE)


def splitting(sets: Family) -> Splitting:
    """Join all halfspaces and polyhedra: as sets of their own, many rows would crawl."""
    linear = sets.only(stack for stack in sets.stacks if stack.kind.joins_rows)
    k, _ = (linear.counts or Counts()).dense
    if k < 2 or not fits(k, 0, sets.n):
        return Splitting(Product(sets.only(sets.stacks)), 0)
    A, lower, upper = linear.problem().rows
    joined = family(Polyhedron(A, upper, lower), (sets.n,), sets.dtype, coarsest=sets.coarsest)
    others = [stack for stack in sets.stacks if not stack.kind.joins_rows]
    return Splitting(Product(sets.only([*others, *joined.stacks])), k)


class Optimum(NamedTuple):
    """The root of F, and the joined rows' multipliers there."""

    z: Float[Array, " copies"]
    multipliers: Float[Array, " k"]


def differentiable(splitting: Splitting, anchor: Array, found: Optimum, solves: Any) -> Array:
    """The answer, with its derivative. `solves` are pytrees that act as those of `inverse`."""
    data = anchor, splitting, found.multipliers, solves
    return _answer(implicit(_equations, lambda _, data: data[-1], found.z, data), data)[0]


def _answer(z: Array, data: tuple[Array, Splitting, Array, Any]) -> tuple[Array, Array]:
    anchor, splitting, multipliers, _ = data
    image = splitting.project(z, multipliers).point
    return anchor - splitting.space.gather(z - image), image


def _equations(z: Array, data: tuple[Array, Splitting, Array, Any]) -> Array:
    x, image = _answer(z, data)
    return image - data[1].space.spread(x)


def inverse(splitting: Splitting, found: Optimum) -> tuple[Linear, Linear]:
    """The solves with K, and with its transpose."""
    space = splitting.space
    _, D = jax.linearize(lambda z: splitting.project(z, found.multipliers).point, found.z)

    def normal(u: Array) -> Array:
        return u - D(u)

    def K(u: Array) -> Array:
        y = normal(u)
        return u - y + space.spread(space.gather(y))

    def with_S(right: Array) -> Array:
        return least_squares(lambda u: normal(K(u)), normal(right), size=right)

    def solve(right: Array) -> Array:
        u = with_S(right)
        rest = right - K(u)
        return u + D(rest)

    def transposed(right: Array) -> Array:
        return right + normal(with_S(right - space.spread(space.gather(right))))

    return solve, transposed

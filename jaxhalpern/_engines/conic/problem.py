"""The conic standard form:

    minimise ½(x − center)ᵀP(x − center) + linear·x   with   s = A x + b in a product of cones.

x is the point, and then the sets' own variables. A projection has its anchor as the center. The
multipliers z lie in the dual cones, and at the answer the objective's gradient is Aᵀz and s·z = 0.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.conic.cones import Cone, Intervals, Operator
from jaxhalpern._engines.conic.matrices import Matrix, entrywise
from jaxhalpern._linalg.lanes import highest
from jaxhalpern._plumbing.numerics import stored

Point = Float[Array, "n lanes"]
Slack = Float[Array, "m lanes"]


class Objective(NamedTuple):
    """The part of it that differs from anchor to anchor."""

    center: Point
    linear: Point


class Problem(eqx.Module):
    """The first matrix is sparse. Each of the others holds the rows of one of the last cones."""

    cones: tuple[Cone, ...]
    matrices: tuple[Matrix, ...]
    offsets: Slack
    diagonal: Point  # of P, to which the `quadratic` is added
    quadratic: Matrix | None  # of the first coordinates
    costs: Point  # of the sets' own variables
    counted: Bool[Array, "n lanes"]  # the coordinates that the tolerance covers
    opening: Slack | None  # how the offsets move as a radius or another limit of 0 grows
    hollow: Any = eqx.field(static=True)  # the variables and the rows whose diagonal is always 0
    has_ranges: bool = eqx.field(static=True)  # of traced limits, which may be equal
    projects: bool = eqx.field(static=True)  # a projection, judged by distance; else `minimize`
    definite: bool = eqx.field(static=True)  # a projection in which every variable counts

    @property
    def n(self) -> int:
        """The number of variables."""
        return len(self.costs)

    def split(self, z: Slack) -> list[Array]:
        """The vectors of each cone."""
        ends = np.cumsum([d * m for d, m in (cone.shape for cone in self.cones)])
        pairs = zip(self.cones, jnp.split(z, ends[:-1]), strict=True)
        return [part.reshape(*cone.shape, z.shape[1]) for cone, part in pairs]

    def each(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        """`function(cone, *arguments)`. An argument is a vector, or a list with a cone's items."""
        lists = (x if isinstance(x, list) else self.split(x) for x in arguments)
        return [function(*items) for items in zip(self.cones, *lists, strict=True)]

    def map(self, function: Callable[..., Array], *arguments: Any) -> Slack:
        """`each`, for results that make one vector."""
        return flattened(self.each(function, *arguments))

    def times(self, x: Point) -> Slack:
        """A x."""
        rows = flattened([A.times(x) for A in self.matrices])
        ends = np.cumsum([cone.rows * cone.shape[1] for cone in self.cones])
        return self.map(
            lambda cone, part: cone.from_rows(
                part.reshape(cone.rows, cone.shape[1], rows.shape[1])
            ),
            jnp.split(rows, ends[:-1]),
        )

    def transposed_times(self, z: Slack) -> Point:
        """Aᵀz."""
        rows = self.map(lambda cone, z: cone.to_rows(z), z)
        parts = jnp.split(rows, np.cumsum([A.shape[0] for A in self.matrices])[:-1])
        first, *rest = (A.transposed_times(y) for A, y in zip(self.matrices, parts, strict=True))
        return sum(rest, first)

    def hessian(self, x: Point) -> Point:
        """P x."""
        if self.quadratic is None:
            return self.diagonal * x
        product = self.quadratic.times(x)
        return self.diagonal * x + jnp.pad(product, ((0, len(x) - len(product)), (0, 0)))

    def gradient(self, objective: Objective, x: Point) -> Point:
        """Of the objective."""
        return self.hessian(x - objective.center) + objective.linear + self.costs

    def entrywise(self, function: Callable[[Array], Array]) -> "Problem":
        """With a function that keeps 0 applied to each entry of A and P."""
        return dataclasses.replace(
            self,
            matrices=tuple(entrywise(function, A) for A in self.matrices),
            quadratic=self.quadratic and entrywise(function, self.quadratic),
        )

    def in_units(self, rows: Slack) -> "Problem":
        """With the cones that slacks in these units lie in."""
        cones = self.each(lambda cone, units: cone.in_units(units), rows)
        return dataclasses.replace(self, cones=tuple(cones))

    def with_widths(self, offsets: Slack) -> "Problem":
        """Equal limits are two inequalities again, where these offsets or slacks lie apart."""
        if not self.has_ranges:
            return self
        rows, *curved = self.cones
        assert isinstance(rows, Intervals)
        cones = rows.with_widths(self.split(offsets)[0]), *curved
        return dataclasses.replace(
            self, cones=cones, offsets=self.offsets + jnp.zeros_like(offsets)
        )

    def row_sums(self, x: Point, function: Callable[[Array], Array]) -> Slack:
        """Σⱼ f(Aᵢⱼxⱼ), where f is the absolute value or the square."""
        return jnp.abs(self.entrywise(function).times(function(x)))

    def column_sums(self, z: Slack, function: Callable[[Array], Array]) -> Point:
        """Σᵢ f(Aᵢⱼzᵢ), likewise."""
        signed = self.map(
            lambda cone, z: z * cone.from_rows(jnp.ones_like(z[: cone.rows])), function(z)
        )
        return self.entrywise(function).transposed_times(signed)

    def unit(self) -> Slack:
        """A point deep inside the cones. It is 0 for an equation or an infinite limit."""
        return self.map(lambda cone, b: cone.unit(b), self.offsets)

    def dual_unit(self) -> Slack:
        """The multipliers that go with it on the central path."""
        return self.map(lambda cone, b: cone.dual_unit(b), self.offsets)

    def constants(self) -> Slack:
        """The curved cones' entries without a variable, such as the 1 in x² ≤ 1·t, and else 0."""
        if len(self.cones) == 1:
            return jnp.zeros_like(self.offsets[:, :1])
        terms = self.row_sums(jnp.ones_like(self.costs[:, :1]), jnp.abs)
        return jnp.where(self.curved() & (terms == 0), self.offsets, 0)

    def equations(self) -> Bool[Array, "m lanes"]:
        """The entries that must be 0."""
        return self.map(lambda cone, b: cone.equations(b), self.offsets)

    def stated_equations(self) -> np.ndarray:
        """Those that were given as such, and not as equal limits."""
        stated = self.hollow.array[self.n :, None] > 0
        return np.pad(stated, ((0, len(self.offsets) - len(stated)), (0, 0)))

    def inequalities(self) -> Bool[Array, "m lanes"]:
        """The entries that have a barrier."""
        return self.pooled(jnp.abs(self.unit())) > 0

    def curved(self) -> np.ndarray:
        """The entries of all cones but the linear rows, which come first."""
        return np.arange(len(self.offsets))[:, None] >= np.prod(self.cones[0].shape)

    def present(self) -> Bool[Array, "m lanes"]:
        """All entries but those of infinite limits."""
        return self.inequalities() | self.equations()

    def pooled(self, sizes: Slack, reduce: Callable[[Array], Array] = highest) -> Slack:
        """For each entry, the largest size within its constraint, or another reduction."""
        return self.map(lambda cone, sizes: cone.pooled(sizes, reduce), sizes)

    def linearised(self, v: Slack) -> tuple[Slack, list[Operator]]:
        """The projection onto the cones, and its Jacobian."""
        projections, jacobians = zip(*self.each(lambda cone, v: cone.linearised(v), v), strict=True)
        return stored(flattened(projections)), list(jacobians)


def flattened(parts: Sequence[Array]) -> Array:
    """The arrays one after the other, each with one axis before the lanes."""
    lanes = max(part.shape[-1] for part in parts)
    flat = (part.reshape(np.prod(part.shape[:-1], dtype=int), part.shape[-1]) for part in parts)
    return jnp.concatenate([jnp.broadcast_to(part, (len(part), lanes)) for part in flat])

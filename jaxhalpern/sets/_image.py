"""Sets with auxiliary variables."""

from collections.abc import Callable
from typing import Any, NoReturn, Self

import equinox as eqx
from jaxtyping import Array, Float

from jaxhalpern._plumbing.arrays import Parameter, leading_shapes
from jaxhalpern.sets._base import AbstractSet, Lifting
from jaxhalpern.sets._compound import Compound
from jaxhalpern.sets._family import as_sets, checked_sets
from jaxhalpern.sets._lifting import behind, lifted


def _refuse(name: str) -> NoReturn:
    raise TypeError(
        f"{name} has auxiliary variables, and no projection of its own. Pass it to project or "
        "solve with the default method, alone or in a Block, a Preimage or an Image."
    )


class Shadow(AbstractSet):
    """The points x of n entries for which some z of `count` entries puts (x, z) in all `sets`."""

    sets: tuple[AbstractSet, ...]
    n: int = eqx.field(static=True)
    count: int = eqx.field(static=True)

    def project(self, x: Array) -> Array:
        """There is no such formula: use `jaxhalpern.project`."""
        _refuse(self._name)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        _refuse(self._name)

    def _lifted(self, n: int) -> Lifting:
        if n != self.n:
            raise ValueError(
                f"The constraints are on a variable with {self.n} entries, but a point has {n}. "
                "For a matrix variable, pass axis=(-2, -1)."
            )
        inner = lifted(checked_sets(self.sets, n + self.count), n + self.count)
        return inner._replace(variables=self.count + inner.variables)

    def _each(self, function: Callable[[AbstractSet], Any]) -> Self:
        return eqx.tree_at(lambda self: self.sets, self, tuple(map(function, self.sets)))

    def _learnable(self) -> AbstractSet:
        return self._each(lambda set: set._learnable())

    def _repaired(self) -> Self:
        return self._each(lambda set: set._repaired())

    def _unbounded(self) -> Any:
        return self._each(lambda set: set._unbounded())


class Image(Compound):
    """The points A z + b, for z in all of `sets`. z need not be unique.

    With `Simplex()` it is the convex hull of A's columns, with `Box(-1, 1)` a zonotope, and with
    `Box(0, inf)` the cone that they generate.

    Args:
        sets: One set or a sequence of them, of points with k coordinates.
        A: Shape `(n, k)`. It may be sparse.
        b: A number, or shape `(n,)`.
    """

    set: Shadow
    A: Float[Array, "n k"]
    b: Float[Array, "..."]

    _parameters = {"A": Parameter("nk", sparse=True), "b": Parameter("n", scalar=True)}  # noqa: RUF012

    def __init__(self, sets: Any, A: Any, b: Any = 0) -> None:
        self._assign(A, b)
        self.set = Shadow(as_sets(sets), sum(self.A.shape[-1:]), 0)

    @property
    def sets(self) -> tuple[AbstractSet, ...]:
        """Those that z lies in."""
        return self.set.sets

    @property
    def _name(self) -> str:
        return "Image"

    def project(self, x: Array) -> Array:
        """There is no such formula: use `jaxhalpern.project`."""
        _refuse(self._name)

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        _refuse(self._name)

    def _lifted(self, n: int) -> Lifting:
        A, k = self.A, self.A.shape[-1]
        if any(leading_shapes("Image", self._parameters, self._arrays(), (n,)).values()) or k == 0:
            raise ValueError(
                f"Image: A has shape {A.shape} and b {self.b.shape}, but they need the shapes "
                f"({n}, k) with k ≥ 1, and ({n},). For several images, give a list or use jax.vmap."
            )
        inner = self.set._lifted(k)
        for set in inner.sets:
            try:
                set._stacked((k + inner.variables,))
            except ValueError as error:
                raise ValueError(
                    f"Image: A of shape {A.shape} passes {k} coordinates on to {error}"
                ) from None
        return behind(inner, n, self.A, self.b, image=True)

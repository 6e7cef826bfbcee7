"""A set's description of itself, which is all that a method sees of it."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.conic.model import Expression, Model, stacked
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.pieces import Capped, Piece, Spring, Target, row_pieces
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import Status
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.numerics import norm, rounding


class Form(Target):
    """One set, made ready for points of n coordinates.

    A form is built once for each solve, outside the batch and the loop. It may hold
    factorisations: the compiler drops those that the method does not use.
    """

    joins_rows: ClassVar[bool] = False  # best projected together with other such rows
    secures: ClassVar[bool] = False  # it defines `secured`

    @property
    def iterative(self) -> bool:
        """Whether the projection itself can fail to converge."""
        return False

    @property
    def projects(self) -> bool:
        """Whether it has a projection."""
        return True

    @property
    def is_soft(self) -> bool:
        """Whether it is only a cost."""
        return False

    @property
    def is_conic(self) -> bool:
        """Whether it has a conic form."""
        return True

    @abc.abstractmethod
    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point of the set that is nearest to `x`."""

    def force(self, z: Array, stiffness: Array) -> Array:
        """The stiffness would multiply the normal's rounding, which does harm along the boundary.

        The projection's derivative maps a true normal to 0, and so it singles out that part.
        """
        normal = z - self.project(z)
        form, point, direction = constant((self, z, normal))
        along = jax.jvp(form.project, (point,), (direction,))[1]
        return stiffness * (normal - jnp.where(norm(along) <= rounding(z) * len(z), along, 0))

    def cut(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The step from `x` onto a halfspace that holds the set, and is cheap to find."""
        return self.project(x) - x

    def distance(self, x: Float[Array, " n"]) -> Float[Array, ""]:
        """The length of the cut."""
        return norm(self.cut(x))

    def with_status(self, x: Float[Array, " n"]) -> tuple[Array, Int[Array, ""]]:
        """The projection, and whether it is within the tolerance."""
        return self.project(x), jnp.int32(Status.CONVERGED)

    def secured(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """`x`, or if that is a little outside the set, a point a little inside it."""
        return x

    def is_empty(self) -> Bool[Array, ""]:
        """Whether the set plainly has no point."""
        return jnp.array(False)

    def parts(self) -> Parts | None:
        """The set as linear and quadratic constraints, if it is made of those."""
        return None

    def pieces(self) -> list[Piece]:
        """The set as targets behind affine maps, but for the bounds among its parts."""
        parts = self.parts()
        return [Piece(self)] if parts is None or parts.quadric is not None else row_pieces(parts)

    def softened(self, penalty: Array, squared: bool) -> tuple[Piece, Bool[Array, ""]]:
        """The cost of the distance, and whether that is infinite everywhere."""
        return Piece((Spring if squared else Capped)(self, penalty)), self.is_empty()

    def conic(self, x: Expression, model: Model) -> None:
        """Add to the model that `x` lies in the set."""
        parts = self.parts()
        assert parts is not None
        model.parts(x, parts)

    def softly(self, x: Expression, model: Model, penalty: Array, squared: bool) -> None:
        """Add the cost of `x` instead. A shift of its own takes `x` into the set."""
        gives, cost = giving(penalty)
        shift = model.variables(len(x), quadratic=cost if squared else 0)
        self.conic(x * (penalty > 0).astype(cost.dtype) - shift * gives, model)
        if not squared:
            model.norm_below(shift, model.variables(1, cost))

    def local(self) -> tuple["Form", Int[Array, " k"] | None]:
        """The set on the coordinates that it constrains, and those (None for all)."""
        return self, None


def giving(penalty: Array) -> tuple[Array, Array]:
    """1 where a soft set gives way and else 0, and its cost. That is 1 where it has no effect."""
    finite = penalty < jnp.inf
    return finite.astype(penalty.dtype), jnp.where(finite & (penalty > 0), penalty, 1)


def softly_within(
    x: Expression, model: Model, limits: Bounds, lengths: Any, penalty: Array, squared: bool
) -> None:
    """`Form.softly` for limits on each entry. A distance is an excess over one of the `lengths`."""
    gives, cost = giving(penalty)
    if squared:
        shift = model.variables(len(x), quadratic=cost)
    else:
        up, down = model.variables(len(x), cost), model.variables(len(x), cost)
        model.within(stacked([up, down]), 0)
        shift = up - down
    counts = (penalty > 0) & ((lengths > 0) | (penalty == jnp.inf))
    lower, upper = (
        jnp.where(counts, limits.lower, -jnp.inf),
        jnp.where(counts, limits.upper, jnp.inf),
    )
    model.within(x - shift * (gives * lengths), lower, upper)


class WithoutProjection(Form):
    """A set that is known by its cuts and its pieces."""

    name: str = eqx.field(static=True)

    @property
    def projects(self) -> bool:
        return False

    def project(self, x: Array) -> Array:
        raise no_projection(self.name)


def no_projection(name: str) -> TypeError:
    """The error for asking such a set for its projection."""
    return TypeError(
        f"{name} has no projection of its own, which is needed here. Use jaxhalpern.project with "
        "the default method, method=None. Halpern(A3PM()) also takes Preimage and Sublevel."
    )


class ClosedForm(Form):
    """A set whose own `project` needs no preparation."""

    set: Any
    constraints: Parts | None = None

    def project(self, x: Array) -> Array:
        return self.set.project(x)

    def parts(self) -> Parts | None:
        return self.constraints

"""What every set can be asked, and the template of the built-in ones."""

import abc
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.constraints import Constraints
from jaxhalpern._plumbing.arrays import Parameter, as_floats, is_concrete, leading_shapes
from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.faults import Fault, raise_faults


class AbstractSet(eqx.Module):
    """A closed convex set. Subclass it, and define `project`, to add one of your own.

    Array fields are the set's parameters: they can be traced and differentiated.
    """

    # The other methods are what solvers ask of a set. `_stacked`, `_faults` and `_fit`
    # see the set as given. The rest see one member of a stack, with `setup` its
    # `_set_up(n)`, which is computed once for each solve and only if it is used.

    _joins_rows: ClassVar[bool] = False  # best projected together with other such rows

    @abc.abstractmethod
    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point of the set that is nearest to `x`."""

    @property
    def _name(self) -> str:
        return type(self).__name__

    @property
    def _iterative(self) -> bool:
        """Whether the projection itself can fail to converge."""
        return False

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        """Check shapes, and mark with True each leaf whose first axis is the stack's."""
        return jax.tree.map(lambda _: False, self)

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        """Checks of the values, computed with `numpy` or `jax.numpy`."""
        for leaf in jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)):
            yield Fault(xp.isnan(leaf).any(), "a parameter contains NaN.")

    def _fit(self, xp: ModuleType, n: int) -> Iterator[Fault]:
        """Checks of the values that depend on n. With `numpy`, of the concrete ones."""
        yield from ()

    def _set_up(self, n: int) -> Any:
        return None

    def _project(self, x: Array, setup: Any) -> Array:
        skeleton, leaves = split(self)
        trace = jax.make_jaxpr(lambda leaves, x: skeleton.fill(leaves).project(x))(leaves, x)
        if any(eqx.is_inexact_array(value) and not is_concrete(value) for value in trace.consts):
            raise TypeError(
                f"{self._name}.project closes over a traced value, which would get no "
                "derivative. Make it a field of the set, or bind it with jax.tree_util.Partial."
            )
        value = jnp.asarray(self.project(x))
        if value.shape != x.shape:
            raise ValueError(
                f"{type(self).__name__}.project returned shape {value.shape} for a point "
                f"of shape {x.shape}. It must return one point, of the same shape."
            )
        return value.astype(x.dtype)

    def _cut(self, x: Array, setup: Any) -> Array:
        """The step from `x` onto a halfspace that holds the set, and is cheap to find."""
        return self._project(x, setup) - x

    def _with_error(self, x: Array, setup: Any) -> tuple[Array, Float[Array, ""]]:
        """The projection, and its error beyond the rounding of `x`."""
        return self._project(x, setup), jnp.zeros((), x.dtype)

    def _is_empty(self, setup: Any) -> Bool[Array, ""]:
        return jnp.array(False)

    def _constraints(self, n: int) -> Constraints | None:
        """The set as normalised rows and quadrics, if it has that form."""
        return None

    def _local(self) -> tuple["AbstractSet", Int[Array, " k"] | None]:
        """The set on the coordinates that it constrains, and those (None for all)."""
        return self, None

    def _learnable(self) -> "AbstractSet":
        """The same set, in parameters that an optimiser may move freely."""
        return self

    def _repaired(self) -> Self:
        """The set that freely moved parameters stand for."""
        return self

    def _unbounded(self) -> Any:
        """Mark with True each leaf that may hold infinities."""
        return jax.tree.map(lambda _: False, self)


class BuiltInSet(AbstractSet):
    """A set whose fields are the arrays that `_parameters` describes, in that order."""

    _parameters: ClassVar[Mapping[str, Parameter]]

    def _assign(self, *values: Any) -> None:
        for name, value in zip(self._parameters, values, strict=True):
            setattr(self, name, as_floats(value, f"{self._name}: {name}"))

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._parameters}

    def _with(self, values: Any) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self), values)

    def __check_init__(self) -> None:
        # Leading axes wait for `_stacked`: until then `jax.vmap` may take some away.
        leading_shapes(self._name, self._parameters, self._arrays())
        # A traced parameter does not excuse the concrete ones beside it.
        known = [
            np.asarray(x) if is_concrete(x) else np.zeros((1,) * x.ndim)
            for x in self._arrays().values()
        ]
        raise_faults(self._name, self._with(known)._faults(np))

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        arrays = self._arrays()
        leading = leading_shapes(self._name, self._parameters, arrays, anchor_shape)
        stacks = {shape for shape in leading.values() if shape}
        if len(stacks) > 1 or any(len(shape) > 1 for shape in stacks):
            shapes = " and ".join(f"{k} has shape {v.shape}" for k, v in arrays.items())
            raise ValueError(
                f"{self._name}: {shapes}, with an anchor of shape {anchor_shape}. A stack "
                "of m sets has one more leading axis, of the same length m on each "
                "parameter that has it. Flatten a column vector with .ravel(), and use "
                "jax.vmap for sets that differ from sample to sample."
            )
        return self._with([bool(shape) for shape in leading.values()])

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        for name, value in self._arrays().items():
            parameter = self._parameters[name]
            yield Fault(xp.isnan(value).any(), f"{name} contains NaN. Replace it by a number.")
            if not parameter.infinite:
                yield Fault(xp.isinf(value).any(), f"{name} is infinite, but must be finite.")
            if parameter.nonnegative:
                yield Fault((value < 0).any(), f"{name} is negative, but must be at least 0.")

    def _project(self, x: Array, setup: Any) -> Array:
        return self.project(x)

    def _repaired(self) -> Self:
        pairs = zip(self._arrays().values(), self._parameters.values(), strict=True)
        return self._with([jnp.where(x < 0, -x, x) if p.nonnegative else x for x, p in pairs])

    def _unbounded(self) -> Any:
        return self._with([parameter.infinite for parameter in self._parameters.values()])

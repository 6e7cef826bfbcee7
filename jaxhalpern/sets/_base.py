"""What every set can be asked, and the template of the built-in ones."""

import abc
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhalpern._plumbing.arrays import Parameter, as_floats, at_once, is_concrete, leading_shapes
from jaxhalpern._plumbing.compile import split
from jaxhalpern._plumbing.constants import with_own_constants
from jaxhalpern._plumbing.faults import Fault, raise_faults
from jaxhalpern._plumbing.numerics import all_finite
from jaxhalpern.sets._form import ClosedForm, Form
from jaxhalpern.sets._sparse import as_matrix, is_sparse, numbers_of


class Lifting(NamedTuple):
    """Sets on a point and its auxiliary variables, which come after its coordinates."""

    sets: tuple["AbstractSet", ...]
    variables: int = 0


class AbstractSet(eqx.Module):
    """A closed convex set. Subclass it, and define `project`, to add one of your own.

    Array fields are the set's parameters: they can be traced and differentiated.
    """

    _has_rows: ClassVar[bool] = False  # its parts include equations or rows
    _has_functions: ClassVar[bool] = True  # it may call code that is not the library's

    # `_stacked`, `_faults` and `_fit` check the set as given. `_describe` sees one member
    # of a stack. The last three say how a layer learns it.

    @abc.abstractmethod
    def project(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The point of the set that is nearest to `x`."""

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _stacked(self, anchor_shape: tuple[int, ...]) -> Any:
        """Check shapes, and mark with True each leaf whose first axis is the stack's."""
        return jax.tree.map(lambda _: False, self)

    def _is_unlikely(self, marks: Any) -> bool:
        """Whether a stack with these marks says no more than one set of its kind could."""
        return False

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        """Checks of the values, computed with `numpy` or `jax.numpy`."""
        for leaf in jax.tree.leaves(eqx.filter(self, eqx.is_inexact_array)):
            yield Fault(xp.isnan(leaf).any(), "a parameter contains NaN.")

    def _fit(self, xp: ModuleType, n: int) -> Iterator[Fault]:
        """Checks of the values that depend on n. With `numpy`, of the concrete ones."""
        yield from ()

    def _describe(self, n: int) -> Form:
        """What methods see of the set, for points of n coordinates."""
        return _UsersForm(self)

    def _lifted(self, n: int) -> Lifting | None:
        """If the set needs auxiliary variables, the sets that stand for it."""
        return None

    def _compilable(self, x: jax.ShapeDtypeStruct) -> "AbstractSet":
        """The same set, in a form whose functions can be traced on such points."""
        return self

    def _flattened(self, point: tuple[int, ...]) -> "AbstractSet":
        """The same set, with one axis for the parameters that have this shape of a point."""
        return self

    def _sites(self) -> tuple[Any, bool] | None:
        """For more than bounds on chosen coordinates: those, if known, and whether for certain."""
        return None

    def _distances(self, n: int) -> int | None:
        """How many distances `Soft` takes of one member, if that is one for each row or entry."""
        return None

    def _learnable(self) -> "AbstractSet":
        """The same set, in parameters that an optimiser may move freely."""
        return self

    def _repaired(self) -> Self:
        """The set that freely moved parameters stand for."""
        return self

    def _unbounded(self) -> Any:
        """Mark with True each leaf that may hold infinities."""
        return jax.tree.map(lambda _: False, self)


def traced_alone(
    function: Callable[[Any, Array], Any], tree: Any, x: Array, name: str, advice: str
) -> None:
    """Raise if a user's `function(tree, x)` reads a traced value that is in neither."""
    skeleton, leaves = split(tree)
    trace = jax.make_jaxpr(lambda leaves, x: function(skeleton.fill(leaves), x))(leaves, x)
    if any(eqx.is_inexact_array(value) and not is_concrete(value) for value in trace.consts):
        raise TypeError(
            f"{name} closes over a traced value, which would get no derivative. {advice}"
        )


class _UsersForm(ClosedForm):
    @property
    def is_conic(self) -> bool:
        return False

    def project(self, x: Array) -> Array:
        advice = "Make it a field of the set, or bind it with jax.tree_util.Partial."
        traced_alone(
            lambda set, x: set.project(x), self.set, x, f"{self.set._name}.project", advice
        )
        value = with_own_constants(lambda: jnp.asarray(self.set.project(x)))
        if value.shape != x.shape:
            raise ValueError(
                f"{self.set._name}.project returned shape {value.shape} for a point "
                f"of shape {x.shape}. It must return one point, of the same shape."
            )
        return value.astype(x.dtype)


class BuiltInSet(AbstractSet):
    """A set whose fields are the arrays that `_parameters` describes, in that order."""

    _parameters: ClassVar[Mapping[str, Parameter]]
    _has_functions = False

    def _assign(self, *values: Any) -> None:
        for name, value in zip(self._parameters, values, strict=True):
            convert = as_matrix if self._parameters[name].sparse else as_floats
            setattr(self, name, convert(value, f"{self._name}: {name}"))

    def _arrays(self) -> dict[str, Array]:
        return {name: getattr(self, name) for name in self._parameters}

    def _with(self, values: Any) -> Self:
        return jax.tree.unflatten(jax.tree.structure(self, is_leaf=is_sparse), values)

    def _marked(self, marks: Iterable[bool]) -> Self:
        """With each parameter's mark in the place of its leaves."""
        return self._with(map(jax.tree.broadcast, marks, self._arrays().values()))

    def __check_init__(self) -> None:
        # Leading axes wait for `_stacked`: until then `jax.vmap` may take some away.
        # And until `_flattened`, a parameter may have the shape of a point of several axes.
        flat = self._flattened(self._likely_point())
        leading_shapes(self._name, self._parameters, flat._arrays())
        # A traced parameter does not excuse the concrete ones beside it.
        known = [
            np.asarray(x) if is_concrete(x) else np.full((1,) * x.ndim, 0.5)
            for x in map(numbers_of, flat._arrays().values())
        ]
        raise_faults(self._name, self._with(known)._faults(np))

    def _likely_point(self) -> tuple[int, ...]:
        """Trailing axes of one parameter that hold as many numbers as another has coordinates."""
        pairs = [(p.axes, getattr(self, name).shape) for name, p in self._parameters.items()]
        sizes = {s[a.index("n") - len(a)] for a, s in pairs if "n" in a and len(s) >= len(a)}
        tails = [s[i:] for a, s in pairs if a == "n" for i in range(len(s) - 1)]
        return next((t for t in tails if len(sizes) > 1 and math.prod(t) == max(sizes)), ())

    def _flattened(self, point: tuple[int, ...]) -> Self:
        def flat(x: Array, parameter: Parameter) -> Array:
            if parameter.axes != "n" or is_sparse(x) or x.shape[-len(point) :] != point:
                return x
            with at_once():
                return x.reshape(*x.shape[: -len(point)], math.prod(point))

        if not point:
            return self
        return self._with(map(flat, self._arrays().values(), self._parameters.values()))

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
        return self._marked(map(bool, leading.values()))

    def _is_unlikely(self, marks: Any) -> bool:
        return all(p.limit or not is_marked(getattr(marks, k)) for k, p in self._parameters.items())

    def _faults(self, xp: ModuleType) -> Iterator[Fault]:
        for name, parameter in self._parameters.items():
            value = numbers_of(getattr(self, name))
            if xp is jnp and not parameter.infinite:  # one pass, as no message is needed
                yield Fault(~all_finite(value), f"{name} is not finite.")
            else:
                yield Fault(xp.isnan(value).any(), f"{name} contains NaN. Replace it by a number.")
            if xp is np and not parameter.infinite:
                yield Fault(xp.isinf(value).any(), f"{name} is infinite, but must be finite.")
            if parameter.nonnegative:
                yield Fault((value < 0).any(), f"{name} is negative, but must be at least 0.")

    def _describe(self, n: int) -> Form:
        return ClosedForm(self)

    def _repaired(self) -> Self:
        pairs = zip(self._arrays().values(), self._parameters.values(), strict=True)
        return self._with([jnp.where(x < 0, -x, x) if p.nonnegative else x for x, p in pairs])

    def _unbounded(self) -> Any:
        return self._marked(parameter.infinite for parameter in self._parameters.values())


def is_marked(marks: Any) -> bool:
    """Whether `_stacked` has marked any leaf of this part of a set."""
    return any(jax.tree.leaves(marks))


def has_users_code(set: AbstractSet) -> bool:
    """Whether it is a set of the user's own or has a function, or is made from such a set."""
    if not type(set).__module__.startswith("jaxhalpern."):
        return True
    inner = getattr(set, "set", None)
    return set._has_functions if inner is None else has_users_code(inner)

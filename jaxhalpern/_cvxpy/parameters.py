"""The parameters of a problem: what they were declared to be, and their entries θ."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxhalpern._plumbing.arrays import working_dtype


class Theta(NamedTuple):
    """The entries of each parameter, by rows. They stay apart, as only some may be batched."""

    parts: list[Array]
    dtype: jnp.dtype

    def at(self, places: np.ndarray) -> Array:
        """Those at these places of all of them in a row."""
        sizes = np.array([len(part) for part in self.parts])
        owners = np.searchsorted(np.cumsum(sizes), places, "right")
        used = np.isin(np.arange(len(sizes)), owners)
        places = places - np.cumsum(np.where(used, 0, sizes))[owners]
        entries = jnp.concatenate([self.parts[i] for i in np.flatnonzero(used)])
        return entries if np.array_equal(places, np.arange(len(entries))) else entries[places]


def theta_of(values: Sequence[Array]) -> Theta:
    """In one dtype."""
    dtypes = {x.dtype for x in values} or {jnp.result_type(float)}
    dtype = dtypes.pop() if len(dtypes) == 1 else max(map(working_dtype, values))
    return Theta([x.astype(dtype).ravel() for x in values], dtype)


class Declared(NamedTuple):
    """A parameter's attributes."""

    name: str
    sign: int  # 0 if it may have either
    strict: bool  # it is never 0
    symmetric: bool
    zeros: np.ndarray

    def structured(self, value: Array) -> Array:
        """The part of a value that has the declared structure, so that its gradient has too."""
        value = value / 2 + value.mT / 2 if self.symmetric else value
        return jnp.where(self.zeros, 0, value) if self.zeros.any() else value

    def lacks_sign(self, value: Array) -> Bool[Array, "..."]:
        """Such an entry would make another problem of it."""
        return self.sign * value < 0


def declared(x: Any) -> Declared:
    """Of a CVXPY parameter."""
    symmetric = any(x.attributes[name] for name in ("symmetric", "PSD", "NSD"))
    strict = x.attributes["pos"] or x.attributes["neg"]
    return Declared(x.name(), int(x.is_nonneg()) - x.is_nonpos(), strict, symmetric, zeros_of(x))


def zeros_of(leaf: Any) -> np.ndarray:
    """The entries of a variable or a parameter that `diag` or `sparsity` holds at 0."""
    zero = np.full(leaf.shape, bool(leaf.attributes["diag"] or leaf.attributes["sparsity"]))
    if zero.any():
        zero[leaf.sparse_idx or np.diag_indices(len(zero))] = False
    return zero


def distinct(leaves: Any) -> list[Any]:
    """CVXPY's objects, each once. Their `==` makes a constraint."""
    return list({id(leaf): leaf for leaf in leaves}.values())


def places_of(chosen: Sequence[Any], leaves: Sequence[Any]) -> np.ndarray:
    """Of the chosen leaves' entries, among those of all in a row."""
    ends = dict(zip(map(id, leaves), np.cumsum([x.size for x in leaves]), strict=True))
    return np.concatenate([ends[id(x)] + np.arange(-x.size, 0) for x in chosen])


def listed(parameters: Any, owner: str) -> list[Any]:
    """The user's parameters, or an error."""
    parameters = [parameters] if isinstance(parameters, cp.Expression) else list(parameters)
    for i, x in enumerate(parameters):
        if not isinstance(x, cp.Parameter) or any(x is earlier for earlier in parameters[:i]):
            raise TypeError(
                f"{owner}: parameters must be cvxpy.Parameter objects, each named once, but {x} "
                "is not."
            )
    return parameters

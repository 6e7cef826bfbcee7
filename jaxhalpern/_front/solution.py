"""What `solve` returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.status import Status
from jaxhalpern._plumbing.arrays import is_concrete


class Solution(eqx.Module):
    """The outcome for each anchor. Pass it as `init` to warm-start a later call.

    Attributes:
        value: The projection, with the anchor's shape and floating dtype. For a failed
            anchor it is the last finite iterate, or the anchor, and has derivative 0.
        status: A `Status` for each anchor, as an integer array.
        steps: The steps that the method took.
        violation: The largest distance from `value` to a set. For an ellipsoid it is the
            distance to the subgradient cut, and for a polyhedron or an affine set to the
            farthest row: both are lower bounds.
    """

    value: Float[Array, "*batch n"]
    status: Int[Array, "*batch"]
    steps: Int[Array, "*batch"]
    violation: Float[Array, "*batch"]
    _memory: Any = eqx.field(repr=False)  # the warm start; `packed` outside the methods

    @property
    def converged(self) -> Bool[Array, "*batch"]:
        """Where `value` is within the tolerance of the projection."""
        return self.status == Status.CONVERGED

    def __repr__(self) -> str:
        if not (isinstance(self.status, Array) and is_concrete(self) and self.status.size):
            return eqx.tree_pformat(self)
        value = np.array2string(np.asarray(self.value), threshold=24, prefix=" " * 8)
        most = "" if self.status.ndim == 0 else "at most "
        return (
            f"Solution(\n  value={value},\n  status={tally(self.status)},\n"
            f"  steps={most}{np.max(np.asarray(self.steps))},\n"
            f"  violation={most}{np.fmax.reduce(np.ravel(self.violation)):.3g}\n)"
        )


def _static_fields(_: bytes) -> Any:
    blank: list[Any] = [0] * 5
    structure: Any = jax.tree.structure(Solution(*blank))
    return structure.node_data()[1]


jax.export.register_pytree_node_serialization(
    Solution,
    serialized_name="jaxhalpern.Solution",
    serialize_auxdata=lambda _: b"",
    deserialize_auxdata=_static_fields,
)


def packed(memory: Any) -> dict[str, Array]:
    """A method's memory as arrays by name, which any library can store. None is empty.

    A field that is called `transient` is left out.
    """
    named = {_name(path): leaf for path, leaf in jax.tree.leaves_with_path(memory)}
    return {name: x for name, x in named.items() if x.size and not name.startswith("transient")}


def unpacked(arrays: dict[str, Array], like: Any) -> Any:
    """The inverse of `packed`. It raises a `LookupError` for another method, or other shapes."""
    if jax.tree.map(np.shape, arrays) != jax.tree.map(np.shape, packed(like)):
        raise LookupError
    return jax.tree.map_with_path(lambda path, leaf: arrays.get(_name(path), leaf), like)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="_") or "memory"


def tally(status: Int[Array, "*batch"]) -> str:
    """The statuses in words, with a count for each in a batch."""
    if status.ndim == 0:
        return Status(int(status)).name
    codes, counts = np.unique(np.asarray(status), return_counts=True)
    return " and ".join(f"{n} {Status(code).name}" for code, n in zip(codes, counts, strict=True))

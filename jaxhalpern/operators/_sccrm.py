"""The successive centralised circumcentred-reflection method."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._plumbing.compile import as_pytree
from jaxhalpern._plumbing.loops import scan
from jaxhalpern._plumbing.numerics import divide, norm, rounding
from jaxhalpern.operators._base import AbstractOperator
from jaxhalpern.projections._checked import unless
from jaxhalpern.sets._family import Family


class SCCRM(AbstractOperator):
    """Centralised circumcentre steps, on one pair of sets after another.

    Args:
        pairs: The control sequence: pairs (i, j) of positions among the sets, counting
            each member of a stack, where set i is projected onto first. One application
            goes through all of them. The default is (0, 1), (1, 2), …, (m − 2, m − 1).
            A function of k may give the pair, or the pairs, of step k instead.
    """

    _control: Callable[[Array], Any] | None
    _pairs: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)

    def __init__(self, pairs: Any = None) -> None:
        self._control = as_pytree(pairs, "SCCRM: pairs") if callable(pairs) else None
        fixed = pairs is not None and not callable(pairs)
        self._pairs = tuple(map(tuple, _as_pairs(np.asarray(pairs)).tolist())) if fixed else None

    def _sequence(self, m: int, k: Array) -> Int[Array, "p 2"]:
        if self._control is not None:
            return _as_pairs(jnp.asarray(self._control(k)))
        if self._pairs is None:
            first = jnp.arange(max(m - 1, 1))
            return jnp.stack([first, jnp.minimum(first + 1, m - 1)], 1)
        named = {index for pair in self._pairs for index in pair}
        if named != set(range(m)):
            raise ValueError(
                f"SCCRM: pairs names the sets {sorted(named)}, but there are {m}. It must "
                f"name each of 0 to {m - 1}, and none out of that range."
            )
        return jnp.array(self._pairs)

    def _apply(self, x: Array, sets: Family, k: Array) -> Array:
        pairs = self._sequence(sets.size, k)
        x, _ = scan(lambda x, pair: (_two_sets(x, sets, pair), None), x, pairs)
        return unless(jnp.any((pairs < 0) | (pairs >= sets.size)), x)

    def _decrease(self, m: int, condition: float | None) -> float:
        if self._control is not None:
            raise ValueError("SCCRM has no c₀ if its pairs change with k.")
        return 1 / (4 * (max(m - 1, 1) if self._pairs is None else len(self._pairs)))


def _as_pairs(pairs: Any) -> Any:
    if pairs.ndim not in (1, 2) or pairs.shape[-1] != 2 or pairs.dtype.kind not in "iu":
        raise ValueError(
            f"SCCRM: pairs must be integers of shape (2,) or (p, 2), but is {pairs.dtype} "
            f"of shape {pairs.shape}."
        )
    return pairs.reshape(-1, 2)


def _two_sets(x: Array, sets: Family, pair: Int[Array, "2"]) -> Array:
    """With z = P_A P_B x, the centralised point is c = (z + P_B z)/2, and P_B c = P_B z."""

    def project(point: Array, item: tuple[Array, Array]) -> tuple[Array, Array]:
        index, halfway = item
        image = sets.project(index, point)
        return jnp.where(halfway, (point + image) / 2, image), image

    _, (_, z, on_b, on_a) = scan(project, x, (jnp.tile(pair, 2), jnp.arange(4) == 2))
    center = (z + on_b) / 2
    return center + _circumcentre(on_b - center, on_a - center, 4 * rounding(x, center))


def _circumcentre(long: Float[Array, " n"], short: Float[Array, " n"], noise: Array) -> Array:
    """The circumcentre of 0, 2·long and 2·short, or `long` if they lie on one line."""
    along = divide(long, norm(long))
    across = short - jnp.sum(short * along) * along
    width = norm(across)
    across = divide(across, jnp.where(width > noise, width, 0))
    return long + across * jnp.sum(divide(short, width) * (short - long))

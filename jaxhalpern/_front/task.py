"""What all anchors of one call share, and the dtype that it is computed in."""

import dataclasses
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Bool, Float

from jaxhalpern._engines.status import Limits
from jaxhalpern._front.metric import metric_of
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern._plumbing.precision import having, keeps_float64, widest_dtype
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._choice import choose
from jaxhalpern.methods._direct import Direct
from jaxhalpern.sets._base import AbstractSet, has_users_code
from jaxhalpern.sets._compound import stack_lengths
from jaxhalpern.sets._family import Family, family
from jaxhalpern.sets._layout import Layout
from jaxhalpern.sets._stack import Change


class Task(NamedTuple):
    """The arguments, as the user gave them."""

    sets: tuple[AbstractSet, ...]
    method: AbstractMethod | None
    limits: Limits  # in the anchors' dtype, or in float32 if that is narrower
    layout: Layout | None
    smoothing: Float[Array, ""] | None
    metric: Float[Array, "n *n"] | None
    shape: tuple[int, ...]  # of the anchors
    coarsest: Any  # of the dtypes of the data
    dtype: Any  # to compute in; None until it is `settled`
    units: tuple[Any, ...] = ()  # of the auxiliary variables, which are counted in `shape`
    ignored: Bool[Array, " n"] | None = None  # the entries whose weight stands for 0

    @property
    def data_dtype(self) -> jnp.dtype:
        """That of the results."""
        return self.limits.rtol.dtype

    @property
    def is_narrow(self) -> bool:
        """Whether all is to be computed in float32."""
        return self.dtype is not None and self.dtype == jnp.float32

    def choice(self, dtype: jnp.dtype, change: Change | None) -> tuple[AbstractMethod, Family]:
        """The method, and the sets as it takes them."""
        method, sets = choose(
            self.method, self.sets, self.layout, self.shape, dtype, change, self.coarsest
        )
        return method, dataclasses.replace(sets, ignored=self.ignored)

    def settled(self) -> "Task":
        """With the dtype to compute in: the user's, or else float64 where that can help."""
        self._check_stacks()
        dtype = self.dtype or widest_dtype()
        if jnp.dtype(dtype).itemsize > self.data_dtype.itemsize and not self._can_widen():
            dtype = self.data_dtype
        return self._replace(dtype=jnp.dtype(dtype))

    def stacks_like_the_batch(self) -> Iterator[tuple[AbstractSet, Any]]:
        """The stacks that are as long as the first axis of the batch, with their marks."""
        if len(self.shape) > 1 and not is_symbolic_dim(self.shape[0]) and self.shape[0] > 1:
            for set in self.sets:
                if stack_lengths(set, marks := set._stacked(self.shape)) == {self.shape[0]}:
                    yield set, marks

    def _check_stacks(self) -> None:
        for set, marks in self.stacks_like_the_batch():
            if set._is_unlikely(marks):
                raise ValueError(
                    f"{set._name} is a stack of {self.shape[0]} sets, which is also the number of "
                    "anchors. Every anchor would be projected onto the intersection of all of "
                    "them. To give each anchor a set of its own, use jax.vmap. If you do mean the "
                    "intersection, pass the sets as a list."
                )

    def _can_widen(self) -> bool:
        if self.metric is None and self.smoothing is None:
            method, sets = self.choice(self.data_dtype, None)
            if isinstance(method, Direct) and method._takes_any_anchor(sets):
                return False  # nothing cancels in a clip, or in the simplex's threshold
        users = tuple(filter(has_users_code, self.sets))
        if not users and not (self.method is not None and self.method._has_users_code):
            return True
        return keeps_float64(
            _users_code, self.sets if self.method else users, self.method, self.shape[-1]
        )

    def _choice_as_computed(self) -> tuple[AbstractMethod, Family]:
        with having(self.dtype):
            metric = None if self.metric is None else metric_of(self.metric.astype(self.dtype))
            return self.choice(self.dtype, None if metric is None else metric.change)

    def chosen(self) -> AbstractMethod:
        """The method that will run."""
        return eqx.filter_eval_shape(lambda task: task._choice_as_computed()[0], self)

    def footprint(self) -> int:
        """About how many numbers a step of the method handles for one anchor."""
        method, sets = self._choice_as_computed()
        with having(self.dtype):
            return method._footprint(sets)


def _users_code(sets: tuple[AbstractSet, ...], method: AbstractMethod | None, n: int) -> Any:
    x = jax.lax.optimization_barrier(jnp.zeros(n, jnp.float64))
    prepared = family(sets, (n,), x.dtype)
    return prepared.cuts(x), None if method is None else method._users_code(prepared, x)


def smoothing_faults(smoothing: Any) -> Iterator[Fault]:
    """Checks of its value."""
    allowed = (smoothing >= 0) & (smoothing < math.inf)
    yield Fault(~allowed, "smoothing must be a finite number that is at least 0.")

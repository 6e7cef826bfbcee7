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

from jaxhalpern._engines.conic.assembly import Quadratic
from jaxhalpern._engines.status import Limits, limits_for
from jaxhalpern._front.metric import metric_of
from jaxhalpern._plumbing.faults import Fault
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.precision import cast, having, keeps_float64, widest_dtype
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._choice import choose
from jaxhalpern.methods._direct import Direct
from jaxhalpern.methods._interior import InteriorPoint, check_fit, core_of
from jaxhalpern.methods._primal import PrimalNewton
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
    metric: Any  # or the matrix of `minimize`. It does not cover the auxiliary variables
    shape: tuple[int, ...]  # of the anchors
    coarsest: Any  # of the dtypes of the data
    dtype: Any  # to compute in; None until it is `settled`
    variables: int = 0  # the auxiliary ones, which are counted in `shape`
    has_zeros: bool | None = False  # among the weights. None if those are traced
    minimises: bool = False  # the anchors are linear costs

    @property
    def data_dtype(self) -> jnp.dtype:
        """That of the results."""
        return self.limits.rtol.dtype

    @property
    def is_narrow(self) -> bool:
        """Whether all is to be computed in float32."""
        return self.dtype is not None and self.dtype == jnp.float32

    @property
    def changes_coordinates(self) -> bool:
        """Whether the method sees the metric only as a change of coordinates."""
        has_metric = self.metric is not None or self.variables > 0
        return has_metric and not isinstance(self.method, InteriorPoint)

    def allowing_for(self, sets: Any) -> "Task":
        """With the rounding of these sets' numbers, if that is coarser. Emptiness allows for it."""
        dtypes = [x.dtype for x in jax.tree.leaves(sets) if eqx.is_inexact_array(x)]
        coarsest = max([self.coarsest, *dtypes], key=lambda dtype: float(jnp.finfo(dtype).eps))
        limits = limits_for(self.data_dtype, *self.limits[:3], coarsest)
        return self._replace(limits=limits, coarsest=coarsest)

    def ignored(self) -> Bool[Array, " n"] | None:
        """The entries that the distance leaves out, unless there can be none."""
        if self.minimises or (self.variables == 0 and self.has_zeros is False):
            return None
        zeros = jnp.zeros(self.shape[-1] - self.variables, bool)
        zeros = self.metric == 0 if self.metric is not None and self.metric.ndim == 1 else zeros
        return jnp.pad(zeros, (0, self.variables), constant_values=True)

    def positive_metric(self, dtype: jnp.dtype) -> Array:
        """For a change of coordinates. An ignored entry gets the least of the other weights."""
        n, ignored = self.shape[-1] - self.variables, self.ignored()
        metric = jnp.ones(n, dtype) if self.metric is None else self.metric.astype(dtype)
        if ignored is None:
            return metric
        metric = jnp.pad(metric, (0, self.variables))
        weights = constant(metric if metric.ndim == 1 else jnp.diagonal(metric))
        least = jnp.min(weights, where=weights > 0, initial=jnp.inf)
        least = jnp.where(ignored, jnp.where(least < jnp.inf, least, 1), 0)
        return metric + (least if metric.ndim == 1 else jnp.diag(least))

    def choice(
        self, dtype: jnp.dtype, change: Change | None = None
    ) -> tuple[AbstractMethod, Family]:
        """The method, and the sets as it takes them."""
        if isinstance(self.method, InteriorPoint):
            return self.method, self.conic_sets(dtype)
        is_dense = change is not None and change.forward.A is not None
        layout = (
            None if is_dense or not isinstance(self.method, PrimalNewton | None) else self.layout
        )
        method, sets = choose(
            self.method, self.sets, layout, self.shape, dtype, change, self.coarsest, self._core
        )
        return method, dataclasses.replace(sets, ignored=self.ignored())

    def conic_sets(self, dtype: jnp.dtype) -> Family:
        """The sets and the objective, as the general method takes them."""
        sets = family(self.sets, self.shape, dtype, self.layout, coarsest=self.coarsest)
        ones = jnp.ones(self.shape[-1] - self.variables, dtype)
        matrix = ones if self.metric is None else cast(self.metric, dtype)
        quadratic = Quadratic(matrix, not self.minimises, self.has_zeros is False)
        return dataclasses.replace(sets, quadratic=quadratic)

    def _core(self) -> float:
        return core_of(eqx.filter_eval_shape(Task.conic_sets, self, self.data_dtype))

    def for_the_interior_point_method(self) -> "Task":
        """Or an error that says why that cannot take it."""
        check_fit(eqx.filter_eval_shape(Task.conic_sets, self, self.data_dtype))
        named = isinstance(self.method, InteriorPoint)
        return self if named else self._replace(method=InteriorPoint())

    def settled(self) -> tuple["Task", "Task | None"]:
        """With the dtype to compute in, and with the general method if that is to run.

        The second task takes over if a weight is 0. There is none if the first can take that.
        """
        self.check_stacks()
        dtype = self.dtype or widest_dtype()
        if jnp.dtype(dtype).itemsize > self.data_dtype.itemsize and not self._can_widen():
            dtype = self.data_dtype
        task = self._replace(dtype=jnp.dtype(dtype))
        if self.smoothing is not None or self.minimises or isinstance(self.method, InteriorPoint):
            general = task.for_the_interior_point_method()
            if self.minimises or isinstance(self.method, InteriorPoint):
                return general, None
        if self.variables:
            return task._general(), None
        chosen = task.chosen()
        if isinstance(chosen, InteriorPoint):
            return task._replace(method=chosen), None
        if self.has_zeros is False or chosen._ignores_entries:
            return task, None
        return task._replace(has_zeros=False), task._general()

    def _general(self) -> "Task":
        return self._replace(method=InteriorPoint() if self._core() < math.inf else PrimalNewton())

    def stacks_like_the_batch(self) -> Iterator[tuple[AbstractSet, Any]]:
        """The stacks that are as long as the first axis of the batch, with their marks."""
        if len(self.shape) > 1 and not is_symbolic_dim(self.shape[0]) and self.shape[0] > 1:
            for set in self.sets:
                if stack_lengths(set, marks := set._stacked(self.shape)) == {self.shape[0]}:
                    yield set, marks

    def check_stacks(self) -> None:
        """Raise if a batch of parameters seems to pass for a stack."""
        for set, marks in self.stacks_like_the_batch():
            if set._is_unlikely(marks):
                raise ValueError(
                    f"{set._name} is a stack of {self.shape[0]} sets, which is also the number of "
                    "anchors. Every anchor would be projected onto the intersection of all of "
                    "them. To give each anchor a set of its own, use jax.vmap. If you do mean the "
                    "intersection, pass the sets as a list."
                )

    def _can_widen(self) -> bool:
        if self.metric is None and self.smoothing is None and self.variables == 0:
            method, sets = self.choice(self.data_dtype)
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
            if not self.changes_coordinates:
                return self.choice(self.dtype)
            return self.choice(self.dtype, metric_of(self.positive_metric(self.dtype)).change)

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

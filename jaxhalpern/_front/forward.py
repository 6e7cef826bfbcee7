"""From checked input to a `Solution`, with no regard to derivatives."""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.export import is_symbolic_dim
from jaxtyping import Array, Float

from jaxhalpern._engines.status import Limits
from jaxhalpern._front.run import Run
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.faults import Fault, any_fault, has_wrong_settings
from jaxhalpern.methods._base import AbstractMethod
from jaxhalpern.methods._choice import choose
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import Family, fault_flags
from jaxhalpern.sets._layout import Layout
from jaxhalpern.sets._stack import Change


class Task(NamedTuple):
    """What all anchors of one call share, as the user gave it."""

    sets: tuple[AbstractSet, ...]
    method: AbstractMethod | None
    limits: Limits
    layout: Layout | None
    smoothing: Float[Array, ""] | None = None
    change: Change | None = None  # the anchors are in its coordinates

    def choice(self, shape: tuple[int, ...], dtype: jnp.dtype) -> tuple[AbstractMethod, Family]:
        """The method for anchors of this shape and dtype, and the sets as it takes them."""
        return choose(self.method, self.sets, self.layout, shape, dtype, self.change)


def smoothing_faults(smoothing: Any) -> Iterator[Fault]:
    """Checks of its value."""
    allowed = (smoothing >= 0) & (smoothing < math.inf)
    yield Fault(~allowed, "smoothing must be a finite number that is at least 0.")


def _check_slacks(sets: Family) -> None:
    if others := sets.without_parts():
        raise TypeError(
            f"smoothing cannot take {others}: it needs sets that are made of linear constraints, "
            "balls and ellipsoids. Leave it out, for the exact derivative."
        )


def prepare(task: Task, shape: tuple[int, ...], dtype: jnp.dtype, warm: bool) -> Run:
    """Check the values, pick the method, and compute what anchors of this shape share."""
    method, sets = task.choice(shape, dtype)
    limits = task.limits.or_steps(method._max_steps)
    faults = [
        *fault_flags(task.sets, sets.n),
        has_wrong_settings(task.method),
        any_fault(limits.faults()),
    ]
    if task.smoothing is not None:
        _check_slacks(sets)
        faults.append(any_fault(smoothing_faults(task.smoothing)))
    count = math.prod(shape[:-1])
    problem = method._prepare(sets, 0 if warm or is_symbolic_dim(count) else count)
    return Run(sets, method, limits, problem, sets.bounds(), faults)


@compiled
def forward(task: Task, x: Float[Array, "*batch n"], init: Solution | None) -> Solution:
    """Solve for each anchor, in chunks, also under `jax.vmap`."""
    shape, dtype = x.shape, working_dtype(x)
    method, sets = task.choice(shape, dtype)
    job = jobs.Job(
        functools.partial(prepare, shape=shape, dtype=dtype, warm=init is not None),
        compiled(Run.solve),  # a `vmap` around this call then finds it traced
        method._footprint(sets),
    )
    return jobs.run(job, task, (x, init), shape[:-1])

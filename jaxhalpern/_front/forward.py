"""From checked input to a `Solution`, with no regard to derivatives."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhalpern._front import auxiliary
from jaxhalpern._front.run import Run, prepare, prepare_warm
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.arrays import is_concrete
from jaxhalpern._plumbing.compile import compiled, opaque
from jaxhalpern._plumbing.context import NARROW
from jaxhalpern._plumbing.mesh import leading_axes, with_automatic_axes
from jaxhalpern._plumbing.precision import computed_in

_NO_REPORT: dict[str, Any] = dict.fromkeys(("steps", "violation", "_memory"))
_solve = compiled(Run.solve)  # a `vmap` around a call then finds it traced


class Wanted(NamedTuple):
    """What a caller needs beside the value and the status. XLA cannot prune a kernel's results."""

    report: bool = True  # the rest of the `Solution`
    optimum: bool = True  # what a derivative needs
    in_sets: bool = True  # that is one in the sets' parameters

    def of(self, found: tuple[Solution, Any]) -> tuple[Solution, Any]:
        """With None for the other parts."""
        solution, optimum = found
        if not self.report:
            solution = dataclasses.replace(solution, **_NO_REPORT)
        return solution, optimum if self.optimum else None


def forward(
    task: Task, x: Float[Array, "*batch n"], init: Solution | None, wanted: Wanted
) -> tuple[Solution, Any]:
    """Solve for each anchor, in chunks, also under `jax.vmap`. The optimum comes second.

    The value ends with the auxiliary variables. Eager calls compute all, and so share one program.
    """
    return wanted.of(_forward(task, x, init, Wanted() if is_concrete((task, x, init)) else wanted))


@compiled
def _forward(task: Task, x: Array, init: Solution | None, wanted: Wanted) -> tuple[Solution, Any]:
    with NARROW(task.is_narrow):
        return with_automatic_axes(_widened, leading_axes(x, x.ndim - 1), task, x, init, wanted)


def _widened(task: Task, x: Array, init: Solution | None, wanted: Wanted) -> tuple[Solution, Any]:
    """The optimum is a pair: that of the task, and that of the one for weights of 0."""
    task, x, init = opaque(auxiliary.extended(task, x, init))
    first, second = task.settled()

    def solved(task: Task, init: Solution | None) -> tuple[Solution, Any]:
        return computed_in(task.dtype, _in_chunks, task, x, init, wanted)

    def blank(*arguments: Any) -> tuple[Solution, Any]:
        return jax.tree.map(jnp.zeros_like, eqx.filter_eval_shape(solved, *arguments))

    def without_zeros() -> tuple[Solution, Any]:
        solution, optimum = solved(first, init)
        return solution, (optimum, None if second is None else blank(second, None)[1])

    def with_zeros() -> tuple[Solution, Any]:
        """A solution keeps its structure, so it has the blank warm start of the first task."""
        assert second is not None
        (cold, nothing), (solution, optimum) = blank(first, init), solved(second, None)
        return dataclasses.replace(solution, _memory=cold._memory), (nothing, optimum)

    return (
        without_zeros() if second is None else auxiliary.by_weights(task, with_zeros, without_zeros)
    )


def _in_chunks(task: Task, x: Array, init: Solution | None, wanted: Wanted) -> tuple[Solution, Any]:
    def solve(run: Run, item: Any) -> tuple[Solution, Any]:
        return wanted.of(_solve(run.one_sided() if wanted.in_sets else run, item))

    job = jobs.Job(prepare if init is None else prepare_warm, solve, task.footprint())
    return jobs.run(job, task, (x, init), x.shape[:-1])

"""From checked input to a `Solution`, with no regard to derivatives."""

from typing import Any

from jaxtyping import Array, Float

from jaxhalpern._front import auxiliary
from jaxhalpern._front.run import Run, prepare, prepare_warm
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.compile import compiled, opaque
from jaxhalpern._plumbing.mesh import leading_axes, with_automatic_axes
from jaxhalpern._plumbing.precision import computed_in

_solve = compiled(Run.solve)  # a `vmap` around a call then finds it traced


@compiled
def forward(task: Task, x: Float[Array, "*batch n"], init: Solution | None) -> tuple[Solution, Any]:
    """Solve for each anchor, in chunks, also under `jax.vmap`. Also what a derivative needs.

    The value ends with the auxiliary variables.
    """
    return with_automatic_axes(_widened, leading_axes(x, x.ndim - 1), task, x, init)


def _widened(task: Task, x: Array, init: Solution | None) -> tuple[Solution, Any]:
    task, x, init = opaque(auxiliary.extended(task, x, init))
    return computed_in(task.dtype, _in_chunks, task, x, init)


def _in_chunks(task: Task, x: Array, init: Solution | None) -> tuple[Solution, Any]:
    job = jobs.Job(prepare if init is None else prepare_warm, _solve, task.footprint())
    return jobs.run(job, task, (x, init), x.shape[:-1])

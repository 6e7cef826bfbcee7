"""From checked input to a `Solution`, with no regard to derivatives."""

from typing import Any

from jaxtyping import Array, Float

from jaxhalpern._front.run import Run, prepare, prepare_warm
from jaxhalpern._front.solution import Solution
from jaxhalpern._front.task import Task
from jaxhalpern._plumbing import jobs
from jaxhalpern._plumbing.compile import compiled
from jaxhalpern._plumbing.precision import computed_in

_solve = compiled(Run.solve)  # a `vmap` around a call then finds it traced


@compiled
def forward(task: Task, x: Float[Array, "*batch n"], init: Solution | None) -> tuple[Solution, Any]:
    """Solve for each anchor, in chunks, also under `jax.vmap`. Also what a derivative needs."""
    return computed_in(task.dtype, _forward, task, x, init)


def _forward(task: Task, x: Array, init: Solution | None) -> tuple[Solution, Any]:
    job = jobs.Job(prepare if init is None else prepare_warm, _solve, task.footprint())
    return jobs.run(job, task, (x, init), x.shape[:-1])

"""A few hard and soft rows in few dimensions go through the active-set kernel first."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.active_set import soft
from jaxhalpern._engines.primal import hessian, newton
from jaxhalpern._engines.primal.hessian import Hessian
from jaxhalpern._engines.primal.penalty import usual_stiffness
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._engines.primal.state import Progress
from jaxhalpern._engines.rows import Rows
from jaxhalpern._engines.size import fits_a_kernel
from jaxhalpern._engines.status import Limits, Status, is_live
from jaxhalpern._plumbing.numerics import select
from jaxhalpern._plumbing.vmaps import only_if


def _suits(problem: Problem) -> bool:
    terms = problem.terms
    flat = len(problem.levels) == 0 and all(term.separable for term in terms.all)
    return flat and hessian.is_dense(problem) and fits_a_kernel(problem.size, 0, terms.n)


def footprint(problem: Problem) -> int:
    """About how many numbers `run` handles at once for one anchor."""
    return problem.size * problem.terms.n if _suits(problem) else hessian.footprint(problem)


def run(problem: Problem, H: Hessian, anchor: Array, limits: Limits, state: Progress) -> Progress:
    """`newton.run`, for the anchors that the kernel does not solve."""
    if not _suits(problem):
        return newton.run(problem, H, anchor, limits, state)
    terms, units = problem.terms, jnp.sqrt(problem.terms.weights)
    identity = jnp.eye(terms.n, dtype=anchor.dtype)
    copies = [jax.vmap(term.copies)(identity).reshape(terms.n, -1).T for term in terms.copied]
    offsets = jnp.pad(terms.offsets, (problem.size - len(terms.offsets), 0))
    bounds = [term.targets.map(lambda target: target.bounds) for term in terms.all]
    rows = Rows(
        units[:, None] * jnp.concatenate([*copies, jnp.asarray(terms.matrix)]),
        *(units * (terms.join(side) - offsets) for side in zip(*bounds, strict=True)),
    )
    warm, caps = state.memory.multipliers, terms.limits() / units
    x, forces, solved = soft.attempt(rows, caps, anchor, limits, warm)
    live = is_live(limits, state)
    solved &= problem.ignored is None or ~jnp.any(problem.ignored)
    stiffness = jnp.full_like(state.residual, usual_stiffness(x))
    memory = state.memory._replace(multipliers=units * forces, stiffness=stiffness, point=x)
    done = Progress(x, memory, 0 * stiffness, jnp.int32(Status.CONVERGED), state.steps + 1)
    state = select(live & solved, done, state)
    arguments = problem, H, anchor, limits, state
    return only_if(live & ~solved, _iterate, arguments, state, hessian.footprint(problem))


def _iterate(
    due: Array, problem: Problem, H: Hessian, anchor: Array, limits: Limits, state: Progress
) -> Progress:
    return newton.run(problem, H, anchor, limits.only_if(due), state)

"""Three runs of Newton's method, each surer and costlier. Most anchors end in the first.

1. Linear systems of more than a few rows are solved roughly, by conjugate gradients.
2. They are factorised. That suffices for ill-conditioned rows, and for disjoint sets.
3. The same, from the multipliers of the interior-point method.

A narrow band is factorised from the start, so there the first run stands for the second too.
The runs are rounds of one loop, so that Newton's method is compiled once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.dual import interior, newton
from jaxhalpern._engines.dual.lagrangian import Problem, duals_of, footprints
from jaxhalpern._engines.dual.state import Progress, begin
from jaxhalpern._engines.dual.verdict import close
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live
from jaxhalpern._plumbing.loops import anywhere, mapped_like, repeat, while_loop
from jaxhalpern._plumbing.numerics import select
from jaxhalpern._plumbing.vmaps import only_if

# The most steps of the first two runs. The interior-point method does not help a quadric along.
_PATIENCE = {"flat": (20, 6), "curved": (30, 40)}

# Times the residual over the reach. At first a step along a flat direction goes ten reaches;
# the later runs start near their end.
_FIRST_DAMPING, _LATER_DAMPING = 0.1, 1e-3
_CHAIN_DAMPING = 1e-10  # the least eigenvalue of a chain falls with the square of its length


class _Round(NamedTuple):
    progress: Progress
    stage: Int[Array, ""]


def start(problem: Problem, guess: Array, multipliers: Float[Array, " k+b+c"]) -> Progress:
    """Begin at a guess. The anchor with zero multipliers is the cold start."""
    status = first_status((problem.structure.is_empty(), Status.INFEASIBLE))
    damping = jnp.array(_CHAIN_DAMPING if problem.is_chain else _FIRST_DAMPING, guess.dtype)
    return Progress(
        guess,
        duals_of(problem, guess, multipliers),
        damping,
        jnp.ones_like(damping),
        status,
        jnp.int32(0),
    )


def advance(problem: Problem, anchor: Array, limits: Limits, progress: Progress) -> Progress:
    """One factorised step."""
    state = newton.step(problem, limits, begin(problem, anchor, progress), exact=True)
    return close(problem, anchor, limits, state, exact=True)


def finish(problem: Problem, anchor: Array, limits: Limits, progress: Progress) -> Progress:
    """Go on until there is an outcome, or no step is left."""
    patience = _PATIENCE["curved" if problem.structure.curved else "flat"]

    def due(last: _Round) -> Array:
        status, later = last.progress.status, last.stage > 0
        unfinished = (status == RUNNING) | (later & (status == Status.STALLED))
        return unfinished & (last.stage < 3) & (~later | (last.progress.steps < limits.max_steps))

    def attempt(last: _Round) -> _Round:
        (old, stage), wanted = last, due(last)
        duals, spent, empty = only_if(
            wanted & (stage == 2),
            interior.approach,
            (problem, anchor, old.duals, limits.max_steps - old.steps),
            (old.duals, jnp.int32(0), jnp.array(False)),
            None if problem.is_chain else footprints(problem.structure)[1],
        )
        damping = jnp.where(stage == 0, old.damping, _LATER_DAMPING)
        status = first_status((empty, Status.INFEASIBLE), (~wanted, Status.STALLED))
        first = Progress(old.value, duals, damping, old.gain, status, old.steps + spent)
        most = first.steps + jnp.where(stage == 0, *patience)
        most = jnp.where(stage == 2, limits.max_steps, jnp.minimum(most, limits.max_steps))
        within = limits._replace(max_steps=most)
        state = repeat(
            lambda state: is_live(within, state),
            lambda state: newton.step(problem, within, state, exact=stage > 0),
            begin(problem, anchor, first),
        )
        new = select(wanted, close(problem, anchor, limits, state, exact=stage > 0), old)
        return _Round(new, stage + (2 if problem.is_chain else 1))

    # The stage stays the same for all anchors, so that a branch on it runs one side only.
    first = _Round(mapped_like(anchor[0] > 0, progress), jnp.int32(0))
    return while_loop(lambda last: anywhere(due(last)), attempt, first).progress

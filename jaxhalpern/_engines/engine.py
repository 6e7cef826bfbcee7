"""What an engine provides, and the way from its answer to a status."""

import abc
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import RUNNING, TOUCHING, Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import is_answer, measure
from jaxhalpern._plumbing.loops import if_due, repeat
from jaxhalpern._plumbing.numerics import select

_DONE = Status.STALLED  # any status but RUNNING keeps an engine from running
_MOST_RETRIES = 4  # with relaxed limits, whose allowance shrinks as the point nears the answer


class Answer(NamedTuple):
    """An engine says `CONVERGED` when it has gone as far as it can. The verdict comes after."""

    value: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    status: Int[Array, ""]
    steps: Int[Array, ""]


class Face(NamedTuple):
    """The constraints that hold with equality: −1 at a lower limit, 1 at an upper one, or 0."""

    bounds: Int[Array, " n"]
    constraints: Int[Array, " k+m"]


class Engine(eqx.Module):
    """A solver for the standard form. It holds what it has made of a problem's matrices."""

    max_steps: ClassVar[int]

    @classmethod
    @abc.abstractmethod
    def prepare(cls, problem: Problem, anchors: int) -> "Engine":
        """Analyse the matrices for this many anchors. What a limit affects has its own leaf."""

    @classmethod
    def footprint(cls, problem: Problem) -> int:
        """About how many numbers a step handles for one anchor. It reads shapes alone."""
        return 2 * (problem.n + problem.k)

    @property
    def needs_verdict(self) -> bool:
        """Whether it can fail. If not, its own status stands."""
        return True

    def for_data(self, rounding: float) -> "Engine":
        """The engine for data with this relative rounding."""
        return self

    def fast(self, problem: Problem) -> Problem:
        """The problem, with its matrix in the form that is fastest for products."""
        return problem

    @abc.abstractmethod
    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Bool[Array, ""]
    ) -> Answer:
        """Go on from `start` if that is `RUNNING`. It is asked `again` after a failure."""

    def nearest(self, problem: Problem, anchor: Array, limits: Limits) -> tuple[Array, Array]:
        """A point and its multipliers with no verdict, for use within another iteration."""
        start = begin(problem, anchor, jnp.zeros(problem.k + problem.m, problem.dtype))
        return self.run(problem, anchor, limits, start, jnp.array(False))[:2]

    def settled(
        self, problem: Problem, anchor: Array, at: Local, y: Array, face: Face
    ) -> tuple[Float[Array, " k+m"], Face]:
        """Of multipliers that are not unique, those that suit a derivative, and their face."""
        return y, face

    @abc.abstractmethod
    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Float[Array, " n"], Float[Array, " k+m"]]:
        """Solve [H Jᵀ; J 0]·(step, reactions) = (force, shifts) on the face.

        H is the Lagrangian's Hessian. The step is 0 on the bounds of the face, and so is the
        reaction of a constraint that is not in it.
        """


def begin(problem: Problem, guess: Array, multipliers: Array) -> Answer:
    """The start at a guess. The anchor with zero multipliers is the cold start."""
    status = first_status((problem.is_contradictory(), Status.INFEASIBLE))
    return Answer(guess, multipliers, status, jnp.int32(0))


class _Attempts(NamedTuple):
    answer: Answer
    residual: Float[Array, ""]
    relaxed: Bool[Array, ""]  # the sets are known not to meet as they are
    slack: Float[Array, " k+m"]
    due: Bool[Array, ""]
    tries: Int[Array, ""]


def solve(
    engine: Engine, problem: Problem, anchor: Array, limits: Limits, start: Answer
) -> tuple[Answer, Float[Array, ""]]:
    """Run the engine, and give its answer as judged and the length of its residual.

    Sets that miss by a rounding are relaxed by that.
    """
    problem, zero = engine.fast(problem), jnp.zeros((), anchor.dtype)
    if not engine.needs_verdict:
        return engine.run(problem, anchor, limits, start, jnp.array(False)), zero

    def attempt(last: _Attempts) -> _Attempts:
        first = last.answer._replace(status=jnp.where(last.due, RUNNING, _DONE).astype(jnp.int32))
        found = engine.run(problem.relaxed(last.slack), anchor, limits, first, last.tries > 0)
        at, touching = problem.local(found.value, anchor), found.status == TOUCHING
        relaxed = last.relaxed | touching
        slack = if_due(relaxed, lambda: limits.allowance * problem.sizes(at), 0 * last.slack)
        errors = measure(problem, anchor, at, found.multipliers, 2 * slack)
        # The gradient of a tiny ball has few digits, but no point of it is far from the answer.
        imbalance = jnp.minimum(errors.imbalance, problem.diameter(at))
        good = is_answer(errors._replace(imbalance=imbalance), limits)
        status = first_status(
            ((found.status == Status.INFEASIBLE) | (touching & last.relaxed), Status.INFEASIBLE),
            (good & (touching | (found.status == Status.CONVERGED)), Status.CONVERGED),
            (found.steps < limits.max_steps, Status.STALLED),
        )
        due = (status == Status.STALLED) & (last.tries < jnp.where(relaxed, _MOST_RETRIES, 1))
        y = jnp.where(due & touching, 0, found.multipliers)  # they have grown along the ray
        new = _Attempts(
            found._replace(multipliers=y, status=status),
            errors.residual,
            relaxed,
            slack,
            due,
            last.tries + 1,
        )
        return select(last.due, new, last)

    zeros, no = jnp.zeros_like(start.multipliers), jnp.array(False)
    first = _Attempts(start, zero, no, zeros, is_live(limits, start), jnp.int32(0))
    return repeat(lambda last: last.due, attempt, first)[:2]

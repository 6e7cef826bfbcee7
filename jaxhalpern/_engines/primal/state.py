"""What a run carries, and where it begins."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.primal.levels import Aids
from jaxhalpern._engines.primal.problem import Local, Problem
from jaxhalpern._engines.status import RUNNING, Status
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import all_finite, epsilon, joined, magnitude, norm, select

FIRST_STIFFNESS = 10.0
_FIRST_GAP = 0.01  # of the mean entry


class Memory(NamedTuple):
    """What a warm start and the derivative need. All zeros is the cold start."""

    multipliers: Float[Array, " K+L"]
    stiffness: Float[Array, ""]  # over the constraints' weights
    point: Float[Array, " n"]  # the value, before it is put on its bounds
    aids: Aids


class Progress(NamedTuple):
    """A run, as its caller sees it."""

    value: Float[Array, " n"]
    memory: Memory
    residual: Float[Array, ""]  # how far the constraints would have to shift for it to be exact
    status: Int[Array, ""]
    steps: Int[Array, ""]


class State(NamedTuple):
    """One anchor, within a run."""

    at: Local
    aids: Aids
    y: Float[Array, " K+L"]
    weights: Float[Array, " K+L"]
    scale: Float[Array, ""]
    stiffness: Float[Array, ""]
    residual: Float[Array, ""]  # when the multipliers were last updated
    least: Float[Array, " 2"]  # so far, of the whole error and of the residual
    idle: Int[Array, ""]  # steps since either fell
    regularisation: Float[Array, ""]
    status: Int[Array, ""]
    steps: Int[Array, ""]


def blank(problem: Problem) -> Memory:
    """The cold start."""
    zeros = jnp.zeros(problem.terms.n, problem.terms.offsets.dtype)
    return Memory(jnp.zeros(problem.size, zeros.dtype), zeros[0], zeros, problem.levels.none(zeros))


def size_of(reach: Array, at: Local, weights: Array) -> Float[Array, ""]:
    """The length that tolerances refer to: ‖x‖ or the anchor's `reach`, or else the violation's."""
    size = jnp.maximum(reach, at.size)
    return jnp.where(size > 0, size, magnitude(at.values * jnp.sqrt(weights)))


def begin(problem: Problem, anchor: Array, progress: Progress) -> State:
    """Start a run. If no point of the functions' domain is found, it has STALLED."""
    memory, bounds, one = progress.memory, problem.terms.bounds, jnp.ones((), anchor.dtype)
    x = progress.value if bounds is None else bounds.clip(progress.value)
    at, aids, defined = _in_domain(problem, x, memory.aids, first_gap(x, anchor))
    weights = problem.weights(at, jnp.maximum(norm(anchor), at.size))
    aids = aids.parked(problem.levels.inside(at.x, aids))
    return State(
        at=at,
        aids=aids,
        y=memory.multipliers,
        weights=weights,
        scale=size_of(norm(anchor), at, weights),
        stiffness=jnp.maximum(memory.stiffness, FIRST_STIFFNESS),
        residual=jnp.inf * one,
        least=jnp.full(2, jnp.inf, one.dtype),
        idle=jnp.int32(0),
        regularisation=one,
        status=jnp.where(
            defined | (progress.status != RUNNING), progress.status, jnp.int32(Status.STALLED)
        ),
        steps=progress.steps,
    )


def first_gap(x: Array, anchor: Array) -> Float[Array, ""]:
    """Between the walls and the bounds."""
    mean = jnp.maximum(jnp.mean(jnp.abs(x)), jnp.mean(jnp.abs(anchor)) / 100)
    return _FIRST_GAP * jnp.where(mean > 0, mean, 1)


def nudged(x: Array, unit: Array) -> Float[Array, " n"]:
    """Off a kink, where a gradient may be NaN."""
    return x + 4 * epsilon(x) * unit * _draws(x)


def _draws(like: Array) -> np.ndarray:
    return np.random.default_rng(0).uniform(1, 2, len(like)).astype(like.dtype)


def is_defined(at: Local) -> Bool[Array, ""]:
    """Whether the functions and their gradients are finite."""
    return all_finite(joined(at.values, at.steepness))


def _in_domain(
    problem: Problem, x: Array, aids: Aids, gap: Array
) -> tuple[Local, Aids, Bool[Array, ""]]:
    """The first of some guesses at which the functions have a value and a gradient."""
    if problem.levels.cuts == 0:
        return problem.local(x, aids), aids, jnp.array(True)
    unit, n = magnitude(x), len(x)
    ones, order = jnp.ones_like(x), int(n**0.5)
    identity = jnp.pad(jnp.eye(order, dtype=x.dtype).ravel(), (0, n - order**2))
    guesses = jnp.stack(
        [
            x,
            x,  # with walls
            nudged(x, unit),
            jnp.abs(x) + unit * _draws(x) / 10,
            *(ones / (2 * n), ones, 0 * ones, -ones, identity),
        ]
    )

    def attempt(last: tuple[Array, Local, Aids]) -> tuple[Array, Local, Aids]:
        index, guess = last[0], guesses[last[0]]
        walled = aids._replace(gap=jnp.where(index > 0, gap, aids.gap))
        return select(wanted(last), (index + 1, problem.local(guess, walled), walled), last)

    def wanted(last: tuple[Array, Local, Aids]) -> Array:
        return ~is_defined(last[1]) & (last[0] < len(guesses))

    flat = jnp.zeros((len(problem.levels), n), x.dtype)
    nowhere = Local(x, jnp.full(problem.size, jnp.nan, x.dtype), flat, flat[:, 0], unit)
    _, at, aids = repeat(wanted, attempt, (jnp.int32(0), nowhere, aids))
    x = jnp.where(is_defined(at), at.x, x)
    return at._replace(x=x, size=norm(x)), aids, is_defined(at)

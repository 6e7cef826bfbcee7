"""Newton's method on the dual of

    minimise Σ (x log x − x) − logits·x   with   lower ≤ A x ≤ upper, and x within bounds.

For multipliers y the best point is x = clip(exp(logits + Aᵀy)). The dual function φ, which is to be
least, has the gradient A x − limit, and the Hessian A·diag(x)·Aᵀ over the entries that are not
clipped. A row's limit is the lower one where y > 0, and the upper one where y < 0.

Each step begins with a sweep of Sinkhorn's iteration over the margins. Each row's residual then
regularises the Hessian, as in Doikov (2023), which keeps its multiplier within about a `radius`.
Inequalities are handled as in Bertsekas's projected Newton method (1982). A step that does not
lower φ is shortened.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.conic.problem import flattened
from jaxhalpern._engines.entropic.rows import Point, Rows, Sums, total
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.loops import if_due, repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select, stored

Number = Float[Array, "1 lanes"]
Flags = Bool[Array, "1 lanes"]
Count = Int[Array, "1 lanes"]

_ROUNDINGS = 64  # of a sum: the least regularisation, and a change of φ that means nothing
_RADIUS, _GROWTH, _CUT = 8, 2, 4  # the first radius, and its factors after a good and a bad step
_GOOD = 0.4  # of the fall that the slope predicts. A quadratic gives a half
_BLOCK = 2
_LEAST = 1e-2  # radius
_PINNINGS = 5  # solves for one direction


class Problem(NamedTuple):
    """What the samples may share. A bound below 0 has been raised to it."""

    rows: Rows
    limits: Bounds
    bounds: Bounds | None
    zero: Bool[Array, "k #lanes"]  # a limit is 0. For a margin, a tiny one stands in
    rounding: Float[Array, "1 #lanes"]  # the ε of the data

    def clip(self, x: Point) -> Point:
        """Within the bounds."""
        return x if self.bounds is None else self.bounds.nearest(x)

    def allowed(self, y: Sums) -> Sums:
        """The nearest multipliers that press on no infinite limit."""
        return jnp.where(jnp.isfinite(self.limit(y)), y, 0)

    def limit(self, y: Sums) -> Sums:
        """The one that each multiplier belongs to."""
        return jnp.where(y > 0, *self.limits)

    def work(self, y: Sums) -> Sums:
        """The terms of y·limit."""
        return jnp.where(y == 0, 0, y * self.limit(y))

    def negligible(self, x: Point) -> Sums:
        """For each row whose limit is 0, a size of its terms that counts as 0."""
        mean = jnp.maximum(total(x), self.rounding) / math.prod(self.rows.shape)
        return jnp.where(self.zero, self.rounding * mean * self.rows.sizes(jnp.abs, x), 0)


class Evaluation(NamedTuple):
    """After the sweep."""

    y: Sums
    x: Point
    depth: Point | None  # how far an exponent lies beyond its bound's
    value: Number  # of φ. It is ∞ where an entry is too large to compute
    noise: Number


def evaluated(problem: Problem, logits: Point, y: Sums) -> Evaluation:
    """A margin's step is exact unless bounds hold some entries, and is too short if they do."""
    rows, least = problem.rows, float(jnp.finfo(y.dtype).tiny) ** 0.5
    exponents = rows.transposed_times(y, logits)
    powers, parts = stored(jnp.minimum(jnp.exp(exponents), 1 / least)), rows.split(y)
    mass = total(
        rows.margins[0].times(problem.clip(powers)) if rows.margins else problem.clip(powers)
    )
    for i, margin in enumerate(rows.margins):
        sums = jnp.maximum(margin.times(problem.clip(powers)), least)
        lower, upper = (rows.split(limit)[i] / sums for limit in problem.limits)
        release = None if margin.is_equation else jnp.exp(-parts[i])
        factors = stored(upper if release is None else jnp.clip(release, lower, upper))
        powers = stored(powers * margin.transposed_times(factors))
        moved = parts[i] + jnp.log(factors)
        parts[i] = moved if release is None else jnp.where(factors == release, 0, moved)

    y, x = stored(jnp.concatenate(parts)), problem.clip(powers)
    terms, work, depth = x, problem.work(y), None
    if problem.bounds is not None:
        logs = jnp.where(x < powers, jnp.log(problem.bounds.upper), jnp.log(problem.bounds.lower))
        held, exponents = x != powers, rows.transposed_times(y, logits)
        terms = jnp.where(held & (x > 0), x * (1 + exponents - logs), x)
        depth = jnp.where(held & (x > 0), jnp.abs(exponents - logs), 0)
    noise = _ROUNDINGS * epsilon(x) * (total(jnp.abs(terms)) + total(jnp.abs(work)))
    value = jnp.where(mass < 1 / least, total(terms) - total(work), jnp.inf)
    return Evaluation(y, x, depth, value, noise)


def _gradient(problem: Problem, at: Evaluation) -> Sums:
    """That of φ, or the shortest of its subgradients."""
    sums = problem.rows.times(at.x)
    return sums - jnp.where(at.y == 0, problem.limits.nearest(sums), problem.limit(at.y))


def _direction(problem: Problem, at: Evaluation, gradient: Sums, radius: Number) -> Sums:
    """Newton's. A row that would let go of its limit is pinned to do so, and the rest adapt."""
    squares, y = problem.rows.entrywise(jnp.square), at.y
    terms = problem.rows.entrywise(jnp.abs).times(at.x)
    curvature, ridge = squares.times(at.x), problem.rounding + _ROUNDINGS * epsilon(y)
    size = jnp.where(terms > 0, curvature / terms, problem.rows.sizes(jnp.square, at.x) ** 0.5)
    extra = jnp.abs(gradient) * size / radius + ridge * curvature
    weights = at.x
    if at.depth is not None:
        # A clipped entry has no curvature, but would soon have some if it lies near its bound.
        force = problem.rows.entrywise(jnp.abs).transposed_times(
            divide(jnp.abs(gradient), radius * size**2)
        )
        weights = jnp.where(at.depth > 0, jnp.minimum(at.x, force / at.depth), at.x)
    leaves = gradient * y >= (squares.times(weights) + extra) * y**2
    leaves &= (problem.limits.lower < problem.limits.upper) & ((y != 0) | (gradient == 0))

    def solved(pinned: Array) -> Sums:
        moves = jnp.where(pinned, -y, 0)
        right = gradient
        if not problem.rows.are_equations:
            right += problem.rows.times(weights * problem.rows.transposed_times(moves))
        return moves - problem.rows.solver(weights, extra, ~pinned)(right)

    def again(last: tuple[Sums, Array, Flags]) -> tuple[Sums, Array, Flags]:
        step = solved(last[1])
        crosses = _crosses(problem, y, gradient, step)
        return select(last[2], (step, last[1] | crosses, jnp.any(crosses, 0, keepdims=True)), last)

    if problem.rows.are_equations:
        return solved(leaves)
    return repeat(
        lambda last: jnp.any(last[2]), again, (0 * y, leaves, radius > 0), most=_PINNINGS
    )[0]


def _crosses(problem: Problem, y: Sums, gradient: Sums, step: Sums) -> Array:
    """Whether an inequality's multiplier would pass 0, where its limit changes."""
    side = jnp.where(y == 0, -gradient, y)
    return (problem.limits.lower < problem.limits.upper) & ((y + step) * side < 0)


def is_within(problem: Problem, x: Point, gradient: Sums, tolerance: Number) -> Flags:
    """Whether each sum is this near to its limit, relative to its terms."""
    allowed = tolerance * problem.rows.entrywise(jnp.abs).times(x) + problem.negligible(x)
    return total(jnp.maximum(jnp.abs(gradient) - allowed, 0)) == 0


class State(NamedTuple):
    """The last point that was accepted, and the step that is to be tried from it."""

    y: Sums
    x: Float[Array, "n lanes"]
    value: Number
    gradient: Sums
    solved: Flags
    step: Sums
    radius: Number
    steps: Count


def descended(problem: Problem, logits: Point, y: Sums, tolerance: Number, most: Count) -> State:
    """Until each sum is within the `tolerance` of its limit, relative to its terms."""

    def is_live(state: State) -> Flags:
        return ~state.solved & (state.steps < most)

    def step(old: State) -> State:
        trial = jnp.where(_crosses(problem, old.y, old.gradient, old.step), 0, old.y + old.step)
        at, predicted = evaluated(problem, logits, trial), total(old.gradient * (old.y - trial))
        fall = old.value - at.value
        accepted, live = (fall >= -at.noise) | (old.value == jnp.inf), is_live(old)
        grows = (fall > jnp.maximum(_GOOD * predicted, at.noise)) & (fall < jnp.inf)
        radius = old.radius * jnp.where(accepted, jnp.where(grows, _GROWTH, 1), 1 / _CUT)
        gradient, radius = _gradient(problem, at), jnp.maximum(radius, _LEAST)
        solved = is_within(problem, at.x, gradient, tolerance) & (at.value < jnp.inf)
        moves = live & accepted
        direction = if_due(
            jnp.any(moves & ~solved),
            lambda: _direction(problem, at, gradient, radius),
            old.step,
        )
        new = at.y, flattened([at.x]), at.value, gradient, solved, direction
        kept = select(moves, new, (*old[:5], jnp.where(live, old.step / _CUT, old.step)))
        return State(*kept, radius, old.steps + live.astype(jnp.int32))

    zero = 0 * y[:1]
    start = State(
        y,
        flattened([jnp.zeros_like(logits)]),
        zero + jnp.inf,
        0 * y,
        zero > 0,
        0 * y,
        zero + _RADIUS,
        0 * most,
    )
    return repeat(lambda state: jnp.any(is_live(state)), step, start, _BLOCK)

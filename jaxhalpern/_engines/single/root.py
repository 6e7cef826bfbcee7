"""One row or one ball beside bounds, as a scalar equation.

For a multiplier t ≥ 0 the Lagrangian is separable, and its minimiser within the bounds is

    x(t) = clip(anchor − t·a)   or   x(t) = clip((anchor + t·Q·center)/(1 + t·Q)),

with a diagonal Q. The constraint's excess at x(t) falls as t rises. Newton's method finds its root
inside a bracket, which is halved in the logarithm whenever a step leaves it, so the search always
ends. For a row this is the method of Cominetti, Mascarenhas and Silva (2014) for the quadratic
knapsack problem, but far from the root the step is taken on the square root of the value. For a
ball the step is that of Moré and Sorensen (1983), on the inverse radius.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.emptiness import refutation
from jaxhalpern._engines.engine import Answer, Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import argmax, divide, epsilon, largest, select, total

_CURVED = 0.05  # a smaller correction of Newton's step would only keep it from ending exactly

Extremes = tuple[Array, Array]
"""The least and the greatest value of the row within the bounds."""


class _Sample(NamedTuple):
    """The equation at some t."""

    excess: Float[Array, ""]
    step: Float[Array, ""]  # Newton's
    noise: Float[Array, ""]
    size: Float[Array, ""]  # of the terms


class _Bracket(NamedTuple):
    t: Float[Array, ""]  # to try next, or the root once the search has ended
    low: Float[Array, ""]
    high: Float[Array, ""]
    sample: _Sample  # the last
    open: Bool[Array, ""]
    steps: Int[Array, ""]


class _Pass(NamedTuple):
    point: Float[Array, " n"]
    y: Float[Array, ""]
    excess: Float[Array, ""]
    due: Bool[Array, ""]
    found: _Bracket


def _search(
    sample: Callable[[Array], _Sample],
    least: Array,
    guess: Array,
    live: Array,
    steps: Array,
    limits: Limits,
) -> _Bracket:
    """The root, which is known to be at least `least` > 0."""

    def narrow(last: _Bracket) -> _Bracket:
        t, seen = last.t, sample(last.t)
        excess, step, noise, _ = seen
        low, high = jnp.where(excess > 0, t, last.low), jnp.where(excess > 0, last.high, t)
        middle = jnp.where(high < jnp.inf, jnp.sqrt(low) * jnp.sqrt(high), 2 * low * (low / least))
        following = jnp.where((t + step > low) & (t + step < high), t + step, middle)
        open = (jnp.abs(excess) > noise) & (t + step != t) & (following > low) & (following < high)
        new = _Bracket(jnp.where(open, following, t), low, high, seen, open, last.steps + 1)
        return select(wanted(last), new, last)

    def wanted(last: _Bracket) -> Array:
        return last.open & (last.steps < limits.max_steps)

    start = _Bracket(
        jnp.maximum(least, guess), least / 2, jnp.inf * least, _Sample(*[least] * 4), live, steps
    )
    return repeat(wanted, narrow, start, block=4)


class Root(Engine):
    """It takes any anchor as it is: no mask and no distance cancels in x(t)."""

    extremes: Extremes | None  # None for a ball

    max_steps = 300

    @classmethod
    def prepare(cls, problem: Problem, anchors: int) -> "Root":
        if problem.m:
            return cls(None)
        a = problem.rows.A[0] if problem.k else jnp.zeros(problem.n, problem.dtype)
        ends = (jnp.where(a == 0, 0, a * problem.clip(side * a * jnp.inf)) for side in (-1, 1))
        return cls(total(tuple(ends)))

    @classmethod
    def footprint(cls, problem: Problem) -> int:
        return 16 * problem.n  # its passes gain from staying in the inner caches

    @property
    def needs_verdict(self) -> bool:
        """A row's root is exact to rounding. A ball that barely meets the bounds loses digits."""
        return self.extremes is None

    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        live, left = is_live(limits, start), limits.max_steps - start.steps
        if problem.k + problem.m == 0:
            done = Answer(
                problem.clip(anchor), anchor[:0], jnp.int32(Status.CONVERGED), jnp.int32(1)
            )
        else:
            guess = jnp.where(again, 0, start.multipliers[0])
            given = problem, anchor, limits._replace(max_steps=left), guess, live
            done = _on_ball(*given) if self.extremes is None else _on_row(*given, self.extremes)
        return select(live, done._replace(steps=start.steps + done.steps), start)

    def settled(
        self, problem: Problem, anchor: Array, at: Local, y: Array, face: Face
    ) -> tuple[Array, Face]:
        """At a vertex any t in an interval is a root, and no entry is free to follow the row.

        Its end frees the entry that would move first as the limit rises, or else as that falls.
        """
        if problem.k == 0 or problem.bounds is None:
            return y, face
        a, (lower, upper) = problem.rows.A[0], problem.bounds
        inwards = jnp.where(lower < upper, -face.bounds.astype(a.dtype) * jnp.sign(a), 0)
        sign = jnp.where(jnp.any(inwards > 0), 1, -1).astype(a.dtype)
        ends = jnp.where(inwards == sign, sign * divide(anchor - at.x, a), -jnp.inf)
        t, equation = sign * largest(ends), problem.rows.lower[0] == problem.rows.upper[0]
        stuck = (face.constraints[0] != 0) & ~jnp.any((face.bounds == 0) & (a != 0))
        frees = stuck & jnp.isfinite(t) & (equation | (t * face.constraints[0].astype(a.dtype) > 0))
        first = frees & (jnp.arange(problem.n, dtype=jnp.int32) == argmax(ends))
        return jnp.where(frees, t, y), face._replace(bounds=jnp.where(first, 0, face.bounds))

    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        if problem.k + problem.m == 0:
            return force, shifts
        normal = at.tangents.gradients[0] if problem.m else problem.rows.A[0]
        weights = (face.bounds == 0).astype(force.dtype)
        if problem.m:
            weights /= 1 + at.curvatures(y) * problem.quadrics[0].diagonals[0]
        moved, compliance = total((weights * normal * force, weights * normal**2))
        reaction = jnp.where(face.constraints != 0, divide(moved - shifts, compliance), 0)
        return weights * (force - reaction * normal), reaction


def _on_row(
    problem: Problem, anchor: Array, limits: Limits, guess: Array, live: Array, extremes: Extremes
) -> Answer:
    """If the bounds keep the point from the row, it goes as near as they allow.

    A far anchor needs more digits of t than there are. So a search may go on from the last one's
    point, where the entries that matter have become small.
    """
    a, eps, (lower, upper) = problem.rows.A[0], epsilon(anchor), problem.limits()

    def sums(point: Array) -> tuple[Array, Array, Array]:
        x = problem.clip(point)
        return total((a * x, jnp.where(x == point, a * a, 0), jnp.abs(a * x)))

    value, slope, size = sums(anchor)
    limit = jnp.clip(value, lower[0], upper[0])
    target = jnp.clip(limit, *extremes)
    first_excess = value - target

    def newton(value: Array, slope: Array) -> Array:
        """The change of the multiplier. Towards an extreme the value is about quadratic in it."""
        end = jnp.where(first_excess > 0, *extremes)
        factor = 2 / (1 + jnp.sqrt((target - end) / (value - end)))
        return (value - target) / slope * jnp.where(jnp.abs(factor - 1) > _CURVED, factor, 1)

    step = newton(value, slope)
    guess = jnp.where((guess == 0) & jnp.isfinite(step), step, guess)

    def proceed(last: _Pass) -> _Pass:
        sign = jnp.sign(last.excess)

        def sample(t: Array) -> _Sample:
            value, slope, size = sums(last.point - sign * t * a)
            noise = 4 * eps * (size + t * slope)
            return _Sample(sign * (value - target), sign * newton(value, slope), noise, size)

        first = jnp.where(last.found.steps == 0, sign * guess, 0)
        found = _search(sample, jnp.abs(last.excess), first, last.due, last.found.steps, limits)
        t, (excess, _, _, size) = jnp.where(last.due, sign * found.t, 0), found.sample
        due = last.due & ~found.open & (jnp.abs(excess) > eps**0.8 * size) & (jnp.abs(t) > 4 * size)
        rest = last.y + t, sign * excess, due, found
        return _Pass(last.point - t * a, *select(last.due, rest, last[1:]))

    zero, no = jnp.zeros_like(value), jnp.array(False)
    unused = _Bracket(zero, zero, zero, _Sample(zero, zero, zero, size), no, jnp.int32(0))
    start = _Pass(anchor, zero, first_excess, live & (value != target), unused)
    point, y, _, _, found = repeat(lambda last: last.due, proceed, start)
    y = jnp.where(y == 0, jnp.sign(target - limit) * jnp.finfo(y.dtype).tiny, y)
    allowance = (limits.allowance + 4 * eps) * (found.sample.size + jnp.abs(limit))
    status = first_status(
        (found.open, RUNNING),
        (jnp.abs(target - limit) > allowance, Status.INFEASIBLE),
        (jnp.isfinite(found.sample.excess + y), Status.CONVERGED),
        otherwise=Status.STALLED,
    )
    return Answer(problem.clip(point), y[None], status, found.steps)


def _on_ball(problem: Problem, anchor: Array, limits: Limits, guess: Array, live: Array) -> Answer:
    """Here t is the multiplier of the squared form."""
    (ball,), eps = problem.quadrics, epsilon(anchor)
    center, Q = ball.given.center[0], jnp.broadcast_to(ball.diagonals[0], anchor.shape)
    near, nearest = problem.clip(anchor), problem.clip(center)
    level, least = map(jnp.sqrt, total((Q * (near - center) ** 2, Q * (nearest - center) ** 2)))
    limit = problem.radii(anchor)[0] + problem.limits().upper[0]
    radius = jnp.maximum(limit, least)

    def moved(t: Array) -> Array:
        return jnp.where(t * Q == 0, anchor, center + (anchor - center) / (1 + t * Q))

    def sample(t: Array) -> _Sample:
        x = problem.clip(moved(t))
        squares = Q * (x - center) ** 2
        free = jnp.where(problem.free(x), squares, 0)
        terms = Q * jnp.abs(x - center) * (jnp.abs(x) + jnp.abs(center))
        square, part, slope, size = total((squares, free, free * Q / (1 + t * Q), terms))
        excess = square - radius**2
        return _Sample(
            excess, (jnp.sqrt(part / (part - excess)) - 1) * part / slope, 4 * eps * size, size
        )

    first = jnp.where(level > radius, level / radius - 1, 0)
    guess = jnp.where(first > 0, guess / radius, 0)
    found = _search(sample, first, guess, live & (first > 0), jnp.int32(0), limits)
    y = jnp.maximum(
        jnp.where(first > 0, found.t * radius, 0),
        jnp.where(least > limit, jnp.finfo(first.dtype).tiny, 0),
    )
    x, status = problem.clip(moved(found.t)), first_status((~found.open, Status.CONVERGED))

    def proof() -> Array:
        at = problem.local(x, anchor)
        return refutation(problem, anchor, at, jnp.sign(y)[None], limits, status)

    status = rarely(live & (least > limit) & ~found.open, proof, status)
    return Answer(x, y[None], status, found.steps)

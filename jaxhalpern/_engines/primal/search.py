"""How far to go along Newton's direction: to where the augmented Lagrangian's slope is about 0.

The slope rises with the length, and steeply once a constraint is hit. Newton's method finds its
root from beyond such a bend, and a bracket keeps it safe. No value of the function is needed,
whose differences would be all rounding.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.primal.direction import Direction
from jaxhalpern._engines.primal.problem import Problem
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import joined, select, total

_STEEPEST, _OVERSHOT = 0.25, 0.1  # of the first slope: what may be left, and its opposite
_MOST_TRIALS = 30
_NARROW = 1e-4  # of its end: a bracket in which the slope jumps


class End(NamedTuple):
    """One end of the bracket."""

    length: Float[Array, ""]
    slope: Float[Array, ""]
    bend: Float[Array, ""]  # the slope's derivative
    slopes: Float[Array, " L"]  # of the levels' outputs


class Search(NamedTuple):
    """The state of the search, and its result."""

    length: Float[Array, ""]
    low: End
    high: End
    forces: Float[Array, " K+L"]  # at `length`, once it is `found`
    undefined: Bool[Array, ""]  # a trial left the domain
    found: Bool[Array, ""]
    searching: Bool[Array, ""]
    trials: Int[Array, ""]

    def jumps(self) -> Bool[Array, ""]:
        """Whether it failed at a rise of the slope that the curvature does not explain."""
        low, high = self.low, self.high
        smooth = jnp.maximum(low.bend, high.bend) * (high.length - low.length)
        return ~self.found & (high.slope - low.slope > 4 * smooth)


def search(problem: Problem, direction: Direction, live: Array) -> Search:
    """The length is 0 unless the anchor is `live`."""
    step, image, descent, noise = (
        direction.step,
        direction.image,
        direction.descent,
        direction.noise,
    )
    at, aids, z, stiffness, forces, proximal = direction.linear
    square = jnp.sum(problem.counted(step**2, proximal))

    def rises(t: Array) -> tuple[Array, tuple[Array, Array]]:
        """What each constraint adds to the slope."""
        (moves, first), shifts = problem.split(image), problem.split(z - at.values)[1]
        levels, slopes = first, first
        if len(first):
            levels, slopes = jax.jvp(
                lambda x: problem.levels.outputs(x, aids), (at.x + t * step,), (step,)
            )
        new = problem.force(joined(problem.split(z)[0] + t * moves, levels + shifts), stiffness)
        # A level that is not finite must show in the sum, even where it has no force.
        turning = joined(0 * moves, problem.split(new)[1] * (slopes - first) + (levels - levels))
        return (new - forces) * image + turning, (new, slopes)

    def attempt(last: Search) -> Search:
        t = last.length
        *terms, (new, slopes) = jax.jvp(rises, (t,), (jnp.ones_like(t),), has_aux=True)
        rise, bend = total(tuple(terms))
        value, bend = t * square - descent + rise, square + bend
        defined = jnp.isfinite(value)
        found = (value >= -_STEEPEST * descent - noise) & (value <= _OVERSHOT * descent + noise)
        short, here = defined & (value < 0), End(t, value, bend, slopes)
        low, high = select(short, here, last.low), select(short, last.high, here)
        guess, middle = t - value / bend, jnp.maximum((low.length + high.length) / 2, 0)
        middle = jnp.where(high.length < jnp.inf, middle, 4 * t)
        # Every third trial halves the bracket, as Newton's method may creep.
        trusted = (guess > low.length) & (guess < jnp.minimum(high.length, 1e3 * t))
        trusted &= (last.trials % 3 != 2) | (high.length == jnp.inf) | (low.length == 0)
        narrow = high.length - low.length < _NARROW * high.length
        searching = ~found & ~(narrow & (last.trials > 8)) & (last.trials < _MOST_TRIALS)
        length = jnp.where(
            found, t, jnp.where(searching, jnp.where(trusted, guess, middle), low.length)
        )
        undefined = last.undefined | ~defined
        return select(
            last.searching,
            Search(length, low, high, new, undefined, found, searching, last.trials + 1),
            last,
        )

    zero, no, first = jnp.zeros_like(descent), jnp.array(False), problem.split(image)[1]
    ends = End(zero, -descent, descent, first), End(zero + jnp.inf, zero, descent, first)
    start = Search(live.astype(step.dtype), *ends, forces, no, no, live, jnp.int32(0))
    return repeat(lambda last: last.searching, attempt, start)

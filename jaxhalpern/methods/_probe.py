"""A search for the intersection near a point, by Haugazeau's method on the farthest cuts.

The probe is always the projection of a recent base onto a halfspace that holds the
intersection, so it moves at most twice the distance to that. It gets to the tip of a thin
wedge in two steps, where plain iterations crawl so slowly that they seem done. If the
sets are disjoint it never arrives, and usually runs off to infinity. So may it if they
only touch, once rounding has tilted a cut past the common point. It then starts again,
warily: with each cut moved back by what that tilt can amount to.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, horizon, norm, rounding, select
from jaxhalpern.sets._family import Family

SHORT_PROBE = 64
"""The steps that a probe goes on for, once it has left the tolerance."""

_LEG = 8  # steps from one base to the next, while the probe is near
_ARRIVED = 1e-6  # of the tolerance: a cut this short counts as none


class Probe(NamedTuple):
    """The state of the search, and its result."""

    base: Float[Array, " n"]
    point: Float[Array, " n"]
    reach: Float[Array, ""]  # from where it began
    feasible: Bool[Array, ""]
    wary: Bool[Array, ""]
    steps: Int[Array, ""]


def probe(sets: Family, x: Array, scale: Array, tolerance: Array, most_steps: Array) -> Probe:
    """Search from `x`."""
    far = 2 * horizon(scale)

    def proceed(state: Probe) -> Array:
        wanted = ((state.reach <= tolerance) & ~state.wary) | (state.steps < SHORT_PROBE)
        undecided = ~state.feasible & (state.reach <= far)
        return undecided & wanted & (state.steps < most_steps)

    def step(state: Probe) -> Probe:
        cut, noise = sets.farthest_cut(state.point), rounding(state.point, scale[None]) / 2
        length = norm(cut)
        feasible = length <= jnp.maximum(2 * noise, _ARRIVED * tolerance)
        margin = noise * (
            1 + jnp.where(state.wary, divide(jnp.maximum(scale, state.reach), length), 0)
        )
        point = _haugazeau(state.base, state.point, cut, noise, margin)
        point = jnp.where(feasible | (margin >= length), state.point, point)
        rebase = (state.steps % _LEG == _LEG - 1) & (norm(point - state.base) <= tolerance)
        base = jnp.where(rebase, point, state.base)
        new = Probe(base, point, norm(point - x), feasible, state.wary, state.steps + 1)
        doubted = ~state.wary & (new.reach > far)
        return select(doubted, start._replace(wary=jnp.array(True)), new)

    start = Probe(x, x, jnp.zeros_like(scale), jnp.array(False), jnp.array(False), jnp.int32(0))
    return while_loop(proceed, step, start)


def _haugazeau(base: Array, point: Array, cut: Array, noise: Array, margin: Array) -> Array:
    """Project `base` onto two halfspaces: the one beyond `point`, and that of the cut."""
    length, travel = norm(cut), norm(point - base)
    normal, onward = divide(cut, length), divide(point - base, travel)
    cosine = jnp.sum(normal * onward)
    across = normal - cosine * onward
    # Rounding blurs both directions, so a narrower angle than this is not believed.
    sine = jnp.maximum(norm(across), divide(noise, jnp.minimum(length, travel)))
    depth = length - margin
    corner = point + divide(across, norm(across)) * divide(depth, sine)
    alone = base + (depth + travel * cosine) * normal
    return jnp.where((travel > 0) & (depth * cosine < travel * sine**2), corner, alone)

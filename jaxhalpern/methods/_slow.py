"""What Halpern's and Dykstra's iterations share: a loose tolerance, and what it takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._implicit import constant
from jaxhalpern._numerics import divide, horizon, norm, rounding, while_loop
from jaxhalpern._status import Limits, Status, default_limits, first_status, scale_of
from jaxhalpern.methods._base import AbstractMethod, Differentiator, drive
from jaxhalpern.methods._choice import choose
from jaxhalpern.sets._family import Family

# The probe's plain steps, and its steps in all.
_APPROACH, _PROBE = 16, 64


class SlowMethod(AbstractMethod):
    """A method that ends far above rounding, and with no multipliers to rely on."""

    _max_steps = 100_000

    @staticmethod
    def _rtol(dtype: jnp.dtype) -> float:
        return 1e-3

    def _differentiator(self, sets: Family) -> Differentiator:
        # A rough answer does not tell which constraints are active, and the derivative
        # jumps with those. So it is taken at the default method's answer.
        exact = choose(None, sets)
        problem, attach = exact._prepare(constant(sets), 0), exact._differentiator(sets)
        limits = default_limits(sets.dtype, exact._max_steps)

        def differentiable(anchor: Array, *_: object) -> Array:
            point = constant(anchor)
            start = exact._start(problem, point, point, exact._blank(problem))
            state = drive(exact, problem, point, limits, start)
            return attach(anchor, state.value, exact._memory(state))

        return differentiable


class _Probe(NamedTuple):
    base: Float[Array, " n"]
    point: Float[Array, " n"]
    steps: Int[Array, ""]
    running: Bool[Array, ""]


def _probe(sets: Family, x: Array, scale: Array, wanted: Array) -> _Probe:
    """Look for the intersection from `x`, by Haugazeau's method on the farthest cuts.

    After some plain steps to a base, the point is always the projection of that base
    onto a halfspace that holds the intersection. It gets to the tip of a thin wedge in
    two steps, where the iterations that it checks crawl so slowly that they seem done.
    """

    def step(probe: _Probe) -> _Probe:
        cut, noise = sets.farthest_cut(probe.point), 4 * rounding(probe.point, scale[None])
        length, travel = norm(cut), norm(probe.point - probe.base)
        normal, onward = divide(cut, length), divide(probe.point - probe.base, travel)
        cosine = jnp.sum(normal * onward)
        across = normal - cosine * onward
        # Rounding blurs both directions, so a narrower angle than this is not believed.
        sine = jnp.maximum(norm(across), divide(noise, jnp.minimum(length, travel)))
        depth = length - noise
        corner = probe.point + divide(across, norm(across)) * divide(depth, sine)
        alone = probe.base + (depth + travel * cosine) * normal
        point = jnp.where((travel > 0) & (depth * cosine < travel * sine**2), corner, alone)
        moves = depth > noise
        point = jnp.where(moves, point, probe.point)
        return _Probe(
            base=jnp.where(probe.steps < _APPROACH, point, probe.base),
            point=point,
            steps=probe.steps + 1,
            running=moves & (probe.steps < _PROBE) & (norm(point - x) <= 2 * horizon(scale)),
        )

    return while_loop(lambda probe: probe.running, step, _Probe(x, x, jnp.int32(0), wanted))


def verdict(
    sets: Family, anchor: Array, x: Array, error: Array, limits: Limits, suspect: Array
) -> Int[Array, ""]:
    """The status of `x`, given the method's own estimate of its error.

    NaN stands for a step from `x` that failed. If the run is `suspect`, emptiness is
    looked for even though the estimate is large.
    """
    scale = scale_of(anchor, x)
    tests = (limits.rtol > 0) | (limits.atol > 0)
    tolerance = jnp.maximum(limits.tolerance(scale), 16 * rounding(anchor, x))
    due, failed = tests & (error <= tolerance), jnp.isnan(error)
    probe = _probe(sets, x, scale, due | failed | (tests & suspect))
    return first_status(
        (norm(probe.point - probe.base) > horizon(scale), Status.INFEASIBLE),
        (failed, Status.STALLED),
        (due & (norm(probe.point - x) <= tolerance), Status.CONVERGED),
    )

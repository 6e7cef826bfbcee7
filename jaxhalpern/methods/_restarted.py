"""Halpern's iteration on the Peaceman–Rachford operator, with restarts.

Each set has a copy z of its coordinates, and P projects the copies. With a penalty σ,

    x = argmin ½‖x − anchor‖² + ½σ‖E x − (2P(z) − z)‖²,   T(z) = z + 2(E x − P(z)).

T is nonexpansive, and at its fixed points x is the answer and σ(z − P(z)) are the
multipliers. An *epoch* is Halpern's iteration on T with α = 1/(k + 2), whose residual
falls like 1/k. Starting a new one whenever it has fallen by a fixed factor makes the
rate linear. The scheme is that of HPR-LP (Chen, Sun, Yuan, Zhang and Zhao, 2024) and of
restarted Halpern PDHG (Lu and Yang, 2024).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.rows import Bounds
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, scale_of
from jaxhalpern._engines.verdict import sharpness
from jaxhalpern._plumbing.implicit import Linear
from jaxhalpern._plumbing.numerics import divide, epsilon, horizon, norm, select
from jaxhalpern.methods._base import AbstractMethod, Differentiator, block
from jaxhalpern.methods._splitting import Optimum, Splitting, differentiable, inverse, splitting
from jaxhalpern.sets._family import Family

_BLOCK = 4

# An epoch ends when its residual has fallen by the first factor, or by the second and
# rises again, or when it makes up this share of the run.
_SUFFICIENT, _NECESSARY, _LONG = 0.2, 0.8, 0.25
_MOST_CHANGE = 10  # the largest factor on the penalty at one restart
_NOISIEST = 16  # roundings in a projection, such as one by eigenvalues
_SAFETY = 10  # on the error estimate
# Rounding points anywhere, so only a part of it acts in the slowest direction. From this penalty
# on it counts in full, as the residual then hides a part of the error.
_LEAST_SHARE, _HIGH_PENALTY = 0.2, 100


class _Problem(NamedTuple):
    splitting: Splitting
    copies: Float[Array, " n"]  # of each coordinate


class _Memory(NamedTuple):
    forces: Float[Array, " copies"]  # σ(z − P(z))
    image: Float[Array, " copies"]  # P(z)
    multipliers: Float[Array, " k"]
    penalty: Float[Array, ""]
    condition: Float[Array, ""]


class _Walk(NamedTuple):
    z: Float[Array, " copies"]  # where `value` and `image` were computed
    value: Float[Array, " n"]
    image: Float[Array, " copies"]
    multipliers: Float[Array, " k"]
    empty: Bool[Array, ""]
    steps: Int[Array, ""]


class _Epoch(NamedTuple):
    origin: Float[Array, " copies"]  # the anchor of this Halpern iteration
    image: Float[Array, " copies"]  # of the origin
    penalty: Float[Array, ""]
    began: Int[Array, ""]
    residual: Float[Array, ""]  # at the end of the epoch before


class _State(NamedTuple):
    walk: _Walk
    epoch: _Epoch
    status: Int[Array, ""]
    residual: Float[Array, ""]
    condition: Float[Array, ""]  # the most that an epoch has moved, over its residual

    @property
    def value(self) -> Float[Array, " n"]:
        return self.walk.value

    @property
    def steps(self) -> Int[Array, ""]:
        return self.walk.steps


class RestartedHalpern(AbstractMethod):
    """Restarted Halpern iteration, for any sets that have a projection.

    It converges linearly in practice, adapts its own penalty, and forms no n × n matrix,
    for the value or for the derivative. It slows down where sets meet at a small angle
    or only touch; `Newton` does not, where it applies.
    """

    _max_steps, _symmetric = 20_000, False

    def _prepare(self, sets: Family, cold_anchors: int) -> _Problem:
        split = splitting(sets)
        return _Problem(split, split.space.gather(jnp.ones(split.space.size, sets.dtype)))

    def _footprint(self, sets: Family) -> int:
        split = splitting(sets)
        return sets.n + 4 * split.space.size + min(split.rows, sets.n) * sets.n + split.rows

    def _blank(self, problem: _Problem) -> _Memory:
        dtype, (split, _) = problem.copies.dtype, problem
        copies, zero = jnp.zeros(split.space.size, dtype), jnp.zeros((), dtype)
        return _Memory(copies, copies, jnp.zeros(split.rows, dtype), zero, zero)

    def _start(self, problem: _Problem, anchor: Array, guess: Array, memory: _Memory) -> _State:
        space, never = problem.splitting.space, jnp.array(jnp.inf, anchor.dtype)
        penalty = jnp.where(memory.penalty > 0, memory.penalty, 1)
        image, steps = space.spread(guess), jnp.int32(0)
        z = image + memory.forces / penalty
        return _State(
            walk=_Walk(z, guess, image, memory.multipliers, jnp.array(False), steps),
            epoch=_Epoch(z, image, penalty, steps, never),
            status=first_status((space.sets.has_empty_set(), Status.INFEASIBLE)),
            residual=never,
            condition=memory.condition,
        )

    def _step(self, problem: _Problem, anchor: Array, limits: Limits, state: _State) -> _State:
        return _iterate(problem, anchor, limits, state, 1)

    def _advance(self, problem: _Problem, anchor: Array, limits: Limits, state: _State) -> _State:
        return _iterate(problem, anchor, limits, state, _BLOCK)

    def _memory(self, state: _State) -> _Memory:
        walk, penalty = state.walk, state.epoch.penalty
        forces = penalty * (walk.z - walk.image)
        return _Memory(forces, walk.image, walk.multipliers, penalty, state.condition)

    def _amplified(self, memory: _Memory, factor: Array) -> _Memory:
        return memory._replace(forces=factor * memory.forces)

    def _onto_bounds(self, problem: _Problem, state: _State, bounds: Bounds) -> Array:
        space, image = problem.splitting.space, state.walk.image
        touches = ((image == space.spread(bound)).astype(image.dtype) for bound in bounds)
        return bounds.snapped(state.value, *(space.gather(side) > 0 for side in touches))

    def _optimum(self, problem: _Problem, anchor: Array, value: Array, memory: _Memory) -> Optimum:
        return Optimum(memory.image + memory.forces, memory.multipliers)

    def _differentiator(self, sets: Family) -> Differentiator:
        split = splitting(sets)
        return lambda *answer: differentiable(split, *answer)

    def _inverse(self, problem: _Problem, anchor: Array, optimum: Optimum) -> tuple[Linear, Linear]:
        return inverse(problem.splitting, optimum)


def _halpern_step(problem: _Problem, anchor: Array, epoch: _Epoch, walk: _Walk) -> _Walk:
    space, sigma = problem.splitting.space, epoch.penalty
    reflected = walk.z + 2 * (space.spread(walk.value) - walk.image)
    alpha = 1 / (1 + walk.steps - epoch.began).astype(sigma.dtype)
    z = jnp.where(alpha < 1, reflected + alpha * (epoch.origin - reflected), epoch.origin)
    image, multipliers, empty = problem.splitting.project(z, walk.multipliers)
    value = (anchor + sigma * space.gather(2 * image - z)) / (1 + sigma * problem.copies)
    return _Walk(z, value, image, multipliers, walk.empty | empty, walk.steps + 1)


def _iterate(problem: _Problem, anchor: Array, limits: Limits, old: _State, steps: int) -> _State:
    epoch = old.epoch
    walk = block(
        lambda walk: _halpern_step(problem, anchor, epoch, walk), old.walk, steps, limits.max_steps
    )
    gap = problem.splitting.space.spread(walk.value) - walk.image
    residual, moved = norm(gap), norm(walk.image - epoch.image)
    condition = jnp.maximum(old.condition, divide(moved, epoch.residual))
    new = _State(walk, epoch, old.status, residual, condition)

    age = (walk.steps - epoch.began).astype(residual.dtype)
    fall, long = residual / epoch.residual, age >= _LONG * walk.steps.astype(age.dtype)
    # Rounding leaves a residual that points anywhere. One that carries z steadily along
    # is real, however small: the sets meet at a thin angle, maybe far from here.
    drifts = norm(walk.z - epoch.origin) >= residual * (age - 1) / 2
    stuck = long & (fall > _NECESSARY) & ~drifts
    status, ceiling = _judge(problem, anchor, limits, new, gap, stuck)
    ends = long | (fall <= _SUFFICIENT) | ((fall <= _NECESSARY) & (residual > old.residual))
    ends = (ends | (epoch.penalty > ceiling)) & (status == RUNNING)
    ends &= walk.steps < limits.max_steps
    following = _restart(new, gap, moved, ceiling)
    return new._replace(status=status, epoch=select(ends, following, epoch))


def _restart(state: _State, gap: Array, moved: Array, ceiling: Array) -> _Epoch:
    """The next epoch. Its penalty tends to balance how far multipliers and point move."""
    walk, epoch, eps = state.walk, state.epoch, epsilon(gap)
    normals = walk.z - walk.image
    ratio = norm(normals - (epoch.origin - epoch.image)) / moved
    change = jnp.clip(jnp.sqrt(jnp.where(ratio > 0, ratio, 1)), 1 / _MOST_CHANGE, _MOST_CHANGE)
    penalty = jnp.clip(epoch.penalty * change, eps**0.5, ceiling)
    origin = walk.image + gap + normals * (epoch.penalty / penalty)
    return _Epoch(origin, walk.image, penalty, walk.steps, state.residual)


def _judge(
    problem: _Problem, anchor: Array, limits: Limits, state: _State, gap: Array, stuck: Array
) -> tuple[Int[Array, ""], Float[Array, ""]]:
    """The status, and the largest penalty to go on with.

    The value is the exact projection of a nearby anchor onto sets shifted by `gap`.
    """
    space, walk, sigma = problem.splitting.space, state.walk, state.epoch.penalty
    scale, eps = scale_of(anchor, walk.value), epsilon(gap)
    noise, allowed = 4 * eps * norm(walk.z), 5 * limits.usual(scale)
    # This equals σ‖Eᵀgap‖, but a large penalty can round the gap to 0 anywhere.
    imbalance = norm(anchor - walk.value - sigma * space.gather(walk.z - walk.image))
    corner = sharpness(limits, sigma * norm(walk.z - walk.image), norm(anchor - walk.value), scale)
    shifts = jnp.maximum(jnp.maximum(state.condition, corner), 3) * state.residual
    settled = state.residual <= jnp.where(stuck, _NOISIEST * noise, noise / 2)
    # The penalty multiplies rounding into the imbalance. It soars at a vertex, where the
    # point stands still, and has to come down before the run is given up.
    mild = jnp.minimum(allowed / (20 * eps * norm(walk.image)), 1 / eps)
    share = jnp.clip(sigma / _HIGH_PENALTY, _LEAST_SHARE, 1)
    too_stiff = (sigma > 2 * mild) & (shifts <= allowed)

    # Each set lies behind the cut at its image, so the intersection lies behind their
    # sum: at least depth/tilt away. Once the tilt is rounding, that can grow no further.
    normals = divide(walk.z - walk.image, scale)
    blur = _NOISIEST * noise + limits.allowance * norm(walk.image)
    depth = jnp.sum(normals * gap) - blur * norm(normals)
    tilt = jnp.maximum(scale * norm(space.gather(normals)), noise)
    far = jnp.where(tilt <= 4 * noise, 100, horizon(jnp.ones_like(scale)))
    status = first_status(
        (walk.empty | (depth > far * tilt), Status.INFEASIBLE),
        (~jnp.isfinite(state.residual), Status.STALLED),
        (imbalance + _SAFETY * shifts <= limits.tolerance(scale), Status.CONVERGED),
        (settled & (imbalance + share * shifts <= allowed), Status.CONVERGED),
        (settled & ~too_stiff, Status.STALLED),
    )
    return status, jnp.where(settled, mild, 1 / eps)

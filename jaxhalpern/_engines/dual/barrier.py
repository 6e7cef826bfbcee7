"""The smoothed derivative: that of the minimiser of ½‖x − anchor‖² − μ·Σ log(slack).

That is a point of the interior-point method's central path. In its unknowns v = (x, u), it makes

    ½‖x − anchor‖² − μ·Σ log(slack) + y·(c(x) − u)

stationary, and the Hessian of that is the method's own system.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.derivative import constraint_values, offsets_from
from jaxhalpern._engines.dual.engine import DualMethods
from jaxhalpern._engines.dual.interior import BySide, Point, Programme, sides_of, summed
from jaxhalpern._engines.parts import Parts, tightest_bounds
from jaxhalpern._engines.problem import Problem
from jaxhalpern._engines.rows import Bounds
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import epsilon, joined, largest, magnitude, select, take

_MOST_STEPS = 100

Root = tuple[Float[Array, " N"], Float[Array, " k+m"]]
"""A change of v, and the multipliers."""


class Centre(NamedTuple):
    """What the derivative needs of the minimiser."""

    point: Float[Array, " n"]
    multipliers: Float[Array, " k+m"]
    slacks: BySide
    offsets: Float[Array, "m n"]
    outer: Float[Array, " m"]


def layers_of(problem: Problem, stacks: Sequence[Parts]) -> list[Bounds]:
    """The limits on v. Each set's own bounds count, where the problem has only the tightest."""
    n, e, dtype, boxes = problem.n, problem.equations, problem.dtype, []
    for stack in stacks:
        if stack.bounds is None:
            continue
        if stack.indices is None:
            boxes += [take(stack.bounds, i) for i in range(len(stack.bounds.lower))]
        else:
            boxes.append(tightest_bounds([stack], n, dtype))
    none = Bounds(jnp.full(n, -jnp.inf, dtype), jnp.full(n, jnp.inf, dtype))
    limits = [limit[e:] for limit in problem.limits()]
    unlimited = [jnp.full_like(limits[0], sign * jnp.inf) for sign in (-1, 1)]
    pairs = [(box, unlimited if i else limits) for i, box in enumerate(boxes or [none])]
    return [Bounds(*map(joined, *pair)) for pair in pairs]


class _State(NamedTuple):
    point: Point
    regularisation: Float[Array, ""]
    running: Bool[Array, ""]
    steps: Int[Array, ""]


def minimise(
    engine: DualMethods,
    problem: Problem,
    layers: list[Bounds],
    anchor: Array,
    value: Array,
    mu: Array,
) -> Centre:
    """Follow the central path down to μ. `value` is the projection."""
    problem, n, eps = engine.fast(problem), problem.n, epsilon(value)
    # A mask's price would overflow. It holds its entry just as still from a lesser depth.
    pull = anchor - value
    depth = (
        largest(jnp.where(problem.free(value), jnp.abs(pull), 0)) + magnitude(value) + mu**0.5
    ) / eps**0.4
    anchor, (sides, fixed) = value + jnp.clip(pull, -depth, depth), sides_of(layers)
    # The limits give way a little, so that there is an interior.
    room = eps**0.45 * mu**0.5 + 64 * eps * magnitude(value)
    sides = [side._replace(limit=side.limit + side.sign * room) for side in sides]
    qp = Programme(
        problem, engine.lifted, anchor, sides, fixed, jnp.zeros(problem.equations, mu.dtype)
    )
    last = min(3 * eps**0.3, 5e-3)  # the error is about the square of the last step

    def gives(point: Point) -> Array:
        """What the derivative sees of each side, between 0 and 1."""
        return jnp.stack([s / (s + z) for s, z in zip(point.slacks, point.prices, strict=True)])

    def step(old: _State) -> _State:
        at = problem.local(old.point.v[:n], value)
        change, t, gap = qp.step(old.point, at, mu, old.regularisation)
        broke = ~jnp.isfinite(t + jnp.sum(change.y))
        new = select(broke, old.point, old.point.moved(change, t))
        done = (
            (t > 0.9) & (gap <= 2 * mu) & (jnp.max(jnp.abs(gives(new) - gives(old.point))) <= last)
        )
        done &= jnp.max(jnp.abs(change.v[:n])) <= last * (magnitude(value) + mu**0.5)
        running, regularisation = ~done & (old.steps < _MOST_STEPS), old.regularisation
        state = _State(new, regularisation * jnp.where(broke, 16, 1), running, old.steps + 1)
        return select(old.running, state, old)

    start = _State(qp.start(mu**0.5), jnp.ones_like(mu), jnp.array(True), jnp.int32(0))
    v, y, *pairs = repeat(lambda state: state.running, step, start).point
    # Of a price and its slack, the larger is known to more digits.
    x, slacks = v[:n], [jnp.where(z > s, mu / z, s) for s, z in zip(*pairs, strict=True)]
    return Centre(x, y, slacks, offsets_from(problem, x), problem.local(x, value).tangents.outer)


def _unknowns(change: Array, layers: list[Bounds]) -> Float[Array, " N"]:
    """v, less its value at the minimiser. An unknown whose limits are equal follows them."""
    _, fixed = sides_of(layers)
    limit = jnp.where(fixed, functools.reduce(jnp.minimum, [box.upper for box in layers]), 0)
    return jnp.where(fixed, limit - constant(limit), change)


def _equations(root: Root, data: tuple[Array, Problem, list[Bounds], Array, Centre, Any]) -> Root:
    anchor, problem, layers, mu, found, _ = data
    (sides, fixed), n, e = sides_of(layers), problem.n, problem.equations
    limited = joined(jnp.ones(e, bool), (fixed | summed(side.present for side in sides))[n:])

    def lagrangian(root: Root) -> Array:
        v = _unknowns(root[0], layers)
        x, opened = found.point + v[:n], [side.room(v) - constant(side.room(v)) for side in sides]
        each = zip(sides, found.slacks, opened, strict=True)
        barrier = summed(jnp.where(side.present, jnp.log(s + ds), 0) for side, s, ds in each)
        values = constraint_values(problem, x, found.offsets, found.outer)
        costs = jnp.where(limited, root[1] * (values - joined(problem.rows.upper[:e], v[n:])), 0)
        return jnp.sum((x - anchor) ** 2) / 2 - mu * jnp.sum(barrier) + jnp.sum(costs)

    return jax.grad(lagrangian)(root)


def differentiable(
    problem: Problem, layers: list[Bounds], anchor: Array, mu: Array, found: Centre, inverse: Linear
) -> Float[Array, " n"]:
    """The minimiser, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    root, data = (
        (0 * found.slacks[0], found.multipliers),
        (anchor, problem, layers, mu, found, inverse),
    )
    change = implicit(_equations, lambda _, data: data[-1], root, data)[0]
    return found.point + _unknowns(change, layers)[: problem.n]


def respond(
    engine: DualMethods,
    problem: Problem,
    layers: list[Bounds],
    mu: Array,
    found: Centre,
    right: Root,
) -> Root:
    """Solve with the Hessian."""
    problem, (sides, fixed), (force, shifts) = engine.fast(problem), sides_of(layers), right
    n, e, at = problem.n, problem.equations, problem.local(found.point, found.point)
    each = zip(sides, found.slacks, strict=True)
    resistance = jnp.where(
        fixed, jnp.inf, summed(jnp.where(side.present, mu / s**2, 0) for side, s in each)
    )
    compliance = joined(0 * shifts[:e], 1 / resistance[n:])
    y = jnp.maximum(found.multipliers, 0)
    linear = engine.lifted.linearised(problem, at, y, resistance[:n], compliance)
    compliance = jnp.where(compliance < jnp.inf, compliance, 0)
    step, dy = engine.lifted.solve(
        linear, force[:n], shifts + compliance * joined(0 * y[:e], force[n:])
    )
    return joined(step, compliance[e:] * (force[n:] + dy[e:])), dy

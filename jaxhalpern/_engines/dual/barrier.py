"""The smoothed derivative: that of the minimiser of ½‖x − anchor‖² − μ·Σ log(slack).

That is a point of the interior-point method's central path. In its unknowns v = (x, u), it makes

    ½‖x − anchor‖² − μ·Σ log(slack) + y·(c(x) − u)

stationary, and the Hessian of that is the method's own system.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.derivative import constraint_values, offsets_from
from jaxhalpern._engines.dual.engine import DualMethods
from jaxhalpern._engines.dual.interior import Point, Programme, sides_of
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
    slacks: Float[Array, "S N"]
    offsets: Float[Array, "m n"]
    outer: Float[Array, " m"]


def layers_of(problem: Problem, stacks: Sequence[Parts]) -> Float[Array, "S N"]:
    """The limits on v. Each set's own bounds count, where the problem has only the tightest."""
    n, e, dtype, boxes = problem.n, problem.equations, problem.dtype, []
    for stack in (stack for stack in stacks if stack.bounds is not None):
        if stack.indices is None:
            boxes += [take(stack.bounds, i) for i in range(len(stack.bounds.lower))]
        else:
            boxes.append(tightest_bounds([stack], n, dtype))
    none = Bounds(jnp.full(n, -jnp.inf, dtype), jnp.full(n, jnp.inf, dtype))
    limits = [limit[e:] for limit in problem.limits()]
    unlimited = [jnp.full_like(limits[0], sign * jnp.inf) for sign in (-1, 1)]
    pairs = [(box, unlimited if i else limits) for i, box in enumerate(boxes or [none])]
    return jnp.stack([joined(*side) for pair in pairs for side in zip(*pair, strict=True)])


class _State(NamedTuple):
    point: Point
    regularisation: Float[Array, ""]
    running: Bool[Array, ""]
    steps: Int[Array, ""]


def minimise(
    engine: DualMethods, problem: Problem, layers: Array, anchor: Array, value: Array, mu: Array
) -> Centre:
    """Follow the central path down to μ. `value` is the projection."""
    problem, n, eps = engine.fast(problem), problem.n, epsilon(value)
    # A mask's price would overflow. It holds its entry just as still from a lesser depth.
    pull = anchor - value
    depth = (
        largest(jnp.where(problem.free(value), jnp.abs(pull), 0)) + magnitude(value) + mu**0.5
    ) / eps**0.4
    anchor, sides = value + jnp.clip(pull, -depth, depth), sides_of(layers)
    # The limits give way a little, so that there is an interior.
    room = eps**0.45 * mu**0.5 + 64 * eps * magnitude(value)
    sides = sides._replace(limits=sides.limits + sides.signs * room)
    qp = Programme(problem, engine.lifted, anchor, sides, value[:1].repeat(problem.equations) * 0)
    last = min(3 * eps**0.3, 5e-3)  # the error is about the square of the last step

    def gives(point: Point) -> Array:
        """What the derivative sees of a side, between 0 and 1."""
        return point.slacks / (point.slacks + point.prices)

    def step(old: _State) -> _State:
        change, t = qp.step(
            old.point, problem.local(old.point.v[:n], value), mu, old.regularisation
        )
        broke = ~jnp.isfinite(t + jnp.sum(change.y))
        new = select(broke, old.point, old.point.moved(change, t))
        done = (t > 0.9) & (jnp.max(jnp.abs(gives(new) - gives(old.point))) <= last)
        done &= jnp.max(jnp.abs(change.v[:n])) <= last * (magnitude(value) + mu**0.5)
        done &= jnp.max(new.slacks * new.prices) <= 2 * mu
        running, regularisation = ~done & (old.steps < _MOST_STEPS), old.regularisation
        state = _State(new, regularisation * jnp.where(broke, 16, 1), running, old.steps + 1)
        return select(old.running, state, old)

    start = _State(qp.start(mu**0.5), jnp.ones_like(mu), jnp.array(True), jnp.int32(0))
    v, y, slacks, prices = repeat(lambda state: state.running, step, start).point
    slacks = jnp.where(prices > slacks, mu / prices, slacks)  # the larger is known to more digits
    x = v[:n]
    return Centre(x, y, slacks, offsets_from(problem, x), problem.local(x, value).tangents.outer)


def _unknowns(change: Array, layers: Array, found: Centre) -> Float[Array, " N"]:
    """v, less its value at the minimiser. An unknown whose limits are equal follows them."""
    fixed, limit = sides_of(constant(layers)).fixed, jnp.min(layers[1::2], 0)
    limit = jnp.where(fixed, limit, 0)
    return jnp.where(fixed, limit - constant(limit), change)


def _equations(root: Root, data: tuple[Array, Problem, Array, Array, Centre, Any]) -> Root:
    anchor, problem, layers, mu, found, _ = data
    sides, n, e = sides_of(layers), problem.n, problem.equations
    bound = joined(jnp.ones(e, bool), (sides.fixed | jnp.any(sides.present, 0))[n:])

    def lagrangian(root: Root) -> Array:
        v = _unknowns(root[0], layers, found)
        x, room = found.point + v[:n], sides.room(v)
        barrier = jnp.where(sides.present, jnp.log(found.slacks + (room - constant(room))), 0)
        values = constraint_values(problem, x, found.offsets, found.outer)
        costs = jnp.where(bound, root[1] * (values - joined(problem.rows.upper[:e], v[n:])), 0)
        return jnp.sum((x - anchor) ** 2) / 2 - mu * jnp.sum(barrier) + jnp.sum(costs)

    return jax.grad(lagrangian)(root)


def differentiable(
    problem: Problem, layers: Array, anchor: Array, mu: Array, found: Centre, inverse: Linear
) -> Float[Array, " n"]:
    """The minimiser, with its derivative. `inverse` is a pytree that solves as `respond` does."""
    root, data = (
        (0 * found.slacks[0], found.multipliers),
        (anchor, problem, layers, mu, found, inverse),
    )
    change = implicit(_equations, lambda _, data: data[-1], root, data)[0]
    return found.point + _unknowns(change, layers, found)[: problem.n]


def respond(
    engine: DualMethods, problem: Problem, layers: Array, mu: Array, found: Centre, right: Root
) -> Root:
    """Solve with the Hessian."""
    problem, sides, (force, shifts) = engine.fast(problem), sides_of(layers), right
    n, e, at = problem.n, problem.equations, problem.local(found.point, found.point)
    resistance = jnp.where(sides.fixed, jnp.inf, sides.summed(mu / found.slacks**2))
    compliance = joined(0 * shifts[:e], 1 / resistance[n:])
    y = jnp.maximum(found.multipliers, 0)
    linear = engine.lifted.linearised(problem, at, y, resistance[:n], compliance)
    compliance = jnp.where(compliance < jnp.inf, compliance, 0)
    step, dy = engine.lifted.solve(
        linear, force[:n], shifts + compliance * joined(0 * y[:e], force[n:])
    )
    return joined(step, compliance[e:] * (force[n:] + dy[e:])), dy

"""The smoothed derivative: that of the minimiser of ½‖x − anchor‖² − μ·Σ log(slack).

Each inequality is a *side* h = ±(v − limit) ≤ 0 of a value v, which is a coordinate, a row's value
or a quadric's level. With a price λ for each side, the minimiser makes the Lagrangian stationary
and has h + μ/λ = 0. A primal-dual Newton method finds it from the projection. Its systems, and
that of the derivative, are the dual method's.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.dual import lagrangian
from jaxhalpern._engines.dual.lagrangian import Problem
from jaxhalpern._engines.dual.structure import Structure, gather, levels_of, quadrics
from jaxhalpern._engines.parts import Bounds, Parts, Quadric, Sites
from jaxhalpern._linalg.matrices import times, transposed_times
from jaxhalpern._linalg.normal import System
from jaxhalpern._linalg.saddle import solve_saddle
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, dot, epsilon, magnitude, select

_MOST_STEPS = 100
_FRACTION = 0.995  # of the way to the boundary
_HELD = 1e3  # price over slack, on the projection's active sides, to estimate their prices

Root = tuple[Float[Array, " n"], Float[Array, "2 N"], Float[Array, " e"]]  # x, λ, the equations'
Saddle = Callable[[System, Array, Array], tuple[Array, Array]]


class _Sides(NamedTuple):
    """Each set's own bounds count, where the structure has only the tightest."""

    structure: Structure
    boxes: list[tuple[Bounds, Int[Array, "m width"] | None]]
    quadrics: list[tuple[Quadric, Array | None]]

    def copies(self, x: Array) -> Array:
        """The bounded coordinates."""
        each = [jnp.tile(x, len(b.lower)) if i is None else x[i].ravel() for b, i in self.boxes]
        return jnp.concatenate([x[:0], *each])

    def gathered(self, y: Array) -> Float[Array, " n"]:
        """The transpose of `copies`."""
        like = jnp.zeros(self.structure.rows.A.shape[1], y.dtype)
        return jax.vjp(self.copies, like)[1](y)[0]

    def limits(self) -> Float[Array, "2 N"]:
        """The lower ones, and the upper."""
        (_, *rows), e = self.structure.rows, self.structure.equations
        pairs = [jnp.stack(b).reshape(2, -1) for b, _ in self.boxes] + [jnp.stack(rows)[:, e:]]
        radii = jnp.concatenate([self.structure.balls.radius, self.structure.ellipsoids.radius])
        curved = jnp.stack([jnp.full_like(radii, -jnp.inf), jnp.where(radii < jnp.inf, 0, radii)])
        return jnp.concatenate([*pairs, curved], 1)

    def residuals(self, x: Array, rows: Array) -> tuple[Float[Array, "2 N"], Float[Array, " e"]]:
        """h, which is 0 where there is no limit, and the equations'. `rows` is A x."""
        e, limits = self.structure.equations, self.limits()
        v = jnp.concatenate([self.copies(x), rows[e:], *(levels_of(*q, x) for q in self.quadrics)])
        h = jnp.where(jnp.isfinite(limits), _signs(x) * (v[None] - limits), 0)
        return h, rows[:e] - self.structure.rows.upper[:e]


class _Data(NamedTuple):
    anchor: Float[Array, " n"]
    sides: _Sides
    problem: Problem  # constant
    products: Float[Array, "2 N"]  # of each price and its slack: μ, or 0 if there is no limit


def _signs(like: Array) -> Float[Array, "2 1"]:
    return jnp.array([[-1], [1]], like.dtype)


def smoother(
    stacks: Sequence[Parts], sites: Sequence[Sites] | None, n: int, dtype: jnp.dtype
) -> tuple[Callable[[Array, Array, Array], Array], int]:
    """The differentiable minimiser for an anchor, its projection and μ, and its footprint."""
    structure = gather(stacks, sites, n, dtype)
    boxes = [(stack.bounds, stack.indices) for stack in stacks if stack.bounds is not None]
    sides, problem = (
        _Sides(structure, boxes, quadrics(stacks)),
        lagrangian.prepare(constant(structure)),
    )

    def minimiser(anchor: Array, value: Array, mu: Array) -> Array:
        anchor = _unmasked(anchor, problem.structure, value, mu)
        root, products = _minimise(constant(sides), problem, constant(anchor), value, mu)
        return implicit(_equations, _inverse, root, _Data(anchor, sides, problem, products))[0]

    quick, factorised = lagrangian.footprints(structure)
    return minimiser, quick + min(factorised, len(problem.matrix) ** 2, len(problem.matrix) * n)


def _unmasked(anchor: Array, structure: Structure, x: Array, mu: Array) -> Array:
    """A mask's price would overflow. It holds its entry just as still from a lesser depth."""
    free, far = structure.free(x), constant(anchor) - x
    depth = (jnp.max(jnp.where(free, jnp.abs(far), 0)) + magnitude(x) + mu**0.5) / epsilon(x) ** 0.5
    return jnp.where(jnp.abs(far) > depth, x + jnp.sign(far) * depth, anchor)


def _equations(root: Root, data: _Data) -> Root:
    def lagrangian(root: Root) -> Array:
        (x, prices, multipliers), sides = root, data.sides
        h, equations = sides.residuals(x, times(sides.structure.rows.A, x))
        barrier = data.products * jnp.log(jnp.where(data.products > 0, prices, 1))
        return (
            jnp.sum((x - data.anchor) ** 2) / 2
            + jnp.sum(prices * h + barrier)
            + dot(multipliers, equations)
        )

    return jax.grad(lagrangian)(root)


def _inverse(root: Root, data: _Data) -> Linear:
    problem, (x, prices, _) = data.problem, root

    def saddle(system: System, f: Array, g: Array) -> tuple[Array, Array]:
        return solve_saddle(problem.normal, problem.matrix, system, f, g)

    ratios = prices * divide(prices, data.products)
    return lambda right: _solve(data.sides, problem, x, prices, ratios, right, saddle)


def _split(sides: _Sides, vector: Float[Array, " N"]) -> list[Array]:
    """The entries of the bounds, the rows, the balls and the ellipsoids."""
    s = sides.structure
    sizes = (
        sum(b.lower.size for b, _ in sides.boxes),
        len(s.rows.A) - s.equations,
        len(s.balls.radius),
    )
    return jnp.split(vector, np.cumsum(sizes))


def _normals(structure: Structure, x: Array) -> Float[Array, "b+c n"]:
    """The gradients of the quadrics' levels."""
    return lagrangian.normals(
        structure, x, jnp.ones_like(structure.balls.radius), lagrangian.images(structure, x)
    )


def _solve(
    sides: _Sides,
    problem: Problem,
    x: Array,
    prices: Array,
    ratios: Array,
    right: Root,
    saddle: Saddle,
) -> Root:
    """Solve with the Jacobian of `_equations`, where `ratios` is each price over its slack."""
    structure, (f, g, equations), signs = problem.structure, right, _signs(x)
    total, pull = jnp.sum(ratios, 0), jnp.sum(signs * ratios * g, 0)
    (held, *stiff), (pulled, *_) = _split(sides, total), _split(sides, pull)
    targets, (*_, mu, bends) = _split(sides, divide(pull, total)), _split(sides, prices[1])
    turning = jnp.broadcast_to(bends[:, None], structure.ellipsoids.F.shape[:2]).ravel()
    softness = 1 / jnp.concatenate([stiff[0], turning, *stiff[1:]])
    system = System(
        1 / (lagrangian.stiffness(structure, mu) + sides.gathered(held)),
        _normals(structure, x),
        jnp.pad(softness, (len(equations), 0)),
    )
    g_rows = jnp.concatenate([equations, targets[1], 0 * turning, *targets[2:]])
    step, d = saddle(system, f + sides.gathered(pulled), g_rows)
    moves = g_rows + jnp.where(d != 0, system.diagonal * d, 0)
    k = len(structure.rows.A)
    moves = jnp.concatenate(
        [sides.copies(step), moves[len(equations) : k], moves[len(problem.matrix) :]]
    )
    return step, ratios * (signs * moves[None] - g), d[: len(equations)]


class _State(NamedTuple):
    root: Root
    slacks: Float[Array, "2 N"]
    target: Float[Array, ""]  # for the products
    caution: Float[Array, ""]
    running: Bool[Array, ""]
    steps: Int[Array, ""]


def _minimise(
    sides: _Sides, problem: Problem, anchor: Array, value: Array, mu: Array
) -> tuple[Root, Array]:
    """The root, and the products. A first step finds the projection's own prices."""
    structure, eps, finite = problem.structure, epsilon(value), jnp.isfinite(sides.limits())
    count, k = jnp.maximum(jnp.sum(finite, dtype=mu.dtype), 1), len(structure.rows.A)
    # The limits give way a little, so that there is an interior.
    room = (eps * mu) ** 0.5 / 16 + 16 * eps * magnitude(value)

    last = min(3 * eps**0.3, 5e-3)  # the error is about the square of the last step

    def step(old: _State) -> _State:
        (x, prices, multipliers), slacks, first = old.root, old.slacks, old.steps == 0
        h, equations = sides.residuals(x, problem.values(x))
        held, rows, *curved = _split(sides, prices[1] - prices[0])
        push = problem.push(
            jnp.concatenate([multipliers, rows]), jnp.zeros(len(problem.matrix) - k, x.dtype)
        )
        f = (
            anchor
            - x
            - push
            - sides.gathered(held)
            - dot(jnp.concatenate(curved), _normals(structure, x))
        )
        aimed = jnp.where(finite, old.target / prices, 0)

        def saddle(system: System, f: Array, g: Array) -> tuple[Array, Array]:
            rows, own, step = problem.matrix, system.own, system.weights * f
            right = jnp.concatenate([times(rows, step), dot(own, step)]) - g
            d = problem.normal.factorise(system, old.caution)(right)
            return step - system.weights * (
                transposed_times(rows, d[: len(rows)]) + dot(d[len(rows) :], own)
            ), d

        ratios = prices / slacks
        change = _solve(
            sides, problem, x, prices, ratios, (f, room - h - aimed, -equations), saddle
        )
        opened = jnp.where(finite, aimed - slacks - change[1] / ratios, 0)
        shrinking = jnp.max(-jnp.minimum(opened / slacks, divide(change[1], prices)), initial=0)
        length = jnp.where(first, 1, _FRACTION / jnp.maximum(shrinking, _FRACTION))
        x, prices, multipliers = jax.tree.map(lambda at, by: at + length * by, old.root, change)
        slacks = slacks + length * opened

        # After the first step each side is put on the central path, at a μ that is not tiny.
        excess = jnp.where(ratios > 1, prices, 0) + jnp.minimum(h, 0)
        wide = jnp.maximum(
            mu,
            jnp.sum(jnp.where(finite, jnp.minimum(jnp.maximum(excess, 0), typical), 0) ** 2)
            / count
            / 100,
        )
        larger = jnp.abs(excess) / 2 + jnp.hypot(excess / 2, wide**0.5)
        centred = jnp.where(excess > 0, larger, wide / larger)
        prices = jnp.where(finite, jnp.where(first, centred, prices), 0)
        slacks = jnp.where(finite, jnp.where(first, wide / centred, slacks), 1)
        gap = jnp.sum(prices * slacks) / count
        target = jnp.maximum(mu, gap * jnp.where(first, 1, jnp.clip((1 - length) ** 2, 0.02, 0.8)))

        # What the derivative sees of a side is how far it gives, between 0 and 1.
        gives = jnp.max(jnp.abs(1 / (1 + ratios) - slacks / (slacks + prices)), initial=0)
        done = ~first & (old.target <= mu) & (length > 0.9) & (gives <= last)
        done &= jnp.max(jnp.abs(change[0])) <= last * (magnitude(x) + mu**0.5)
        broke = ~jnp.isfinite(jnp.sum(x) + gap)
        new = _State(
            (jnp.where(first, value, x), prices, multipliers),
            slacks,
            target,
            old.caution,
            ~done,
            old.steps + 1,
        )
        new = select(broke, old._replace(caution=16 * old.caution), new)
        running = new.running & (new.steps < _MOST_STEPS) & (new.caution < 1 / eps)
        return select(old.running, new._replace(running=running), old)

    h, equations = sides.residuals(value, problem.values(value))
    typical = jnp.mean(jnp.abs(anchor - value))
    active = h > -(eps**0.7) * magnitude(value) - room
    prices = jnp.where(finite, mu**0.5 * jnp.where(active, eps**0.25, eps), 0)
    slacks = jnp.where(finite, jnp.where(active, prices / _HELD, -h), 1)
    start = _State(
        (value, prices, 0 * equations),
        slacks,
        0 * mu,
        jnp.ones_like(mu),
        jnp.array(True),
        jnp.int32(0),
    )
    end = repeat(lambda state: state.running, step, start)
    # Of a price and its slack, the larger is known to more digits.
    (x, prices, multipliers), products = end.root, jnp.where(finite, mu, 0)
    prices = jnp.where(prices > end.slacks, prices, products / end.slacks)
    return (x, prices, multipliers), products

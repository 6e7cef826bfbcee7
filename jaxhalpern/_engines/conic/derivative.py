"""The derivative of the general method's answer, or of a point of its central path.

The unknowns are x, and a vector v that gives both the slacks s and the multipliers z. At the answer
they are those of `finish.py`: s = Π(v) and z = Π(v) − v. On the central path z = v and
s = μ·shadow(v). Either way the objective's gradient must be Aᵀz, and A x + b = s.
A solve with their Jacobian, or with its transpose, is one with the symmetric system

    P·dx − Aᵀdz = f,   A·dx − ds = g,

where ds and dz change together as v does. That is `system.py`'s, but for its regularisation, which
refinement removes.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxhalpern._engines.conic import finish, interior
from jaxhalpern._engines.conic.cones import Cone, Intervals, Operator
from jaxhalpern._engines.conic.equilibration import length_of
from jaxhalpern._engines.conic.interior import Flags
from jaxhalpern._engines.conic.problem import Objective, Point, Problem, Slack
from jaxhalpern._engines.conic.scaling import Number, Scaled, curvatures, scaled
from jaxhalpern._engines.conic.stages import Progress, programme_of
from jaxhalpern._engines.conic.system import Solve, grams_of
from jaxhalpern._engines.status import Limits
from jaxhalpern._linalg.lanes import across_lanes, highest
from jaxhalpern._plumbing.implicit import Linear, constant, implicit
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import divide, epsilon, select

_MOST_ROUNDS, _MOST_STEPS = 40, 100
_NOISE, _DOUBT = 8, 1e-3  # the roundings in a residual, and the relative error of a failed solve
_SLOW = 0.05  # of the last change of x: a round that leaves more needs another regularisation
_RISE, _MOST_RISES = 1e3, 2  # of that
_YIELD = 5e-3  # refinement then tells rows apart from about 100 roundings of float32 on
_NEARLY, _TIE = 1e-2, 300  # of its unit: a slack that is nearly 0; and its weight, in ridges
_TIGHT = 0.8  # the power of ε within which a constraint without a multiplier counts as active
_ROOM = 0.375  # the power of ε, times √μ, by which the central path's limits give way

Pair = tuple[Point, Slack]


class Optimum(NamedTuple):
    """What the derivative needs. x is in the problem's own units, and s and z are in these."""

    x: Point
    s: Slack
    z: Slack
    from_above: Bool[Array, "m lanes"]  # of equal limits, the upper one holds the point back
    mu: Number  # 0 at the answer
    widths: Slack | None  # s, if it may be that of a widened problem
    columns: Point
    rows: Slack
    energy: Number

    def posed(self, problem: Problem) -> Problem:
        """With the cones that s lies in."""
        problem = problem.in_units(self.rows)
        return problem if self.widths is None else problem.with_widths(self.widths)

    def scaled(self, problem: Problem, grams: Any = None) -> Scaled:
        """The problem in those units."""
        return Scaled(problem, grams, *self[-3:])


@across_lanes
def optimum(
    problem: Problem, objective: Objective, found: Progress, nearby: tuple[Slack, Slack] | None
) -> Optimum:
    """For an answer. The s and z that `widening.py` finds `nearby` replace its own."""
    x, columns = found.x, found.columns
    s, z = nearby or (problem.times(x) + problem.offsets, found.z)
    problem = problem.with_widths(s) if nearby else problem
    problem, _, _, rows, energy = scaled(problem, [], objective, columns)
    sizes = problem.pooled((problem.row_sums(x, jnp.abs) + jnp.abs(problem.offsets)) / rows + 1)
    s, z = s / rows - epsilon(x) ** _TIGHT * sizes * problem.unit(), z * rows / energy
    return Optimum(x, s, z, z < 0, 0 * energy, s if nearby else None, columns, rows, energy)


@across_lanes
def central(
    shared: tuple[Problem, Point, Limits, Array], objective: Objective, x: Point
) -> Optimum:
    """The point of the central path at μ, which is the last array. `x` is near it.

    The limits give way a little, and the variables have a ridge, so that the path exists. If it is
    not reached, the multipliers are NaN.
    """
    problem, proportions, limits, mu = shared
    limits, mu, eps = Limits(*(limit[None] for limit in limits)), mu[None], epsilon(x)
    around = Objective(x, problem.gradient(objective, x) - problem.costs)
    if problem.projects:
        length = jnp.sqrt(divide(mu, highest(curvatures(problem)))) + 0 * x[:1]
    else:
        length = length_of(problem, objective, proportions)
    units = scaled(problem, grams_of(problem), around, length * proportions)
    units = units._replace(energy=mu + 0 * length)
    programme, floor = programme_of(units, around, limits), jnp.ones_like(length)
    sizes = problem.pooled(problem.row_sums(x, jnp.abs) + jnp.abs(problem.offsets)) / units.rows
    room = eps**_ROOM + jnp.maximum(limits.allowance, 64 * eps) * sizes
    programme = programme._replace(
        b=programme.b + room * units.problem.unit(),
        compliance=jnp.where(problem.equations(), _compliance(limits.rounding), 0 * room),
        floor=1,
    )

    def is_done(state: interior.State) -> Flags:
        return (state.left.mu <= 2 * floor) & (state.change <= eps**0.75)

    most = jnp.full(floor.shape, _MOST_STEPS, jnp.int32)
    end = interior.run(programme, programme.start(), most, is_done)
    at, arrived = end.at, (end.left.mu <= 2 * floor) & (end.change <= _DOUBT)
    z = jnp.where(arrived, at.z, jnp.nan)
    return Optimum(x + units.columns * at.x, at.s, z, z < 0, floor, None, *units[-3:])


def _compliance(rounding: Array) -> Array:
    """That of an equation. Rows act as one where they differ by about the `rounding` of data."""
    return jnp.maximum(_YIELD * rounding, interior.ridge_for(rounding))


class _Round(NamedTuple):
    solution: Pair
    change: Pair
    turn: Pair  # the change of that
    creeps: Flags
    running: Flags
    rounds: Int[Array, "1 lanes"]


def _refined(
    scaled: Scaled, solve: Solve, settle: Callable[..., Pair], right: Pair, hasty: Flags | bool
) -> tuple[Pair, Flags]:
    """Solve by iterative refinement. `settle` gives the nearest ds and dz that go together.

    Where the right side moves dependent rows apart, or pushes a variable that is not unique, each
    round adds the same change. Those are taken back, which leaves the solution of least squares.
    A change of P·dx that neither ends nor stays the same belongs to rows that are too nearly
    dependent to tell. The result is then NaN.

    A `hasty` lane gives up if the change of x does not fall quickly, and the flag says so.
    """
    unit = jnp.maximum(*(highest(jnp.abs(part)) for part in right))
    (f, g), eps = (divide(part, unit) for part in right), epsilon(unit)
    noise = _NOISE * eps / interior.ridge_for(unit)  # in the multipliers of dependent rows

    def size(vector: Array) -> Number:
        return highest(jnp.abs(vector))

    def improve(last: _Round) -> _Round:
        (dx, dz), moved = last.solution, scaled.times(last.solution[0]) - g
        ds, dz = select(last.rounds > 0, settle(moved, dz), (dz, dz))
        change = solve(f - scaled.hessian(dx) + scaled.transposed_times(dz), ds - moved)
        solution = dx + change[0], dz + change[1]
        change = change[0], solution[1] - last.solution[1]
        turn = change[0] - last.change[0], change[1] - last.change[1]
        left_x, left_z = (
            jnp.minimum(size(step), size(bend)) / (1 + size(whole))
            for step, bend, whole in zip(change, turn, solution, strict=True)
        )
        only_noise = (left_z < noise) & (size(turn[1]) > size(last.turn[1]) / 2) & (last.rounds > 0)
        running = (left_x > eps**0.6) | ((left_z > eps**0.6) & ~only_noise)
        least = jnp.maximum(noise * (1 + size(solution[0])), size(turn[1]))
        creeps = hasty & (last.rounds > 0) & (size(change[0]) > least)
        creeps &= size(change[0]) > _SLOW * size(last.change[0])
        running &= ~creeps & (last.rounds < _MOST_ROUNDS)
        new = _Round(solution, change, turn, creeps, running, last.rounds + 1)
        return select(last.running, new, last)

    zeros = 0 * f, 0 * g
    start = _Round(zeros, zeros, zeros, unit < 0, unit > 0, jnp.zeros(unit.shape, jnp.int32))
    end = repeat(lambda last: jnp.any(last.running), improve, start)
    count = end.rounds.astype(f.dtype)
    dx, dz = (total - count * last for total, last in zip(end.solution, end.change, strict=True))
    step, bend, whole = (size(scaled.hessian(x)) for x in (end.change[0], end.turn[0], dx))
    failed = count * jnp.minimum(step, count * bend) > max(_DOUBT, noise) * (1 + whole)
    unit = jnp.where(failed, jnp.nan, unit)
    return (unit * dx, unit * dz), end.creeps


def _jacobians(problem: Problem, found: Optimum) -> list[Operator]:
    """Those of the projection onto the cones.

    A power above 2 has no curvature at 0, so at an exact fit these leave dx undetermined. The
    barrier would keep the slacks that are nearly 0 in place. To do the same, a problem with a power
    gives those slacks a small minimum weight. In a curved cone only the directions along which its
    boundary bends get that weight. They come last in the frame.
    """
    jacobians = problem.linearised(found.s - found.z)[1]
    if len(problem.cones) == 1 or problem.definite:
        return jacobians
    powers = jnp.any(problem.constants() != 0, 0)[None, None]

    def held(cone: Cone, J: Operator, s: Array) -> Operator:
        most = 1 - (powers & ~cone.contains(s)).astype(s.dtype) * _TIE * interior.ridge_for(s)
        if J.rest is not None:
            return J._replace(rest=jnp.minimum(J.rest, most))
        return J._replace(values=J.values.at[-1:].min(most))

    return problem.each(held, jacobians, found.s - _NEARLY * problem.unit())


@across_lanes
def respond(shared: tuple[Problem, Limits], found: Optimum, right: Pair) -> Pair:
    """Solve the symmetric system at an answer.

    An active row has the weight 1/δ, whose rounding adds ε/δ to the curvature. So δ rises for as
    long as x creeps. If that never helps, x is not unique, and the first δ serves best.
    """
    problem, limits = found.posed(shared[0]), shared[1]
    units, jacobians = found.scaled(problem, grams_of(problem)), _jacobians(problem, found)

    def settle(ds: Slack, dz: Slack) -> Pair:
        kept = problem.map(lambda cone, J, dv: cone.times(J, dv), jacobians, ds - dz)
        return kept, kept - (ds - dz)

    ridge, ones = interior.ridge_for(found.s), jnp.ones_like(found.s)
    delta = jnp.where(problem.equations(), _compliance(limits.rounding[None]), ridge * ones)

    def attempt(last: tuple[Pair, Flags, Array]) -> tuple[Pair, Flags, Array]:
        _, due, rises = last
        hasty = rises <= _MOST_RISES
        least = jnp.where(hasty, ridge * _RISE ** rises.astype(delta.dtype), 0)
        solve = finish.solver(units, jacobians, jnp.maximum(delta, least), ones, ridge)
        new = _refined(units, solve, settle, select(due, right, zeros), hasty)
        return *select(due, new, last[:2]), rises + 1

    zeros, known = jax.tree.map(jnp.zeros_like, right), ~jnp.isnan(found.z[:1])
    first = jax.tree.map(lambda part: part + jnp.nan, zeros), known, jnp.int32(0)
    return repeat(lambda last: jnp.any(last[1]), attempt, first)[0]


@across_lanes
def respond_centrally(shared: tuple[Problem, Limits], found: Optimum, right: Pair) -> Pair:
    """Solve it on the central path, where only the equations are regularised."""
    problem, limits = shared[0].in_units(found.rows), shared[1]
    equations = problem.equations()
    units = found.scaled(problem, grams_of(problem))
    compliance = jnp.where(equations, _compliance(limits.rounding[None]), 0 * found.s)
    scalings = problem.each(lambda cone, *pair: cone.scaling(*pair), found.s, found.z, compliance)
    solve = units.solver(
        [scaling.D for scaling in scalings], jnp.full_like(found.x, interior.ridge_for(found.x))
    )
    return _refined(units, solve, lambda ds, dz: (jnp.where(equations, 0, ds), dz), right, False)[0]


def differentiable(
    problem: Problem,
    objective: Objective,
    found: Optimum,
    solve: Linear,
    exact: bool,
    multipliers: bool,
) -> Pair:
    """x, and z if the `multipliers` are wanted, with their derivatives.

    All have one lane, but for `solve`, which acts as `respond` does.
    """
    equations, inverse = (_at_answer, _answers_inverse) if exact else (_on_path, _paths_inverse)
    problem = found.posed(problem)
    root = 0 * found.x, found.s - found.z if exact else found.z
    change, v = implicit(equations, inverse, root, (problem, objective, found, solve))
    x = found.x + found.columns * change
    if not multipliers:
        return x, v[:0]
    z = problem.map(lambda cone, v: cone.project(v), v) - v if exact else v
    return x, z * found.energy / found.rows


def _conditions(data: Any, change: Point, s: Slack, z: Slack) -> Pair:
    """Of equal limits, the point follows the one that holds it back."""
    problem, objective, found, _ = data
    x, z = found.x + found.columns * change, found.z + (z - constant(z))

    def offsets(cone: Any, b: Array, above: Array) -> Array:
        return jnp.where(cone.fixed & above, -b[::-1], b) if isinstance(cone, Intervals) else b

    b = problem.map(offsets, problem.offsets, found.from_above)
    gradient = problem.gradient(objective, x)
    shape = problem.map(lambda cone, units: cone.balance(units), found.rows)  # it follows the cone
    rows = found.rows * (shape / constant(shape))
    dual = (gradient / found.energy - problem.transposed_times(z / rows)) * found.columns
    return dual, (problem.times(x) + b) / rows - s


def _at_answer(root: Pair, data: Any) -> Pair:
    s = data[0].map(lambda cone, v: cone.project(v), root[1])
    return _conditions(data, root[0], s, s - root[1])


def _on_path(root: Pair, data: Any) -> Pair:
    problem, _, found, _ = data
    present = problem.present()
    z = jnp.where(present, root[1], 0)
    dual, primal = _conditions(
        data, root[0], found.mu * problem.map(lambda cone, z: cone.shadow(z), z), z
    )
    return dual, jnp.where(present, -primal, root[1])


def _symmetric(solve: Linear, f: Point, g: Slack) -> Pair:
    return jax.tree.map(lambda part: part[:, None], solve((f[:, 0], g[:, 0])))


def _answers_inverse(_: Pair, data: Any) -> tuple[Linear, Linear]:
    problem, _, found, solve = data
    units = found.scaled(problem)

    def plain(right: Pair) -> Pair:
        dx, dz = _symmetric(solve, *right)
        return dx, units.times(dx) - right[1] - dz

    def transposed(right: Pair) -> Pair:
        dx, dz = _symmetric(solve, right[0] + units.transposed_times(right[1]), right[1])
        return dx, -dz - right[1]

    return plain, transposed


def _paths_inverse(_: Pair, data: Any) -> Linear:
    return lambda right: _symmetric(data[-1], right[0], -right[1])

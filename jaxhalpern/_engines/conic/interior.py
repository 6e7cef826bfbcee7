"""The interior-point method of Goulart and Chen (2024), on their homogeneous embedding:

    P x + qτ − Aᵀz = 0,   A x + bτ + C z = s,   κ + q·x + b·z + (xᵀP x + zᵀC z)/τ = 0,

with s in the cones, z in their duals, τ, κ ≥ 0, and s·z + τκ = 0. If τ > 0 then x/τ is the answer.
Otherwise z proves that the sets do not meet, or x is a ray along which the objective falls.

It departs from that paper in two ways. Each equation gives way like a stiff spring, by the small
compliance C, so that dependent equations do no harm. And a step is written as a multiple of the
iterate plus a rest, so that the change of τ comes from residuals alone, where nothing cancels.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxhalpern._engines.conic.problem import Point, Slack
from jaxhalpern._engines.conic.scaling import Flags, Number, Scaled
from jaxhalpern._engines.conic.system import exposed
from jaxhalpern._linalg.lanes import highest, summed
from jaxhalpern._plumbing.loops import cond, if_due, repeat
from jaxhalpern._plumbing.numerics import epsilon, select, stored

_FRACTION = 0.99  # of the way to the boundary
_SHORT = 0.1  # a predictor that gets no farther says nothing about the curvature
_INEXACT, _MOST_SOLVES = 1e-2, 5  # the error that a direction may have, relative to the residuals
_WORSE = 100  # times the dual residual: rounding has spoilt the step
_ENOUGH = 0.57  # a power of ε: a minimisation's dual residual may not rise above it again
_NEAR = 10  # once μ is within this factor of the floor in every lane, the predictor is skipped
_STUCK = 1e-6  # a step length


def ridge_for(like: Array) -> float:
    """A regularisation that is negligible, in the scaled units, but outlasts rounding."""
    return epsilon(like) ** 0.7


class Iterate(NamedTuple):
    """x counts from the center."""

    x: Point
    s: Slack
    z: Slack
    tau: Number
    kappa: Number


class Residuals(NamedTuple):
    """Of the first two equations, and s·z + τκ over its degree."""

    dual: Point
    primal: Slack
    mu: Number
    push: Point  # Aᵀz
    curving: Point  # P x


class _Aim(NamedTuple):
    """What one solve is to add to a direction."""

    known: Iterate
    share: Number
    excess: Slack
    f: Point
    g: Slack
    force: Number  # the right side of the equation for τ


class _Direction(NamedTuple):
    change: Iterate
    reach: Number  # the step length
    share: Number  # of the residuals, which it removes
    excess: Slack  # of s over its target
    error: tuple[Point, Slack]  # in the dual and the primal equation
    size: Number  # the norm of that over its tolerance
    due: Flags
    solves: Int[Array, ""]


class Programme(NamedTuple):
    """The data of the embedding, in scaled units and with x counted from the center.

    A positive `floor` turns the embedding off: τ stays 1, and the run seeks the point of the
    central path with that μ. The smoothed derivative uses this.
    """

    scaled: Scaled
    share: Number  # of P, which is 1 or 0
    q: Point
    b: Slack
    compliance: Slack
    floor: float = 0

    def force(self) -> Number:
        """The size that the multipliers are expected to have."""
        return jnp.maximum(highest(jnp.abs(self.q)), 1)

    def start(self) -> Iterate:
        """On the central path, and as deep in each cone as its offset is large."""
        problem, mu = self.scaled.problem, self.force()
        depth = jnp.maximum(problem.pooled(jnp.abs(self.b)), 1)
        s, z = depth * problem.unit(), mu / depth * problem.dual_unit()
        return Iterate(0 * self.q, s, z, 1 + 0 * mu, mu)

    def degree(self) -> Number:
        """Of the barrier, with τ's."""
        return summed(self.scaled.problem.unit() * self.scaled.problem.dual_unit()) + 1

    def residuals(self, at: Iterate) -> Residuals:
        """At an iterate."""
        (x, s, z, tau, kappa), (dual, push, curving) = at, self._dual(at)
        primal = self.scaled.times(x) + self.b * tau + self.compliance * z - s
        primal = jnp.where(self.scaled.problem.present(), primal, 0)
        mu = (summed(s * z) + tau * kappa) / self.degree()
        return Residuals(stored(dual), stored(primal), mu, push, curving)

    def _dual(self, of: Iterate) -> tuple[Point, Point, Point]:
        """Where τ is fixed, the ridge is a part of the problem, so that the central path exists."""
        push, curving = self.scaled.transposed_times(of.z), self.share * self.scaled.hessian(of.x)
        dual = curving + self.q * of.tau - push
        return dual + ridge_for(of.x) * of.x if self.floor else dual, push, curving

    def regularisations(self, at: Iterate) -> tuple[Point, Slack]:
        """The proximal terms of a step, for the variables and the equations.

        Both are relative to the iterate's own scale. If one serves as a pivot, rounding adds ε over
        it to its neighbours. Unless those have a curvature, the best it can then be is √ε.
        """
        (problem, _, columns, rows, _), eps = self.scaled, epsilon(at.x)
        x, z = jnp.abs(at.x), jnp.abs(at.z)
        least = jnp.maximum(at.tau, jnp.minimum(highest(x), highest(z)))
        forces = columns * problem.column_sums(z / rows, jnp.abs)
        terms = problem.row_sums(x * columns, jnp.abs) / rows
        curved = jnp.all(problem.counted, 0, keepdims=True) & problem.projects
        ridge, delta = (
            jnp.where((is_pivot & ~curved) | (self.share == 0), eps**0.5, eps**0.75)
            * (a + least)
            / (b + least)
            for is_pivot, a, b in zip(exposed(problem), (forces, terms), (x, z), strict=True)
        )
        return jnp.full_like(x, ridge_for(x)) if self.floor else ridge, self.compliance + delta

    def step(self, at: Iterate, left: Residuals) -> tuple[Iterate, Number]:
        """Mehrotra's predictor and corrector (1992): the direction, and the step length.

        Solve 1 is the corrector, with the centring parameter σ = (1 − α)³ for the predictor's step
        length α. Later solves are iterative refinement, for as long as the error is large beside
        the residuals and still halves. Solve 0 is the predictor, which refines a direction of 0.
        """
        (x, s, z, tau, kappa), scaled, (ridge, delta) = at, self.scaled, self.regularisations(at)
        problem, gap = scaled.problem, left.mu * self.degree()
        scalings = problem.each(lambda cone, *pair: cone.scaling(*pair), s, z, delta)
        solve = scaled.solver([scaling.D for scaling in scalings], ridge, self.share)
        shadow = problem.map(lambda _, scaling: scaling.shadow, scalings)
        allowed = [_INEXACT * jnp.maximum(highest(jnp.abs(r)), left.mu) for r in left[:2]]

        def along_residuals(dx: Point, dz: Slack) -> Number:
            return summed(left.dual * dx) + summed(left.primal * dz)

        # Eliminating τ needs the solution for the right side (−qτ, −bτ). As D s = z, the iterate
        # solves the system for (dual − qτ, primal − bτ + 2s), so only the rest is solved for.
        rest_x, rest_z = (0 * x, 0 * z) if self.floor else solve(-left.dual, -left.primal - 2 * s)
        pivot = gap - along_residuals(rest_x, rest_z)

        def aimed(last: _Direction) -> _Aim:
            (_, ds, dz, dtau, dkappa), reach = last[:2]
            sigma = (1 - reach) ** 3
            target = jnp.maximum(sigma * left.mu, self.floor)
            bends = (reach > _SHORT) & (target > self.floor)
            share = jnp.ones_like(sigma) if self.floor else 1 - sigma
            second = problem.map(lambda _, of, *pair: of.correction(*pair), scalings, ds, dz)
            excess = stored(s - target * shadow + jnp.where(bends, second, 0))
            over = tau * kappa - target + jnp.where(bends, dtau * dkappa, 0)
            known = nothing._replace(kappa=-over / tau)
            force = share * gap - over - summed(z * excess)
            return _Aim(
                known, share, excess, -share * left.dual, -share * left.primal - excess, force
            )

        def refining(last: _Direction) -> _Aim:
            return _Aim(
                last.change, last.share, last.excess, -last.error[0], -last.error[1], 0 * tau
            )

        def improved(last: _Direction) -> _Direction:
            known, share, excess, f, g, force = cond(
                last.solves == 1, lambda: aimed(last), lambda: refining(last)
            )
            dx, dz = solve(f, g)
            growth = 0 if self.floor else (force + along_residuals(dx, dz)) / pivot
            dx, dtau = known.x + dx + growth * (x + rest_x), known.tau + growth * tau
            dz = stored(jnp.where(problem.present(), known.z + dz + growth * (z + rest_z), 0))
            moved = scaled.times(dx) + self.b * dtau + share * left.primal
            ds = stored(
                problem.map(
                    lambda cone, of, *rest: cone.slack_change(of.D, *rest),
                    scalings,
                    moved,
                    dz,
                    excess,
                )
            )
            change = Iterate(dx, ds, dz, dtau, known.kappa - kappa * growth)
            error = (
                self._dual(change)[0] + share * left.dual,
                jnp.where(problem.present(), moved + self.compliance * dz - ds, 0),
            )
            size = jnp.maximum(
                *(highest(jnp.abs(e)) / most for e, most in zip(error, allowed, strict=True))
            )
            before = jnp.where(last.solves < 2, jnp.inf, last.size)
            due = (last.solves < 1) | ((size > 1) & (size < before / 2))
            new = _Direction(
                change,
                last.reach,
                share,
                excess,
                error,
                size,
                due,
                last.solves,
            )
            kept = select(
                last.due & ~(size > before), new[:-1], last._replace(due=last.due & False)[:-1]
            )
            new = _Direction(*kept, last.solves + 1)
            needed = (last.solves == 0) | ~goes_on(new)
            return new._replace(reach=if_due(needed, lambda: longest(new), new.reach))

        def goes_on(last: _Direction) -> Array:
            return jnp.any(last.due) & (last.solves < _MOST_SOLVES)

        def longest(found: _Direction) -> Number:
            _, ds, dz, dtau, dkappa = found.change
            each = problem.map(lambda _, of, *pair: of.shrinking(*pair), scalings, ds, dz)
            shrinking = jnp.maximum(highest(each), jnp.maximum(-dtau / tau, -dkappa / kappa))
            fraction = jnp.where(found.solves > 1, _FRACTION, 1).astype(x.dtype)
            return fraction / jnp.maximum(shrinking, fraction)

        nothing = jax.tree.map(jnp.zeros_like, at)
        # A start at solve 1 with a step length of 1 gives σ = 0, and so aims at the floor.
        skipped = jnp.int32(~jnp.any(left.mu > _NEAR * self.floor) if self.floor else 0)
        still, excess, one = nothing._replace(kappa=-kappa), s - self.floor * shadow, 1 + 0 * tau
        error = left.dual, left.primal + excess
        start = _Direction(still, one, one, excess, error, 0 * tau, tau > 0, skipped)
        return repeat(goes_on, improved, start)[:2]


class State(NamedTuple):
    """Within a run."""

    at: Iterate
    left: Residuals
    change: Number  # Σ|Δs·Δz|/μ + 1 − α for the last step: small only after a full, tiny step
    mark: Number  # μ/τ², when it last fell to a tenth
    idle: Int[Array, "1 lanes"]  # the steps since then
    running: Flags
    steps: Int[Array, "1 lanes"]


def run(
    programme: Programme,
    start: Iterate,
    most: Int[Array, "1 lanes"],
    is_done: Callable[[State], Flags],
) -> State:
    """Step until a lane `is_done`, is stuck, or has taken the `most` steps."""

    def step(old: State) -> State:
        change, t = programme.step(old.at, old.left)
        at = jax.tree.map(lambda value, change: value + t * change, old.at, change)
        left = programme.residuals(at)
        moved, mu = summed(jnp.abs(change.s * change.z)) / left.mu + (1 - t), left.mu / at.tau**2
        mark = select(mu < old.mark / 10, (mu, 0 * old.idle), (old.mark, old.idle + 1))
        new = State(at, left, moved, *mark, old.running, old.steps + 1)
        error, before = (highest(jnp.abs(each.dual)) for each in (left, old.left))
        moves = old.running & (t > _STUCK) & (error < _WORSE * before + jnp.sqrt(left.mu))
        if not (programme.floor or programme.scaled.problem.projects):
            enough = epsilon(mu) ** _ENOUGH
            moves &= (error <= enough * at.tau) | (before > enough * old.at.tau)
        new = select(moves, new, old)
        return new._replace(running=moves & (new.steps < most) & ~is_done(new))

    never = jnp.inf + start.tau
    first = State(start, programme.residuals(start), never, never, 0 * most, most > 0, 0 * most)
    return repeat(lambda state: jnp.any(state.running), step, first)

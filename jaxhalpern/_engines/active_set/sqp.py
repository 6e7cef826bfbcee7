"""Sequential quadratic programming (Nocedal and Wright, chapter 18), for dense problems.

A step replaces each quadric by its tangent, and projects the anchor onto the bounds, the rows and
those tangents in the metric of the Lagrangian's Hessian H = I + ΣμQ. The active-set method solves
that exactly. A second-order correction with the same factors follows, which also removes the
rounding that the pivots have gathered. Without quadrics one step is all.

There is no line search. A tangent holds its quadric, and H is the Hessian of a quadratic that lies
above the norm, so a step seldom overshoots.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.active_set.corners import blur
from jaxhalpern._engines.active_set.frame import Frame, empty_frame, frame_of
from jaxhalpern._engines.active_set.metric import Coordinates, euclidean, whitened
from jaxhalpern._engines.active_set.pivoting import pivot_weights, worthwhile
from jaxhalpern._engines.active_set.pivots import Basis, search
from jaxhalpern._engines.emptiness import refutation
from jaxhalpern._engines.engine import Answer, Engine, Face
from jaxhalpern._engines.problem import Local, Problem
from jaxhalpern._engines.rows import Bounds, Rows
from jaxhalpern._engines.size import check_size, dimension, fits_a_kernel
from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status, is_live
from jaxhalpern._engines.verdict import ALLOWED, is_answer, measure
from jaxhalpern._plumbing.kernel import as_kernel
from jaxhalpern._plumbing.loops import rarely, repeat
from jaxhalpern._plumbing.numerics import (
    divide,
    dot,
    epsilon,
    joined,
    length,
    select,
    stored,
    total,
)

_RIDGE = 4  # roundings on the diagonal of ΣμQ, lest a singular Q be slightly indefinite
_CLEAR = 0.1  # the least angle at which an equation is independent, whatever the data's rounding
_FAR = 1e3  # the factor on multipliers which show that no feasible point is near
# Steps without a new least error after which the iteration may be going in a circle, and after
# which it is given up.
_CIRCLING, _STALLED = 10, 40


class _State(NamedTuple):
    at: Local
    y: Float[Array, " K"]  # of the bounds, the rows and the quadrics
    least: Float[Array, ""]  # of the errors so far
    idle: Int[Array, ""]  # steps since then
    status: Int[Array, ""]
    steps: Int[Array, ""]


class _Proposal(NamedTuple):
    x: Float[Array, " n"]
    y: Float[Array, " K"]
    correction: Float[Array, ""]
    space: Coordinates
    basis: Basis

    def ray(self) -> Float[Array, " K"]:
        return self.space.stretch * self.basis.ray(self.space.rows)

    def outcome(self, problem: Problem, anchor: Array, at: Local, limits: Limits) -> Int[Array, ""]:
        """`STALLED` if the rounding of a row could move the point too far, and else `CONVERGED`."""
        if (k := _count(problem)) == 0:
            return jnp.int32(Status.CONVERGED)
        (lower, upper), values = _limits(problem), _values(problem, at)
        below, above = (lower - values)[:k], (values - upper)[:k]
        excess, signs = jnp.maximum(below, above), jnp.sign(above - below)
        moved = blur(self.space, self.basis, at.x, excess, signs, self.y[:k] == 0)
        sharp = moved > ALLOWED * limits.usual(jnp.maximum(length(at.x), length(anchor)))
        return first_status((sharp, Status.STALLED), otherwise=Status.CONVERGED)


class ActiveSet(Engine):
    """Each bound is a row here, so it suits few dimensions and any number of rows."""

    normals: Float[Array, "k n"]  # of the bounds, and the rows
    flat: Coordinates | None  # for those, if there is no quadric
    matrices: Float[Array, "m n*n"] | None  # each Q, with its ridge
    weights: Float[Array, " #k"]  # for the choice of pivots
    equations: Frame | None = None  # at which each search begins
    rounding: float = eqx.field(static=True, default=0.0)  # of the data

    max_steps = 200

    @classmethod
    def prepare(cls, problem: Problem, anchors: int) -> "ActiveSet":
        n, dtype, one = problem.n, problem.dtype, jnp.ones(1, problem.dtype)
        check_size(_count(problem), problem.m, n)
        eye = jnp.eye(0 if problem.bounds is None and problem.m == 0 else n, n, dtype=dtype)
        normals = problem.rows.A if problem.bounds is None else joined(eye, problem.rows.A)
        if problem.m:
            Q = joined(*(s.given.matrices() / s.size[:, None, None] for s in problem.quadrics))
            Q *= 1 + _RIDGE * epsilon(Q) * eye[None]
            return cls(normals, None, Q.reshape(problem.m, n * n), one)
        rows = Rows(normals, *_limits(problem))
        weights = pivot_weights(rows) if worthwhile(rows, anchors) else one
        flat, equations = euclidean(normals), None
        if anchors and problem.equations:
            place = np.arange(len(normals)) - (len(normals) - problem.k)
            priority = ((place >= 0) & (place < problem.equations)).astype(dtype)
            equations = frame_of(flat.rows, jnp.asarray(priority), _CLEAR)
        return cls(normals, flat, None, weights, equations)

    @classmethod
    def footprint(cls, problem: Problem) -> int:
        k, m, n = _count(problem), problem.m, problem.n
        frame = dimension(k, m, n) * n
        # In a batch a pivot is many passes over each frame, which should stay in the inner caches.
        least = 0 if fits_a_kernel(k, m, n) else min(10 * frame, 2**12)
        return max(frame + (k + m) * (n if m else 1), least)

    def for_data(self, rounding: float) -> "ActiveSet":
        return dataclasses.replace(self, rounding=rounding)

    def _apart(self, method: Callable[..., Any], problem: Problem, *rest: Any) -> Any:
        """Call a method. A CPU pivots fastest on one small problem after another, in a kernel."""
        (k, n), m = self.normals.shape, 0 if self.matrices is None else len(self.matrices)
        if not fits_a_kernel(k, m, n):
            return method(self, problem, *rest)
        return as_kernel(lambda arguments: method(*arguments), (self, problem, *rest))

    def _coordinates(self, at: Local, y: Array) -> Coordinates:
        if self.flat is not None:
            return self.flat
        n, normals = len(at.x), joined(self.normals, at.tangents.gradients)
        H = dot(at.curvatures(y), jnp.asarray(self.matrices)).reshape(n, n)
        return whitened(H + jnp.eye(n, dtype=H.dtype), normals)

    def run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        return self._apart(ActiveSet._run, problem, anchor, limits, start, again)

    def _run(
        self, problem: Problem, anchor: Array, limits: Limits, start: Answer, again: Array
    ) -> Answer:
        # If rows seemed to conflict but no proof was found, their angles now count in full.
        y, rounding = start.multipliers, jnp.where(again, 0, limits.rounding / 2)
        if problem.bounds is not None:  # these multipliers only steer the pivots
            y = joined((~problem.free(start.value) & (start.value != anchor)).astype(y.dtype), y)
        equations = self.equations
        if equations is not None:  # on a second attempt they may have been relaxed to ranges
            equations = select(again, empty_frame(equations.matrix[0]), equations)
        at = problem.local(start.value, anchor)
        state = _State(at, y, jnp.array(jnp.inf, y.dtype), jnp.int32(0), start.status, start.steps)

        def step(old: _State) -> _State:
            live = is_live(limits, old)
            proposal = self._propose(problem, anchor, rounding, equations, old, live)
            review = _after_curved if problem.m else _after_flat
            return select(live, review(problem, anchor, limits, old, proposal), old)

        end = repeat(lambda s: is_live(limits, s), step, state) if problem.m else step(state)
        x = _snapped(problem, end.at.x, end.y)
        return Answer(x, _own(problem, end.y), end.status, end.steps)

    def _propose(
        self,
        problem: Problem,
        anchor: Array,
        rounding: Array,
        equations: Frame | None,
        old: _State,
        live: Array,
    ) -> _Proposal:
        """Solve the quadratic programme of one step, and correct its answer."""
        space, (lower, upper) = self._coordinates(old.at, old.y), _limits(problem)
        # A polyhedron is solved for the point, not for a step: its limits may then be shared.
        origin, values = (old.at.x, _values(problem, old.at)) if problem.m else (0, 0)
        rows = Rows(space.rows, *(space.stretch * (limit - values) for limit in (lower, upper)))
        pull = space.force(anchor - origin)
        slack = jnp.where(live, 4 * epsilon(pull) * length(pull), jnp.inf)
        given = rows, space.columns, space.reduced(pull), slack, rounding, self.weights, old.y
        basis = search(*given, equations=equations)
        x, y = origin + space.step(pull, basis.point), space.stretch * basis.forces(len(lower))
        return _Proposal(*corrected(problem, anchor, old.at.x, space, basis, x, y), space, basis)

    def roughly(self, problem: Problem, slack: Array) -> tuple[Array, Array]:
        """Project 0 onto rows, until none is violated beyond `slack`. Also the multipliers."""
        return self._apart(ActiveSet._roughly, problem, slack)

    def _roughly(self, problem: Problem, slack: Array) -> tuple[Array, Array]:
        space, origin = self.flat, jnp.zeros(problem.n, slack.dtype)
        assert space is not None
        rows, one = Rows(space.rows, *problem.limits()), jnp.ones(1, slack.dtype)
        cold = jnp.zeros_like(rows.upper)
        basis = search(rows, space.columns, space.reduced(origin), slack, 0 * slack, one, cold)
        return space.step(origin, basis.point), basis.forces(len(cold))

    def respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        return self._apart(ActiveSet._respond, problem, at, y, face, force, shifts)

    def _respond(
        self, problem: Problem, at: Local, y: Array, face: Face, force: Array, shifts: Array
    ) -> tuple[Array, Array]:
        """An independent subset of the face is kept: the bounds, and then by the multipliers."""
        space, strength = self._coordinates(at, y), jnp.abs(y) * at.slopes
        priority = jnp.where(face.constraints != 0, 1 + divide(strength, total(strength)), 0)
        if problem.bounds is not None:
            priority = joined(3 * jnp.abs(face.bounds).astype(y.dtype), priority)
            shifts = joined(jnp.zeros_like(force), shifts)
        frame = frame_of(space.rows, priority, rounding=self.rounding)
        step, reactions = _solve(space, frame, jnp.ones_like(space.rows[0]), force, shifts)
        return jnp.where(face.bounds == 0, step, 0), reactions[len(reactions) - len(y) :]


def _after_flat(
    problem: Problem, anchor: Array, limits: Limits, old: _State, new: _Proposal
) -> _State:
    at = problem.local(new.x, anchor)
    done = new.outcome(problem, anchor, at, limits)
    status = rarely(
        new.basis.blocked,
        lambda: refutation(problem, anchor, at, _own(problem, new.ray()), limits, done),
        done,
    )
    return old._replace(at=at, y=new.y, status=status, steps=old.steps + 1)


def _after_curved(
    problem: Problem, anchor: Array, limits: Limits, old: _State, new: _Proposal
) -> _State:
    """Take the proposal, unless the tangents conflict or the multipliers show the sets are far."""
    (centre, far), first = _clearance(problem, anchor, old, new.space), len(old.y) - problem.m
    blocked = new.basis.blocked & ~far
    at = problem.local(jnp.where(far, centre, jnp.where(blocked, old.at.x, new.x)), anchor)
    previous = joined(old.y[:first], old.at.curvatures(old.y) * at.tangents.outer)
    # A circle of steps forms when a multiplier drops to 0 and takes its curvature along.
    circling = (old.idle >= _CIRCLING) & (jnp.arange(len(old.y)) >= first)
    y = jnp.where(
        far, _FAR * previous, jnp.where(circling, jnp.maximum(new.y, previous / 2), new.y)
    )

    errors = measure(problem, anchor, at._replace(x=_snapped(problem, at.x, y)), _own(problem, y))
    small = limits.sure(errors.scale) + 4 * epsilon(y) * (errors.scale + errors.forces)
    error = errors.residual + new.correction
    done = (is_answer(errors, limits) & (new.correction <= small)) | blocked
    done |= (old.idle >= _STALLED) | jnp.isnan(error)
    status = jnp.where(done, new.outcome(problem, anchor, at, limits), jnp.int32(RUNNING))

    def proof() -> Array:
        return refutation(
            problem, anchor, at, _own(problem, jnp.where(far, y, new.ray())), limits, status
        )

    status = rarely(is_live(limits, old) & (far | blocked), proof, status)
    idle = jnp.where(error < old.least, 0, old.idle + 1)
    return _State(at, y, jnp.minimum(error, old.least), idle, status, old.steps + 1)


def _own(problem: Problem, y: Float[Array, " K"]) -> Float[Array, " k+m"]:
    """Without the entries of the bounds."""
    return y[len(y) - problem.k - problem.m :]


def _count(problem: Problem) -> int:
    return problem.k + (0 if problem.bounds is None else problem.n)


def _limits(problem: Problem) -> Bounds:
    """Those of the bounds, the rows and the quadrics."""
    limits = problem.limits()
    return limits if problem.bounds is None else Bounds(*map(joined, problem.bounds, limits))


def _values(problem: Problem, at: Local) -> Float[Array, " K"]:
    return at.values if problem.bounds is None else joined(at.x, at.values)


def _snapped(problem: Problem, x: Array, y: Float[Array, " K"]) -> Float[Array, " n"]:
    """Within the bounds, and exactly on those that have a multiplier."""
    if problem.bounds is None:
        return x
    return problem.bounds.snapped(x, y[: len(x)] < 0, y[: len(x)] > 0)


def _push(problem: Problem, at: Local, y: Float[Array, " K"]) -> Float[Array, " n"]:
    first = len(y) - len(at.values)
    return problem.push(at, y[first:]) + (y[:first] if first else 0)


def _solve(
    space: Coordinates, frame: Frame, signs: Array, force: Array, shifts: Array
) -> tuple[Array, Array]:
    """The step and the reactions of the optimality conditions, on the frame's rows."""
    force, shifts = space.force(force), signs * frame.by_slot(space.stretch * shifts)
    step, reactions = frame.solve(space.reduced(force), shifts)
    return space.step(force, step), space.stretch * frame.by_row(signs * reactions, len(space.rows))


def corrected(
    problem: Problem,
    anchor: Array,
    old: Array,
    space: Coordinates,
    basis: Basis,
    x: Array,
    y: Array,
) -> tuple[Array, Array, Array]:
    """The corrected point and multipliers, and the correction's length.

    With quadrics it is taken only if it is small beside the step from `old`.
    """
    at, (lower, upper) = problem.local(stored(x), anchor), _limits(problem)
    sides = basis.frame.by_row(basis.signs, len(y))
    shifts = jnp.where(sides > 0, upper, jnp.where(sides < 0, lower, 0)) - _values(problem, at)
    force = anchor - x - _push(problem, at, y)
    step, reactions = _solve(space, basis.frame, basis.signs, force, shifts)
    new = y + reactions
    # A quadric keeps its multiplier: without its curvature, the next step would undo this one.
    kept = jnp.where(jnp.arange(len(y)) >= len(y) - problem.m, y, 0)
    new = jnp.where((new * sides > 0) | (lower == upper), new, kept)
    if problem.m == 0:
        return x + step, new, length(step)
    correction, moved, size = map(jnp.sqrt, total((step**2, (x - old) ** 2, x**2)))
    slight = correction <= moved / 4 + epsilon(x) ** 0.5 * size
    return *select(slight, (x + step, new), (x, y)), correction


def _clearance(
    problem: Problem, anchor: Array, state: _State, space: Coordinates
) -> tuple[Array, Array]:
    """Where the constraints' weighted sum is least, and whether that shows the sets to be far.

    With the squared forms of the quadrics, a feasible step δ has 0 ≥ g + p·δ + ½δᵀ(H − I)δ. So
    ‖δ‖² ≥ 2g − pᵀH⁻¹p. If the sets do not meet, the multipliers grow without limit, and at
    δ = −H⁻¹p they become a Farkas ray.
    """
    at, y, (lower, upper) = state.at, state.y, _limits(problem)
    c, outer, radius = at.tangents.values, at.tangents.outer, at.tangents.radius
    squared = jnp.where(c > 0, c * (outer + radius) / (2 * outer), c)
    values = joined(_values(problem, at)[: -problem.m], squared)
    gap = total(jnp.where(y != 0, y * (values - jnp.where(y > 0, upper, lower)), 0))
    pull = space.force(_push(problem, at, y))
    squares, size = total((pull**2, at.x**2 + anchor**2))
    # The thousandth covers rounding in the factor of an ill-conditioned H.
    far = (2 * gap - 1.001 * squares > size) & (state.least < jnp.inf)
    return at.x - space.step(pull, space.reduced(pull)), far

"""Cones, auxiliary variables and singular objectives, with planted answers and derivatives.

Each constraint gets a slack and a multiplier that are complementary, and the objective is tilted
until they balance it. That is a smooth function of the random numbers. So a change of those moves
all the data, and the answer by a known amount, while each constraint keeps its state.
"""

import functools
import itertools
from typing import NamedTuple

import jax
import numpy as np

import jaxhalpern as jh
from benchmarks.problems import lengths, stacked, unit

FAMILIES = ("cones", "zero weights", "singular objective", "linear objective", "hull")
KINDS = ("planted", "units", "offset", "no interior", "tangent", "narrow miss", "unbounded")
N, FREE = 24, 6  # coordinates, and those of them that have no weight
EXPECTED = {"narrow miss": jh.Status.INFEASIBLE, "unbounded": jh.Status.UNBOUNDED}
RTOL = {np.float64: 1e-9, np.float32: 1e-5}
SLOPE = {np.float64: 1e-5, np.float32: 1e-2}  # the relative error of a derivative that is wrong
_STEP = 1e-5


class Problem(NamedTuple):
    """`seen @ x` is the part of an answer that is unique."""

    target: np.ndarray  # the anchor, or the linear cost
    matrix: np.ndarray  # the weights, or P
    sets: dict
    seen: np.ndarray
    answer: np.ndarray


class _Draws:
    """The same random numbers at each call, moved by a `shift`. A `choice` does not move."""

    def __init__(self, seed, shift):
        self.choice, self._shift = np.random.default_rng(seed), shift

    def normal(self, *shape):
        return self.choice.normal(size=shape) + self._shift * self.choice.normal(size=shape)

    def positive(self, *shape):
        return np.exp(np.tanh(self.normal(*shape)))


def _lorentz(draws):
    side = unit(draws.normal(3))
    return np.r_[side, 1], np.r_[-side, 1], np.r_[0, 0, 0, 1], ()


def _exponential(draws):
    rho = draws.normal()
    ray, normal = np.array([rho, 1, np.exp(rho)]), np.array([-1, rho - 1, np.exp(-rho)])
    return unit(ray), unit(normal), np.array([-1, 0.5, 1.3]), ()


def _power(draws):
    alpha, (x, y) = 0.5 + 0.4 * np.tanh(draws.normal()), draws.positive(2)
    z = draws.choice.choice([-1, 1]) * x**alpha * y ** (1 - alpha)
    normal = np.array([alpha / x, (1 - alpha) / y, -1 / z])
    return unit(np.array([x, y, z])), unit(normal), np.array([1, 1, 0]), (alpha,)


def _semidefinite(draws):
    V, null = np.linalg.qr(draws.normal(3, 3))[0], np.arange(3) < draws.choice.integers(1, 3)
    ray, normal = (((V * on * draws.positive(3)) @ V.T).ravel() for on in (~null, null))
    return ray, normal, np.eye(3).ravel(), ()


# Each gives a point of its boundary, the inward normal there, a point inside, and its parameters.
_CONES = {
    "lorentz": (_lorentz, 3, jh.SecondOrderCone),
    "exponential": (_exponential, 2, jh.ExponentialCone),
    "power": (_power, 2, jh.PowerCone),
    "semidefinite": (_semidefinite, 1, jh.PSDCone),
}


class _Constraint(NamedTuple):
    A: np.ndarray
    slack: np.ndarray
    multiplier: np.ndarray
    parameters: tuple = ()
    inside: np.ndarray | None = None


def _cone(draws, make, state):
    ray, normal, inside, parameters = make(draws)
    s, z = ray * draws.positive(), normal * draws.positive()
    s, z = {"inside": (s + inside, 0 * z), "boundary": (s, z), "apex": (0 * s, z + inside)}[state]
    A = draws.normal(len(s), N) / N**0.5
    if make is _semidefinite:
        A = (A + A.reshape(3, 3, N).swapaxes(0, 1).reshape(9, N)) / 2
    return _Constraint(A, s, z, parameters, inside)


def _constraints(draws):
    """The first second-order cone is on its boundary. The last two rows make the `kind`."""
    states = draws.choice.choice(["inside", "boundary", "boundary"], 8).astype(object)
    states[0], states[draws.choice.integers(1, 7)] = (
        "boundary",
        draws.choice.choice(["apex", "inside"]),
    )
    states = iter(states)
    cones = {
        name: [_cone(draws, make, next(states)) for _ in range(count)]
        for name, (make, count, _) in _CONES.items()
    }
    A, active = (
        draws.normal(6, N) / N**0.5,
        (draws.choice.uniform(size=6) < 0.4) & (np.arange(6) < 4),
    )
    rows = _Constraint(A, ~active * draws.positive(6), active * draws.positive(6), (), np.ones(6))
    equations = _Constraint(
        draws.normal(2, N) / N**0.5, np.zeros(2), draws.normal(2), (), np.zeros(2)
    )
    return cones | {"rows": [rows], "equations": [equations]}


def _with_last_rows(constraints, kind, gap):
    (rows,), cone = constraints["rows"], constraints["lorentz"][0]
    if kind == "no interior":
        rows.A[-1], rows.slack[-2:] = -rows.A[-2], 0
    if kind in ("tangent", "narrow miss"):
        rows.A[-1], rows.slack[-1] = -unit(cone.multiplier) @ cone.A, -gap * (kind != "tangent")


def _of_cones(draws, family, kind, condition, angle):
    constraints, x = _constraints(draws), draws.normal(N)
    every = list(itertools.chain(*constraints.values()))
    counted = np.arange(N) < N - FREE * (family == "zero weights")
    push = sum(c.multiplier @ c.A for c in every)
    for c in every:  # on an entry without a weight, the multipliers must cancel
        c.A[:] -= np.outer(c.multiplier, push * ~counted) / sum(
            c.multiplier @ c.multiplier for c in every
        )
    ray = unit(draws.normal(N) * (np.arange(N) >= N - FREE))
    if kind == "unbounded":
        for c in every:
            c.A[:] += np.outer(c.inside * draws.choice.integers(2) - c.A @ ray, ray)
    _with_last_rows(constraints, kind, angle ** draws.choice.uniform() * lengths(x))
    push = sum(c.multiplier @ c.A for c in every) * 10 ** draws.choice.uniform(-1, 1)

    size, units, rows = 1.0, np.ones(N), np.ones(len(every))
    if kind == "units":
        size, rows = (
            10 ** draws.choice.uniform(-7, 7),
            10 ** draws.choice.uniform(-3, 3, len(every)),
        )
        units = condition ** draws.choice.uniform(-0.25, 0.25, N)
    if kind == "offset":
        x = x + condition**0.5 * draws.normal(N)
    x, rows, sets = size * units * x, iter(rows), {}
    for name, members in constraints.items():
        factors = [2.0 ** np.round(np.log2(next(rows))) for _ in members]
        A = np.stack([f * c.A / units for f, c in zip(factors, members, strict=True)])
        slacks = np.stack([f * size * c.slack for f, c in zip(factors, members, strict=True)])
        sets[name] = A, slacks - A @ x, *np.array([c.parameters for c in members]).T

    if "objective" not in family:
        weights = counted * draws.positive(N) / units**2
        anchor = x - size * push / units / np.where(counted, weights, 1)
        return Problem(anchor, weights, sets, np.diag(1.0 * counted), counted * x)
    F = draws.normal(N // 2, N) / N**0.5 * (family == "singular objective")
    if kind == "unbounded":
        F, push = F * (ray == 0), push - (push @ ray + angle ** draws.choice.uniform()) * ray
    F, push = F / units, size * push / units
    # The optimal points differ, but not in these.
    seen = np.vstack([F, push / size])
    return Problem(push - F.T @ (F @ x), F.T @ F, sets, seen, seen @ x)


def _hull(draws, kind, condition, angle, points=20, n=5):
    """Of points on one side of a plane. Up to n + 2 lie in it, around the answer."""
    V, count = np.linalg.qr(draws.normal(n, n))[0], draws.choice.integers(1, n + 3)
    A, on = draws.normal(n, points), np.arange(points) < count
    A[0], pull = -draws.positive(points) * ~on, np.eye(n)[0] * draws.positive()
    if kind == "no interior":
        A[-2:], pull[-2:] = 0, draws.normal(2)
    if kind == "units":
        A[1:] *= condition ** draws.choice.uniform(-0.5, 0, (n - 1, 1))
    shares, size = (
        on * draws.positive(points),
        10 ** draws.choice.uniform(-7, 7) if kind == "units" else 1,
    )
    shift = condition**0.5 * draws.normal(n) * (kind == "offset")
    A, normal = size * (V @ A + shift[:, None]), V[:, 0]
    x = A @ shares / shares.sum()
    gap = {"tangent": 0, "narrow miss": angle ** draws.choice.uniform()}.get(kind, -1)
    sets = {"points": (A,), "halfspace": (-normal, -normal @ x - size * gap)}
    return Problem(x + size * V @ pull, np.ones(n), sets, np.eye(n), x)


def generate(seed, family, kind, condition, angle, shift=0.0):
    """A problem. Its answer is NaN if there is none."""
    draws = _Draws(seed, shift)
    make = _hull if family == "hull" else functools.partial(_of_cones, family=family)
    problem = make(draws, kind=kind, condition=condition, angle=angle)
    return problem._replace(answer=problem.answer + (np.nan if kind in EXPECTED else 0))


def _value(family, target, matrix, data):
    if family == "hull":
        solution = jh.solve(
            target, [jh.Image(jh.Simplex(), *data["points"]), jh.Halfspace(*data["halfspace"])]
        )
        return solution.value, solution
    (G, h), (E, e) = data["rows"], data["equations"]
    sets = [jh.Polyhedron(-G[0], h[0]), jh.Affine(E[0], -e[0])]
    sets += [
        jh.Preimage(cone(*data[name][2:]), *data[name][:2]) for name, (*_, cone) in _CONES.items()
    ]
    if "objective" in family:
        solution = jh.minimize(target, sets, quadratic=matrix)
    else:
        solution = jh.solve(target, sets, metric=matrix)
    return solution.value, solution


@functools.partial(jax.jit, static_argnums=0)
def _solve(family, problems, changes):
    def one(problem, change):
        return jax.jvp(functools.partial(_value, family), problem[:3], change[:3], has_aux=True)[1:]

    return jax.vmap(one)(problems, changes)


def kinds_of(family):
    """Only an objective can be unbounded."""
    return KINDS if "objective" in family else KINDS[:-1]


def trial(family, kinds, seeds, hardness, dtype):
    """For each problem: its status, its error over the tolerance, its derivative's, its steps.

    The error is NaN if the sets are empty, and −∞ if the objective is unbounded. Where the sets
    only touch, the tolerance is the root of the rounding, and there is no derivative to check.
    """
    behind, problems, ahead = (
        stacked(
            [
                generate(*pair, *hardness, shift)
                for pair in zip(seeds, [family] * len(kinds), kinds, strict=True)
            ]
        )
        for shift in (-_STEP, 0, _STEP)
    )
    changes, kinds = (
        jax.tree.map(lambda a, b: (a - b) / (2 * _STEP), ahead, behind),
        np.array(kinds),
    )
    with jax.enable_x64(dtype == np.float64):
        tangents, solution = jax.device_get(
            _solve(family, *jax.tree.map(dtype, (problems, changes)))
        )

    def seen(matrices, x):
        return np.einsum("pkn,pn->pk", matrices, np.float64(x))

    x, touching = solution.value, kinds == "tangent"
    if "objective" in family:  # a residual of the tolerance allows this much
        scale, rtol = lengths(seen(np.abs(problems.seen), np.abs(x))), RTOL[dtype]
    else:
        scale, rtol = (
            np.fmax(lengths(seen(problems.seen, problems.target)), lengths(problems.answer)),
            RTOL[dtype],
        )
    rtol = np.where(touching, np.finfo(dtype).eps ** 0.5, rtol)
    errors = lengths(seen(problems.seen, x) - problems.answer) / (rtol * scale)
    errors = np.where(np.isnan(problems.answer[:, 0]), np.nan, np.nan_to_num(errors, nan=np.inf))
    slopes = lengths(seen(problems.seen, tangents) + seen(changes.seen, x) - changes.answer) / scale
    slopes = np.where(touching & np.isfinite(tangents).all(1), 0, slopes)
    return np.stack(
        [solution.status, np.where(kinds == "unbounded", -np.inf, errors), slopes, solution.steps]
    )

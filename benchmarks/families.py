"""Problems that move with their parameters, and keep their dependencies as they do.

Each is drawn in a plain form, which an independent solver takes. We get the same problem in a
*disguise*: with constraints that are redundant or idle, and in other scales. The disguise is an
affine function of the plain parameters, so a change of those keeps every planted dependency.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxhalpern as jh
from benchmarks.problems import matrix

SPREAD, RADII = 1e7, ("radius", "radii", "risk")


class Case(NamedTuple):
    """What the spare constraints are, which limits are equal, and what differs by 1e7."""

    spare: str
    limits: str
    scale: str


CASES = [
    Case(*case)
    for case in itertools.product(
        ("redundant", "idle", "infinite"),
        ("apart", "equal", "radius 0"),
        ("none", "constraints", "coordinates", "anchor"),
    )
]


class Kind(NamedTuple):
    """Sets by their names in `SETS`, in n dimensions. A matrix has k rows before its spare ones."""

    sets: tuple[str, ...]
    n: int = 6
    k: int = 2
    metric: str | None = None  # "weights", "matrix" or "zeros"
    method: object = None


class Setting(NamedTuple):
    """What the sets of one problem are drawn from. All of them hold the point x."""

    rng: np.random.Generator
    kind: Kind
    case: Case
    x: np.ndarray
    units: np.ndarray  # of the coordinates, in the disguise
    halves: bool  # whether no constraint may join the even coordinates to the odd ones

    def factors(self, count):
        """On the constraints, in the disguise."""
        spread = SPREAD ** self.rng.permutation(np.linspace(-0.5, 0.5, count))
        return spread if self.case.scale == "constraints" else np.ones(count)

    def normals(self, k, pattern=True):
        joined = (np.arange(k)[:, None] + np.arange(len(self.x))) % 2 == 1
        A = self.rng.normal(size=(k, len(self.x))) * pattern * ~(joined & self.halves)
        return A / np.linalg.norm(A, axis=1, keepdims=True)

    def room(self, *shape):
        return self.rng.uniform(0.05, 0.5, shape)

    def spare(self, redundant, limit):
        """The limit of a spare constraint: the `redundant` one, or else one beyond reach."""
        return {"redundant": redundant, "idle": limit, "infinite": np.inf * limit}[self.case.spare]

    def radius(self, usual):
        return np.float64(0 if self.case.limits == "radius 0" else usual)

    def center(self):
        return self.x + self.radius(0.2 / len(self.x) ** 0.5) * self.rng.normal(size=len(self.x))


# Each of these gives a set's plain parameters, and the function from all plain parameters to the
# arrays of its disguise.


def box(s):
    below, above = s.room(2, len(s.x)) * 4
    fixed = (np.arange(len(s.x)) % 5 == 0) & (s.case.limits == "equal")
    limits = {"lower": s.x - below * ~fixed, "upper": s.x + above * ~fixed}
    return limits, lambda p: (s.units * p["lower"], s.units * p["upper"])


def boxes(s):
    limits, _ = box(s)
    return limits, lambda p: [
        s.units * np.array([p[name], s.spare(p[name], s.x * 0 + far)])
        for name, far in (("lower", -100), ("upper", 100))
    ]


def halfspace(s):
    (a,), (factor, _) = s.normals(1), s.factors(2)
    plain = {"a": a, "b": a @ s.x + s.room() - 0.05}
    return plain, lambda p: (factor * p["a"] / s.units, factor * p["b"])


def equations(s, spare=2, k=None):
    """A spare equation is a mix of others, or else 0 = 0."""
    k = k or s.kind.k
    E, same = s.normals(k), (np.arange(spare)[:, None] + np.arange(k)) % 2 == 0
    mixes = s.rng.normal(size=(spare, k)) * (same | (not s.halves)) * (s.case.spare == "redundant")
    T = s.factors(k + spare)[:, None] * s.rng.permutation(np.r_[np.eye(k), mixes])
    return {"E": E, "e": E @ s.x}, lambda p: (T @ p["E"] / s.units, T @ p["e"])


def rows(s):
    """The spare rows repeat a row, add up two, and repeat any equation and any bound."""
    k, n = 2 * s.kind.k, len(s.x)
    G, (below, above), factors = s.normals(k), s.room(2, k), s.factors(k + 4)
    if s.case.limits == "equal":
        below[0] = above[0] = 0
    below[1::2] = np.inf

    def disguise(p):
        G, upper, lower = p["G"], p["high"], p["low"]
        spare = [
            (3 * G[0], 3 * upper[0], 3 * lower[0]),
            (G[1] + G[3], upper[1] + upper[3], -np.inf),
        ]
        spare.append((p["E"][0], p["e"][0], -np.inf) if "E" in p else spare[1])
        spare.append((np.eye(n)[1], p["upper"][1], p["lower"][1]) if "upper" in p else spare[0])
        A, high, low = map(np.array, zip(*spare, strict=True))
        high, low = s.spare(high, np.full(4, 100)), s.spare(low, np.full(4, -100))
        return (
            factors[:, None] * np.r_[G, A] / s.units,
            factors * np.r_[upper, high],
            factors * np.r_[lower, low],
        )

    return {"G": G, "high": G @ s.x + above, "low": G @ s.x - below}, disguise


def _links(n):
    """Each of n/2 rows has four neighbouring entries, and is repeated by the next."""
    return np.repeat((np.arange(n) - 2 * np.arange(n // 2 - 1)[:, None]) // 4 == 0, 2, 0)


def chain(s):
    pattern = _links(len(s.x))
    G = s.normals(len(pattern) // 2, pattern[::2])
    (below, above), factors = s.room(2, len(G)), s.factors(len(pattern))
    below[::3] = above[::3] = 0 if s.case.limits == "equal" else 0.1

    def disguise(p):
        limits = (
            factors * np.c_[p[name], s.spare(3 * p[name], np.full(len(G), far))].ravel()
            for name, far in (("high", 100), ("low", -100))
        )
        return (factors[:, None] * np.kron(p["G"], [[1], [3]]) / s.units)[pattern], *limits

    return {"G": G, "high": G @ s.x + above, "low": G @ s.x - below}, disguise


def _sparse(values, upper, lower):
    pattern = _links(len(upper) + 2)
    return jh.Polyhedron(BCOO((values, _INDICES), shape=pattern.shape), upper, lower)


_INDICES = jnp.asarray(np.argwhere(_links(48)), jnp.int32)


def simplex(s):
    total = s.radius(s.x.sum()) if len(s.kind.sets) == 1 else s.x.sum()
    return {"total": total}, lambda p: (s.units[0] * p["total"],)


def ball(s):
    plain = {"center": s.center(), "radius": s.radius(0.4 * len(s.x) ** 0.5)}
    return plain, lambda p: (s.units * p["center"], s.units[0] * p["radius"])


def balls(s):
    plain, _ = ball(s)
    return plain, lambda p: (
        s.units * np.array([p["center"]] * 2),
        s.units[0] * np.array([p["radius"], s.spare(p["radius"], 100)]),
    )


def ellipsoid(s):
    n, (factor, _) = len(s.x), s.factors(2)
    plain = {"mean": s.center(), "Q": matrix(s.rng, n, 30), "risk": s.radius(0.2 * n**0.5)}
    gains = factor / s.units
    return plain, lambda p: (
        s.units * p["mean"],
        np.outer(gains, gains) * p["Q"],
        factor * p["risk"],
    )


def ellipsoids(s):
    plain, one = ellipsoid(s)

    def disguise(p):
        center, Q, radius = one(p)
        spare = s.spare(radius, one(p | {"risk": 100})[2])
        return np.array([center] * 2), np.array([Q, 9 * Q]), np.array([radius, 3 * spare])

    return plain, disguise


def factored(s):
    n, (factor, _) = len(s.x), s.factors(2)
    plain = {"mean": s.center(), "F": s.rng.normal(size=(n, 3)) / n**0.5, "risk": s.radius(0.5)}
    gains = factor / s.units[:, None]
    return plain, lambda p: (s.units * p["mean"], gains * p["F"], factor * p["risk"])


def two_balls(s):
    """One on the even coordinates, and one on the odd."""
    plain = {"center": s.center(), "radii": np.full(2, s.radius(0.4 * len(s.x) ** 0.5))}
    return plain, lambda p: ((s.units * p["center"]).reshape(-1, 2).T, s.units[:2] * p["radii"])


def _on_halves(centers, radii):
    return jh.Block(jh.Ball(centers, radii), np.arange(centers.size).reshape(-1, 2).T)


def mapped(s, lean=0):
    """A map that takes x to a point near 0, or up the last axis."""
    A = s.normals(4)
    plain = {"A": A, "offset": lean * np.eye(4)[3] + s.rng.normal(size=4) / 20 - A @ s.x}
    (factor, _), plain["size"] = s.factors(2), np.float64(0.4)
    return plain, lambda p: (
        factor * p["A"] / s.units,
        factor * p["offset"],
        p["size"] * (1 if lean else factor),
    )


def l1_ball(s):
    plain = {"center": s.center(), "radius": s.radius(2)}
    return plain, lambda p: (s.units[0] * p["radius"], s.units * p["center"])


def cone(s):
    return {"slope": np.linalg.norm(s.x[:-1]) / s.x[-1] + s.room()}, lambda p: (p["slope"],)


def semidefinite(s):
    return {"floor": -s.room()}, lambda p: (s.units[0] * p["floor"],)


def unit_diagonal(s):
    on = np.eye(3).ravel() == 1
    return {"diagonal": 1 + s.room(9)}, lambda p: [
        s.units * np.where(on, p["diagonal"], s.spare(far, far)) for far in (-100, 100)
    ]


def soft(s):
    G = s.normals(4)
    plain = {"S": G, "goal": G @ s.x - s.room(4), "penalty": 8 * s.room(4)}
    factors = s.factors(4)
    return plain, lambda p: (
        factors[:, None] * p["S"] / s.units,
        factors * p["goal"],
        s.units[0] * p["penalty"],
    )


def hull(s):
    """A spare corner lies on an edge, or else in the middle."""
    corners = s.rng.normal(size=(len(s.x), 8))
    spare = np.arange(8) < (2 if s.case.spare == "redundant" else 8)
    T = np.c_[np.eye(8), spare / spare.sum()]
    plain = {"corners": corners - corners.mean(1, keepdims=True), "middle": s.x}
    return plain, lambda p: (s.units[:, None] * p["corners"] @ T, s.units * p["middle"])


def squares(s):
    plain, disguise = ball(s)
    return plain | {"radius": np.float64(0.4 * len(s.x) ** 0.5)}, disguise


def _beyond(x, center, radius):
    return jnp.sum((x - center) ** 2) - radius**2


SETS = {  # how it is drawn, and how the disguise's arrays become a set
    "box": (box, jh.Box),
    "boxes": (boxes, jh.Box),
    "halfspace": (halfspace, jh.Halfspace),
    "equation": (lambda s: equations(s, 0, 1), jh.Affine),
    "equations": (equations, jh.Affine),
    "rows": (rows, jh.Polyhedron),
    "chain": (chain, _sparse),
    "simplex": (simplex, jh.Simplex),
    "ball": (ball, jh.Ball),
    "balls": (balls, jh.Ball),
    "two balls": (two_balls, _on_halves),
    "ellipsoid": (ellipsoid, jh.Ellipsoid),
    "ellipsoids": (ellipsoids, jh.Ellipsoid),
    "factored": (factored, jh.Ellipsoid.from_factor),
    "mapped box": (mapped, lambda A, b, size: jh.Preimage(jh.Box(-size, size), A, b)),
    "mapped ball": (mapped, lambda A, b, size: jh.Preimage(jh.Ball(0, size), A, b)),
    "mapped cone": (
        lambda s: mapped(s, 1),
        lambda A, b, size: jh.Preimage(jh.SecondOrderCone(size), A, b),
    ),
    "l1 ball": (l1_ball, jh.L1Ball),
    "cone": (cone, jh.SecondOrderCone),
    "semidefinite": (semidefinite, jh.PSDCone),
    "exponential": (lambda s: ({}, lambda p: ()), jh.ExponentialCone),
    "unit diagonal": (unit_diagonal, jh.Box),
    "soft": (soft, lambda G, h, penalty: jh.Soft(jh.Polyhedron(G, h), penalty)),
    "hull": (hull, lambda A, b: jh.Image(jh.Simplex(), A, b)),
    "function": (squares, lambda *parameters: jh.Sublevel(_beyond, *parameters)),
}
_SEPARABLE = {"box", "boxes", "halfspace", "equation", "equations", "rows", "chain", "mapped box"}
_IN_ANY_UNITS = {*_SEPARABLE, "ellipsoid", "ellipsoids", "factored"}


class Family(NamedTuple):
    """One problem. Its answer in the disguise is `units` times the plain one."""

    plain: dict[str, np.ndarray]
    disguise: Callable  # from plain parameters to the anchor, the metric and each set's arrays
    units: np.ndarray


def draw(rng, kind, case):
    """The coordinates' units differ where a metric or a split into halves makes up for that.

    Other problems are scaled as a whole.
    """
    n, names, units, halves, gains = kind.n, set(kind.sets), np.ones(kind.n), False, 1
    if case.scale == "coordinates":
        if kind.metric in ("weights", "matrix") and names <= _IN_ANY_UNITS:
            gains = 1 / (units := SPREAD ** rng.permutation(np.linspace(-0.5, 0.5, n)))
        elif halves := names <= {*_SEPARABLE, "two balls"} and kind.metric != "matrix":
            units = SPREAD ** (np.arange(n) % 2)
        else:
            units *= SPREAD ** rng.choice([-1, 1])
    x = rng.uniform(0.2, 1, n)
    plain, disguises = {"anchor": x + 1.5 * rng.normal(size=n)}, []
    if case.scale == "anchor" and kind.sets == ("semidefinite",):
        plain["anchor"][rng.choice([0, 4, 8])] += rng.choice([-SPREAD, SPREAD])
    for name in kind.sets:
        parameters, disguise = SETS[name][0](Setting(rng, kind, case, x, units, halves))
        plain, disguises = plain | parameters, [*disguises, disguise]
    if kind.metric:
        weights = rng.uniform(0.2, 5, n) * ((np.arange(n) != 1) | (kind.metric != "zeros"))
        plain["metric"] = matrix(rng, n, 30) if kind.metric == "matrix" else weights
        gains = gains * (np.reshape(gains, (-1, 1)) if kind.metric == "matrix" else gains)

    def whole(p):
        metric = gains * p["metric"] if kind.metric else None
        return units * p["anchor"], metric, [tuple(each(p)) for each in disguises]

    return Family({k: np.asarray(v, float) for k, v in plain.items()}, whole, units)


def masked(family, answer):
    """The same, with the entries that end on one bound taken 1e7 beyond it."""
    lower = np.maximum(
        family.plain.get("lower", -np.inf), 0 if "total" in family.plain else -np.inf
    )
    upper = family.plain.get("upper", np.inf)
    sides = (np.abs(answer - upper) < 1e-9) * 1.0 - (np.abs(answer - lower) < 1e-9)
    if family.plain.get("total") == 0 or np.ndim(family.plain.get("metric")) == 2:
        return family
    return family._replace(
        disguise=lambda p: family.disguise(p | {"anchor": p["anchor"] + SPREAD * sides})
    )


def directions(rng, plain):
    """A change of each parameter and one of all, and whether it can go only forwards.

    Zeros of a normal stay. A parameter at the limit of its range moves inwards, or else stays.
    """
    inwards = {k: 1.0 * (plain[k] == 0) for k in (*RADII, "total") if k in plain}
    if np.ndim(plain.get("metric")) == 1:
        inwards["metric"] = 1.0 * (plain["metric"] == 0)
    pairs = [pair for pair in (("lower", "upper"), ("low", "high")) if pair[0] in plain]
    for low, high in pairs:
        inwards[high] = 1.0 * (plain[low] == plain[high])
        inwards[low] = -inwards[high]

    still, together = {k: np.zeros_like(v) for k, v in plain.items()}, {}
    for name, value in plain.items():
        change, sign = rng.normal(size=value.shape), inwards.get(name, 0)
        if value.ndim == 2:
            change = (change + change.T if name in ("Q", "metric") else change) / value.size**0.5
            change *= 0.1 if name in ("Q", "metric") else 1
        change *= (value != 0) | (name in inwards)
        together[name] = np.where(sign == 0, change, 0)
        yield name, still | {name: np.where(sign == 0, change, sign * np.abs(change))}, np.any(sign)
    for low, high in pairs:
        both = inwards[high] * rng.normal(size=plain[low].shape)
        together[low], together[high] = together[low] + both, together[high] + both
    yield "all", together, False

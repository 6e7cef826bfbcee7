"""Random problems whose answer is known by construction.

Some constraints pass through a chosen point, and the anchor is that point plus a positive
mix of their normals. Every normal leans along one direction, so there is an interior.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxhalpern as jh

KINDS = ("planted", "degenerate", "thin", "scaled", "empty")
LAYER_KINDS = (*KINDS, "far", "masked", "boxed-out")
ORDINARY_KINDS = ("masked", "infinite", "far", "diverged", "bound-heavy")
DISGUISES = ("zero anchor", "weights", "units", "padded", "rounded equations")


class Problem(NamedTuple):
    """k rows and m ellipsoids. The answer is NaN if they have no common point."""

    anchor: np.ndarray
    answer: np.ndarray
    rows: tuple  # A, upper, lower
    ellipsoids: tuple  # centers, Q, radii
    box: tuple | None = None  # lower, upper
    equations: tuple | None = None  # A, b
    balls: tuple | None = None  # centers, radii
    metric: np.ndarray | None = None  # weights

    def sets(self):
        kinds = jh.Polyhedron, jh.Ellipsoid, jh.Box, jh.Affine, jh.Ball
        return [
            kind(*data) for kind, data in zip(kinds, self[2:7], strict=True) if data is not None
        ]


def stacked(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def lengths(vectors):
    return np.linalg.norm(np.asarray(vectors, float), axis=-1)


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def matrix(rng, n, condition):
    """A positive definite matrix whose eigenvalues span exactly this ratio."""
    V = np.linalg.qr(rng.normal(size=(n, n)))[0]
    powers = np.concatenate([[0, 1], rng.uniform(size=n)])[:n]
    Q = V * condition**-powers @ V.T
    return (Q + Q.T) / 2


def generate(rng, kind, n, k, m, condition=1e2, angle=1e-3):
    """One problem of a kind, with k + m ≥ 2 constraints in n ≥ 2 dimensions.

    planted: about half of the constraints are active; rows are scaled from 1e-3 to 1e3.
    degenerate: all are active, some with no multiplier, some repeated, one an equation.
    thin: the answer is the tip of a wedge or lens, with an opening of about `angle`.
    scaled: planted, in units from 1e-9 to 1e9, up to 100 lengths from the origin.
    empty: two constraints, or three rows together, miss each other by `angle` or more.
    """
    problem = _planted(rng, kind, n, k, m, condition, angle)
    return problem._replace(answer=problem.answer + (np.nan if kind == "empty" else 0))


def _planted(rng, kind, n, k, m, condition, angle):
    count, order = k + m, rng.permutation(k + m)
    point, lean = rng.normal(size=n), unit(rng.normal(size=n))
    sideways = rng.normal(size=(count, n))
    sideways = unit(sideways - np.outer(sideways @ lean, lean))
    normals = unit(sideways + rng.uniform(0.2, 2, (count, 1)) * lean)
    room = np.where(rng.uniform(size=count) < 0.5, 0, rng.uniform(0.01, 1, count))
    weights, pair = rng.uniform(0.1, 1, count) * 10 ** rng.uniform(-1, 1), order[:2]
    if kind == "degenerate":
        room[:], weights[order[2::3]] = 0, 0
        normals[order[1::4]] = normals[order[0]]
    if kind == "thin":
        normals[pair] = unit(np.outer([1, -1], sideways[0]) + angle / 2 * lean)
        room[pair], weights[pair] = 0, weights[pair[0]] / angle
    if kind == "empty":
        pair = order[:3] if count > 2 and order[:3].max() < k else pair
        normals[pair[-1]] = -unit(normals[pair[:-1]].sum(0))
        room[pair] = -(angle ** rng.uniform())

    touching = point + room[:, None] * normals
    A, upper = normals[:k].copy(), np.sum(normals * touching, 1)[:k]
    lower = np.where(rng.uniform(size=k) < 0.3, upper - rng.uniform(1.5, 3, k), -np.inf)
    if kind == "degenerate" and k > 2 and n > 2:
        A[0] = normals[0] = sideways[0]
        lower[0] = upper[0] = A[0] @ point
    if kind == "thin":  # with a sharper bend, the lens would be thinner than rounding
        condition = min(condition, 1e2)
    Q = np.array([matrix(rng, n, condition) for _ in range(m)]).reshape(m, n, n)
    offsets = unit(np.linalg.solve(Q, normals[k:, :, None])[..., 0]) * rng.uniform(1, 4, (m, 1))
    # An inactive ellipsoid is an active one made larger, so that it surely holds the point.
    centers = np.where(room[k:, None] < 0, touching[k:], point) - offsets

    size, shift = 1.0, 0.0
    if kind == "scaled":
        size, shift = 10 ** rng.uniform(-9, 9), 10 ** rng.uniform(0, 2) * unit(rng.normal(size=n))
    point, centers = size * (point + shift), size * (centers + shift)
    upper, lower = (size * (bound + A @ (shift + np.zeros(n))) for bound in (upper, lower))
    factors = 10 ** rng.uniform(-3, 3, count)
    Q = Q * factors[k:, None, None]

    # The data is now final. Take radii and normals from it, in extended precision.
    offsets = np.where(room[k:, None] < 0, offsets, point - centers).astype(np.longdouble)
    slopes = np.einsum("mij,mj->mi", Q, offsets)
    radii = np.sqrt(np.sum(slopes * offsets, 1)).astype(float) * (1 + np.maximum(room[k:], 0))
    normals[k:] = unit(slopes)
    anchor = point + size * (weights * (room <= 0)) @ normals
    rows = (A * factors[:k, None], upper * factors[:k], lower * factors[:k])
    return Problem(anchor, point, rows, (centers, Q, radii))


def generate_layer(rng, kind, n, k, m, e, b, boxed, condition=1e2, angle=1e-3):
    """`generate`, with e equations and b balls through its answer, and with bounds if `boxed`.

    degenerate: also, equations are repeated, and some bounds are fixed or have no multiplier.
    scaled: also, the equations' columns differ in size by the root of `condition`.
    far: a vertex, or nearly, seen from 1/`angle` times as far as in the other kinds.
    masked: some entries of the anchor are 1e9 beyond their bounds.
    infinite: the same, without limit.
    diverged: the anchor is a million times as far away.
    bound-heavy: a vertex, or nearly, from the usual distance.
    boxed-out: a row misses the box, or two equations each other, by `angle` or more.
    """
    base = _planted(rng, kind if kind in KINDS else "planted", n, k, m, condition, angle)
    point = base.answer
    size = max(lengths(base.anchor - point), lengths(point) / 100) / n**0.5
    pull = base.anchor - point

    columns = condition ** rng.uniform(-0.5, 0, n) if kind == "scaled" else np.ones(n)
    E = unit(rng.normal(size=(e, n)) * columns)
    if kind == "degenerate" and e > 2:
        E[-2:] = E[:2]
    pull = pull + size * rng.normal(size=e) @ E
    right = E @ point

    centers = point - size * n**0.5 * unit(rng.normal(size=(b, n)) + unit(pull + 1e-9 * size))
    loose = rng.uniform(size=b) < 0.3
    pull = pull + rng.uniform(0.1, 1, b) * ~loose @ (point - centers)
    balls = centers, lengths(point - centers) * (1 + loose)

    box = None
    if boxed:
        # Far away, the constraints that are active are nearly as many as the coordinates.
        heavy = kind in ("far", "bound-heavy")
        share = 1 - (e + k / 2 + 2) / n if heavy else 0.9 * rng.uniform() * (1 - (e + k) / n)
        side = np.where(pull < 0, -1, 1) * (rng.uniform(size=n) < share)
        room = size * np.where(rng.uniform(size=(2, n)) < 0.2, np.inf, rng.uniform(0.1, 2, (2, n)))
        force = size * rng.uniform(0.1, 1, n)
        if kind == "degenerate":
            force[::3], room[:, side * (np.arange(n) % 7 == 0) != 0] = 0, 0
        if kind == "masked":
            force[::4] *= 1e9
        box = np.where(side < 0, point, point - room[0]), np.where(side > 0, point, point + room[1])
        pull = pull + side * force
        if kind == "infinite":
            pull[::4] = np.select([side < 0, side > 0], [-np.inf, np.inf], pull)[::4]

    rows, answer = base.rows, point + (np.nan if kind == "empty" else 0)
    if kind == "boxed-out":
        gap, answer = size * n**0.5 * angle ** rng.uniform(), np.nan * point
        if boxed and (e < 2 or rng.uniform() < 0.5):
            a = unit(rng.normal(size=n) * np.isfinite(box[0]) * np.isfinite(box[1]))
            least = np.sum(a * np.where(a > 0, box[0], np.where(a < 0, box[1], 0)))
            rows[0][0], rows[1][0], rows[2][0] = a, least - gap, -np.inf
        else:
            E[-1], right[-1] = E[0], right[0] + gap
    factors = 2.0 ** rng.integers(-10, 10, e)  # so that repeats survive rounding to float32
    anchor = point + pull / {"far": angle, "diverged": 1e-6}.get(kind, 1)
    return Problem(
        anchor, answer, rows, base.ellipsoids, box, (E * factors[:, None], right * factors), balls
    )


def generate_disguised(rng, kind, n, k, m, e, b, boxed, condition=1e2, angle=1e-3):
    """A polyhedron of `generate_layer` in a metric, in a form that must not change its outcome.

    zero anchor: all is shifted so that the anchor is 0.
    weights: they span the `condition`.
    units: so do the squares of the coordinates' units.
    padded: a third of the rows are 0 and have no bounds, and a third of the coordinates are unused.
    rounded equations: one is the sum of two others, but for the rounding of its right-hand side.
    """
    spare = (n // 3, k // 3) if kind == "padded" else (0, 0)
    base = generate_layer(
        rng, "planted", n - spare[0], k - spare[1], m, e, b, boxed, condition, angle
    )
    anchor, x, (A, upper, lower), _, box, (E, right), *_ = base
    pull, weights = anchor - x, np.ones(n)
    if kind == "zero anchor":
        upper, lower, right = upper - A @ anchor, lower - A @ anchor, right - E @ anchor
        x, box = x - anchor, (box[0] - anchor, box[1] - anchor)
    if kind == "weights":
        weights = condition ** rng.uniform(-0.5, 0.5, n)
        pull = pull / weights
    if kind == "units":
        units = 2.0 ** np.round(np.log2(condition) * rng.uniform(0, 0.5, n))
        x, pull, A, E, box = (
            x * units,
            pull / units,
            A / units,
            E / units,
            (box[0] * units, box[1] * units),
        )
    if kind == "padded":
        x, pull, E = (np.pad(v, [(0, 0)] * (v.ndim - 1) + [(0, spare[0])]) for v in (x, pull, E))
        A, box = (
            np.pad(A, ((0, spare[1]), (0, spare[0]))),
            (np.r_[box[0], -np.ones(spare[0])], np.r_[box[1], np.ones(spare[0])]),
        )
        upper, lower = (
            np.r_[upper, np.full(spare[1], np.inf)],
            np.r_[lower, np.full(spare[1], -np.inf)],
        )
    if kind == "rounded equations":
        E, pull = rng.integers(-9, 10, (e, n)).astype(float), 0 * pull
        E[-1] = E[0] + E[1]
        pull, right = rng.normal(size=e) @ E / n, E @ x
    none = np.zeros((0, n)), np.zeros((0, n, n)), np.zeros(0)
    return Problem(x + pull, x, (A, upper, lower), none, box, (E, right), none[::2], weights)

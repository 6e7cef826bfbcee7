"""Random problems whose answer is known by construction.

Some constraints pass through a chosen point, and the anchor is that point plus a positive
mix of their normals. Every normal leans along one direction, so there is an interior.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxhalpern as jh

KINDS = ("planted", "degenerate", "thin", "scaled", "empty")


class Problem(NamedTuple):
    """k rows and m ellipsoids. The answer is NaN if they have no common point."""

    anchor: np.ndarray
    answer: np.ndarray
    rows: tuple  # A, upper, lower
    ellipsoids: tuple  # centers, Q, radii

    def sets(self):
        return [jh.Polyhedron(*self.rows), jh.Ellipsoid(*self.ellipsoids)]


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
    return Problem(anchor, point + (np.nan if kind == "empty" else 0), rows, (centers, Q, radii))

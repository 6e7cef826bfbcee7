"""Random problems with cones, matrix inequalities and functions, whose answer is planted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

import jaxhalpern as jh
from benchmarks.problems import unit


def log_sum_exp(x, A, b):
    return logsumexp(A @ x + b)


def entropy(x, least):
    return least + jnp.sum(x * jnp.log(x))


def power_ball(x, center, p, radius):
    return jnp.sum(jnp.abs(x - center) ** p) ** (1 / p) - radius


def largest(x, A, b):
    return jnp.max(A @ x + b)


def cone(x, slope):
    return jnp.linalg.norm(x[:-1]) - slope * x[-1]


def farthest(x, centers, radii):
    return jnp.max(jnp.linalg.norm(x[None] - centers, axis=1) - radii)


def elastic(x, bound):
    return jnp.sum(jnp.abs(x)) + jnp.sum(x**2) - bound


def _cones(rng, x, m=6, k=4):
    """A third each is inactive, on its boundary, and at most one at its apex."""
    A, sides = rng.normal(size=(m, k, len(x))), unit(rng.normal(size=(m, k - 1)))
    state = rng.integers(3, size=m)
    z = np.column_stack([sides, 1 + (state == 0)]) * rng.uniform(0.3, 3, (m, 1))
    y = np.column_stack([sides, -np.ones(m)]) * (state[:, None] > 0) * rng.uniform(0.1, 1, (m, 1))
    if rng.uniform() < 0.5 and len(x) > m + k:
        z[0], y[0] = 0, np.append(sides[0] / 2, -1)
    return (A, z - A @ x), np.einsum("mk,mkn->n", y, A)


def _matrix(rng, x, d=4):
    A, V = rng.normal(size=(d, d, len(x))), np.linalg.qr(rng.normal(size=(d, d)))[0]
    A, null = (A + A.swapaxes(0, 1)).reshape(d * d, -1) / 2, np.arange(d) < rng.integers(1, 3)
    Z, Y = (((V * (on * rng.uniform(0.2, 2, d))) @ V.T).ravel() for on in (~null, null))
    return (A, Z - A @ x), -Y @ A


def _variation(rng, x):
    x[:] = x[np.maximum.accumulate(np.arange(len(x)) * (rng.uniform(size=len(x)) < 0.3))]
    x[-1] += 1
    signs = np.where(np.diff(x) == 0, rng.uniform(-0.9, 0.9, len(x) - 1), np.sign(np.diff(x)))
    return (np.abs(np.diff(x)).sum(),), signs @ np.diff(np.eye(len(x)), axis=0)


def _turnover(rng, x):
    center = x + np.append(1, rng.normal(size=len(x) - 1) * (rng.uniform(size=len(x) - 1) < 0.3))
    signs = np.where(x == center, rng.uniform(-0.9, 0.9, len(x)), np.sign(x - center))
    return (np.abs(x - center).sum(), center), signs


def _log_sum_exp(rng, x, k=12):
    A, shares = rng.normal(size=(k, len(x))), rng.dirichlet(np.full(k, 0.5))
    return (A, np.log(shares) - A @ x), shares @ A


def _entropy(rng, x):
    logits = rng.normal(size=len(x)) * rng.uniform(0.5, 6)
    x[:] = np.exp(logits) / np.exp(logits).sum()
    return (-np.sum(x * np.log(x)),), np.log(x) / 10 + rng.normal()


def _power_ball(rng, x):
    offset, p = rng.normal(size=len(x)), rng.choice([1.5, 3, 4])
    normal = unit(np.sign(offset) * np.abs(offset) ** (p - 1))
    return (x - offset, p, np.linalg.norm(offset, p)), normal


def _largest(rng, x, k=20):
    A, active = rng.normal(size=(k, len(x))), np.arange(k) < rng.integers(1, min(len(x), 8))
    return (A, -A @ x - ~active * rng.uniform(0.1, 1, k)), active * rng.uniform(0.1, 1, k) @ A


def _cone(rng, x):
    """At the apex, or else on the boundary."""
    side, apex = unit(x[:-1]), rng.uniform() < 0.5
    x[:] = 0 if apex else np.append(side, 2)
    return (0.5,), np.append(side * (rng.uniform(0.1, 0.8) if apex else 1), -0.5)


def _farthest(rng, x, m=4):
    normals, radii = unit(rng.normal(size=(m, len(x))) + unit(x)), rng.uniform(1, 3, m)
    active = np.arange(m) < rng.integers(1, 3)
    return (x - radii[:, None] * normals, radii + ~active), active * rng.uniform(
        0.2, 1, m
    ) @ normals


def _elastic(rng, x):
    x[1:] *= rng.uniform(size=len(x) - 1) < 0.6
    normal = np.where(x == 0, rng.uniform(-0.9, 0.9, len(x)), np.sign(x)) + 2 * x
    return (np.abs(x).sum() + x @ x,), unit(normal)


def _differences(n):
    return np.diff(np.eye(n), axis=0)


# For each kind: its data and a normal at an answer, which that may change; and the data's sets.
KINDS = {
    "cones": (_cones, lambda n, A, b: jh.Preimage(jh.SecondOrderCone(), A, b)),
    "matrix": (_matrix, lambda n, A, b: jh.Preimage(jh.PSDCone(), A, b)),
    "variation": (_variation, lambda n, radius: jh.Preimage(jh.L1Ball(radius), _differences(n))),
    "turnover": (_turnover, lambda n, *data: jh.L1Ball(*data)),
    "log-sum-exp": (_log_sum_exp, lambda n, *data: jh.Sublevel(log_sum_exp, *data)),
    "entropy": (_entropy, lambda n, *data: [jh.Simplex(), jh.Sublevel(entropy, *data)]),
    "p-norm": (_power_ball, lambda n, *data: jh.Sublevel(power_ball, *data)),
    "maximum": (_largest, lambda n, *data: jh.Sublevel(largest, *data)),
    "norm at 0": (_cone, lambda n, *data: jh.Sublevel(cone, *data)),
    "maximum of norms": (_farthest, lambda n, *data: jh.Sublevel(farthest, *data)),
    "elastic net": (_elastic, lambda n, *data: jh.Sublevel(elastic, *data)),
}

KINKED = ("maximum", "norm at 0", "maximum of norms", "elastic net")


class Problem(NamedTuple):
    """One set of a kind, beside two rows and a box, some of which are active too."""

    anchor: np.ndarray
    answer: np.ndarray
    data: tuple
    rows: tuple
    box: tuple

    def sets(self, kind):
        own = KINDS[kind][1](self.anchor.shape[-1], *self.data)
        return [own, jh.Polyhedron(*self.rows), jh.Box(*self.box)]


def generate(rng, kind, n):
    """The anchor is between 0.1 and 10 lengths of a normal away."""
    x = rng.normal(size=n)
    data, normal = KINDS[kind][0](rng, x)
    few = kind in ("norm at 0", "entropy") or n < 12  # more would leave no interior
    A, active = unit(rng.normal(size=(2, n))), rng.uniform(size=2) < 0.5 * (not few)
    side = np.sign(normal) * (rng.uniform(size=n) < 0.1 * (not few))
    box = x - np.where(side < 0, 0, rng.uniform(1, 3, n)), x + np.where(side > 0, 0, 2)
    anchor = x + 10 ** rng.uniform(-1, 1) * (normal + active @ A + side * rng.uniform(0.1, 1, n))
    return Problem(anchor, x, data, (A, A @ x + ~active), box)


def trial(kind, problems, dtype):
    """For each of the stacked problems: its status, its error over the tolerance, its steps."""
    solve = jax.vmap(lambda problem: jh.solve(problem.anchor, problem.sets(kind)))
    solution = jax.jit(solve)(jax.tree.map(dtype, problems))
    scale = np.maximum(*(np.linalg.norm(x, axis=1) for x in problems[:2]))
    errors = np.linalg.norm(np.float64(solution.value) - problems.answer, axis=1) / scale
    return np.stack(
        [solution.status, errors / (1e-9 if dtype == np.float64 else 1e-5), solution.steps]
    )

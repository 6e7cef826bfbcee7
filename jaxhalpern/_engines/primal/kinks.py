"""The cuts that stand for the kinks at an answer, in its derivative.

Those that found the answer do not serve. Some are nearly dependent, some have lost their curvature,
and where the anchor has ties they leave directions free that a kink holds. So new ones are taken,
each a little way along a random direction that the earlier ones leave free, until a direction
gives nothing new either way.

The derivative evaluates them in the data's dtype, whose rounding must not carry one across a kink.
So the directions are a little askew where that does no harm, and the cuts then move far out.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.primal.levels import Aids, Levels
from jaxhalpern._linalg.factors import cholesky, solve_lower, solve_transposed
from jaxhalpern._plumbing.loops import repeat
from jaxhalpern._plumbing.numerics import argmax, divide, dot, epsilon, norm, select, take

_LEAST_SIZE = 1e-3  # of the anchor's, as x may be 0
_TIGHT, _SOLVED = 0.82, 0.67  # powers of the data's rounding and of ε: a kink this near holds x
# Times the fourth root of that rounding: a probe's reach over the size, and a new normal's angle.
_REACH, _ANGLE = 1e-3, 5e-3
_ASKEW, _FAR, _FARTHER = 0.2, 10, 1000  # times that reach
_STRAIGHT = 1e-8  # the angle by which a normal may turn on the way there, beside its rounding
_UNBALANCED = 0.01  # of the cuts' force: the new ones must give the rest


class _Probe(NamedTuple):
    aids: Aids
    cuts: Int[Array, ""]
    reach: Float[Array, ""]  # its sign is that of the next direction
    misses: Int[Array, ""]  # in a row. The first two are askew, and the next two are not


def spanning(
    levels: Levels, x: Array, aids: Aids, forces: Array, scale: Array, rounding: float
) -> tuple[Aids, Float[Array, " cuts"]]:
    """Independent cuts, and multipliers with the same force. Those are NaN if there are none."""
    (values, gradients), base = levels.functions(x, aids.gap), levels.inside(x, aids.gap)
    push, free = dot(forces, levels.heights(x, aids)[1]), base == x
    size = jnp.maximum(norm(x), _LEAST_SIZE * scale)
    near = rounding**_TIGHT * size + epsilon(x) ** _SOLVED * scale
    active = (dot(forces, aids.owners) > 0) | (values >= -near * norm(gradients))
    active, slots = active & (aids.kinked > 0), jnp.arange(levels.cuts, dtype=jnp.int32)
    draws = jnp.asarray(np.random.default_rng(0).normal(size=aids.points.shape), x.dtype)

    def normals(aids: Aids) -> Float[Array, "cuts n"]:
        return jnp.where(free[None], levels.heights(x, aids)[1], 0)

    def wanted(last: _Probe) -> Bool[Array, ""]:
        goes_on = (last.misses < 4) & (jnp.abs(last.reach) > near / 10) & (last.cuts < len(slots))
        return jnp.any(active) & goes_on

    def probed(last: _Probe) -> _Probe:
        N = normals(last.aids)

        def rest(vector: Array) -> Array:
            return jnp.where(free, vector, 0) - dot(_shares(N, vector[None])[0], N)

        askew = jnp.where(free & (last.misses < 2), _ASKEW * draws[~last.cuts], 0)
        direction = rest(draws[last.cuts])
        point = base + last.reach * (divide(direction, norm(direction)) + askew / len(x) ** 0.5)
        rises = divide(levels.functions(point, aids.gap)[0] - values, norm(gradients))
        owner = argmax(jnp.where(active, rises, -jnp.inf))
        trial = levels.with_cut(last.aids, slots == last.cuts, owner, point)
        height, normal = take(levels.heights(x, trial), last.cuts)
        # A cut that is not tight belongs to another kink nearby, so the probe must be shorter.
        tight = height >= values[owner] - near * norm(normal)
        adds = tight & (norm(rest(normal)) > _ANGLE * rounding**0.25 * norm(normal))
        found, cuts = select(adds, (trial, last.cuts + 1), (last.aids, last.cuts))
        reach = jnp.where(tight, -last.reach, last.reach / 10)
        misses = jnp.where(tight & ~adds, last.misses + 1, 0)
        return select(wanted(last), _Probe(found, cuts, reach, misses), last)

    none, zero = levels.without_cuts(base, aids.gap)._replace(kinked=aids.kinked), jnp.int32(0)
    reach = _REACH * rounding**0.25 * size + 10 * near
    end = repeat(wanted, probed, _Probe(none, zero, reach, zero))

    # Only a move across the kinks picks a side. One along them would just change the curvature.
    N, owners = normals(end.aids), end.aids.owners
    across = N - dot(owners, divide(dot(owners.T, N), jnp.sum(owners, 0)[:, None]))
    moves = dot(_shares(across, end.aids.points - base[None]), across)

    def moved(factors: Array) -> Aids:
        points = jax.vmap(levels.inside, (0, None))(base[None] + factors[:, None] * moves, aids.gap)
        return end.aids._replace(points=points)

    turns = norm(normals(moved(jnp.full_like(forces, _FARTHER))) - N)
    straight = turns <= (_STRAIGHT + 50 * rounding) * norm(N)
    found = moved(jnp.where(straight, _FARTHER, jnp.full_like(forces, _FAR)))
    N = normals(found)
    forces = _shares(N, push[None])[0]
    balanced = norm(jnp.where(free, push, 0) - dot(forces, N)) <= _UNBALANCED * norm(push)
    return found, jnp.where(balanced & (end.cuts < len(slots)), forces, jnp.nan)


def _shares(rows: Float[Array, "cuts n"], vectors: Float[Array, "k n"]) -> Float[Array, "k cuts"]:
    """For each vector, the factors of the sum of rows that is nearest to it.

    A map over the solve of `factorise_gram` would copy the factor for each vector.
    """
    gains = divide(1, norm(rows))
    rows *= gains[:, None]
    ridge = jnp.where(gains > 0, epsilon(rows) ** 0.8, jnp.ones_like(gains))
    L = cholesky(dot(rows, rows.T) + jnp.diag(ridge))
    return solve_transposed(L, solve_lower(L, dot(rows, vectors.T))).T * gains[None]

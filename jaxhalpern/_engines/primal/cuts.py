"""Where the cuts of a function with kinks are taken.

A cut is added wherever the function exceeds its cuts (Kelley, 1960). Tangents would only creep
along a curved face, so a cut has the function's curvature too. One that does not hold near the
answer moves towards it.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._engines.primal.levels import Aids, Levels, draws
from jaxhalpern._plumbing.numerics import argmax, divide, norm

_TOWARDS = 0.1  # the part of its distance from x that a cut keeps as it moves
_ASIDE = 0.05  # of the distance by which x violates it: how far from x a new cut is taken


def revised(
    levels: Levels, x: Array, aids: Aids, y: Array, blur: Array, allowed: Array, settled: Array
) -> tuple[Aids, Array, Bool[Array, ""]]:
    """Cuts that suit `x` better, the outputs' multipliers, and whether a change was needed.

    x is known up to the length `blur`. Once it has `settled` for these cuts, those with a
    multiplier may tilt the force on it by an `allowed` length.
    """
    base, forces, mine = levels.inside(x, aids.gap)[None], y[levels.p :], aids.owners > 0
    (values, gradients), (heights, normals) = levels.functions(x, aids.gap), levels.heights(x, aids)
    # Near a pole the slope is huge, so that even a gross violation is no longer than the gap.
    margin = jnp.maximum(jnp.minimum(allowed / 100, aids.gap / 4), 4 * blur)
    modelled, slopes = jnp.max(jnp.where(mine, heights[:, None], 0), 0, initial=0), norm(gradients)
    excess = jnp.where(aids.kinked > 0, divide(values - modelled, slopes), 0)
    missed, distances = jnp.max(excess) > margin, norm(aids.points - x[None])

    # A tangent that is as near as the tolerance cannot displace x by more. A polynomial can: beside
    # an apex it bends so sharply that it holds x there. So such a cut loses its curvature.
    far = distances > allowed
    nearer = jnp.where(far[:, None], base + _TOWARDS * (aids.points - base), aids.points)
    better = aids._replace(points=nearer, bent=far.astype(x.dtype))
    tilted = settled & ~missed & (forces * norm(levels.heights(x, better)[1] - normals) > allowed)
    above = jnp.any(mine & (heights[:, None] > (values + 4 * margin * slopes)[None]), 1)
    moves = tilted | (above & (aids.bent > 0) & ((forces > 0) | ~far))

    points = jnp.where(moves[:, None], nearer, aids.points)
    aids = aids._replace(points=points, bent=jnp.where(moves, better.bent, aids.bent))

    # x often lies on a kink, where a norm's curvature is so large that it would hold x there.
    point = x + _ASIDE * jnp.max(excess) / len(x) ** 0.5 * draws(x)
    # The new cut takes a free slot, or else that of the farthest cut without a multiplier.
    slot = argmax(jnp.where(forces > 0, -1, jnp.where(jnp.any(mine, 1), distances, jnp.inf)))
    new = (jnp.arange(levels.cuts, dtype=slot.dtype) == slot) & missed & (forces <= 0)
    y = jnp.where(jnp.concatenate([aids.kinked > 0, new]), 0, y)
    return levels.with_cut(aids, new, argmax(excess), point), y, missed | jnp.any(moves)

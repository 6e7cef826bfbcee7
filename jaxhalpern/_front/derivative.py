"""The derivative of a batch of projections. Without one, none of this is even traced."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxhalpern._front.forward import Task, flatten_batch, forward
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.batch import chunk_size, in_chunks
from jaxhalpern._plumbing.implicit import constant, only_by_rule
from jaxhalpern.methods._choice import choose
from jaxhalpern.sets._family import family


@eqx.filter_custom_jvp
def solution_of(x: Array, task: Task, init: Solution | None) -> Solution:
    """`forward`, whose value has the derivative of the exact projection."""
    return forward(task, only_by_rule(x, task.sets), init)


@solution_of.def_jvp
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Solution, Any]:
    (x, task, _), solution = primals, solution_of(*primals)
    good, known = solution.converged, constant(solution)
    # Selecting, unlike multiplying, keeps NaN out in both modes. Wrong sets fail every
    # anchor, and still must not spoil a parameter that they share with others.
    in_sets = jax.tree.map(lambda t: jnp.where(jnp.any(good), t, 0), tangents[1].sets)
    _, tangent = eqx.filter_jvp(
        lambda sets, x: _differentiable(task._replace(sets=sets), x, known),
        (task.sets, x),
        (in_sets, tangents[0]),
    )
    tangent = None if tangent is None else jnp.where(good[..., None], tangent, 0)
    unmoved = jax.tree.map(lambda _: None, known)
    return solution, dataclasses.replace(unmoved, value=tangent)


def _differentiable(task: Task, x: Array, solution: Solution) -> Array:
    sets = family(task.sets, x.shape, working_dtype(x))
    method = choose(task.method, sets)
    attach = method._differentiator(sets)
    items = (x.astype(sets.dtype), solution.value.astype(sets.dtype), solution._memory)
    items = _replace_failed(*flatten_batch((items, solution.converged), x.shape[:-1]))
    # Reverse mode then stores the answers alone, and factorises chunk by chunk.
    one = jax.checkpoint(lambda item: attach(*item), prevent_cse=False)
    values = in_chunks(one, items, chunk_size(method._footprint(sets)))
    return values.reshape(x.shape).astype(x.dtype)


def _replace_failed(items: Any, good: Bool[Array, " batch"]) -> Any:
    """Give failed anchors the data of a good one, on which the rule is sure to be finite."""
    place = jnp.arange(len(good))
    donor = place == jnp.max(jnp.where(good, place, -1), initial=-1)

    def replace(leaf: Array) -> Array:
        axes = tuple(range(1, leaf.ndim))
        spare = jnp.where(jnp.expand_dims(donor, axes), constant(leaf), 0).sum(0, keepdims=True)
        return jnp.where(jnp.expand_dims(good, axes), leaf, spare)

    return jax.tree.map(replace, items)

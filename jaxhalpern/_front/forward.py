"""From checked input to a `Solution`, with no regard to derivatives."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines.status import Limits, Status
from jaxhalpern._front.solution import Solution
from jaxhalpern._plumbing.arrays import working_dtype
from jaxhalpern._plumbing.batch import chunk_size, in_chunks
from jaxhalpern._plumbing.compile import compiled, split
from jaxhalpern._plumbing.faults import any_fault, has_wrong_settings
from jaxhalpern._plumbing.numerics import select, while_loop
from jaxhalpern.methods._base import AbstractMethod, drive
from jaxhalpern.methods._choice import choose
from jaxhalpern.sets._base import AbstractSet
from jaxhalpern.sets._family import Family, family, has_faults


class Task(NamedTuple):
    """What all anchors of one call share, as the user gave it."""

    sets: tuple[AbstractSet, ...]
    method: AbstractMethod | None
    limits: Limits


class _Attempt(NamedTuple):
    state: Any
    wasted: Int[Array, ""]  # steps
    warm: Bool[Array, ""]
    due: Bool[Array, ""]


class Run(NamedTuple):
    """A task, made ready for anchors of one shape and dtype."""

    sets: Family
    method: AbstractMethod
    limits: Limits
    problem: Any
    wrong: Bool[Array, ""]

    def start(self, anchor: Float[Array, " n"], init: Solution | None) -> tuple[Array, Any]:
        """The anchor, made finite, and its first state."""
        valid = jnp.all(jnp.isfinite(anchor)) & ~self.wrong
        anchor = jnp.where(valid, anchor, 0).astype(self.sets.dtype)
        guess = _guess((anchor, self.method._blank(self.problem)), init)
        state = self.method._start(self.problem, anchor, *guess)
        status = jnp.where(valid, state.status, jnp.int32(Status.INVALID_INPUT))
        return anchor, state._replace(status=status)

    def finish(self, anchor: Float[Array, " n"], init: Solution | None) -> tuple[Any, Array]:
        """The last state and the steps taken. A warm start that stalls is redone cold."""
        point, first = self.start(anchor, init)

        def attempt(last: _Attempt) -> _Attempt:
            limits = self.limits._replace(max_steps=self.limits.max_steps - last.wasted)
            state = drive(self.method, self.problem, point, limits, last.state)
            again = last.warm & (state.status == Status.STALLED)
            wasted = last.wasted + jnp.where(again, state.steps, 0)
            state = select(again, self.start(anchor, None)[1], state)
            return _Attempt(state, wasted, jnp.array(False), again)

        if init is None:
            state = drive(self.method, self.problem, point, self.limits, first)
            return state, state.steps
        start = _Attempt(first, jnp.int32(0), init.converged, jnp.array(True))
        end = while_loop(lambda last: last.due, attempt, start)
        return end.state, end.wasted + end.state.steps


def prepare(task: Task, x: Float[Array, "*batch n"], warm: bool) -> Run:
    """Check the values, pick the method, and compute what the anchors share."""
    sets = family(task.sets, x.shape, working_dtype(x))
    method = choose(task.method, sets)
    limits = task.limits.or_steps(method._max_steps)
    wrong = has_faults(task.sets, sets.n) | has_wrong_settings(task.method)
    problem = method._prepare(sets, 0 if warm else math.prod(x.shape[:-1]))
    return Run(sets, method, limits, problem, wrong | any_fault(limits.faults()))


def _guess(cold: tuple[Array, Any], init: Solution | None) -> tuple[Array, Any]:
    """The warm start, if it is of the same method and shapes and did not fail."""
    if init is None:
        return cold
    warm = (init.value, init._memory)
    new, old = (jax.tree.flatten(jax.tree.map(jnp.shape, guess)) for guess in (warm, cold))
    if new != old:
        return cold
    warm = jax.tree.map(lambda new, old: new.astype(old.dtype), warm, cold)
    finite = jnp.stack([jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(warm)])
    return select(jnp.all(finite) & init.converged, warm, cold)


def flatten_batch(tree: Any, batch: tuple[int, ...]) -> Any:
    """Merge the batch axes of every leaf into one."""
    return jax.tree.map(lambda x: x.reshape(math.prod(batch), *x.shape[len(batch) :]), tree)


def _solve_batch(task: Task, x: Array, init: Solution | None) -> Solution:
    run = prepare(task, x, init is not None)

    def solve_one(item: tuple[Array, Solution | None]) -> Solution:
        state, steps = run.finish(*item)
        usable = (state.status != Status.INVALID_INPUT) & jnp.all(jnp.isfinite(state.value))
        value = jnp.where(usable, state.value, item[0])
        return Solution(
            value=value.astype(x.dtype),
            status=state.status,
            steps=steps,
            violation=jnp.where(usable, run.sets.violation(state.value), jnp.nan),
            _memory=run.method._memory(state),
        )

    batch, size = x.shape[:-1], chunk_size(run.method._footprint(run.sets))
    flat = in_chunks(solve_one, flatten_batch((x, init), batch), size)
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), flat)


@compiled
def forward(task: Task, x: Float[Array, "*batch n"], init: Solution | None) -> Solution:
    """Solve for each anchor. A `jax.vmap` over anchors alone becomes a batch axis."""
    skeleton, arrays = split(task)

    def unmapped(arrays: list[Any], own: tuple[Array, Solution | None]) -> Solution:
        return _solve_batch(skeleton.fill(arrays), *own)

    solve = custom_vmap(unmapped)

    @solve.def_vmap
    def mapped(size: int, is_mapped: list[Any], arrays: list[Any], own: Any) -> tuple[Any, Any]:
        def widen(leaf: Array, has_axis: bool) -> Array:
            return leaf if has_axis else jnp.broadcast_to(leaf, (size, *leaf.shape))

        own = jax.tree.map(widen, own, is_mapped[1])
        if any(is_mapped[0]):
            axes = [0 if has_axis else None for has_axis in is_mapped[0]]
            solution = jax.vmap(unmapped, (axes, 0))(arrays, own)
        else:
            solution = solve(arrays, own)
        return solution, jax.tree.map(lambda _: True, solution)

    return solve(arrays, (x, init))

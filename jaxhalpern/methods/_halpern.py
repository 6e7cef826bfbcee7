"""Halpern's iteration, as in the paper."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxhalpern._engines.status import RUNNING, Limits, Status, first_status
from jaxhalpern._plumbing.compile import as_pytree
from jaxhalpern._plumbing.loops import while_loop
from jaxhalpern._plumbing.numerics import divide, epsilon, norm
from jaxhalpern.methods._base import block
from jaxhalpern.methods._slow import Estimate, SlowMethod, verdict
from jaxhalpern.operators._polyhedral import A3PM
from jaxhalpern.schedules import Harmonic
from jaxhalpern.sets._family import Family

_BLOCK = 16
_SLOWEST_DECAY = 0.98  # of the error when k doubles; a ratio above it is taken for chance
_SUSPECT_AFTER = 1000  # steps; from here on a probe costs little beside them


class _Walk(NamedTuple):
    value: Float[Array, " n"]
    steps: Int[Array, ""]


class _State(NamedTuple):
    value: Float[Array, " n"]
    status: Int[Array, ""]
    steps: Int[Array, ""]
    past: Float[Array, "4 n"]  # iterates at the last tests, which are a factor √2 apart
    past_steps: Int[Array, "4"]
    means: Float[Array, "2 n"]  # between those tests; unlike iterates, they do not zigzag


class Halpern(SlowMethod):
    """The paper's iteration xₖ = αₖ·anchor + (1 − αₖ)·T(xₖ₋₁), from x₀ = anchor.

    Its error falls like αₖ at best, so each further digit takes ten times the steps: it
    is a poor choice below a tolerance of about 1e-4. It ignores a warm start.

    Args:
        operator: T. It is called as `operator(x, sets)`, and also gets `k=` if it has a
            parameter of that name. The default is `A3PM()`.
        schedule: α. It is called as `schedule(k)`. The default is `Harmonic()`.
    """

    operator: Callable[..., Array]
    schedule: Callable[[Array], Array]

    def __init__(self, operator: Any = None, schedule: Any = None) -> None:
        self.operator = A3PM() if operator is None else as_pytree(operator, "Halpern: operator")
        self.schedule = Harmonic() if schedule is None else as_pytree(schedule, "Halpern: schedule")

    @property
    def _has_users_code(self) -> bool:
        return not all(
            isinstance(part, eqx.Module) and type(part).__module__.startswith("jaxhalpern.")
            for part in (self.operator, self.schedule)
        )

    def _users_code(self, sets: Family, x: Array) -> Any:
        return self._step(sets, x, None, _Walk(x, jnp.int32(0)))  # type: ignore[arg-type]

    def _prepare(self, sets: Family, cold_anchors: int) -> Family:
        return sets

    def _start(self, problem: Family, anchor: Array, guess: Array, memory: Any) -> _State:
        status = first_status((problem.has_empty_set(), Status.INFEASIBLE))
        past = jnp.broadcast_to(anchor, (4, len(anchor)))
        return _State(anchor, status, jnp.int32(0), past, jnp.zeros(4, jnp.int32), past[:2])

    def _step(self, problem: Family, anchor: Array, limits: Limits, state: Any) -> Any:
        k = state.steps + 1
        named = {"k": k} if "k" in inspect.signature(self.operator).parameters else {}
        image = jnp.asarray(self.operator(state.value, problem, **named), anchor.dtype)
        if image.shape != anchor.shape:
            raise ValueError(
                f"Halpern: operator returned shape {image.shape} for a point of shape "
                f"{anchor.shape}. It must return one point, of the same shape."
            )
        alpha = jnp.asarray(self.schedule(k), anchor.dtype)
        return state._replace(value=image + alpha * (anchor - image), steps=k)

    def _advance(self, problem: Family, anchor: Array, limits: Limits, state: _State) -> _State:
        stride = jnp.minimum(1 + state.steps // 12 * 5, limits.max_steps - state.steps)
        stride = jnp.where(state.status == RUNNING, stride, 0)

        def step(walk: _Walk) -> _Walk:
            return self._step(problem, anchor, limits, walk)

        def proceed(carry: tuple[_Walk, Array]) -> tuple[_Walk, Array]:
            walk = block(step, carry[0], _BLOCK, limits.max_steps)
            taken = (walk.steps - carry[0].steps).astype(anchor.dtype)
            return walk, carry[1] + (walk.value - state.value) * taken

        (x, k), drift = while_loop(
            lambda carry: carry[0].steps < state.steps + stride,
            proceed,
            (_Walk(state.value, state.steps), jnp.zeros_like(anchor)),
        )
        mean = state.value + drift / jnp.maximum(k - state.steps, 1).astype(x.dtype)
        q = self._fastest_decay(state.past_steps[1], k, x.dtype)
        error = _error(anchor, x, state.past, q)
        limit = mean + (mean - state.means[1]) * jnp.where(q < 1, q / (1 - q), 0)
        x = jnp.where(jnp.isnan(error), state.value, x)
        history = map(_push, (x, k, mean), (state.past, state.past_steps, state.means))
        new = _State(x, state.status, k, *history)
        estimate = Estimate(error, limit, k // 2, k >= _SUSPECT_AFTER)
        return new._replace(status=verdict(problem, anchor, limits, new, estimate))

    def _fastest_decay(self, before: Array, k: Array, dtype: jnp.dtype) -> Float[Array, ""]:
        """Between two steps, the error falls no faster than α does, nor than Π(1 − α)."""
        old, new = (jnp.asarray(self.schedule(j), dtype) for j in (jnp.maximum(before, 1), k))
        return jnp.maximum(
            divide(new, old), jnp.exp((before - k).astype(dtype) * jnp.sqrt(old * new))
        )


def _error(anchor: Array, x: Array, past: Array, fastest: Array) -> Float[Array, ""]:
    """Extrapolate from the iterates at k, k/2 and k/4.

    If the error falls by q each time that k doubles, what is left of it is q/(1 − q)
    times the last move.
    """
    last, earlier = norm(x - past[1]) + epsilon(x) * norm(x), norm(past[1] - past[3])
    seen = jnp.minimum(divide(last, jnp.maximum(earlier, last)), _SLOWEST_DECAY)
    q = jnp.maximum(fastest, seen)
    error = jnp.where(q < 1, jnp.maximum(last, q * earlier) * q / (1 - q), jnp.inf)
    # A point that is near the anchor and near the intersection is near the answer.
    error = jnp.minimum(error, 2 * norm(x - anchor))
    return jnp.where(jnp.all(jnp.isfinite(x)), error, jnp.nan)


def _push(newest: Array, history: Array) -> Array:
    return jnp.concatenate([newest[None], history[:-1]])

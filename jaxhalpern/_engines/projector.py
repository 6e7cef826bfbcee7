"""One set in standard form, as a differentiable function from a point to its projection."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Int

from jaxhalpern._engines import derivative
from jaxhalpern._engines.engine import Answer, Engine, begin, solve
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.problem import Problem, problem_of
from jaxhalpern._engines.status import Limits, Status, default_limits, roundings
from jaxhalpern._plumbing.implicit import constant
from jaxhalpern._plumbing.precision import (
    cast,
    computed_in,
    in_one_part,
    in_two_parts,
    widest_dtype,
)


class Projector(eqx.Module):
    """It computes in the dtype of its problem."""

    problem: Problem
    engine: Engine
    limits: Limits

    def for_data(self, coarsest: jnp.dtype) -> "Projector":
        """For a set whose numbers were rounded to this dtype."""
        rounding, allowance = roundings(coarsest)
        zero = jnp.zeros_like(self.limits.rounding)
        limits = self.limits._replace(rounding=zero + rounding, allowance=zero + allowance)
        return dataclasses.replace(self, engine=self.engine.for_data(rounding), limits=limits)

    def answer(self, x: Float[Array, " n"], warm: Array | None = None) -> Answer:
        """With a status, and with no derivative."""
        problem, x = constant((self.problem, x))
        multipliers = jnp.zeros(problem.k + problem.m, x.dtype) if warm is None else constant(warm)
        return solve(self.engine, problem, x, self.limits, begin(problem, x, multipliers))[0]

    def is_empty(self) -> Bool[Array, ""]:
        """Whether one run of the engine proves that. No verdict is needed for it."""
        problem = constant(self.problem)
        x = jnp.zeros(problem.n, problem.dtype)
        start = begin(problem, x, jnp.zeros(problem.k + problem.m, x.dtype))
        found = self.engine.run(problem, x, self.limits, start, jnp.array(False))
        return found.status == Status.INFEASIBLE

    def nearest(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """The projection with its derivative, but with no verdict."""
        return self.differentiable(
            x, *self.engine.nearest(*constant((self.problem, x)), self.limits)
        )

    def differentiable(self, x: Array, value: Array, multipliers: Array) -> Float[Array, " n"]:
        """`value`, with its derivative in `x` and in the problem."""
        problem = constant(self.problem)
        found = derivative.optimum(problem, constant(x), value, multipliers)
        inverse = Partial(derivative.respond, self.engine, problem, found)
        return derivative.differentiable(self.problem, x, found, inverse)


def projector(engine: type[Engine], parts: Parts, n: int, dtype: jnp.dtype) -> Projector:
    """For the set that has these parts."""
    problem = problem_of(parts, n, dtype)
    return Projector(
        problem, engine.prepare(constant(problem), 0), default_limits(dtype, engine.max_steps)
    )


def precisely(
    engine: type[Engine], describe: Callable[..., Parts], x: Float[Array, " n"], *parameters: Array
) -> tuple[Float[Array, " n"], Int[Array, ""]]:
    """The projection onto `describe(*parameters)`, computed in float64, and its status."""
    wide, given = widest_dtype(), (engine, describe, *constant((x, parameters)))
    found, status = computed_in(wide, _found, wide, given)
    problem = problem_of(describe(*parameters), len(x), x.dtype)
    inverse = Partial(_inverse, wide, given, found)
    return derivative.differentiable(problem, x, found[0], inverse), status


def _widened(dtype: jnp.dtype, given: Any) -> tuple[Projector, Array]:
    engine, describe, x, parameters = given
    wide = projector(engine, describe(*cast(parameters, dtype)), len(x), dtype)
    limits = cast(default_limits(x.dtype, engine.max_steps), dtype)
    return dataclasses.replace(wide, limits=limits).for_data(x.dtype), x.astype(dtype)


def _found(dtype: jnp.dtype, given: Any) -> tuple[Any, Int[Array, ""]]:
    wide, x = _widened(dtype, given)
    value, multipliers, status, _ = wide.answer(x)
    return in_two_parts(
        derivative.optimum(wide.problem, x, value, multipliers), given[2].dtype
    ), status


def _inverse(dtype: jnp.dtype, given: Any, found: Any, right: Any) -> Any:
    return computed_in(dtype, _respond, dtype, given, found, right)


def _respond(dtype: jnp.dtype, given: Any, found: Any, right: Any) -> Any:
    wide, _ = _widened(dtype, given)
    solved = derivative.respond(
        wide.engine, wide.problem, in_one_part(found, dtype), cast(right, dtype)
    )
    return cast(solved, given[2].dtype)

"""The common front of the public projections."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhalpern._engines.engine import Engine
from jaxhalpern._engines.parts import Parts
from jaxhalpern._engines.projector import precisely
from jaxhalpern._engines.status import Status
from jaxhalpern._plumbing.arrays import (
    Parameter,
    as_floats,
    as_points,
    leading_shapes,
    working_dtype,
)

Projection = Callable[..., Array]


def projection(parameters: Mapping[str, Parameter]) -> Callable[[Projection], Projection]:
    """Give a function of one clean point conversion, shape checks, batching and `jit`."""

    def decorate(function: Projection) -> Projection:
        signature, owner = inspect.signature(function), function.__name__

        @jax.jit
        def mapped(x: Array, arrays: dict[str, Array]) -> Array:
            dtype = working_dtype(x)
            single = functools.partial(function, **{k: v.astype(dtype) for k, v in arrays.items()})
            return jnp.vectorize(single, signature="(n)->(n)")(x.astype(dtype)).astype(x.dtype)

        @functools.wraps(function)
        def checked(*args: Any, **kwargs: Any) -> Array:
            given = signature.bind(*args, **kwargs)
            given.apply_defaults()
            x = as_points(given.arguments.pop("x"), f"{owner}: x")
            arrays = {k: as_floats(v, f"{owner}: {k}") for k, v in given.arguments.items()}
            for name, leading in leading_shapes(owner, parameters, arrays, x.shape).items():
                if leading:
                    raise ValueError(
                        f"{owner}: {name} has shape {arrays[name].shape}, which describes "
                        "several sets. Use jaxhalpern.project for their intersection, or "
                        "jax.vmap for each in turn."
                    )
            return mapped(x, arrays)

        return checked

    return decorate


def unless(condition: Array, value: Array) -> Array:
    """`value`, or NaN if there is no set to project onto."""
    return jnp.where(condition, jnp.nan, value)


def solved(
    engine: type[Engine],
    describe: Callable[..., Parts],
    x: Array,
    *parameters: Any,
    strict: bool = False,
) -> Array:
    """The projection onto `describe(*parameters)`. Unless it is `strict`, a stall is no failure."""
    value, status = precisely(engine, describe, x, *parameters)
    return unless((status != Status.CONVERGED) & ((status != Status.STALLED) | strict), value)

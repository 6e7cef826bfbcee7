"""The pass that makes a CPU's kernels must change no result, and must never abort XLA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxhalpern._plumbing.numerics import total
from jaxhalpern._plumbing.platforms import for_each_platform
from tests.helpers import close

BODIES = {
    "products between passes": lambda x, A: jnp.tanh(jnp.abs(x @ A) ** 1.5 @ A.T) / 2 + x.T.T,
    "every reduction": lambda x, A: (
        x / jnp.max(x, 1, keepdims=True)
        + jnp.sum(x, 0, keepdims=True) / jnp.sum(x**2)
        + jnp.min((9 * x).astype(jnp.int32), 1, keepdims=True).astype(x.dtype) / 99
        + (jnp.all(x > -3, 1) ^ jnp.any(x > 2, 1))[:, None].astype(x.dtype)
    ),
    "one of two sums is used": lambda x, A: x - total((x**2, x))[0][:, None] / 999,
    "sums of one term and of none": lambda x, A: jnp.sum(x[None], 0) + jnp.sum(x, ()) / 2,
    "an argument that XLA drops": lambda x, A: jnp.where(jnp.sum(A @ A.T) > 0, x, x) / 2,
    "empty arrays": lambda x, A: jnp.concatenate([x[:0] @ A @ A.T, x]) + x[:, :0] @ x[:0] + 1,
    "a branch and a scatter": lambda x, A: lax.cond(
        x[0, 0] > 0, lambda: x.at[jnp.array([0, 2])].set(-1.0), lambda: jnp.exp(x[::-1] / 9)
    ),
    "a loop of no steps": lambda x, A: lax.while_loop(lambda y: y[0, 0] > 99, lambda _: 0 * x, x),
    "half precision": lambda x, A: (x.astype(jnp.bfloat16).round() * 2).astype(x.dtype),
}


@pytest.mark.parametrize("name", BODIES)
def test_a_loop_gives_the_same_in_kernels(rng, optimised, name):
    def loop(arrays):
        x, A = arrays
        step = lambda carry: (carry[0] + 1, BODIES[name](carry[1], A))  # noqa: E731
        return lax.while_loop(lambda carry: carry[0] < 2, step, (0, x))[1]

    arrays = rng.normal(size=(64, 100)), rng.normal(size=(100, 7)) / 10
    program = jax.jit(lambda arrays: for_each_platform(loop, arrays)).lower(arrays)
    assert "xla_cpu_small_call" in program.as_text()
    close(program.compile()(arrays), jax.jit(loop)(arrays), 1e-10)


def test_what_a_loop_is_handed_but_never_reads_is_not_computed(rng):
    step = jax.jit(lambda x, unread: x / 2)

    def loop(A):
        factor = 2 * jnp.linalg.cholesky(A)
        return lax.while_loop(lambda x: x[0, 0] > 1, lambda x: step(x, factor), A)

    program = jax.jit(lambda A: for_each_platform(loop, A)).lower(8 * np.eye(3))
    assert not re.search("cholesky|potrf", program.as_text())
    close(program.compile()(8 * np.eye(3)), np.eye(3))

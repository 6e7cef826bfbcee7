"""The pass that makes a CPU's kernels must change no result, and must never abort XLA."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxhalpern as jh
from jaxhalpern._plumbing import grouping
from jaxhalpern._plumbing.graph import bodies
from jaxhalpern._plumbing.numerics import total
from jaxhalpern._plumbing.platforms import for_each_platform
from tests.helpers import close

pytestmark = pytest.mark.kernels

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


def test_a_users_maximum_of_booleans(optimised):
    class Disc(jh.AbstractSet):
        def project(self, x):
            return jnp.where((jnp.cumsum(x * x) > 1).max(), x / jnp.linalg.norm(x), x)

    with jax.enable_x64(False):
        close(jh.project(np.full(40, 0.1), Disc()), 0.1, 1e-7)


UNARY = "abs bitwise_not exp is_finite log neg round rsqrt sign sqrt square stop_gradient"
BINARY = """
    add bitwise_and bitwise_or bitwise_xor div eq ge gt le lt max min mul ne pow rem
    shift_right_arithmetic sub
"""
REDUCTIONS = "reduce_and reduce_max reduce_min reduce_or reduce_sum"
DTYPES = sorted(grouping._DTYPES, key=str)


def operations():
    """Functions of two matrices and some indices, which may be out of range."""
    yield from (lambda a, b, i, name=name: getattr(lax, name)(a) for name in UNARY.split())
    yield from (lambda a, b, i, name=name: getattr(lax, name)(a, b) for name in BINARY.split())
    for name in REDUCTIONS.split():
        f = getattr(lax, name)
        yield lambda a, b, i, f=f: [f(b, axes) for axes in ((0,), (1,), (0, 1), ())]
        yield lambda a, b, i, f=f: [f(a, (1,)), f(b[:, :5], (1,)), f(b[:2], (0,))]
    for dtype in DTYPES:
        yield lambda a, b, i, dtype=dtype: lax.convert_element_type(a, dtype)
        yield lambda a, b, i, dtype=dtype: lax.bitcast_convert_type(a[:, :8], dtype)
    yield from (
        lambda a, b, i: lax.reduce(b, np.ones((), b.dtype), lambda x, y: lax.max(y, x), (1,)),
        lambda a, b, i: lax.reduce((a, b), (a[0, 0], b[0, 0]), smallest, (1,)),
        lambda a, b, i: jax.interpreters.ad.add_jaxvals(a, b),
        lambda a, b, i: lax.clamp(b, a, b[::-1]) if b.dtype != bool else b,  # XLA has none
        lambda a, b, i: [lax.integer_pow(b, power) for power in (0, 2, 3)],
        lambda a, b, i: lax.integer_pow(b, -2) if b.dtype.kind == "f" else b,
        lambda a, b, i: lax.round(a, lax.RoundingMethod.TO_NEAREST_EVEN),
        lambda a, b, i: lax.reduce_precision(a, 8, 7) if a.dtype.kind == "f" else a,
        lambda a, b, i: [lax.select_n(i[0] > 0, a, b), lax.select_n(i[1] % 3, a, b, a[::-1])],
        lambda a, b, i: lax.platform_dependent(cpu=lambda: a, default=lambda: b),
        lambda a, b, i: lax.broadcasted_iota(a.dtype, a.shape, 1),
        lambda a, b, i: [a.T, a.reshape(-1, 4), a[:1].squeeze(0), jnp.broadcast_to(a[0], a.shape)],
        lambda a, b, i: [lax.concatenate([a, b], 1), jnp.stack([a, b], 1), jnp.unstack(a[:3])],
        lambda a, b, i: [jnp.copy(a), lax.split(a, [3, len(a) - 3]), lax.slice_in_dim(a, 1, 7, 2)],
        lambda a, b, i: lax.pad(a, b[0, 0], [(1, -2, 0), (0, 3, 1)]),
        lambda a, b, i: lax.dynamic_slice(a, i[:2], (2, 3)),
        lambda a, b, i: lax.dynamic_update_slice(a, b[:2, :3], i[:2]),
        lambda a, b, i: [a.at[i].get(mode=mode) for mode in ("clip", "fill")],
        lambda a, b, i: jnp.take_along_axis(a, i[:, None], 1, mode="clip"),
        lambda a, b, i: [lax.dot(a[:, :0], b[:0]), b[:0] @ b.T, b[0] @ b.T, b.T @ b[:, 0]],
        lambda a, b, i: [jnp.einsum("ij,ij->i", b, b[::-1]), jnp.einsum("ij,ij", b, b[::-1])],
        lambda a, b, i: lax.dot_general(
            *[b.reshape(2, 4, 5, 8)] * 2, (((3, 0), (3, 0)), ((2,), (2,)))
        ),
        lambda a, b, i: [lax.dot_general(b[0], b[:, 0], (((), ()), ((), ()))), b[:3] @ b[3:].T],
        lambda a, b, i: lax.switch(i[0], [lambda: a, lambda: b, lambda: a[::-1]]),
        lambda a, b, i: lax.scan(lambda last, row: (row, last), a[0], b, reverse=True),
        lambda a, b, i: lax.scan(lambda _, row: (row, row), a[0], b[:0]),
        lambda a, b, i: lax.fori_loop(0, i[0] % 3, lambda _, pair: pair[::-1], (a, b)),
    )


def smallest(first, second):
    return tuple(map(lax.min, first, second))


def numbers(rng, dtype, shape):
    """A matrix with the dtype's extremes, and one whose rows differ in their range and bits."""
    row = np.arange(shape[0])[:, None] % 4
    if dtype.kind == "b":
        return rng.uniform(size=shape) < 0.5, rng.uniform(size=shape) < np.array([0, 1, 0.5, 0.02])[
            row
        ]
    wide = rng.integers(-9, 10, shape)
    modest = np.choose(row, [wide, np.abs(wide) + 1, -np.abs(wide) - 1, wide | 0x56])
    if dtype.kind == "f":
        info, modest, wide = np.finfo(dtype), modest / 4, wide / 2
        special = np.array([np.nan, np.inf, -np.inf, -0.0, info.max, info.min], dtype)
    else:
        special = np.array([np.iinfo(dtype).min, np.iinfo(dtype).max], dtype)
    wide = wide.astype(dtype)
    wide[: len(special), 1], wide[-1] = special, special[-1] if dtype.kind != "f" else -np.inf
    return wide, modest.astype(dtype)


def equations(program):
    for equation in program.jaxpr.eqns:
        yield equation
        yield from (inner for body in bodies(equation) for inner in equations(body))


def admitted(dtype):
    """The operations that JAX allows on this dtype, and the names of those that the pass takes."""
    arrays, names, functions = numbers(np.random.default_rng(0), dtype, (8, 40)), set(), []
    for function in operations():
        with contextlib.suppress(TypeError, ValueError):
            program = jax.make_jaxpr(function)(*arrays, np.zeros(8, np.int32))
            names |= {e.primitive.name for e in equations(program) if grouping._is_plain(e)}
            functions.append(function)
    return functions, names


def test_the_pass_admits_no_operation_that_is_not_tested():
    assert not grouping._PLAIN - set.union(*(admitted(dtype)[1] for dtype in DTYPES))


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_each_operation_gives_the_same_in_a_kernel(rng, optimised, dtype):
    functions, _ = admitted(dtype)

    def each(arrays):
        return lax.map(lambda one: [function(*one) for function in functions], arrays)

    samples = [
        (*numbers(rng, dtype, (8, 40)), rng.integers(-12, 50, 8, np.int32)) for _ in range(9)
    ]
    arrays = tuple(map(np.stack, zip(*samples, strict=True)))
    program = jax.jit(lambda arrays: for_each_platform(each, arrays)).lower(arrays)
    assert program.as_text().count("xla_cpu_small_call") == 1  # so all of them are in it
    pairs = zip(program.compile()(arrays), jax.jit(each)(arrays), strict=True)
    for place, pair in enumerate(pairs):
        for found, expected in zip(*map(jax.tree.leaves, pair), strict=True):
            if found.dtype.kind == "f":
                np.testing.assert_allclose(
                    found, expected, 4 * np.finfo(found.dtype).eps, err_msg=place
                )
            else:
                np.testing.assert_array_equal(found, expected, place, strict=True)

"""The loop iterations that must run one after another, which is what a GPU pays for."""

from unittest import mock

import jax
from jax import lax

from jaxhalpern._plumbing import batch


def loop_iterations(function, *arguments):
    """The iterations of all `while` loops, nested ones included, with an accelerator's chunks.

    Each body is given a callback, which runs once for the whole batch.
    """
    calls, while_loop = [], lax.while_loop

    def counted(proceed, body, start):
        def step(carry):
            jax.debug.callback(lambda: calls.append(None))
            return body(carry)

        return while_loop(proceed, step, start)

    jax.clear_caches()
    with (
        mock.patch.object(lax, "while_loop", counted),
        mock.patch.object(batch, "_CPU_CHUNK", batch._ACCELERATOR_CHUNK),
        mock.patch("jaxhalpern._plumbing.kernel._TESTED", set()),
    ):
        jax.block_until_ready(jax.jit(function)(*arguments))
        jax.effects_barrier()
    jax.clear_caches()
    return len(calls)

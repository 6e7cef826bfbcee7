"""The loop iterations that must run one after another, which is what a GPU pays for."""

from unittest import mock

import jax
from jax import lax


def loop_iterations(call):
    """The iterations of all `while` loops, nested ones included, on an accelerator's path.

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
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(lax, "platform_dependent", lambda cpu, default: default()),
    ):
        jax.block_until_ready(call())
        jax.effects_barrier()
    jax.clear_caches()
    return len(calls)

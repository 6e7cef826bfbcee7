"""What the code that is being traced is meant for. See `kernel.py` and `platforms.py`."""

import jax

# JAX's caches of traced functions take these into account.
KERNEL = jax.make_user_context(False)
INSIDE = jax.make_user_context(False)  # of `for_each_platform`
NARROW = jax.make_user_context(False)  # nothing may be widened to float64
ACCELERATOR = jax.make_user_context(None)  # None stands for the default backend


def in_kernel() -> bool:
    """If so, products and factorisations must be written out."""
    return KERNEL.value


def on_accelerator() -> bool:
    """If so, launches and waits cost more than arithmetic does."""
    return jax.default_backend() != "cpu" if ACCELERATOR.value is None else ACCELERATOR.value

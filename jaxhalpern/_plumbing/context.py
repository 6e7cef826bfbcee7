"""Whether the code that is being traced will run as one kernel. See `kernel.py`."""

import jax

# JAX's caches of traced functions take this into account.
KERNEL = jax.make_user_context(False)


def in_kernel() -> bool:
    """If so, products and factorisations must be written out."""
    return KERNEL.value

"""The peers that a user would write in a few lines of JAX. They check nothing."""

import jax
import jax.numpy as jnp


@jax.jit
def bisection(anchors, total):
    """For Σx = total within [0, 1], by 26 halvings of the threshold."""

    def halve(_, bracket):
        middle = (bracket[0] + bracket[1]) / 2
        low = jnp.clip(anchors - middle, 0, 1).sum(1, keepdims=True) > total
        return jnp.where(low, middle, bracket[0]), jnp.where(low, bracket[1], middle)

    start = anchors.min(1, keepdims=True) - 1, anchors.max(1, keepdims=True)
    return jnp.clip(anchors - sum(jax.lax.fori_loop(0, 26, halve, start)) / 2, 0, 1)


def sinkhorn(logits, sweeps=20):
    """Scale the columns and rows of each flattened exp(logits) in turn, towards sums of 1."""
    order = round(logits.shape[1] ** 0.5)

    def sweep(_, K):
        K = K / K.sum(1, keepdims=True)
        return K / K.sum(2, keepdims=True)

    K = jax.nn.softmax(logits.reshape(-1, order, order), 2)
    return jax.lax.fori_loop(0, sweeps, sweep, K).reshape(logits.shape)

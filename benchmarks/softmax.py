"""`softmax` beside Sinkhorn's iteration, and `Sums` beside matrices, in float32."""

import argparse
import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxhalpern as jh
from benchmarks.harness import figure, interleaved, report, seconds, table

MATRIX = (-2, -1)
WORK = {  # the shape, the spread of the logits, and the peer's sweeps. None is until 1e-5
    "mixing, spread 1": ((8192, 4, 4), 1, 20),
    "mixing, spread 4": ((8192, 4, 4), 4, 20),
    "routing": ((1, 1024, 16), 4, None),
    "matching": ((64, 16, 16), 4, None),
}


def sinkhorn(logits, sweeps):
    """For one matrix. It scales the columns of exp(logits), whose rows are then normalised."""
    K, total = jax.nn.softmax(logits, 1), logits.shape[0] / logits.shape[1]

    def sweep(scales):
        sums = jnp.sum(K / jnp.sum(K * scales[None], 1, keepdims=True), 0)
        return total / sums, jnp.max(jnp.abs(sums * scales / total - 1))

    scales = jnp.ones(K.shape[1])
    if sweeps:
        scales = jax.lax.fori_loop(0, sweeps, lambda _, scales: sweep(scales)[0], scales)
    else:
        scales, _, _ = jax.lax.while_loop(
            lambda last: (last[1] > 1e-5) & (last[2] < 10_000),
            lambda last: (*sweep(last[0]), last[2] + 1),
            (scales, jnp.inf, 0),
        )
    return K * scales[None] / jnp.sum(K * scales[None], 1, keepdims=True)


def balanced(logits):
    sums = jh.Sums(1, axis=-1), jh.Sums(logits.shape[1] / logits.shape[2], axis=-2)
    return jh.softmax(logits, sums, axis=MATRIX, throw=False)


def with_gradient(function):
    return jax.grad(lambda x: (jnp.sum(jnp.sin(y := function(x))), y), has_aux=True)


def beside_sinkhorn(rng):
    """A loop that ends by a test has no gradient, so that is timed only for fixed sweeps."""
    rows = []
    for name, (shape, spread, sweeps) in WORK.items():
        logits = jnp.float32(spread * rng.normal(size=shape))
        both = balanced, jax.vmap(functools.partial(sinkhorn, sweeps=sweeps))
        functions = [*both, *map(with_gradient, both if sweeps else both[:1])]
        calls = {i: functools.partial(jax.jit(f), logits) for i, f in enumerate(functions)}
        first = seconds(calls[2])
        found = [np.float64(calls[i]()) for i in (0, 1)]
        sums = [np.c_[x.sum(2), x.sum(1) * shape[2] / shape[1]] for x in found]
        ours, peer, *slopes = interleaved(calls, 9).values()
        rows.append([name, figure(1e3 * ours), figure(1e3 * peer), f"{peer / ours:.2f}"])
        rows[-1] += [f"{slopes[1] / slopes[0]:.2f}" if sweeps else ""]
        rows[-1] += [*(f"{np.abs(x - 1).max():.0e}" for x in sums), f"{first:.1f}"]
        print(rows[-1], flush=True)
    header = "Work, ms, Sinkhorn, Speed-up, With gradient, Sums off by, Sinkhorn's, First call"
    return table(header.split(", "), rows)


def beside_matrices(rng):
    """A projection onto doubly stochastic matrices, and onto routings with caps."""
    rows = []
    for batch, m, n, cap in (
        (1024, 4, 4, np.inf),
        (64, 16, 16, np.inf),
        (4, 64, 64, np.inf),
        (4, 256, 16, 0.5),
    ):
        A = sparse.vstack(
            [sparse.kron(sparse.eye(m), np.ones(n)), sparse.kron(np.ones(m), sparse.eye(n))]
        )
        totals, box = np.r_[np.ones(m), np.full(n, m / n)], jh.Box(0, cap)
        forms = {
            "sums": [jh.Sums(1, axis=-1), jh.Sums(m / n, axis=-2), box],
            "matrix": [jh.Affine(A if m * n > 256 else A.toarray(), totals), box],
        }
        anchors = jnp.float32(0.3 * rng.normal(size=(batch, m, n)))
        project = functools.partial(jh.project, axis=MATRIX, throw=False)
        calls = {
            name: functools.partial(jax.jit(functools.partial(project, sets=sets)), anchors)
            for name, sets in forms.items()
        }
        np.testing.assert_allclose(*(call() for call in calls.values()), atol=1e-4)
        ours, plain = interleaved(calls, 9).values()
        rows.append([f"{batch} of {m} × {n}", figure(1e3 * ours), figure(1e3 * plain)])
        print(rows[-1], flush=True)
    return table(["Batch", "With Sums, ms", "With a matrix, ms"], rows)


def main():
    parts = {part.__name__: part for part in (beside_sinkhorn, beside_matrices)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", choices=parts, default=list(parts))
    report(
        "softmax", *(parts[name](np.random.default_rng(0)) for name in parser.parse_args().parts)
    )


if __name__ == "__main__":
    main()

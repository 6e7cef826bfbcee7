"""General cones and sublevel sets, beside Moreau and Clarabel. The problems follow FSNet's."""

import argparse
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks.harness import figure, interleaved, report, seconds, table
from benchmarks.problems import lengths
from benchmarks.reference import clarabel_solver
from benchmarks.workload_peers import with_gradient

BOUND = 5.0


class Work(NamedTuple):
    """Anchors, for E x = e, |x| ≤ 5, and either A x + b in cones or H x² + g x ≤ h."""

    anchors: np.ndarray
    equations: tuple
    cones: tuple | None = None
    quadratics: tuple | None = None

    def sets(self):
        if self.cones is not None:
            curved = jh.Preimage(jh.SecondOrderCone(), *self.cones)
        else:
            curved = jh.Sublevel(quadratics, *self.quadratics)
        return [curved, jh.Affine(*self.equations), jh.Box(-BOUND, BOUND)]


def quadratics(x, H, g, h):
    return H @ x**2 + g @ x - h


def _common(rng, n, batch):
    inside, E = rng.uniform(-1, 1, n), rng.normal(size=(n // 2, n))
    return inside, Work(3 * rng.normal(size=(batch, n)), (E, E @ inside))


def socp(rng, n=100, batch=32):
    inside, work = _common(rng, n, batch)
    A, b = rng.uniform(-1, 1, (n // 2, n // 2 + 1, n)), rng.uniform(-1, 1, (n // 2, n // 2 + 1))
    z = A @ inside + b
    b[:, -1] += lengths(z[:, :-1]) + 1 - z[:, -1]
    return work._replace(cones=(A, b))


def qcqp(rng, n=100, batch=64):
    inside, work = _common(rng, n, batch)
    H, g = rng.uniform(0, 0.1, (n // 2, n)), rng.uniform(-1, 1, (n // 2, n))
    return work._replace(quadratics=(H, g, quadratics(inside, H, g, 0) + 1))


def conic(work):
    """G and h, with h − G x in some zeros, then in the box's half-lines, then in cones of these
    sizes. The quadratics share variables s ≥ x², which keeps the matrix sparse.
    """
    (E, e), n = work.equations, work.anchors.shape[1]
    G, h = [E, np.eye(n), -np.eye(n)], [e, np.full(2 * n, BOUND)]
    if work.cones is not None:
        A, b = (np.roll(part, 1, 1) for part in work.cones)
        G, h = np.concatenate([*G, *-A]), np.concatenate([*h, *b])
        return sparse.csr_matrix(G), h, len(e), 2 * n, [b.shape[1]] * len(b)
    H, g, limits = work.quadratics
    squares = [
        sparse.kron(sparse.eye_array(n), -np.c_[column]) for column in ([0, 0, 2], [1, 1, 0])
    ]
    G = sparse.bmat([[np.concatenate(G), None], [g, H], squares], "csr")
    return G, np.concatenate([*h, limits, np.tile([1, -1, 0], n)]), len(e), 2 * n + len(H), [3] * n


def clarabel(work, tolerance=None):
    import clarabel

    (G, h, zeros, signs, sizes), n = conic(work), work.anchors.shape[1]
    cones = [clarabel.ZeroConeT(zeros), clarabel.NonnegativeConeT(signs)]
    cones += map(clarabel.SecondOrderConeT, sizes)
    solve = clarabel_solver(G, h, cones, tolerance, n)
    return lambda: np.array([solve(anchor) for anchor in work.anchors])


def moreau(work):
    import moreau.jax

    (G, h, zeros, signs, sizes), n = conic(work), work.anchors.shape[1]
    cones = moreau.Cones(num_zero_cones=zeros, num_nonneg_cones=signs, so_cone_dims=sizes)
    width = G.shape[1]
    starts = np.minimum(np.arange(width + 1), n)
    solver = moreau.jax.Solver(width, len(h), starts, np.arange(n), G.indptr, G.indices, cones)
    solver.setup(jnp.ones(n), jnp.asarray(G.data))
    solve = jax.vmap(lambda anchor, h: solver.solve(jnp.pad(-anchor, (0, width - n)), h).x[:n])
    return functools.partial(jax.jit(solve), work.anchors, np.tile(h, (len(work.anchors), 1)))


def project(anchors, work):
    return jh.project(anchors, work.sets(), throw=False)


def jitted(function, work, dtype=np.float64):
    work = jax.device_put(jax.tree.map(dtype, work))
    return functools.partial(jax.jit(function), work.anchors, work)


def measure(work, rounds):
    few = work._replace(anchors=work.anchors[:4])
    calls = {
        "value": jitted(project, work),
        "gradient": jitted(with_gradient(project), work),
        "float32": jitted(project, work, np.float32),
        "Moreau": moreau(few),
        "Clarabel": clarabel(few),
    }
    first = seconds(calls["value"])
    values = {name: np.asarray(jax.tree.leaves(call())[0]) for name, call in calls.items()}
    times = {k: 1e3 * t / len(values[k]) for k, t in interleaved(calls, rounds).items()}
    assert np.isfinite(values["value"]).all()

    def cell(name):
        count = len(values[name])
        gaps = lengths(values[name] - values["value"][:count]) / lengths(work.anchors[:count])
        return f"{figure(times[name])} ({np.nanmax(gaps):.0e})"

    return [
        figure(times["value"]),
        cell("Moreau"),
        cell("Clarabel"),
        f"{min(times['Moreau'], times['Clarabel']) / times['value']:.3g}×",
        f"{times['gradient'] / times['value']:.3g}×",
        cell("float32"),
        f"{np.isfinite(values['float32']).all(1).mean():.1%}",
        f"{first:.1f} s",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    rows = [
        [make.__name__, *measure(make(np.random.default_rng(options.seed)), options.rounds)]
        for make in tqdm([socp, qcqp])
    ]
    header = ["Work", "jaxhalpern", "Moreau", "Clarabel", "Faster peer / ours"]
    header += ["With gradient / value", "float32", "Converged", "First call"]
    note = "ms an anchor, and in brackets the largest distance from our value over ‖anchor‖."
    report("curved", note, table(header, rows))


if __name__ == "__main__":
    main()

"""What gradients, warm starts, steps and calls cost, and how that grows with the problem."""

import functools
import resource

import jax
import jax.numpy as jnp
import numpy as np

import jaxhalpern as jh
from benchmarks import contestants, instances
from benchmarks.harness import figure, interleaved, report, table

ROUNDS = 9


def instance(kind, m, n, batch):
    rng = np.random.default_rng(0)
    make = instances.ellipsoids if kind is jh.Ellipsoid else instances.polyhedron
    sets = kind(*make(rng, m, n))
    return jnp.asarray(20 * rng.normal(size=(batch, n))), sets


def with_gradient(x, sets):
    return jax.value_and_grad(lambda x: jnp.sum(jnp.sin(jh.project(x, sets))))(x)


def timed(function, *arguments):
    """A call of the compiled function, and the bytes that it needs besides its arguments."""
    program = jax.jit(function).lower(*arguments).compile()
    memory = program.memory_analysis()
    size = memory.temp_size_in_bytes + memory.output_size_in_bytes
    return functools.partial(program, *arguments), size


def times(*calls):
    return interleaved(dict(enumerate(call for call, _ in calls)), ROUNDS).values()


def million():
    x = jnp.asarray(np.random.default_rng(0).normal(size=1_000_000))
    value, gradient = jax.jit(with_gradient)(x, [jh.Simplex(1e4), jh.Box(0, 1)])
    assert np.isfinite(value + gradient).all()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    yield "Capped simplex, n = 1,000,000: peak process memory, with gradient", f"{peak:.0f} MB"


def training():
    for size in [
        (jh.Ellipsoid, 10, 10, 1024),
        (jh.Polyhedron, 30, 10, 1024),
        (jh.Polyhedron, 400, 20, 512),
    ]:
        x, sets = instance(*size)
        cold = timed(jh.project, x, sets)
        value, both = times(cold, timed(with_gradient, x, sets))
        name = f"{size[0].__name__} {size[1]} × {size[2]}"
        yield f"{name}: value and gradient, over value", f"{both / value:.2f}×"
    earlier = jh.solve(x + 0.01 * 20 * np.random.default_rng(1).normal(size=x.shape), sets)
    value, warm = times(
        cold, timed(lambda x, sets, init: jh.project(x, sets, init=init), x, sets, earlier)
    )
    yield f"{name}: cold start, over warm start after a 1% move", f"{value / warm:.2f}×"


def steps():
    def run(x, sets, method, count):
        return jh.solve(x, sets, method, rtol=0, max_steps=count).value

    for m, n in [(10, 10), (20, 100)]:
        x, sets = instance(jh.Ellipsoid, m, n, 1)
        halpern, dykstra = times(
            timed(run, x[0], sets, jh.Halpern(), 10_000), timed(run, x[0], sets, jh.Dykstra(), 500)
        )
        yield f"Ellipsoid {m} × {n}: a step of Halpern–A3PM", f"{figure(halpern * 100)} µs"
        yield f"Ellipsoid {m} × {n}: a cycle of Dykstra", f"{figure(dykstra * 2000)} µs"


def calls():
    x, sets = instance(jh.Ellipsoid, 10, 10, 1)
    functions = {
        "project, outside jit": jh.project,
        "project, under jit": jax.jit(jh.project),
        "project(throw=False), under jit": jax.jit(functools.partial(jh.project, throw=False)),
    }
    found = interleaved({k: functools.partial(f, x[0], sets) for k, f in functions.items()}, ROUNDS)
    for name, time in found.items():
        yield f"One anchor, Ellipsoid 10 × 10: {name}", f"{figure(1e6 * time)} µs"


def one_anchor():
    """A controller's loop, from cold, beside DAQP with its active set cleared."""
    x, sets = instance(jh.Polyhedron, 200, 10, 200)
    rows, anchors, project = (np.array(sets.A), np.array(sets.upper)), list(x), jax.jit(jh.project)
    scan = jax.jit(lambda x, sets: jax.lax.map(lambda x: jh.project(x, sets, throw=False), x))
    calls = {
        "DAQP": functools.partial(contestants.daqp(contestants.Problem(rows), cold=True), x),
        "a jitted call": lambda: [project(anchor, sets).block_until_ready() for anchor in anchors],
        "a step of lax.scan": functools.partial(scan, x, sets),
    }
    found = interleaved(calls, ROUNDS)
    for name in list(calls)[1:]:
        time, ratio = figure(1e6 * found[name] / len(x)), found["DAQP"] / found[name]
        yield f"One anchor, Polyhedron 200 × 10: {name}", f"{time} µs; DAQP / ours {ratio:.2f}×"


def flop_rate():
    m, n = 20, 100
    x, sets = instance(jh.Ellipsoid, m, n, 128)
    square = jnp.ones((1500, 1500))
    ours, product = times(timed(jh.project, x, sets), timed(jnp.matmul, square, square))
    # The Hessian, two evaluations and the whitening; Cholesky's factor; the QR factors.
    work = (7 * m * n**2 + n**3 / 3 + 4 * n * m**2) * int(jh.solve(x, sets).steps.sum())
    yield "Ellipsoid 20 × 100: useful arithmetic", f"{figure(work / ours / 1e9)} GFLOP/s"
    yield "A 1,500 × 1,500 matrix product", f"{figure(2 * 1500**3 / product / 1e9)} GFLOP/s"


def straggler():
    """Two unit discs for each of 256 samples. In one, they miss each other by 2e-4."""

    def solve(x, shift):
        discs = jh.Ball(shift * jnp.array([[1.0, 0], [-1, 0]]), 1)
        return jh.solve(x, discs, jh.RestartedHalpern()).status

    x, shifts = 3 * np.random.default_rng(0).normal(size=(256, 2)), np.full((2, 256), 0.5)
    shifts[1, 7] = 1.0001
    plain, held = times(*(timed(jax.vmap(solve), x, shift) for shift in shifts))
    yield "RestartedHalpern, 256 samples: one barely empty, over none", f"{held / plain:.1f}×"


def growth():
    for name, small, large in [
        ("batch 1,024 → 10,240", (jh.Ellipsoid, 10, 10, 1024), (jh.Ellipsoid, 10, 10, 10_240)),
        ("ellipsoids 10 → 100", (jh.Ellipsoid, 10, 10, 1024), (jh.Ellipsoid, 100, 10, 1024)),
        ("rows 200 → 2,000", (jh.Polyhedron, 200, 10, 1024), (jh.Polyhedron, 2000, 10, 1024)),
    ]:
        before, after = (timed(jh.project, *instance(*size)) for size in (small, large))
        short, long = times(before, after)
        memory = f"{after[1] / before[1]:.1f}× (to {after[1] / 1e6:.1f} MB)"
        yield f"n = 10, {name}", f"time {long / short:.1f}×, memory {memory}"


def main():
    jax.config.update("jax_enable_x64", True)
    parts = million, training, steps, calls, one_anchor, straggler, flop_rate, growth
    rows = [row for part in parts for row in part()]
    report("costs", table(["Measure", "Result"], rows))


if __name__ == "__main__":
    main()

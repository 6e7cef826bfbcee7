"""The default method beside DAQP, PIQP and Moreau, on what constraint layers are used for."""

import argparse
import functools
import resource
import subprocess
import sys

import jax
import numpy as np
from scipy import sparse
from tqdm import tqdm

import jaxhalpern as jh
from benchmarks import workload_peers as peers
from benchmarks import workloads
from benchmarks.harness import figure, interleaved, report, seconds, table
from benchmarks.problems import lengths
from benchmarks.workloads import jitted, project

PEERS = {
    "DAQP": [peers.daqp, functools.partial(peers.daqp, cold=True)],
    "PIQP": [peers.piqp, functools.partial(peers.piqp, dense=True)],
    "Moreau": [peers.moreau],
    "Moreau, gradient": [functools.partial(peers.moreau, gradient=True)],
}
TURN = 0.4  # seconds: a slower peer takes only as many anchors as fit, but at least two
MOST_FOR_MOREAU = 300_000  # nonzeros; with more it takes seconds for each anchor


def first(work, count):
    own = {name: array[:count] for name, array in work.own.items()}
    return work._replace(anchors=work.anchors[:count], own=own)


def best_form(forms, work):
    """The fastest form's call, and how many anchors it takes. Each is tried on two."""
    tried = [(form, form(first(work, 2))) for form in forms]
    if tried[0][1] is None:
        return None
    if len(forms) == 1:  # it batches
        return forms[0](work), len(work.anchors)
    time, form = min(((seconds(call) / 2, form) for form, call in tried), key=lambda pair: pair[0])
    count = int(np.clip(TURN / time, 2, len(work.anchors)))
    return form(first(work, count)), count


def with_empty_sample(work):
    """The same work with right-hand sides for each sample, and that with one sample made empty."""
    name = "h" if "G" in work.own or "lower" not in work.shared else "e"
    data = np.stack([work.sample(i)[name] for i in range(len(work.anchors))])
    shared = {key: array for key, array in work.shared.items() if key != name}
    if "lower" not in shared:  # without bounds, two rows must face each other
        join = sparse.vstack if sparse.issparse(shared["G"]) else np.concatenate
        shared["G"] = join([shared["G"][:-1], -shared["G"][:1]])
    empty = data.copy()
    empty[len(data) // 2, 0] = -10 * (np.abs(data).max() or 1)
    return [work._replace(shared=shared, own=work.own | {name: x}) for x in (data, empty)]


def errors(values, answers, anchors):
    return lengths(values - answers) / np.maximum(lengths(anchors), lengths(answers))


def measure(work, rounds):
    batch = len(work.anchors)
    calls = {
        "value": jitted(project, work),
        "gradient": jitted(peers.with_gradient(project), work),
        "float32": jitted(project, work, np.float32),
    }
    full, holed = with_empty_sample(work)
    status = jax.jit(lambda *work: workloads.each(jh.solve, *work).status)
    calls |= {"full": jitted(status, full), "holed": jitted(status, holed)}
    expected = np.where(np.arange(batch) == batch // 2, jh.Status.INFEASIBLE, jh.Status.CONVERGED)
    assert np.array_equal(calls["holed"](), expected)

    sizes = dict.fromkeys(calls, batch)
    nonzeros = sum(np.sum(work.sample(0).get(name, 0) != 0) for name in "EG")
    for name, forms in PEERS.items():
        wanted = "Moreau" not in name or nonzeros <= MOST_FOR_MOREAU
        if wanted and (found := best_form(forms, work)):
            calls[name], sizes[name] = found
    results = {name: np.asarray(jax.tree.leaves(call())[0]) for name, call in calls.items()}
    times = {k: 1e6 * t / sizes[k] for k, t in interleaved(calls, rounds).items()}

    # Where DAQP cannot, another of our methods gives the answer, for two anchors.
    other = jh.Newton() if work.anchors.shape[1] <= peers.MOST_FOR_DAQP else jh.RestartedHalpern()
    exact = peers.daqp(work, cold=True) or jitted(
        functools.partial(workloads.each, functools.partial(jh.project, method=other, rtol=1e-11)),
        first(work, 2),
    )
    answers = np.asarray(exact())

    def error(name):
        count = min(len(answers), len(results[name]))
        return errors(results[name][:count], answers[:count], work.anchors[:count])

    def cell(name):
        return f"{figure(times[name])} ({np.nanmax(error(name)):.0e})" if name in times else "–"

    def ratio(theirs, mine):
        known = [times[name] for name in theirs if name in times]
        return f"{min(known) / times[mine]:.3g}×" if known else "–"

    assert np.all(error("value") <= 1e-9)
    return [
        [
            cell("value"),
            cell("DAQP"),
            cell("PIQP"),
            cell("Moreau"),
            ratio(["DAQP", "PIQP"], "value"),
        ],
        [
            figure(times["gradient"]),
            ratio(["gradient"], "value"),
            cell("Moreau, gradient"),
            ratio(["Moreau, gradient"], "gradient"),
        ],
        [
            cell("float32"),
            f"{np.isfinite(results['float32']).all(1).mean():.1%}",
            ratio(["holed"], "full"),
        ],
    ]


HEADERS = [
    ["jaxhalpern", "DAQP", "PIQP", "Moreau", "Faster of DAQP and PIQP / ours"],
    ["With gradient", "Over the value", "Moreau with gradient", "Moreau / ours"],
    ["float32", "Converged", "With one empty sample"],
]


def peak_memory():
    """dc3-1000 with a batch of 1,024, and the gradient in everything. It prints megabytes."""
    work = workloads.dc3(np.random.default_rng(0), 1000, 1024)
    gradient = jax.grad(lambda *work: (project(*work) ** 2).sum(), (0, 1, 2))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(jitted(gradient, work)()))
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1000)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the rows whose name contains this text")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--memory", action="store_true", help="only print the peak memory")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.memory:
        return peak_memory()
    parts = ["µs an anchor, and in brackets the largest error over max(‖anchor‖, ‖answer‖)."]
    if options.only in "dc3-1000":  # first, as a child process inherits its parent's peak
        peak = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.layers", "--memory"], text=True
        )
        parts.append(f"dc3-1000, batch 1,024, with gradient: {peak.strip()} MB at the peak.")
    rows = {}
    for name in tqdm([name for name in workloads.WORKLOADS if options.only in name]):
        work = workloads.WORKLOADS[name](np.random.default_rng(options.seed))
        rows[name] = measure(work, options.rounds)
        jax.clear_caches()
    for i, header in enumerate(HEADERS):
        parts.append(table(["Work", *header], [[name, *row[i]] for name, row in rows.items()]))
    return report("layers", *parts)


if __name__ == "__main__":
    main()

"""Timing, and the tables and pictures that report it."""

import os
import platform
import statistics
import time
from pathlib import Path

import jax

RESULTS = Path(__file__).parent / "results"


def seconds(call):
    """The time until the result of `call()` is ready."""
    began = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - began


def interleaved(calls, rounds):
    """Each call's median time. They take turns, so that a noisy machine slows all alike.

    A quick call is repeated within its turn, for 50 ms or so.
    """
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            time.sleep(0.1)  # the threads of the last call's BLAS spin for a while
            turn = [seconds(call)]
            while sum(turn) < 0.05:
                turn.append(seconds(call))
            times[name].append(statistics.median(turn))
    return {name: statistics.median(values) for name, values in times.items()}


def machine():
    """One line on the hardware and the software."""
    cpu, info = platform.processor(), Path("/proc/cpuinfo")
    if info.exists():
        names = [line for line in info.read_text().splitlines() if "model name" in line]
        cpu = names[0].split(":")[1].strip() if names else cpu
    return (
        f"{cpu}, {os.cpu_count()} cores; device {jax.devices()[0].device_kind}; "
        f"Python {platform.python_version()}, JAX {jax.__version__}"
    )


def figure(value):
    """A number to three digits, without an exponent."""
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(header, rows):
    """A table in Markdown."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def report(name, *parts, picture=None):
    """Print the parts, and write them and a matplotlib figure to `results/`."""
    text = "\n\n".join([machine(), *parts]) + "\n"
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / f"{name}.md").write_text(text)
    if picture is not None:
        picture.savefig(RESULTS / f"{name}.png", dpi=110)
    print(f"\n{text}\nWritten to {RESULTS / name}.*")

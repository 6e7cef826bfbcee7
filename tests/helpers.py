import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhalpern as jh

ROOT = Path(__file__).parent.parent
METHODS = {
    "default": None,
    "restarted": jh.RestartedHalpern(),
    "dykstra": jh.Dykstra(),
    "halpern": jh.Halpern(),
}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)


def close(actual, expected, atol=1e-8):
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def check_derivative(function, data, rng, step=1e-6, atol=1e-6, reference=None):
    """Both modes against central differences, along a random change of all the data."""
    change = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), data)

    @jax.jit
    def both(data, change):
        value, push = jax.linearize(function, data)
        pulled = jax.linear_transpose(push, data)(jax.numpy.cos(value))[0]
        return (
            value,
            push(change),
            sum(jax.tree.leaves(jax.tree.map(jax.numpy.vdot, pulled, change))),
        )

    def moved(by):
        point = jax.tree.map(lambda leaf, change: leaf + by * change, data, change)
        return both(point, change)[0] if reference is None else reference(point)

    value, tangent, pulled = both(jax.tree.map(lambda leaf: leaf + np.float64(0), data), change)
    expected = (moved(step) - moved(-step)) / (2 * step)
    close(tangent, expected, atol)
    close(pulled, np.vdot(np.cos(value), expected), atol * np.size(value) ** 0.5)
    return value, tangent


def accuracy(method, size=1.0):
    """What a method's default tolerance promises, for an anchor of this length."""
    return size * (3e-3 if isinstance(method, jh.Halpern | jh.Dykstra) else 1e-8)


def data_files(pattern):
    """Parameters for the public problems, or one skip if they are not at hand."""
    folder = os.environ.get("JAXHALPERN_TEST_DATA")
    if not folder:
        return [pytest.param(None, marks=pytest.mark.skip("JAXHALPERN_TEST_DATA is not set"))]
    paths = sorted(Path(folder).glob(pattern))
    assert paths, f"no {pattern} in {folder}"
    return [pytest.param(path, id=path.stem) for path in paths]


@contextlib.contextmanager
def compilations():
    """A list that gains the name of each function that is compiled."""
    seen = []

    def listen(event, *_, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def start_python(*arguments, **environment):
    return subprocess.Popen(
        [sys.executable, *arguments],
        cwd=ROOT,
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )


def output_of(process):
    with process:
        try:
            output, _ = process.communicate(timeout=400)
        finally:
            process.kill()
    assert process.returncode == 0, output
    return output

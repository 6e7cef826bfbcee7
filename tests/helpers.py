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
    """A list that gains an item for each compilation."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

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

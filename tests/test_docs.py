"""Every example runs: the README's, the manual's, the notebooks and the demonstration."""

import re

import jax
import nbformat
import numpy as np
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import jaxhalpern as jh
from benchmarks import paper
from jaxhalpern import plot
from tests.helpers import ROOT, close, output_of, start_python


def examples(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if examples(page)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples(page):
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
    ):
        exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": __name__})


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebooks(path):
    def pictures():
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        return sum("image/png" in output.get("data", {}) for output in outputs)

    notebook = nbformat.read(path, 4)
    stored = pictures()
    for cell in notebook.cells:  # a short training run
        cell.source = cell.source.replace("128, 3000", "8, 30")
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv("MPLBACKEND")
        NotebookClient(notebook, timeout=300, resources={"metadata": {"path": ROOT}}).execute()
    assert pictures() == stored > 0


def test_demonstration():
    assert "128/128 converged" in output_of(start_python("-m", "jaxhalpern"))


def test_the_pictures_show_the_data():
    figure, (left, right) = pyplot.subplots(1, 2)
    plot.plane(jh.Ball(0, 1), [[3, 4]], ax=left)
    drawn = {line.get_label(): line.get_xydata() for line in left.lines}
    close([drawn["anchor"], drawn["projection"]], [[[3, 4]], [[0.6, 0.8]]])
    plot.convergence([0, 1, 100], [9, 5, 1], slope=0.5, ax=right)
    close(right.lines[1].get_xydata(), [[1, 10], [100, 1]])
    pyplot.close(figure)


def test_a_race_of_the_paper_stops_at_the_first_good_step():
    until = jax.tree_util.Partial(paper.within, np.ones(1), 0.0101)
    steps, _, reached = paper.race(np.array([2.0]), jh.Box(0, 1), jh.Halpern(), until, cap=1e3)
    assert (steps, reached) == (100, True)

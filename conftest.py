"""What the docstrings' examples may use without importing or making it."""

import inspect
import shutil

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import wellspec
import wellspec_core
from helpers import made_once

# A script, which --doctest-modules would run by importing it.
collect_ignore = ["tests/pipeline/compute/stand_in.py"]


def example_cells():
    """Enough genes to find programs among, and enough counts for verdicts from few cells."""
    return wellspec.simulate(
        realistic=True,
        genes=120,
        controls=1500,
        knockdowns=30,
        cells_per_knockdown=60,
        count_range=(60, 300),
        batches=2,
    )


def example_run(folder):
    """To be quick, only the knocked-down parents and their children are screened."""
    cells = example_cells()
    parents, children = cells.varp["true_edges"].nonzero()
    is_knocked_down = cells.var_names[parents].isin(cells.obs["perturbation"])
    genes = cells.var_names[np.union1d(parents[is_knocked_down], children[is_knocked_down])]
    return wellspec.screen(cells, out=folder, genes=genes, splits=1, null_check=False, workers=1)


@pytest.fixture(scope="session")
def example_folder(tmp_path_factory):
    return made_once(tmp_path_factory, "example", example_run)


@pytest.fixture(autouse=True)
def example_names(request):
    """Each example runs in an empty folder. One that mentions `result` gets it, `adata`, and their run in `screen`."""
    if not isinstance(request.node, pytest.DoctestItem):
        yield
        return
    folder = request.getfixturevalue("tmp_path")
    request.getfixturevalue("monkeypatch").chdir(folder)
    matplotlib.use("Agg")
    names = request.getfixturevalue("doctest_namespace")
    names.clear()
    names.update(np=np, wellspec=wellspec, wellspec_core=wellspec_core)
    if any("result" in example.source for example in request.node.dtest.examples):
        shutil.copytree(request.getfixturevalue("example_folder"), folder / "screen")
        names.update(result=wellspec.load("screen"), adata=example_cells())
    yield
    pyplot.close("all")


def pytest_collection_modifyitems(items):
    """A test that runs screens of its own is slow. The quick ones share the one small run, `finished`."""
    for item in items:
        if isinstance(item, pytest.DoctestItem):
            runs_screens = any(word in each.source for each in item.dtest.examples for word in ("result", ".screen("))
        else:
            runs_screens = "screen" in inspect.signature(item.function).parameters
        if runs_screens:
            item.add_marker(pytest.mark.slow)

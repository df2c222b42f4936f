import inspect
import re
import runpy
import shlex
import tomllib

import matplotlib
import pytest
from matplotlib import pyplot

import wellspec
import wellspec_core
from helpers import ROOT
from wellspec._cli import build_parser, main
from wellspec._compute.jobs import ClusterSettings
from wellspec._config.settings import Settings, validated
from wellspec_core import studies

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def public_functions():
    functions = [wellspec.Result.to_anndata, wellspec.Result.to_graphml]
    for module in wellspec, wellspec.pl, wellspec_core:
        functions += [getattr(module, name) for name in module.__all__]
    for name, function in inspect.getmembers(studies, inspect.isfunction):
        if function.__module__ == studies.__name__ and not name.startswith("_"):
            functions.append(function)
    return [function for function in functions if inspect.isfunction(function)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:FigureCanvasAgg is non-interactive")
def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    matplotlib.use("Agg")
    names = {}
    for language, code in blocks(ROOT / "docs/tutorial.md"):
        if language == "python":
            exec(code, names)
        for line in code.splitlines() if language == "sh" else ():
            assert main(shlex.split(line)[1:]) == 0
    pyplot.close("all")
    assert {"knockdown.pdf", "network.graphml", "cells_with_results.h5ad"} <= {file.name for file in tmp_path.iterdir()}
    assert names["result"].summary["input"]["adjusted_columns"] == ["S_score", "G2M_score"]
    assert len(names["to_test"]) > 0


@pytest.mark.parametrize("function", public_functions(), ids=lambda function: function.__name__)
def test_every_public_function_has_an_example_that_calls_it(function):
    _, _, examples = function.__doc__.partition("Examples\n")
    assert f".{function.__name__}(" in examples


def test_the_readme_links_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"](docs/{page.name})" not in readme] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_settings_and_links_are_valid(page):
    for language, code in blocks(page):
        for command in re.findall(r"^(?:\$ )?wellspec (.*)", code, re.MULTILINE):
            assert build_parser().parse_args(shlex.split(command, comments=True)).command
        if language == "toml":
            keys = {key: value for key, value in tomllib.loads(code).items() if key != "input"}
            assert validated(ClusterSettings if "system" in keys else Settings, keys)
    for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()):
        assert (page.parent / link).exists(), link


def test_the_reference_is_up_to_date():
    reference = runpy.run_path(ROOT / "docs/make_reference.py")["reference"]
    assert (ROOT / "docs/reference.md").read_text() == reference() + "\n", "run `make reference`"

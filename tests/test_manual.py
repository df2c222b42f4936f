import re
import runpy
import shlex
import subprocess
import tomllib

import pytest

from helpers import ROOT, WELLSPEC
from wellspec._cli import build_parser
from wellspec._compute.jobs import ClusterSettings
from wellspec._config.settings import Settings, validated

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL)


def test_the_tutorial_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in blocks(ROOT / "docs/tutorial.md"):
        if language == "python":
            exec(code, {})
        for line in code.splitlines() if language == "sh" else ():
            subprocess.run([*WELLSPEC, *shlex.split(line)[1:]], check=True)
    assert {"effect.pdf", "network.graphml", "cells_with_results.h5ad"} <= {file.name for file in tmp_path.iterdir()}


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

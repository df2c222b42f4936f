"""pyproject.toml against the code that it describes."""

import ast
import re
import subprocess
import sys
import tomllib

import pytest

import wellspec
import wellspec_core
from helpers import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
DISTRIBUTION_OF_MODULE = {"google_crc32c": "google-crc32c", "sklearn": "scikit-learn", "dask_jobqueue": "dask-jobqueue"}
OUR_PACKAGES = {"wellspec", "wellspec_core", "benchmarks"}


def imported_modules(folder):
    """The top-level names that the folder's code imports, inside functions too."""
    modules = set()
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                modules.add(node.module)
    return {module.partition(".")[0] for module in modules}


@pytest.mark.parametrize(("folder", "extra"), [("wellspec_core", None), ("pipeline", None), ("tests", "dev")])
def test_every_imported_package_is_declared(folder, extra):
    requirements = PROJECT["dependencies"] + PROJECT["optional-dependencies"].get(extra, [])
    declared = {re.match(r"[\w-]+", requirement)[0] for requirement in requirements}
    test_helpers = {path.stem for path in (ROOT / "tests").iterdir()}
    third_party = imported_modules(folder) - sys.stdlib_module_names - OUR_PACKAGES - test_helpers
    needed = {DISTRIBUTION_OF_MODULE.get(module, module) for module in third_party}
    assert "numpy" in needed
    assert needed - declared == set()


def test_the_citation_and_the_changelog_have_the_version():
    assert f"\nversion: {wellspec.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {wellspec.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="this is no git checkout")
def test_the_summary_names_the_commit(finished):
    head = subprocess.check_output(["git", "-C", ROOT, "rev-parse", "HEAD"], text=True).strip()
    assert wellspec.load(finished).summary["versions"]["commit"].removesuffix("-modified") == head


def test_the_pipeline_takes_from_the_core_itself_only_what_the_api_page_lists():
    listed = set(
        re.findall(r"\w+", " ".join(re.findall(r"members: \[(.*?)]", (ROOT / "docs/api.md").read_text(), re.S)))
    )
    taken = set()
    for path in (ROOT / "pipeline").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module == "wellspec_core":
                taken.update(alias.name for alias in node.names)
    assert {"Covariates"} <= taken <= listed


def test_every_released_name_of_the_core_is_still_there():
    released = (ROOT / "tests/stored/core-names.txt").read_text().split()
    assert len(released) == 87
    assert [name for name in released if name not in wellspec_core.__all__ or not hasattr(wellspec_core, name)] == []

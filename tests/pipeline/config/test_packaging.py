"""pyproject.toml against the code that it describes."""

import ast
import re
import sys
import tomllib

import pytest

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

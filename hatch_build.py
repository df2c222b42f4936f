"""Writes the commit into a wheel or a source archive, for summary.json."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class CommitHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        package = Path(self.root, "pipeline/wellspec")
        module = runpy.run_path(str(package / "_config/commit.py"))
        name = module["COMMIT_FILE"]
        commit = module["known_commit"]()
        # An editable install asks git each time, and a source archive has the file already.
        if commit is None or version == "editable" or (package / name).exists():
            return
        file = Path(self._scratch.name, name)
        file.write_text(commit)
        folder = "wellspec" if self.target_name == "wheel" else "pipeline/wellspec"
        build_data["force_include"][str(file)] = f"{folder}/{name}"

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()

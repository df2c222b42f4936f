"""The layout of cache.zarr. Every node is named `<kind>-<key>`, a hash of all that its content depends on."""

import hashlib
import json
import os
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from wellspec.errors import InputError

FORMAT_VERSION = 1
#: Part of every result's key. Raise it when a correction changes what a stage or a study computes.
REVISION = 2
CACHE_NAME = "cache.zarr"
_KEY_LENGTH = 20  # 80 bits, so that no two keys ever meet


def content_key(*parts: Any) -> str:
    """A short hash of plain values and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part, sort_keys=True).encode())
    return digest.hexdigest()[:_KEY_LENGTH]


class Store:
    """The cache of the run in `out`."""

    def __init__(self, out: Path) -> None:
        self.path = out / CACHE_NAME

    def facts(self) -> dict[str, Any]:
        """What the store says of itself; empty if there is no store of ours."""
        try:
            facts = json.loads((self.path / "zarr.json").read_text())["attributes"]["wellspec"]
            version = int(facts["format_version"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return {}
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, newer than this wellspec's {FORMAT_VERSION}; "
                "upgrade wellspec or choose another --out."
            )
        return facts

    def remember(self, **facts: Any) -> None:
        """Add to the store's facts, creating it if need be."""
        merged = self.facts() | facts | {"format_version": FORMAT_VERSION}
        metadata = {"zarr_format": 3, "node_type": "group", "attributes": {"wellspec": merged}}
        write_atomically(self.path / "zarr.json", json.dumps(metadata))

    def node(self, kind: str, *depends_on: Any) -> Path:
        """Where the content of that kind and provenance lives."""
        return self.path / f"{kind}-{content_key(*depends_on)}"

    def discard(self, node: Path) -> None:
        """Remove a node."""
        shutil.rmtree(node, ignore_errors=True)

    def keep_only(self, *nodes: Path) -> None:
        """Remove older nodes of the same kinds, and the temporary files of killed writers."""
        for node in nodes:
            kind = node.name.rpartition("-")[0]
            for other in self.path.glob(f"{kind}-*"):
                if other not in nodes:
                    self.discard(other)
        for partial in self.path.glob("**/*.partial"):
            partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | Callable[[Path], Any], scratch: Path | None = None) -> None:
    """Write text, or call a writer, so that the file is complete or unchanged."""
    partial = (scratch or path.parent) / f".writing-{os.getpid()}-{path.name}"
    try:
        if callable(content):
            content(partial)
        else:
            partial.write_text(content, encoding="utf-8", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

"""The layout of cache.zarr. Every node is named `<kind>-<key>`, a hash of all that its content depends on."""

import errno
import hashlib
import json
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wellspec._storage.retry import names_in, remove, remove_tree, retried
from wellspec.errors import InputError

FORMAT_VERSION = 1
CACHE_NAME = "cache.zarr"
_KEY_LENGTH = 20  # 80 bits, so that no two keys ever meet
#: Begins the name of a file that is not yet complete.
UNFINISHED_PREFIX = ".writing-"
#: Ends the name of a chunk that is not yet complete. It is Zarr's choice.
PARTIAL_SUFFIX = ".partial"


def content_key(*parts: Any) -> str:
    """A short hash of plain values, arrays and records of those, which differs whenever they do.

    Text, lists and arrays show where they end. Numbers do not: 1 and then 11 would read as 11 and then 1. So a comma
    goes between two numbers. It goes nowhere else, which keeps every released key that had only one reading.
    """
    digest = hashlib.sha256()
    follows_number = False
    for part in parts:
        is_number = isinstance(part, int | float)
        if is_number and follows_number:
            digest.update(b",")
        follows_number = is_number

        if is_dataclass(part):
            digest.update(content_key(*(getattr(part, field.name) for field in fields(part))).encode())
        elif isinstance(part, list) and any(is_dataclass(each) for each in part):
            digest.update(content_key(len(part), *part).encode())
        elif not isinstance(part, np.ndarray):
            digest.update(json.dumps(part, sort_keys=True).encode())
        elif part.dtype == object:
            raise TypeError("The bytes of an array of objects are addresses, and say nothing of its content.")
        else:
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:_KEY_LENGTH]


class Store:
    """The cache of the run in `out`."""

    def __init__(self, out: Path) -> None:
        self.path = out / CACHE_NAME

    def facts(self) -> dict[str, Any]:
        """What the store says of itself; empty if there is no store of ours."""
        try:
            facts = json.loads(retried((self.path / "zarr.json").read_bytes))["attributes"]["wellspec"]
            version = int(facts["format_version"])
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            return {}
        if version > FORMAT_VERSION:
            raise InputError(
                f"{self.path} has format version {version}, newer than this wellspec's {FORMAT_VERSION}; "
                "upgrade wellspec, or run the screen again with another --out."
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
        """Remove a node, or raise."""
        remove_tree(node)

    def keep_only(self, *nodes: Path) -> None:
        """Remove older nodes of the same kinds."""
        kinds = {_kind_of(node) for node in nodes}
        for name in names_in(self.path):
            other = self.path / name
            if _kind_of(other) in kinds and other not in nodes:
                # This only saves space, so what cannot be removed is left.
                with suppress(OSError):
                    self.discard(other)

    def remove_partial_files(self) -> None:
        """Remove the chunks that killed workers had begun, as far as they can be. No task may be running."""
        _remove_partial_files(self.path)


def _kind_of(node: Path) -> str:
    return node.name.rpartition("-")[0]


def _remove_partial_files(folder: Path) -> None:
    for name in names_in(folder):
        with suppress(OSError):
            if name.endswith(PARTIAL_SUFFIX):
                remove(folder / name)
            elif "." not in name:  # Nodes and their arrays have no dot, unlike the thousands of chunks.
                _remove_partial_files(folder / name)


def write_and_rename(path: Path, content: str | bytes | Callable[[Path], Any], unfinished: Path) -> None:
    """One try at writing a file under the name `unfinished`, which is gone afterwards either way."""
    try:
        if callable(content):
            content(unfinished)
        elif isinstance(content, bytes):
            unfinished.write_bytes(content)
        else:
            unfinished.write_text(content, encoding="utf-8", newline="")
        unfinished.replace(path)
    except BaseException:
        with suppress(OSError):
            unfinished.unlink()
        raise


def write_atomically(path: Path, content: str | Callable[[Path], Any], scratch: Path | None = None) -> None:
    """Write text, or call a writer, so that the file is complete or unchanged. Passing errors are retried.

    The unfinished file lies in `scratch`, unless that is on another disk.
    """
    unfinished_name = f"{UNFINISHED_PREFIX}{os.getpid()}-{path.name}"
    if scratch is not None:
        try:
            retried(write_and_rename, path, content, scratch / unfinished_name)
            return
        except OSError as error:
            if error.errno != errno.EXDEV:
                raise
    retried(write_and_rename, path, content, path.with_name(unfinished_name))

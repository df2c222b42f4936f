"""The layout of cache.zarr. No other module knows about Zarr's files.

Every node is named `<kind>-<key>`, where the key is a hash of all that its content depends on. A node is a
matrix, written a shard at a time; a set of small arrays; or a log of JSON records, written a batch at a time.
Zarr writes a file under a temporary name and renames it, so a chunk is complete or absent. Every chunk carries a
checksum, and an absent one reads as NaN, which is never stored.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from wellspec.errors import InputError
from wellspec_core import Array

FORMAT_VERSION = 1
#: Part of every result's key. Raise it when a correction changes what a stage or a study computes.
REVISION = 2
CACHE_NAME = "cache.zarr"
_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
_WRITE_EVERYTHING: Any = {"write_empty_chunks": True}


class DamagedCache(Exception):
    """Part of the cache was unreadable and has been removed; running the stages again recomputes it."""


def content_key(*parts: Any) -> str:
    """A short hash of plain values and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            digest.update(f"{part.dtype}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(json.dumps(part, sort_keys=True).encode())
    return digest.hexdigest()[:20]


def _open(path: Path) -> Any:
    with _damage_removes(path), zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(path, mode="r+", zarr_format=3)


@contextmanager
def _damage_removes(path: Path) -> Iterator[None]:
    try:
        yield
    except (PermissionError, MemoryError):
        raise
    except Exception as error:  # Codecs report a cut or altered file in many ways.
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink(missing_ok=True)
        raise DamagedCache(f"{path.name} in {path.parent.name} was damaged ({type(error).__name__})") from None


def _create(path: Path, **layout: Any) -> Any:
    return zarr.create_array(
        path, compressors=_CODECS, chunk_key_encoding={"name": "default", "separator": "."}, overwrite=True,
        config=_WRITE_EVERYTHING, **layout,
    )  # fmt: skip


def _written(path: Path) -> list[tuple[int, ...]]:
    names = (name.split(".") for name in os.listdir(path))
    return [tuple(map(int, name[1:])) for name in names if name[0] == "c" and all(map(str.isdigit, name[1:]))]


@dataclass(frozen=True)
class Matrix:
    """A float32 matrix split along `axis` into pieces of `step`, one file each, and readable in smaller `chunks`."""

    path: Path
    shape: tuple[int, int]
    axis: int
    step: int
    chunks: tuple[int, int]

    def bounds(self, piece: int) -> tuple[int, int]:
        """The piece's range along the axis."""
        return piece * self.step, min((piece + 1) * self.step, self.shape[self.axis])

    @property
    def pieces(self) -> range:
        return range(-(-self.shape[self.axis] // self.step))

    def _file(self, piece: int) -> Path:
        return self.path / (f"c.0.{piece}" if self.axis else f"c.{piece}.0")

    def missing(self) -> list[int]:
        """The pieces still to write. Creates the matrix if need be, so only the run's driver calls it."""
        if not (self.path / "zarr.json").exists():
            shard = [-(-size // chunk) * chunk for size, chunk in zip(self.shape, self.chunks, strict=True)]
            shard[self.axis] = self.step
            _create(self.path, shape=self.shape, chunks=self.chunks, shards=shard, dtype="float32", fill_value=np.nan)
        return sorted(set(self.pieces) - {index[self.axis] for index in _written(self.path)})

    def write(self, piece: int, values: Array) -> None:
        """Store a piece, which must hold no NaN."""
        span = slice(*self.bounds(piece))
        _open(self.path)[(slice(None), span) if self.axis else span] = values

    def read(self, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
        """A rectangle of the matrix."""
        array, wanted = _open(self.path), [rows, columns]
        first, last = wanted[self.axis]
        parts = []
        for piece in range(first // self.step, -(-last // self.step)):
            start, stop = self.bounds(piece)
            wanted[self.axis] = max(start, first), min(stop, last)
            with _damage_removes(self._file(piece)):
                parts.append(array[slice(*wanted[0]), slice(*wanted[1])])
                if np.isnan(parts[-1]).any():
                    raise FileNotFoundError
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=self.axis)


@dataclass(frozen=True)
class Records:
    """One JSON record for each of `size` items. A batch is one chunk, filed under its first item."""

    path: Path
    size: int

    def write(self, records: Mapping[int, Any]) -> None:
        """Store a batch."""
        if records:
            first = min(records)
            _open(self.path)[first : first + 1] = np.array([json.dumps(list(records.items()))], dtype=object)

    def __iter__(self) -> Iterator[tuple[int, Any]]:
        """The stored items and their records. Damaged batches count as absent, and reading changes nothing."""
        try:
            array: Any = zarr.open_array(self.path, mode="r", zarr_format=3)
        except (OSError, ValueError, KeyError, TypeError):
            return
        for (first,) in sorted(_written(self.path)):
            try:
                batch = json.loads(array[first : first + 1][0])
            except Exception:  # The item it is filed under is then recomputed, which replaces the file.
                continue
            yield from batch

    def read(self, items: list[int]) -> dict[int, Any]:
        """The records of items that were stored."""
        wanted = set(items)
        if len(found := {item: record for item, record in self if item in wanted}) < len(wanted):
            raise DamagedCache(f"{self.path.name} was damaged")
        return {item: found[item] for item in items}

    def missing(self, items: list[int]) -> list[int]:
        """Which of the items have no record. Creates the log if need be, so only the run's driver calls it."""
        done = {item for item, _ in self}
        if not done:
            _create(self.path, shape=(self.size,), chunks=(1,), dtype=str, fill_value="")
        return [item for item in items if item not in done]


@dataclass(frozen=True)
class Arrays:
    """Small named arrays and JSON facts, which the driver writes afresh for each run."""

    path: Path

    def write(self, arrays: Mapping[str, Array], facts: Mapping[str, Any]) -> None:
        """Replace the content."""
        shapes = {name: [values.shape, values.dtype.str] for name, values in arrays.items()}
        zarr.create_group(self.path, overwrite=True, attributes={"facts": dict(facts), "arrays": shapes})
        for name, values in arrays.items():
            if values.size:
                stored = _create(
                    self.path / name, shape=values.shape, chunks=values.shape, dtype="f8", fill_value=np.nan
                )
                stored[...] = values

    def read(self) -> tuple[dict[str, Array], dict[str, Any]]:
        """The arrays and the facts."""
        with _damage_removes(self.path):
            attributes: Any = zarr.open_group(self.path, mode="r").attrs
            arrays = {}
            for name, (shape, dtype) in attributes["arrays"].items():
                values = _open(self.path / name)[...] if np.prod(shape) else np.empty(shape)
                if np.isnan(values).any():
                    raise FileNotFoundError
                arrays[name] = values.astype(dtype)
            return arrays, attributes["facts"]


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
            for other in set(self.path.glob(node.name.rsplit("-", 1)[0] + "-*")) - set(nodes):
                self.discard(other)
        for partial in self.path.glob("**/*.partial"):
            partial.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | Callable[[Path], Any], scratch: Path | None = None) -> None:
    """Write text, or call a writer, so that the file is complete or unchanged."""
    partial = (scratch or path.parent) / f".writing-{os.getpid()}-{path.name}"
    try:
        content(partial) if callable(content) else partial.write_text(content, encoding="utf-8", newline="")
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)

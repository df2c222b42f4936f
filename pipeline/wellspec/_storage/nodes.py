"""The three kinds of node in cache.zarr. No other module knows about Zarr's files.

A node is a matrix, written a shard at a time; a log of JSON records, written a batch at a time; or one record of
small arrays. Zarr writes a file under a temporary name and renames it, so a chunk is complete or absent. Every chunk
carries a checksum, and an absent one reads as NaN, which is never stored.
"""

import json
import os
import shutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import zarr
from pydantic import TypeAdapter
from zarr.codecs import BloscCodec, Crc32cCodec

from wellspec_core import Array

_T = TypeVar("_T")
_CODECS = (BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"), Crc32cCodec())
_WRITE_EVERYTHING: Any = {"write_empty_chunks": True}
_FLAT_FILES: Any = {"name": "default", "separator": "."}


class DamagedCache(Exception):
    """Part of the cache was unreadable and has been removed; running the stages again recomputes it."""


def count_parts(size: int, step: int) -> int:
    """How many parts of `step` cover `size`."""
    return (size + step - 1) // step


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
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)
        raise DamagedCache(f"{path.name} in {path.parent.name} was damaged ({type(error).__name__})") from None


def _create(path: Path, **layout: Any) -> Any:
    return zarr.create_array(
        path, compressors=_CODECS, chunk_key_encoding=_FLAT_FILES, overwrite=True, config=_WRITE_EVERYTHING, **layout
    )


def _written(path: Path) -> list[tuple[int, ...]]:
    """The indices of the chunks that have a file, such as (3, 0) for c.3.0."""
    indices = []
    for name in os.listdir(path):
        prefix, *numbers = name.split(".")
        if prefix == "c" and all(number.isdigit() for number in numbers):
            indices.append(tuple(int(number) for number in numbers))
    return indices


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
        return range(count_parts(self.shape[self.axis], self.step))

    def _file(self, piece: int) -> Path:
        return self.path / (f"c.0.{piece}" if self.axis else f"c.{piece}.0")

    def missing(self) -> list[int]:
        """The pieces still to write. Creates the matrix if need be, so only the run's driver calls it."""
        if not (self.path / "zarr.json").exists():
            shard = [count_parts(size, chunk) * chunk for size, chunk in zip(self.shape, self.chunks, strict=True)]
            shard[self.axis] = self.step
            _create(self.path, shape=self.shape, chunks=self.chunks, shards=shard, dtype="float32", fill_value=np.nan)
        written = {index[self.axis] for index in _written(self.path)}
        return [piece for piece in self.pieces if piece not in written]

    def write(self, piece: int, values: Array) -> None:
        """Store a piece, which must hold no NaN."""
        span = slice(*self.bounds(piece))
        _open(self.path)[(slice(None), span) if self.axis else span] = values

    def read(self, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
        """A rectangle of the matrix."""
        array = _open(self.path)
        wanted = [rows, columns]
        first, last = wanted[self.axis]
        parts = []
        for piece in range(first // self.step, count_parts(last, self.step)):
            start, stop = self.bounds(piece)
            wanted[self.axis] = max(start, first), min(stop, last)
            with _damage_removes(self._file(piece)):
                parts.append(array[slice(*wanted[0]), slice(*wanted[1])])
                if np.isnan(parts[-1]).any():
                    raise FileNotFoundError
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=self.axis)


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


@dataclass(frozen=True)
class Records(Generic[_T]):
    """One record of type `kind` for each of `size` items. A batch is one chunk of JSON, filed under its first item.

    `upgrade` turns the JSON of an earlier release into today's.
    """

    path: Path
    size: int
    kind: Any = Any
    upgrade: Callable[[Any], Any] | None = None

    def write(self, records: Mapping[int, _T]) -> None:
        """Store a batch."""
        if records:
            first = min(records)
            text = json.dumps(list(records.items()), default=asdict)
            _open(self.path)[first : first + 1] = np.array([text], dtype=object)

    def _decode(self, text: str) -> list[tuple[int, _T]]:
        batch = []
        for item, plain in json.loads(text):
            current = plain if self.upgrade is None else self.upgrade(plain)
            batch.append((item, _adapter(self.kind).validate_python(current)))
        return batch

    def __iter__(self) -> Iterator[tuple[int, _T]]:
        """The stored items and their records. Damaged batches count as absent, and reading changes nothing."""
        try:
            array: Any = zarr.open_array(self.path, mode="r", zarr_format=3)
        except (OSError, ValueError, KeyError, TypeError):
            return
        for (first,) in sorted(_written(self.path)):
            try:
                batch = self._decode(array[first : first + 1][0])
            except Exception:  # The item it is filed under is then recomputed, which replaces the file.
                continue
            yield from batch

    def read(self, items: list[int]) -> dict[int, _T]:
        """The records of items that were stored."""
        stored = dict(self)
        if not stored.keys() >= set(items):
            raise DamagedCache(f"{self.path.name} was damaged")
        return {item: stored[item] for item in items}

    def missing(self, items: list[int]) -> list[int]:
        """Which of the items have no record. Creates the log if need be, so only the run's driver calls it."""
        done = {item for item, _ in self}
        if not done:
            _create(self.path, shape=(self.size,), chunks=(1,), dtype=str, fill_value="")
        return [item for item in items if item not in done]


@dataclass(frozen=True)
class Shared(Generic[_T]):
    """One dataclass of small arrays and plain values, which the driver writes afresh in each run for the workers."""

    path: Path
    kind: type[_T]

    def write(self, record: Any) -> None:
        """Replace the content."""
        content = {field.name: getattr(record, field.name) for field in fields(record)}
        arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray)}
        facts = {name: value for name, value in content.items() if name not in arrays}
        layouts = {name: [values.shape, values.dtype.str] for name, values in arrays.items()}
        zarr.create_group(self.path, overwrite=True, attributes={"facts": facts, "arrays": layouts})
        for name, values in arrays.items():
            if values.size:
                shape = values.shape
                _create(self.path / name, shape=shape, chunks=shape, dtype="f8", fill_value=np.nan)[...] = values

    def read(self) -> _T:
        """The record."""
        with _damage_removes(self.path):
            attributes: Any = zarr.open_group(self.path, mode="r").attrs
            content = dict(attributes["facts"])
            for name, (shape, dtype) in attributes["arrays"].items():
                values = _open(self.path / name)[...] if np.prod(shape) else np.empty(shape)
                if np.isnan(values).any():
                    raise FileNotFoundError
                content[name] = values.astype(dtype)
            return self.kind(**content)

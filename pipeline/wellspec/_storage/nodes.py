"""The three kinds of node in cache.zarr. Nothing outside this package knows about Zarr's files.

A node is a matrix, written a shard at a time; a log of JSON records, written a batch at a time; or one record of
small arrays. A file is written under a temporary name and renamed, so a chunk is complete or absent. Every chunk
carries a checksum, and to Zarr an absent one reads as NaN, which is never stored.

An error of the file system never removes anything. Only a chunk that was read and is wrong is computed again.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from functools import cache
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from pydantic import TypeAdapter

from wellspec._storage.retry import names_in, remove, remove_tree
from wellspec._storage.shards import BLOSC_SETTINGS, Shard, count_parts, overlaps_of
from wellspec._storage.zarr_files import (
    BAD_CONTENT,
    declare_array,
    declare_group,
    group_attributes,
    open_if_sound,
    open_to_read,
    open_to_write,
    written_chunks,
)
from wellspec_core.unstable import Array

_T = TypeVar("_T")


class DamagedCache(Exception):
    """Part of the cache is absent or wrong; running the stages again recomputes it."""


def _damaged(path: Path) -> DamagedCache:
    return DamagedCache(f"{path.name} in {path.parent.name} was damaged")


def _with_second_look(path: Path, read: Callable[[Path], _T]) -> _T:
    """Read a node, or raise `DamagedCache`."""
    with suppress(*BAD_CONTENT):
        return read(path)
    # NFS remembers that a name was absent, even once another machine has written it, until the folder is listed.
    names_in(path.parent)
    names_in(path)
    try:
        return read(path)
    except BAD_CONTENT as error:
        raise _damaged(path) from error


def _whole(array: Any, selection: Any) -> Array:
    values = array[selection]
    if np.isnan(values).any():
        raise FileNotFoundError("a chunk is absent")
    return values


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

    @property
    def _shard_shape(self) -> tuple[int, int]:
        across = 1 - self.axis
        width = count_parts(self.shape[across], self.chunks[across]) * self.chunks[across]
        return (width, self.step) if self.axis else (self.step, width)

    def _shard(self, piece: int) -> Shard:
        return Shard(self.path / (f"c.0.{piece}" if self.axis else f"c.{piece}.0"), self._shard_shape, self.chunks)

    def missing(self) -> list[int]:
        """The pieces still to write. Creates the matrix if need be, so only the run's driver calls it."""
        layout = {"shape": self.shape, "chunks": self.chunks, "shards": self._shard_shape}
        array = open_if_sound(self.path)
        if array is not None and any(getattr(array, name) != sizes for name, sizes in layout.items()):
            # Pieces that were cut in another way cannot be used.
            remove_tree(self.path)
        # Written afresh, which mends any damage to the metadata and leaves the pieces.
        declare_array(self.path, blosc=BLOSC_SETTINGS, dtype="float32", fill_value=np.nan, **layout)
        written = {index[self.axis] for index in written_chunks(self.path)}
        return [piece for piece in self.pieces if piece not in written]

    def write(self, piece: int, values: Array) -> None:
        """Store a piece, which must hold no NaN."""
        first, stop = self.bounds(piece)
        shape = (self.shape[0], stop - first) if self.axis else (stop - first, self.shape[1])
        if values.shape != shape or np.isnan(values).any():
            raise ValueError(f"A piece of {self.path.name} must have the shape {shape} and no NaN.")
        _with_second_look(self.path, lambda _: self._shard(piece).write(values))

    def read(self, rows: tuple[int, int], columns: tuple[int, int], *, order: Literal["C", "F"] = "C") -> Array:
        """A rectangle of the matrix. With order "F", each column is contiguous."""
        values = np.empty((rows[1] - rows[0], columns[1] - columns[0]), np.float32, order)
        first, last = (rows, columns)[self.axis]
        for piece, in_piece, in_values in overlaps_of(first, last - first, self.step):
            if self.axis:
                self._read_piece(piece, values[:, in_values], (rows[0], in_piece.start))
            else:
                self._read_piece(piece, values[in_values], (in_piece.start, columns[0]))
        return values

    def _read_piece(self, piece: int, values: Array, corner: tuple[int, int]) -> None:
        """A piece that is wrong at two readings is removed, so that `missing` lists it."""
        shard = self._shard(piece)
        with suppress(*BAD_CONTENT):
            return shard.read_into(values, corner)
        # NFS remembers that a name was absent until its folder is listed. If this machine still does not see the file,
        # it may be there and sound.
        names_in(self.path.parent)
        if shard.path.name not in names_in(self.path):
            raise _damaged(shard.path)
        try:
            return shard.read_into(values, corner)
        except BAD_CONTENT as error:
            remove(shard.path)
            raise _damaged(shard.path) from error


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


@dataclass(frozen=True)
class Records(Generic[_T]):
    """One record of type `kind` for each of `size` items. A batch is one chunk of JSON, filed under its first item."""

    path: Path
    size: int
    kind: Any = Any

    def write(self, records: Mapping[int, _T]) -> None:
        """Store a batch."""
        if records:
            first = min(records)
            text = json.dumps(list(records.items()), default=asdict)
            array = _with_second_look(self.path, open_to_write)
            array[first : first + 1] = np.array([text], dtype=object)

    def _decode(self, text: str) -> list[tuple[int, _T]]:
        return [(item, _adapter(self.kind).validate_python(plain)) for item, plain in json.loads(text)]

    def __iter__(self) -> Iterator[tuple[int, _T]]:
        """The stored items and their records. Damaged batches count as absent, and reading changes nothing."""
        array = open_if_sound(self.path)
        if array is None:
            return
        for (first,) in written_chunks(self.path):
            try:
                batch = self._decode(array[first : first + 1][0])
            except BAD_CONTENT:  # The item it is filed under is then recomputed, which replaces the file.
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
        # Written afresh, which mends any damage to the metadata and leaves the batches.
        declare_array(self.path, shape=(self.size,), chunks=(1,), dtype=str, fill_value="")
        done = {item for item, _ in self}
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
        declare_group(self.path, {"facts": facts, "arrays": layouts})
        for name, values in arrays.items():
            if values.size:
                declare_array(self.path / name, shape=values.shape, chunks=values.shape, dtype="f8", fill_value=np.nan)
                open_to_write(self.path / name)[...] = values

    def read(self) -> _T:
        """The record."""
        return _with_second_look(self.path, self._read)

    def _read(self, path: Path) -> _T:
        attributes = group_attributes(path)
        content = dict(attributes["facts"])
        for name, (shape, dtype) in attributes["arrays"].items():
            if np.prod(shape):
                values = _whole(open_to_read(path / name), ...)
            else:
                values = np.empty(shape)
            content[name] = values.astype(dtype)
        return self.kind(**content)

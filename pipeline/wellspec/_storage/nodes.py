"""The nodes of cache.zarr: dense matrices, logs of JSON records, and what all sharded nodes share.

Nothing outside this package knows about Zarr's files. A file is written under a temporary name and renamed, so a chunk
is complete or absent. Every chunk carries a checksum. To Zarr a matrix's absent chunk reads as NaN, which is never
stored.

An error of the file system never removes anything. Only a chunk that was read and is wrong is computed again.
"""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any, Generic, Literal, TypeVar

import numpy as np
from pydantic import TypeAdapter

from wellspec._storage.retry import names_in, remove, remove_tree
from wellspec._storage.shards import BLOSC_SETTINGS, Position, Shard, count_parts, overlaps_of
from wellspec._storage.zarr_files import (
    BAD_CONTENT,
    declare_array,
    open_if_sound,
    open_to_write,
    written_chunks,
)
from wellspec_core.unstable import Array

_T = TypeVar("_T")
_VALUE = np.dtype("<f4")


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


@dataclass(frozen=True)
class Sharded(ABC):
    """An array of two dimensions that is split along `axis` into pieces of `step`, one file each.

    It can be read in smaller `chunks`.
    """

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
    def _grid(self) -> tuple[int, int]:
        """How many chunks a piece has, each way."""
        across = 1 - self.axis
        width = count_parts(self.shape[across], self.chunks[across])
        length = self.step // self.chunks[self.axis]
        return (width, length) if self.axis else (length, width)

    def _shard(self, piece: int) -> Shard:
        return Shard(self.path / (f"c.0.{piece}" if self.axis else f"c.{piece}.0"), self._grid)

    @abstractmethod
    def _declare(self) -> None:
        """Write the metadata afresh, which mends any damage to it and leaves the pieces."""

    def missing(self) -> list[int]:
        """The pieces still to write. Creates the node if need be, so only the run's driver calls it."""
        self._declare()
        written = {index[self.axis] for index in written_chunks(self.path)}
        return [piece for piece in self.pieces if piece not in written]

    def _write_chunks(self, piece: int, chunks: Callable[[], Iterable[tuple[Position, Array]]]) -> None:
        _with_second_look(self.path, lambda _: self._shard(piece).write(chunks()))

    def _from_piece(self, piece: int, read: Callable[[Shard], _T]) -> _T:
        """A piece that is wrong at two readings is removed, so that `missing` lists it."""
        shard = self._shard(piece)
        with suppress(*BAD_CONTENT):
            return read(shard)
        # NFS remembers that a name was absent until its folder is listed. If this machine still does not see the file,
        # it may be there and sound.
        names_in(self.path.parent)
        if shard.path.name not in names_in(self.path):
            raise _damaged(shard.path)
        try:
            return read(shard)
        except BAD_CONTENT as error:
            remove(shard.path)
            raise _damaged(shard.path) from error


class Matrix(Sharded):
    """A dense matrix of float32."""

    def _declare(self) -> None:
        shards = self._grid[0] * self.chunks[0], self._grid[1] * self.chunks[1]
        layout = {"shape": self.shape, "chunks": self.chunks, "shards": shards}
        array = open_if_sound(self.path)
        if array is not None and any(getattr(array, name) != sizes for name, sizes in layout.items()):
            # Pieces that were cut in another way cannot be used.
            remove_tree(self.path)
        declare_array(self.path, blosc=BLOSC_SETTINGS, dtype="float32", fill_value=np.nan, **layout)

    def _chunks_of(self, corner: tuple[int, int], values: Array) -> list[tuple[Any, Any, Any]]:
        """For values that begin at that corner: each chunk's position, and the overlap within it and within them."""
        by_axis = map(overlaps_of, corner, values.shape, self.chunks)
        return [tuple(zip(*overlaps, strict=True)) for overlaps in product(*by_axis)]  # type: ignore[misc]

    def write(self, piece: int, values: Array) -> None:
        """Store a piece, which must hold no NaN."""
        first, stop = self.bounds(piece)
        shape = (self.shape[0], stop - first) if self.axis else (stop - first, self.shape[1])
        if values.shape != shape or np.isnan(values).any():
            raise ValueError(f"A piece of {self.path.name} must have the shape {shape} and no NaN.")

        def chunks() -> Iterator[tuple[Position, Array]]:
            chunk = np.empty(self.chunks, _VALUE)
            for position, in_chunk, in_values in self._chunks_of((0, 0), values):
                part = values[in_values]
                if part.shape != self.chunks:
                    chunk[:] = np.nan
                chunk[in_chunk] = part
                yield position, chunk

        self._write_chunks(piece, chunks)

    def read(self, rows: tuple[int, int], columns: tuple[int, int], *, order: Literal["C", "F"] = "C") -> Array:
        """A rectangle of the matrix. With order "F", each column is contiguous."""
        values = np.empty((rows[1] - rows[0], columns[1] - columns[0]), np.float32, order)
        first, last = (rows, columns)[self.axis]
        for piece, in_piece, in_values in overlaps_of(first, last - first, self.step):
            if self.axis:
                part, corner = values[:, in_values], (rows[0], in_piece.start)
            else:
                part, corner = values[in_values], (in_piece.start, columns[0])
            self._from_piece(piece, partial(self._fill, part, corner))
        return values

    def _fill(self, values: Array, corner: tuple[int, int], shard: Shard) -> None:
        overlaps = self._chunks_of(corner, values)
        chunks = shard.read(position for position, _, _ in overlaps)
        for (_, in_chunk, in_values), chunk in zip(overlaps, chunks, strict=True):
            values[in_values] = np.frombuffer(chunk, _VALUE).reshape(self.chunks)[in_chunk]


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

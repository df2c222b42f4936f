"""Reads and writes one shard, in the layout of Zarr's `sharding_indexed` codec.

Zarr's own pipeline spends over a millisecond on each chunk, several times what one gene's values take to decompress.
Any Zarr reader opens these files. A shard is its chunks, and then an index of their offsets and lengths. Each chunk and
the index end in a CRC-32C.
"""

import os
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc

from wellspec._storage.reader import open_bytes
from wellspec._storage.retry import retried
from wellspec._storage.store import PARTIAL_SUFFIX, write_and_rename
from wellspec_core.unstable import Array

#: Twice as fast as zstd, and as small on counts. Blosc notes its settings in each chunk, so any others are read too.
BLOSC_SETTINGS: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle"}
_BLOSC = Blosc(BLOSC_SETTINGS["cname"], BLOSC_SETTINGS["clevel"], Blosc.BITSHUFFLE)
_INDEX_ENTRY = np.dtype("<u8")
#: What chunks of any length are made of.
WORD = np.dtype("<u4")
#: Zarr begins such a chunk with its number of elements, which is 1, and that element's length in bytes.
_HEADER_WORDS = 2
_ABSENT = 2**64 - 1
_CHECKSUM_BYTES = 4

#: A chunk's row and column among those of its shard.
Position = tuple[int, int]


def count_parts(size: int, step: int) -> int:
    """How many parts of `step` cover `size`."""
    return (size + step - 1) // step


def _with_checksum(content: bytes) -> bytes:
    return content + google_crc32c.value(content).to_bytes(_CHECKSUM_BYTES, "little")


def _checked(stored: bytes) -> bytes:
    content = stored[:-_CHECKSUM_BYTES]
    if not content or google_crc32c.value(content) != int.from_bytes(stored[-_CHECKSUM_BYTES:], "little"):
        raise ValueError("a checksum does not match")
    return content


def overlaps_of(first: int, count: int, step: int) -> list[tuple[int, slice, slice]]:
    """Along one axis, the chunks that hold `count` values from `first` on: each one's number, and its part's place in
    the chunk and among those values.
    """
    overlaps = []
    for chunk in range(first // step, count_parts(first + count, step)):
        start, stop = max(first, chunk * step), min(first + count, (chunk + 1) * step)
        overlaps.append((chunk, slice(start - chunk * step, stop - chunk * step), slice(start - first, stop - first)))
    return overlaps


def as_element(*parts: Array) -> Array:
    """The chunk whose one element, of Zarr's `variable_length_bytes`, is these arrays of words."""
    header = np.array([1, sum(part.nbytes for part in parts)], WORD)
    return np.concatenate([header, *parts])


def element_of(chunk: bytes) -> Array:
    """The words that `as_element` was given."""
    return np.frombuffer(chunk, WORD)[_HEADER_WORDS:]


@dataclass(frozen=True)
class Shard:
    """A file with room for a `grid` of chunks."""

    path: Path
    grid: tuple[int, int]

    def write(self, chunks: Iterable[tuple[Position, Array]]) -> None:
        """The file is complete or absent. Each chunk is compressed before the next is asked for."""
        index = np.full((*self.grid, 2), _ABSENT, _INDEX_ENTRY)
        stored = []
        offset = 0
        for position, chunk in chunks:
            stored.append(_with_checksum(_BLOSC.encode(chunk)))
            index[position] = offset, len(stored[-1])
            offset += len(stored[-1])
        stored.append(_with_checksum(index.tobytes()))
        # Two workers may write the same shard at once.
        unfinished = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
        retried(write_and_rename, self.path, b"".join(stored), unfinished)

    def read(self, positions: Iterable[Position], *, may_be_absent: bool = False) -> Iterator[bytes]:
        """Those chunks; no bytes for one that was left out. Raises ValueError if the file is cut or altered."""
        index_bytes = self.grid[0] * self.grid[1] * 2 * _INDEX_ENTRY.itemsize + _CHECKSUM_BYTES
        with open_bytes(self.path) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - index_bytes, 0))
            index = np.frombuffer(_checked(file.read(index_bytes)), _INDEX_ENTRY).reshape(*self.grid, 2)
            for position in positions:
                offset, length = index[position].tolist()
                if offset != _ABSENT:
                    file.seek(offset)
                    yield _BLOSC.decode(_checked(file.read(length)))
                elif may_be_absent:
                    yield b""
                else:
                    raise ValueError("a chunk is absent")

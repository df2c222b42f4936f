"""Reads and writes one shard of a float32 matrix, in the layout of Zarr's `sharding_indexed` codec.

Zarr's own pipeline spends over a millisecond on each chunk, several times what one gene's values take to decompress.
Any Zarr reader opens these files. A shard is its chunks, and then an index of their offsets and lengths. Each chunk and
the index end in a CRC-32C.
"""

import os
import uuid
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import google_crc32c
import numpy as np
from numcodecs import Blosc

from wellspec._storage.reader import open_bytes
from wellspec._storage.retry import retried
from wellspec._storage.store import PARTIAL_SUFFIX, write_and_rename
from wellspec_core.unstable import Array

#: Twice as fast as zstd, and as small on counts. Blosc notes its settings in each chunk, so any others are read too.
BLOSC_SETTINGS = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle"}
_BLOSC = Blosc(BLOSC_SETTINGS["cname"], BLOSC_SETTINGS["clevel"], Blosc.BITSHUFFLE)
_VALUE, _INDEX_ENTRY = np.dtype("<f4"), np.dtype("<u8")
_ABSENT = 2**64 - 1
_CHECKSUM_BYTES = 4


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


@dataclass(frozen=True)
class Shard:
    """A file with room for `shape` values, which is a whole number of `chunks`."""

    path: Path
    shape: tuple[int, int]
    chunks: tuple[int, int]

    @property
    def _index_shape(self) -> tuple[int, int, int]:
        return self.shape[0] // self.chunks[0], self.shape[1] // self.chunks[1], 2

    def _chunks_of(self, corner: tuple[int, int], values: Array) -> list[tuple[tuple, tuple, tuple]]:
        """For values that begin at that corner: each chunk's position, and the overlap within it and within them."""
        by_axis = map(overlaps_of, corner, values.shape, self.chunks)
        return [tuple(zip(*overlaps, strict=True)) for overlaps in product(*by_axis)]  # type: ignore[misc]

    def write(self, values: Array) -> None:
        """Fill the shard from its first corner. The file is complete or absent."""
        index = np.full(self._index_shape, _ABSENT, _INDEX_ENTRY)
        chunk = np.empty(self.chunks, _VALUE)
        stored = []
        offset = 0
        for position, in_chunk, in_values in self._chunks_of((0, 0), values):
            part = values[in_values]
            if part.shape != self.chunks:
                chunk[:] = np.nan
            chunk[in_chunk] = part
            stored.append(_with_checksum(_BLOSC.encode(chunk)))
            index[position] = offset, len(stored[-1])
            offset += len(stored[-1])
        stored.append(_with_checksum(index.tobytes()))
        # Two workers may write the same shard at once.
        unfinished = self.path.with_name(f"{self.path.name}.{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
        retried(write_and_rename, self.path, b"".join(stored), unfinished)

    def read_into(self, values: Array, corner: tuple[int, int]) -> None:
        """Fill `values` from that corner of the shard on. Raises ValueError if the file is cut or altered."""
        index_bytes = int(np.prod(self._index_shape)) * _INDEX_ENTRY.itemsize + _CHECKSUM_BYTES
        chunk = np.empty(self.chunks, _VALUE)
        with open_bytes(self.path) as file:
            file.seek(max(file.seek(0, os.SEEK_END) - index_bytes, 0))
            index = np.frombuffer(_checked(file.read(index_bytes)), _INDEX_ENTRY).reshape(self._index_shape)
            for position, in_chunk, in_values in self._chunks_of(corner, values):
                offset, length = index[position].tolist()
                if offset == _ABSENT:
                    raise ValueError("a chunk is absent")
                file.seek(offset)
                _BLOSC.decode(_checked(file.read(length)), chunk)
                values[in_values] = chunk[in_chunk]

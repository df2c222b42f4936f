"""Records that hold arrays, which JSON would make slow and large.

A record is any nesting of dataclasses, lists, dictionaries, plain values and arrays of numbers. It is stored as the
length of a JSON text, that text with a note in place of each array, and the arrays' bytes. Nothing stored is ever run.
"""

import json
from collections.abc import Iterator
from dataclasses import dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from pydantic import ConfigDict, TypeAdapter

from wellspec._storage.nodes import Sharded
from wellspec._storage.shards import WORD, Position, Shard, as_element, count_parts, element_of
from wellspec._storage.zarr_files import declare_elements
from wellspec_core.unstable import Array

_T = TypeVar("_T")
#: A record is cut into this many chunks, since Blosc takes at most 2 GB at once.
_CHUNKS = 16
_ALIGNMENT = 8  # of every array, in bytes
_LENGTH = np.dtype("<u8")
_NOTE = "$array"


def _padded(size: int) -> int:
    return count_parts(size, _ALIGNMENT) * _ALIGNMENT


def _encoded(record: object) -> Array:
    """As words."""
    arrays: dict[int, Array] = {}  # by their offset
    size = 0

    def plain(value: Any) -> Any:
        nonlocal size
        if is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.hasobject:
            raise TypeError(f"A record cannot hold this {type(value).__name__}.")
        offset, size = size, size + _padded(value.nbytes)
        arrays[offset] = value
        return {_NOTE: [value.shape, value.dtype.str, offset]}

    text = json.dumps(record, default=plain).encode()
    text = text.ljust(_padded(len(text)))
    start = _LENGTH.itemsize + len(text)
    content = np.zeros(start + size, np.uint8)
    content[:start] = np.frombuffer(np.array(len(text), _LENGTH).tobytes() + text, np.uint8)
    for offset, values in arrays.items():
        np.ndarray(values.shape, values.dtype, content, start + offset)[...] = values
    return content.view(WORD)


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    # Pydantic takes no settings for a dataclass itself, but hands them down from what holds it.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def decoded(words: Array, kind: Any) -> Any:
    """The record. Its arrays are views of the words."""
    content = words.view(np.uint8)
    start = _LENGTH.itemsize + int(content[: _LENGTH.itemsize].view(_LENGTH)[0])

    def restored(plain: dict[str, Any]) -> Any:
        if _NOTE not in plain:
            return plain
        shape, dtype, offset = plain[_NOTE]
        return np.frombuffer(content, dtype, int(np.prod(shape)), start + offset).reshape(shape)

    plain = json.loads(content[_LENGTH.itemsize : start].tobytes(), object_hook=restored)
    return _adapter(kind).validate_python((plain,))[0]


@dataclass(frozen=True)
class ArrayRecords(Sharded, Generic[_T]):
    """A record of type `kind` in each piece."""

    kind: Any
    is_scratch: bool = False  # if every run writes it afresh

    @classmethod
    def at(cls, path: Path, size: int, kind: Any, *, is_scratch: bool = False) -> "ArrayRecords[_T]":
        return cls(path, (size, _CHUNKS), axis=0, step=1, chunks=(1, 1), kind=kind, is_scratch=is_scratch)

    def _declare(self) -> None:
        declare_elements(self.path, self.shape, self._grid, is_scratch=self.is_scratch)

    def write(self, piece: int, record: _T) -> None:
        parts = np.array_split(_encoded(record), _CHUNKS)

        def chunks() -> Iterator[tuple[Position, Array]]:
            for number, part in enumerate(parts):
                yield (0, number), as_element(part)

        self._write_chunks(piece, chunks)

    def _record_in(self, shard: Shard) -> _T:
        words, filled = np.empty(0, WORD), 0
        for part in map(element_of, shard.read((0, number) for number in range(_CHUNKS))):
            if not filled:
                words = np.empty(_CHUNKS * len(part), WORD)  # No part is longer than the first.
            words[filled : filled + len(part)] = part
            filled += len(part)
        return decoded(words[:filled], self.kind)

    def read(self, piece: int) -> _T:
        return self._from_piece(piece, self._record_in)

    def __iter__(self) -> Iterator[_T]:
        return map(self.read, self.pieces)


@dataclass(frozen=True)
class Shared(Generic[_T]):
    """One record, which the driver writes afresh in each run for the workers."""

    path: Path
    kind: type[_T]

    @property
    def _records(self) -> ArrayRecords[_T]:
        return ArrayRecords.at(self.path, 1, self.kind, is_scratch=True)

    def write(self, record: _T) -> None:
        """Replace the content."""
        self._records.missing()
        self._records.write(0, record)

    def read(self) -> _T:
        """The record."""
        return self._records.read(0)

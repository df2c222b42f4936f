"""Zarr's files, with each read or write retried by itself, and what counts as damage to them."""

import warnings
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import zarr
from zarr.codecs import BloscCodec, Crc32cCodec
from zarr.dtype import VariableLengthBytes
from zarr.errors import UnstableSpecificationWarning
from zarr.storage import LocalStore, MemoryStore

from wellspec._storage.retry import names_in, retried, retried_async
from wellspec._storage.shards import BLOSC_SETTINGS
from wellspec._storage.store import write_atomically

METADATA_FILE = "zarr.json"
#: What Zarr, JSON and pydantic raise on content that is absent or wrong. Checksums are tested before decompression.
#: Any other error, of the disk or the process, says nothing about the content.
BAD_CONTENT = (FileNotFoundError, ValueError, LookupError, TypeError, AttributeError)
_CHECKSUM_BYTES = 4
_USUAL_BLOSC = {"cname": "zstd", "clevel": 1, "shuffle": "shuffle"}
_FLAT_FILES: Any = {"name": "default", "separator": "."}


class RetryingStore(LocalStore):
    """One read of an array may touch thousands of files, too many to start again after every passing error."""

    async def _open(self, *args: Any, **kwargs: Any) -> None:
        await retried_async(super()._open, *args, **kwargs)

    async def get(self, *args: Any, **kwargs: Any) -> Any:
        content = await retried_async(super().get, *args, **kwargs)
        # The checksum of nothing is 0, so four zero bytes would pass it and reach the decompressor.
        if content is not None and len(content) <= _CHECKSUM_BYTES:
            raise ValueError("a file holds nothing")
        return content

    async def set(self, *args: Any, **kwargs: Any) -> None:
        await retried_async(super().set, *args, **kwargs)

    async def exists(self, key: str) -> bool:
        return await retried_async(super().exists, key)


def open_to_read(path: Path) -> Any:
    """An array that exists."""
    return zarr.open_array(RetryingStore(path, read_only=True), mode="r", zarr_format=3)


def open_to_write(path: Path) -> Any:
    """An array that exists. Even a chunk of nothing but the fill value gets a file."""
    with zarr.config.set({"array.write_empty_chunks": True}):
        return zarr.open_array(RetryingStore(path), mode="r+", zarr_format=3)


def open_if_sound(path: Path) -> Any:
    """An array to read, or None if its metadata is absent or damaged."""
    try:
        return open_to_read(path)
    except BAD_CONTENT:
        return None


def _save_metadata(path: Path, files: dict[str, Any]) -> None:
    retried(path.mkdir, parents=True, exist_ok=True)
    write_atomically(path / METADATA_FILE, files[METADATA_FILE].to_bytes().decode())


def declare_array(path: Path, blosc: Mapping[str, Any] = _USUAL_BLOSC, **layout: Any) -> None:
    """Write an array's metadata and leave its chunks. Zarr's own way to replace metadata deletes them."""
    files: dict[str, Any] = {}
    codecs = BloscCodec(**blosc), Crc32cCodec()
    zarr.create_array(MemoryStore(files), compressors=codecs, chunk_key_encoding=_FLAT_FILES, **layout)
    _save_metadata(path, files)


@lru_cache
def _metadata_of_elements(shape: tuple[int, int], grid: tuple[int, int], is_scratch: bool) -> dict[str, Any]:
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        # Zarr warns that other libraries may not know this type.
        warnings.simplefilter("ignore", UnstableSpecificationWarning)
        zarr.create_array(
            MemoryStore(files),
            shape=shape,
            chunks=(1, 1),
            shards=grid,
            dtype=VariableLengthBytes(),
            compressors=(BloscCodec(**BLOSC_SETTINGS), Crc32cCodec()),
            chunk_key_encoding=_FLAT_FILES,
            attributes={"scratch": is_scratch},
        )
    return files


def declare_elements(path: Path, shape: tuple[int, int], grid: tuple[int, int], *, is_scratch: bool = False) -> None:
    """The same for an array whose elements are bytes of any length, one to a chunk and a `grid` of them to a file."""
    _save_metadata(path, _metadata_of_elements(shape, grid, is_scratch))


def written_chunks(path: Path) -> list[tuple[int, ...]]:
    """The indices of the chunks that have a file, such as (3, 0) for c.3.0."""
    indices = []
    for name in names_in(path):
        prefix, *numbers = name.split(".")
        if prefix == "c" and all(number.isdigit() for number in numbers):
            indices.append(tuple(int(number) for number in numbers))
    return sorted(indices)

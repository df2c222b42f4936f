"""Copy the input's values into the store, in one pass, under a fingerprint of its content."""

import hashlib
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from wellspec._input.formats.detect import reading
from wellspec._input.source import InMemory, Source, Values
from wellspec._storage.store import Matrix, Records, Store, content_key

if TYPE_CHECKING:
    from wellspec._compute.graph import Runner

_PIECE_VALUES = 2**24
_TILE_VALUES = 2**26
_HASH_BYTES = 2**28


def tile_width(cells: int) -> int:
    """How many genes are handled together, so that all their cells fit a worker's memory."""
    return int(np.clip(_TILE_VALUES // cells, 16, 128))


def _hash_ranges(ranges: list[tuple[Path, int]]) -> str:
    digest = hashlib.sha256()
    for path, start in ranges:
        with reading(path), open(path, "rb") as file:
            file.seek(start)
            for _ in range(_HASH_BYTES // 2**22):
                if not (block := file.read(2**22)):
                    break
                digest.update(block)
    return digest.hexdigest()


def _hash_part(parts: list[list[tuple[Path, int]]], part: int) -> str:
    return _hash_ranges(parts[part])


def file_states(source: Source) -> list[list[str | int]]:
    """What changes whenever a file does. The change time cannot be set back, unlike the modification time."""
    return [[str(p), (s := p.stat()).st_size, s.st_ino, s.st_mtime_ns, s.st_ctime_ns] for p in source.files]


def fingerprint(source: Source, values: Values, store: Store, runner: "Runner") -> str:
    """A hash of the input's bytes. Large files are hashed by the workers, and again only once they change."""
    if isinstance(values, InMemory):
        layout = raw_matrix(store, values, "")
        return content_key([content_key(piece) for piece in values.pieces([layout.bounds(at) for at in layout.pieces])])
    parts: list[list[tuple[Path, int]]] = []
    filled = _HASH_BYTES
    for path in source.files:
        for start in range(0, size := path.stat().st_size, _HASH_BYTES):
            if filled >= _HASH_BYTES:
                parts.append([])
                filled = 0
            parts[-1].append((path, start))
            filled += min(size - start, _HASH_BYTES)
    if len(parts) <= 2:
        hashes = [_hash_ranges(part) for part in parts]
    else:
        records = Records(store.node("hashes", file_states(source)), len(parts))
        hashes = runner.all_records("fingerprint", records, partial(_hash_part, parts))
    return content_key(hashes, [path.name for path in source.files] if len(source.files) > 1 else [])


def raw_matrix(store: Store, values: Values, key: str) -> Matrix:
    """The copy's layout: pieces in the input's own direction, in chunks that can be read in either."""
    cells, genes = values.shape
    chunks = min(max(_PIECE_VALUES // genes, 16), cells, 2**16), min(tile_width(cells), genes)
    step = chunks[1] * max(min(_PIECE_VALUES // cells, genes) // chunks[1], 1) if values.axis else chunks[0]
    return Matrix(store.node("input", key, values.shape, values.axis, chunks), values.shape, values.axis, step, chunks)


def copy_pieces(values: Values, raw: Matrix, pieces: list[int]) -> None:
    """Store the input's pieces. Anything not finite becomes +infinity, since NaN marks a lost chunk."""
    blocks = values.pieces([raw.bounds(piece) for piece in pieces])
    for piece in pieces:
        with reading("The input"):
            block = next(blocks)
        finite = np.isfinite(block)
        raw.write(piece, block if finite.all() else np.where(finite, block, np.float32(np.inf)))

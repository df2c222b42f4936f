"""The read stage: copy the input's values that are not 0 into the store, under a fingerprint of its content."""

import hashlib
import math
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.source import BY_CELL, InMemory, Source, Values
from wellspec._stages.context import Context
from wellspec._storage.nodes import Records
from wellspec._storage.reader import open_bytes
from wellspec._storage.retry import retried
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import MOST_BLOCK_CELLS, SparseMatrix
from wellspec._storage.store import Store, content_key
from wellspec.errors import InputError

_PIECE_VALUES = 2**23  # that are not 0, in what one task copies
#: A band of genes is read from every piece, so a large input gets pieces of up to so many times that size.
_USUAL_MOST_PIECES, _MOST_GROWTH = 1000, 4
_LEAST_DENSITY = 1 / 32  # A sample of a few cells may show far fewer counts than the others have.
_BAND_VALUES = 2**27  # all the cells of the genes that are read together
_LEAST_BAND_GENES = 8
#: A band has about so many values in a cell, or the next power of two. So empty columns make it wider, not thinner.
_BAND_VALUES_PER_CELL = 8
_HASH_BYTES = 2**28  # what one task hashes
_HASH_BLOCK_BYTES = 2**22
_PARTS_HASHED_BY_DRIVER = 2  # for so few, starting workers would take longer
# Compressed bytes for a value that is not 0, with its place.
_BYTES_PER_COUNT, _BYTES_PER_REAL = 2.2, 4.8

#: Some stretches of files, each given by its file and its first byte.
_Part = list[tuple[Path, int]]


class _FileState(NamedTuple):
    """What changes whenever a file does."""

    path: str
    size: int
    inode: int
    modified_ns: int
    #: Unlike the modification time it cannot be set back, but `chmod`, `chown` and a new link move it too.
    changed_ns: int


@dataclass(frozen=True)
class RawValues:
    """The store's copy of the input, cells by genes."""

    matrix: SparseMatrix
    fingerprint: str


def read(context: Context, experiment: Experiment) -> RawValues:
    """Keyed by the input's bytes and how they are read."""
    values = experiment.values
    states_before = _file_states(experiment.source)
    fingerprint = _fingerprint(context, experiment.source, values)
    matrix = _layout(context.store, values, content_key(fingerprint, values.identity(), *revision_of("read")))
    _check_disk(experiment, matrix)
    copy = partial(_copy_pieces, values, matrix)
    if isinstance(values, InMemory):
        copy(matrix.missing())
    context.runner.fill_matrix("read", matrix, copy, in_one_task=not values.seekable)
    if _has_changed(context, experiment, states_before, fingerprint):
        context.store.discard(matrix.path)
        raise InputError("The input changed while it was being read; run again once it is complete.")
    return RawValues(matrix, fingerprint)


def _has_changed(context: Context, experiment: Experiment, states_before: list[_FileState], fingerprint: str) -> bool:
    """Might the copy hold other bytes than those of the fingerprint?"""
    states_after = _file_states(experiment.source)
    if states_after == states_before:
        return False
    for before, after in zip(states_before, states_after, strict=True):
        if after._replace(changed_ns=before.changed_ns) != before:
            return True
    # Only the bytes tell a `chmod` from an edit whose modification time was set back.
    return _fingerprint(context, experiment.source, experiment.values) != fingerprint


def band_width(cells: int, density: float) -> int:
    """How many genes are read together. All their cells fit a worker's memory, even if none has a 0."""
    by_density = 2 ** math.ceil(math.log2(_BAND_VALUES_PER_CELL / max(density, _LEAST_DENSITY)))
    return max(min(by_density, _BAND_VALUES // cells), _LEAST_BAND_GENES)


def density_of(values: Values) -> float:
    """The share of a sample of the values that are not 0."""
    with reading("The input"):
        sample = retried(values.sample)
    return np.count_nonzero(sample) / max(len(sample), 1)


def disk_bytes(experiment: Experiment) -> float:
    """The size of the two compressed copies that a run makes."""
    per_nonzero = _BYTES_PER_COUNT if experiment.is_counts else _BYTES_PER_REAL
    cells, genes = experiment.values.shape
    return 2 * cells * genes * density_of(experiment.values) * per_nonzero


def _check_disk(experiment: Experiment, matrix: SparseMatrix) -> None:
    missing = len(matrix.missing())
    if not missing:
        return
    needed = disk_bytes(experiment) * missing / len(matrix.pieces)
    free = retried(shutil.disk_usage, matrix.path).free
    if needed > free:
        cache = matrix.path.parent.resolve()  # It may be a link to another disk than that of --out.
        raise InputError(
            f"The cache needs about {needed / 1e6:,.0f} MB, but the disk that holds {cache} has "
            f"{free / 1e6:,.0f} MB free; free some space or choose another --out."
        )


def _file_states(source: Source) -> list[_FileState]:
    states = []
    for path in source.files:
        status = retried(path.stat)
        states.append(_FileState(str(path), status.st_size, status.st_ino, status.st_mtime_ns, status.st_ctime_ns))
    return states


def _parts(files: list[Path]) -> list[_Part]:
    """The files' bytes in parts of about one task each."""
    parts: list[_Part] = []
    filled = _HASH_BYTES
    for path in files:
        size = retried(path.stat).st_size
        for start in range(0, size, _HASH_BYTES):
            if filled >= _HASH_BYTES:
                parts.append([])
                filled = 0
            parts[-1].append((path, start))
            filled += min(size - start, _HASH_BYTES)
    return parts


def _hash_part(parts: list[_Part], part: int) -> str:
    digest = hashlib.sha256()
    for path, start in parts[part]:
        with reading(path), open_bytes(path) as file:
            file.seek(start)
            for _ in range(_HASH_BYTES // _HASH_BLOCK_BYTES):
                block = file.read(_HASH_BLOCK_BYTES)
                if not block:
                    break
                digest.update(block)
    return digest.hexdigest()


def _fingerprint(context: Context, source: Source, values: Values) -> str:
    """A hash of the input's bytes. Large files are hashed by the workers, and again only once they change."""
    if isinstance(values, InMemory):
        layout = _layout(context.store, values, "")
        bounds = [layout.bounds(piece) for piece in layout.pieces]
        pieces = values.sparse_pieces(bounds)
        return content_key([content_key(piece.shape, piece.indptr, piece.indices, piece.data) for piece in pieces])
    parts = _parts(source.files)
    if len(parts) <= _PARTS_HASHED_BY_DRIVER:
        hashes = [_hash_part(parts, part) for part in range(len(parts))]
    else:
        records: Records[str] = Records(context.store.node("hashes", _file_states(source)), len(parts), str)
        hashes = context.runner.all_records("fingerprint", records, partial(_hash_part, parts))
    # One file may be renamed freely, but among several the names say which is which.
    names = [path.name for path in source.files] if len(source.files) > 1 else []
    return content_key(hashes, names)


def _layout(store: Store, values: Values, key: str) -> SparseMatrix:
    """Pieces in the input's own direction, in chunks that can be read in either."""
    cells, genes = values.shape
    density = density_of(values)
    band_genes = min(band_width(cells, density), genes)
    values_per_line = values.line_length * max(density, _LEAST_DENSITY)
    usual_lines = max(int(_PIECE_VALUES / values_per_line), 1)
    lines = int(np.clip(values.line_count // _USUAL_MOST_PIECES, usual_lines, _MOST_GROWTH * usual_lines))
    lines = min(lines, values.line_count)
    if values.axis == BY_CELL:
        block_cells = step = min(lines, MOST_BLOCK_CELLS)
    else:
        block_cells = min(cells, MOST_BLOCK_CELLS)
        step = band_genes * max(lines // band_genes, 1)
    layout = values.shape, values.axis, step, (block_cells, band_genes)
    return SparseMatrix(store.node("input", key, "sparse", layout), *layout)


def _copy_pieces(values: Values, matrix: SparseMatrix, pieces: list[int]) -> None:
    """A reader that gives up at a passing error starts again from the piece that it had reached."""
    bounds = [matrix.bounds(piece) for piece in pieces]
    reader: Iterator[sparse.csr_matrix] | None = None

    def read_piece(position: int) -> sparse.csr_matrix:
        nonlocal reader
        if reader is None:
            reader = values.sparse_pieces(bounds[position:])
        try:
            with reading("The input"):
                return next(reader)
        except Exception:
            reader = None
            raise

    for position, piece in enumerate(pieces):
        matrix.write(piece, _by_gene(retried(read_piece, position), matrix.axis))


def _by_gene(lines: sparse.csr_matrix, axis: int) -> sparse.csc_matrix:
    """A copy in the one form that these values have. Anything not finite becomes +infinity."""
    block = lines.tocsc() if axis == BY_CELL else lines.T.copy()
    block.sum_duplicates()
    block.eliminate_zeros()
    np.copyto(block.data, np.inf, where=~np.isfinite(block.data))
    return block

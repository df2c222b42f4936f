"""The values of a Matrix Market file.

`scipy.io.mmread` is not used, because it silently stops at the first character that does not fit: it reads 2,7 as 2,
and 1e+05 under an "integer" banner as 1. Nor can it read only the start of a file, as a sample does.
"""

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TextIO

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.text_files import decoded
from wellspec._input.source import SAMPLE_VALUES, Selectable, dense
from wellspec.errors import InputError
from wellspec_core.unstable import Array

# The fields of an entry. Rows and columns are numbered from 1. A narrower type would wrap a damaged number round.
_ROW, _COLUMN, _VALUE = 0, 1, 2
_FIELD_TYPES = {_ROW: np.int64, _COLUMN: np.int64, _VALUE: np.float32}
_MISSING_VALUES = ["nan", "NaN", "NA"]
#: Entries are parsed 5 MB at a time, so that those of unwanted features are never all held.
_CHUNK_ENTRIES = 2**18
#: Words of the banner under which the lines are not one value each of the whole matrix.
_OTHER_STORAGE = ("array", "pattern", "complex", "symmetric", "skew-symmetric", "hermitian")


class _Size(NamedTuple):
    rows: int
    columns: int
    entries: int


def _open_text(path: Path) -> TextIO:
    """Comments may be in any encoding. Elsewhere, a byte that is replaced makes its number unreadable."""
    text, _ = decoded(path, None)
    if isinstance(text, io.TextIOWrapper):
        text.reconfigure(errors="replace")
    return text


def _read_header(text: TextIO, path: Path) -> _Size:
    """Check the banner, and read on to the end of the line of sizes."""
    for line in text:
        words = line.lower().split()
        if not words:
            continue
        if words[0].lstrip("%") == "matrixmarket":
            for word in words:
                if word in _OTHER_STORAGE:
                    raise InputError(f"{path} is stored as {word!r}; save it as a 'coordinate real general' matrix.")
        if words[0].startswith("%"):
            continue
        if len(words) != len(_Size._fields) or not all(word.isdigit() for word in words):
            break
        return _Size(*map(int, words))
    raise InputError(f"{path} does not start with a matrix's numbers of rows, columns and entries; copy it again.")


@dataclass
class MatrixMarketValues(Selectable):
    """Entries come in any order, so those of the chosen features are all held, sparse."""

    path: Path
    shape: tuple[int, int]
    cells_in_rows: bool
    seekable = False

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        return map(dense, self.sparse_pieces(bounds))

    def sparse_pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        matrix = self.as_sparse()
        for start, stop in bounds:
            yield matrix[start:stop]

    def sample(self) -> Array:
        return self._load(first_entries=SAMPLE_VALUES).data

    def as_sparse(self) -> sparse.csr_matrix:
        return self._load(first_entries=None)

    def _check_entries(self, entries: pd.DataFrame, size: _Size) -> None:
        if len(entries.columns) != len(_FIELD_TYPES):
            raise InputError(f"{self.path} has entries that are not a row, a column and a value; copy it again.")
        is_inside = entries[_ROW].between(1, size.rows) & entries[_COLUMN].between(1, size.columns)
        if not is_inside.all():
            row, column = entries.loc[is_inside.idxmin(), [_ROW, _COLUMN]].astype(int)
            raise InputError(
                f"{self.path} has an entry at row {row}, column {column}, outside its {size.rows} rows and "
                f"{size.columns} columns, which count from 1; save the matrix again."
            )

    def _chunks(self, first_entries: int | None) -> Iterator[pd.DataFrame]:
        entries_read = 0
        with _open_text(self.path) as text:
            size = _read_header(text, self.path)
            chunks = pd.read_csv(
                text,
                sep=r"\s+",
                header=None,
                dtype=_FIELD_TYPES,
                keep_default_na=False,  # or a line that was cut short would have a missing value
                na_values=_MISSING_VALUES,
                chunksize=_CHUNK_ENTRIES,
                nrows=first_entries,
            )
            for chunk in chunks:
                self._check_entries(chunk, size)
                entries_read += len(chunk)
                yield chunk
        if first_entries is None and entries_read != size.entries:
            raise InputError(
                f"{self.path} declares {size.entries} entries but holds {entries_read}; copy the file again."
            )

    def _load(self, first_entries: int | None) -> sparse.csr_matrix:
        """The cells by the chosen features."""
        cell_field, feature_field = (_ROW, _COLUMN) if self.cells_in_rows else (_COLUMN, _ROW)
        is_chosen = np.ones(self.shape[1], bool) if self.feature_mask is None else self.feature_mask
        column_of_feature = np.cumsum(is_chosen, dtype=np.int32) - 1
        values, rows, columns = [], [], []
        for chunk in self._chunks(first_entries):
            chosen = chunk[is_chosen[chunk[feature_field] - 1]]
            values.append(chosen[_VALUE].to_numpy())
            rows.append(chosen[cell_field].to_numpy(np.int32) - 1)
            columns.append(column_of_feature[chosen[feature_field] - 1])
        positions = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_matrix((np.concatenate(values), positions), shape=self.shape)


def open_matrix(path: Path, cells: int, features: int, *, cells_in_rows: bool) -> MatrixMarketValues:
    """`cells_in_rows` is the tool's custom, which holds unless the sizes only fit the other way round."""
    with _open_text(path) as text:
        size = _read_header(text, path)
    if sorted([size.rows, size.columns]) != sorted([cells, features]):
        raise InputError(
            f"{path} is {size.rows} by {size.columns}, but its folder lists {features} features and "
            f"{cells} barcodes; use the files of one run."
        )
    if cells != features:
        cells_in_rows = size.rows == cells
    return MatrixMarketValues(path, (cells, features), cells_in_rows)

"""The values of Cell Ranger's matrix.mtx files.

`scipy.io.mmread` is not used, because it silently stops at the first character that does not fit: it reads 2,7 as 2,
and 1e+05 under an "integer" banner as 1. Nor can it read only the start of a file, as a sample does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.text_files import decoded
from wellspec._input.source import SAMPLE_VALUES, Values, dense
from wellspec.errors import InputError
from wellspec_core import Array

# The fields of an entry. Features and cells are numbered from 1.
_FEATURE, _CELL, _VALUE = 0, 1, 2
_FIELD_TYPES = {_FEATURE: np.int32, _CELL: np.int32, _VALUE: np.float32}
#: Entries are parsed 24 MB at a time, so that those of unwanted features are never all held.
_CHUNK_ENTRIES = 2**21


@dataclass(frozen=True)
class MatrixFile:
    """A features-by-cells file, and the number of barcodes that its folder lists."""

    path: Path
    cells: int


@dataclass
class MatrixMarketValues(Values):
    """The files' cells, one file after the other. Entries come in any order, so one file is held, sparse."""

    files: list[MatrixFile]
    feature_mask: Array
    shape: tuple[int, int]
    seekable = False

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        unread_matrices = (self._load(file) for file in self.files)
        window = next(unread_matrices)
        window_start = 0
        for start, stop in bounds:
            # Drop the cells before this piece and add files, until the window reaches the piece's end.
            while window_start + window.shape[0] < stop:
                passed_cells = min(start - window_start, window.shape[0])
                window = sparse.vstack([window[passed_cells:], next(unread_matrices)], "csr")
                window_start += passed_cells
            yield dense(window[start - window_start : stop - window_start])

    def sample(self) -> Array:
        return self._load(self.files[0], first_entries=SAMPLE_VALUES).data

    def _read_header(self, text: TextIO, file: MatrixFile) -> int:
        """Check the matrix's size against its folder, and return the number of entries that it declares."""
        size_line = next(line for line in text if not line.startswith("%"))
        features, cells, entries = map(int, size_line.split())
        if features != len(self.feature_mask) or cells != file.cells:
            raise InputError(
                f"{file.path} is {features} by {cells}, but its folder lists {len(self.feature_mask)} features and "
                f"{file.cells} barcodes; use the files of one run."
            )
        return entries

    def _load(self, file: MatrixFile, first_entries: int | None = None) -> sparse.csr_matrix:
        """One file's cells by the selected features."""
        column_of_feature = np.cumsum(self.feature_mask, dtype=np.int32) - 1
        values, rows, columns = [], [], []
        entries_read = 0
        text, _ = decoded(file.path, None)
        with text:
            declared_entries = self._read_header(text, file)
            chunks = pd.read_csv(
                text, sep=r"\s+", header=None, dtype=_FIELD_TYPES, chunksize=_CHUNK_ENTRIES, nrows=first_entries
            )
            for chunk in chunks:
                entries_read += len(chunk)
                is_selected = self.feature_mask[chunk[_FEATURE] - 1]
                selected = chunk[is_selected]
                values.append(selected[_VALUE].to_numpy())
                rows.append(selected[_CELL].to_numpy() - 1)
                columns.append(column_of_feature[selected[_FEATURE] - 1])
        if first_entries is None and entries_read != declared_entries:
            raise InputError(
                f"{file.path} declares {declared_entries} entries but holds {entries_read}; copy the file again."
            )
        positions = (np.concatenate(rows), np.concatenate(columns))
        return sparse.csr_matrix((np.concatenate(values), positions), shape=(file.cells, self.shape[1]))

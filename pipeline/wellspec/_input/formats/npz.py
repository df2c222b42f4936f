"""CausalBench's .npz files."""

import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from wellspec._input.source import BY_CELL, BY_GENE, NUMERIC_KINDS, Source, Values
from wellspec._storage.reader import open_bytes
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array

_MATRIX_MEMBER = "expression_matrix.npy"


@contextmanager
def _matrix_member(path: Path) -> Iterator[IO[bytes]]:
    with open_bytes(path) as file, zipfile.ZipFile(file) as archive, archive.open(_MATRIX_MEMBER) as member:
        yield member


@dataclass
class _ZippedArray(Values):
    """The archive's matrix, whose values start at byte `offset` of its member. NumPy could only load it whole."""

    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    offset: int
    axis: int
    seekable = False

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        line_bytes = self.line_length * self.dtype.itemsize
        with _matrix_member(self.path) as member:
            for start, stop in bounds:
                member.seek(self.offset + start * line_bytes)
                content = member.read((stop - start) * line_bytes)
                lines = np.frombuffer(content, self.dtype).reshape(stop - start, -1)
                yield self._cells_by_genes(lines)


def _pickle_refusal(path: Path) -> InputError:
    return InputError(
        f"{path} holds pickled Python objects, which could run code when loaded; "
        "save it again with numbers as floats and names as np.array(names, dtype=str)."
    )


def _read_names(path: Path) -> tuple[Array, Array | None]:
    """The genes' names, and the cells' labels if there are any."""
    with open_bytes(path) as file, np.load(file, allow_pickle=False) as arrays:
        if not {"expression_matrix", "var_names"} <= set(arrays):
            raise InputError(
                f"{path} needs the arrays 'expression_matrix' and 'var_names', but holds {listing(arrays)}."
            )
        try:
            gene_names = arrays["var_names"].astype(str)
            labels = arrays["interventions"].astype(str) if "interventions" in arrays else None
        except ValueError:
            raise _pickle_refusal(path) from None
    return gene_names, labels


def _open_matrix(path: Path) -> _ZippedArray:
    with _matrix_member(path) as member:
        version = np.lib.format.read_magic(member)
        if version == (1, 0):
            shape, fortran_order, dtype = np.lib.format.read_array_header_1_0(member)
        else:
            shape, fortran_order, dtype = np.lib.format.read_array_header_2_0(member)
        offset = member.tell()
    if dtype.hasobject:
        raise _pickle_refusal(path)
    if len(shape) != 2 or dtype.kind not in NUMERIC_KINDS:
        raise InputError(f"expression_matrix in {path} must be a cells-by-genes matrix of numbers.")
    cells, genes = shape
    axis = BY_GENE if fortran_order else BY_CELL
    return _ZippedArray(path, (cells, genes), dtype, offset, axis)


def read_npz(path: Path) -> Source:
    """`expression_matrix`, `var_names` and, if present, `interventions`."""
    gene_names, labels = _read_names(path)
    values = _open_matrix(path)
    var = pd.DataFrame(index=gene_names)
    obs = pd.DataFrame(index=range(values.shape[0]))
    if labels is not None:
        obs = pd.DataFrame({"interventions": labels})
    return Source("CausalBench npz", obs, var, {"X": values}, [path])

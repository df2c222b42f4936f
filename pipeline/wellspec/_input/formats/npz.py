"""CausalBench's .npz files."""

import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._input.source import Source, Values, dense
from wellspec.errors import InputError, listing
from wellspec_core import Array

_MATRIX = "expression_matrix.npy"


@dataclass
class _ZippedArray(Values):
    path: Path
    shape: tuple[int, int]
    dtype: np.dtype
    offset: int
    axis: int
    seekable = False

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        line = self.shape[1 - self.axis] * self.dtype.itemsize
        with zipfile.ZipFile(self.path) as archive, archive.open(_MATRIX) as member:
            for start, stop in bounds:
                member.seek(self.offset + start * line)
                lines = np.frombuffer(member.read((stop - start) * line), self.dtype).reshape(stop - start, -1)
                yield dense(lines.T if self.axis else lines)


def read_npz(path: Path) -> Source:
    """`expression_matrix`, `var_names` and, if present, `interventions`."""
    pickled = InputError(
        f"{path} holds pickled Python objects, which could run code when loaded; "
        "save it again with numbers as floats and names as np.array(names, dtype=str)."
    )
    with np.load(path, allow_pickle=False) as arrays:
        if not {"expression_matrix", "var_names"} <= set(arrays):
            raise InputError(
                f"{path} needs the arrays 'expression_matrix' and 'var_names', but holds {listing(arrays)}."
            )
        try:
            names = {name: arrays[name].astype(str) for name in ("var_names", "interventions") if name in arrays}
        except ValueError:
            raise pickled from None
    with zipfile.ZipFile(path) as archive, archive.open(_MATRIX) as member:
        first_version = np.lib.format.read_magic(member) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if first_version else np.lib.format.read_array_header_2_0
        shape, by_columns, dtype = read_header(member)
        offset = member.tell()
    if dtype.hasobject:
        raise pickled
    if len(shape) != 2 or dtype.kind not in "biuf":
        raise InputError(f"expression_matrix in {path} must be a cells-by-genes matrix of numbers.")
    var = pd.DataFrame(index=names.pop("var_names"))
    obs = pd.DataFrame(names) if names else pd.DataFrame(index=range(shape[0]))
    values = _ZippedArray(path, (shape[0], shape[1]), dtype, offset, int(by_columns))
    return Source("CausalBench npz", obs, var, {"X": values}, [path])

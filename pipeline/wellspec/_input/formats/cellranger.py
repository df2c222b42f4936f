"""Cell Ranger's .h5 matrices, of version 2 or later."""

from pathlib import Path

import h5py
import pandas as pd

from wellspec._input.formats.features import EXPRESSION_TYPE, TYPE_COLUMN, Features
from wellspec._input.formats.stored_matrix import StoredValues
from wellspec._storage.hdf5 import is_hdf5, open_hdf5
from wellspec.errors import InputError
from wellspec_core.unstable import Array


def h5_matrix_group(path: Path) -> str | None:
    """The group of a Cell Ranger .h5 file that holds the matrix."""
    with open_hdf5(path) as file:
        for name in file:
            if f"{name}/barcodes" in file and f"{name}/indptr" in file:
                return name
    return None


def _read_strings(group: h5py.Group, *names: str, default: str = "") -> Array | str:
    """The first of the named datasets that the group has."""
    for name in names:
        if name in group:
            return group[name].asstr("utf-8")[:]
    return default


def read_h5(path: Path) -> Features:
    """The file's cells and all its features, with the guides' targets where it keeps them."""
    location = h5_matrix_group(path) if is_hdf5(path) else None
    if location is None:
        raise InputError(f"{path} is not an HDF5 file, despite its name; copy or download it again.")
    with open_hdf5(path) as file:
        group = file[location]
        columns = {
            "gene_ids": _read_strings(group, "features/id", "genes"),
            TYPE_COLUMN: _read_strings(group, "features/feature_type", default=EXPRESSION_TYPE),
            "target_gene_name": _read_strings(group, "features/target_gene_name"),
            "target_gene_id": _read_strings(group, "features/target_gene_id"),
        }
        var = pd.DataFrame(columns, index=_read_strings(group, "features/name", "gene_names"))
        obs = pd.DataFrame(index=_read_strings(group, "barcodes"))
    return Features(obs, var, {"X": StoredValues(path, location, (len(obs), len(var)))})

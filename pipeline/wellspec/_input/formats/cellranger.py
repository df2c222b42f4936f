"""Cell Ranger's matrices, as folders or .h5 files, with guide calls from their CRISPR features."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

from wellspec._config.text_files import decoded
from wellspec._input.formats.guide_calls import GUIDE_CALL_COLUMN, call_guides, guide_call_decision
from wellspec._input.formats.matrix_market import MatrixFile, MatrixMarketValues
from wellspec._input.formats.stored_matrix import StoredValues
from wellspec._input.source import Source, Values
from wellspec._storage.hdf5 import open_hdf5
from wellspec.errors import InputError
from wellspec_core import Array

# Cell Ranger's types of feature.
_EXPRESSION = "Gene Expression"
_GUIDES = "CRISPR Guide Capture"
# The names of a folder's files. Before version 3, the features were all genes, and their file was named so.
_MATRIX_NAMES = ("matrix.mtx",)
_FEATURE_NAMES = ("features.tsv", "genes.tsv")
_BARCODE_NAMES = ("barcodes.tsv",)


def _find_file(folder: Path, names: tuple[str, ...]) -> Path | None:
    """The file with one of the names, gzipped or not, and with any prefix, such as GEO adds."""
    paths = []
    for name in names:
        paths += sorted(folder.glob(f"*{name}.gz"))
        paths += sorted(folder.glob(f"*{name}"))
    if not paths:
        return None
    distinct_names = {path.name.removesuffix(".gz") for path in paths}
    if len(distinct_names) > 1:
        raise InputError(f"{folder} holds both {paths[0].name} and {paths[1].name}; put each sample in its own folder.")
    return paths[0]


def _require_file(folder: Path, names: tuple[str, ...]) -> Path:
    path = _find_file(folder, names)
    if path is None:
        raise InputError(f"{folder} has a matrix but no {names[0]}; copy Cell Ranger's whole folder.")
    return path


def _holds_matrix(folder: Path) -> bool:
    return folder.is_dir() and _find_file(folder, _MATRIX_NAMES) is not None


def matrix_folders(folder: Path) -> list[Path]:
    """The folder if it holds a matrix; else Cell Ranger's filtered matrix below it; else its subfolders with one."""
    for candidate in folder, folder / "filtered_feature_bc_matrix", folder / "outs/filtered_feature_bc_matrix":
        if _holds_matrix(candidate):
            return [candidate]
    return [child for child in sorted(folder.iterdir()) if _holds_matrix(child)]


def _read_tsv(path: Path) -> pd.DataFrame:
    """A table without a header, whose columns are numbered from 0."""
    rows = []
    text, _ = decoded(path, None)
    with text:
        for line in text:
            if line.strip():
                rows.append([field.strip() for field in line.split("\t")])
    return pd.DataFrame(rows)


def _assemble(
    kind: str, obs: pd.DataFrame, features: pd.DataFrame, open_values: Callable[..., Values], files: list[Path]
) -> Source:
    """Split the features into genes and guides. `open_values` takes the `shape` and `feature_mask` of either."""
    is_gene = (features["type"] == _EXPRESSION).to_numpy()
    genes = features[is_gene]
    var = pd.DataFrame({"gene_ids": genes["id"].to_numpy()}, index=genes["name"].to_numpy())
    expression = open_values(shape=(len(obs), len(genes)), feature_mask=is_gene)
    source = Source(kind, obs, var, {"X": expression}, files)

    is_guide = (features["type"] == _GUIDES).to_numpy()
    if is_guide.any():
        guides = features[is_guide]
        guide_counts = open_values(shape=(len(obs), len(guides)), feature_mask=is_guide)
        # The feature reference names each guide's target; where the file keeps that, it beats the guide's name.
        names = guides["target"].where(guides["target"] != "", guides["name"])
        source.obs[GUIDE_CALL_COLUMN] = call_guides(guide_counts, list(names))
        source.decisions.append(guide_call_decision(len(guides)))
    return source


def _shared_features(folders: list[Path]) -> pd.DataFrame:
    tables = [_read_tsv(_require_file(folder, _FEATURE_NAMES)) for folder in folders]
    table = tables[0]
    if not all(other.equals(table) for other in tables):
        raise InputError(f"The folders in {folders[0].parent} list different features; screen one of them.")
    ids = table[0]
    names = table.get(1, default=ids)
    types = table.get(2, default=_EXPRESSION)
    return pd.DataFrame({"id": ids, "name": names, "type": types, "target": ""})


def read_folders(folders: list[Path]) -> Source:
    """One matrix folder, or several with the same features, which become batches."""
    features = _shared_features(folders)
    barcodes = []
    matrices = []
    for folder in folders:
        barcode_table = _read_tsv(_require_file(folder, _BARCODE_NAMES))
        barcodes.append(barcode_table[0].to_numpy())
        matrices.append(MatrixFile(_require_file(folder, _MATRIX_NAMES), cells=len(barcode_table)))

    obs = pd.DataFrame(index=np.concatenate(barcodes))
    if len(folders) > 1:
        folder_names = [folder.name for folder in folders]
        obs["batch"] = np.repeat(folder_names, [matrix.cells for matrix in matrices])

    files = [matrix.path for matrix in matrices]
    files.append(_require_file(folders[0], _FEATURE_NAMES))
    return _assemble("Cell Ranger folder", obs, features, partial(MatrixMarketValues, matrices), files)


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


def read_h5(path: Path, location: str) -> Source:
    """Cell Ranger's .h5 file, of version 2 or later."""
    with open_hdf5(path) as file:
        group = file[location]
        features = pd.DataFrame(
            {
                "id": _read_strings(group, "features/id", "genes"),
                "name": _read_strings(group, "features/name", "gene_names"),
                "type": _read_strings(group, "features/feature_type", default=_EXPRESSION),
                "target": _read_strings(group, "features/target_gene_name"),
            }
        )
        obs = pd.DataFrame(index=_read_strings(group, "barcodes"))
    return _assemble("Cell Ranger h5", obs, features, partial(StoredValues, path, location), [path])

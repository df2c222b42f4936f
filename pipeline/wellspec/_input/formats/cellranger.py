"""Cell Ranger's matrices, as folders or .h5 files, with guide calls from their CRISPR features."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._input.formats.anndata_files import StoredValues
from wellspec._input.formats.delimited_text import decoded
from wellspec._input.guide_calls import GUIDE_CALL_COLUMN, call_guides, guide_call_decision
from wellspec._input.source import Source, Values, dense
from wellspec.errors import InputError
from wellspec_core import Array

_EXPRESSION, _GUIDES = "Gene Expression", "CRISPR Guide Capture"


def _find(folder: Path, *names: str) -> Path | None:
    found = [path for name in names for suffix in (".gz", "") for path in sorted(folder.glob(f"*{name}{suffix}"))]
    if len({path.name.removesuffix(".gz") for path in found}) > 1:
        raise InputError(f"{folder} holds both {found[0].name} and {found[1].name}; put each sample in its own folder.")
    return found[0] if found else None


def matrix_folders(folder: Path) -> list[Path]:
    """The folder if it holds a matrix; else Cell Ranger's filtered matrix below it; else its subfolders with one."""
    for candidate in folder, folder / "filtered_feature_bc_matrix", folder / "outs/filtered_feature_bc_matrix":
        if candidate.is_dir() and _find(candidate, "matrix.mtx"):
            return [candidate]
    return [child for child in sorted(folder.iterdir()) if child.is_dir() and _find(child, "matrix.mtx")]


@dataclass
class _MatrixMarket(Values):
    """Features-by-cells files, one after the other. Entries come in any order, so one file is held, sparse."""

    files: list[tuple[Path, int]]
    keep: Array
    shape: tuple[int, int]
    seekable = False

    def _load(self, path: Path, cells: int, first_entries: int | None = None) -> sparse.csr_matrix:
        with decoded(path, None)[0] as text:
            features, barcodes, entries = map(int, next(line for line in text if line[0] != "%").split())
            if (features, barcodes) != (len(self.keep), cells):
                raise InputError(
                    f"{path} is {features} by {barcodes}, but its folder lists {len(self.keep)} features and "
                    f"{cells} barcodes; use the files of one run."
                )
            column_of, parts, seen = np.cumsum(self.keep, dtype=np.int32) - 1, [], 0
            types = {0: np.int32, 1: np.int32, 2: np.float32}
            for chunk in pd.read_csv(text, sep=r"\s+", header=None, dtype=types, chunksize=2**21, nrows=first_entries):
                seen += len(chunk)
                chunk = chunk[self.keep[chunk[0] - 1]]
                parts.append((chunk[2].to_numpy(), chunk[1].to_numpy() - 1, column_of[chunk[0] - 1]))
        if first_entries is None and seen != entries:
            raise InputError(f"{path} declares {entries} entries but holds {seen}; copy the file again.")
        values, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_matrix((values, (rows, columns)), shape=(cells, self.shape[1]))

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        matrices = (self._load(*file) for file in self.files)
        held, offset = next(matrices), 0
        for start, stop in bounds:
            while offset + held.shape[0] < stop:
                dropped = min(start - offset, held.shape[0])
                held, offset = sparse.vstack([held[dropped:], next(matrices)], "csr"), offset + dropped
            yield dense(held[start - offset : stop - offset])

    def sample(self) -> Array:
        return self._load(*self.files[0], first_entries=500_000).data


def _table(folder: Path, *names: str) -> pd.DataFrame:
    if (path := _find(folder, *names)) is None:
        raise InputError(f"{folder} has a matrix but no {names[0]}; copy Cell Ranger's whole folder.")
    with decoded(path, None)[0] as text:
        return pd.DataFrame([[field.strip() for field in line.split("\t")] for line in text if line.strip()])


def _source(kind: str, obs: pd.DataFrame, features: pd.DataFrame, values: list[Values], files: list[Path]) -> Source:
    genes, guides = features[features["type"] == _EXPRESSION], features[features["type"] == _GUIDES]
    var = pd.DataFrame({"gene_ids": genes["id"].to_numpy()}, index=genes["name"].to_numpy())
    source = Source(kind, obs, var, {"X": values[0]}, files)
    if len(guides):
        # The feature reference names each guide's target; where the file keeps that, it beats the guide's name.
        names = guides["target"].where(guides["target"] != "", guides["name"])
        obs[GUIDE_CALL_COLUMN] = call_guides(values[1], list(names))
        source.decisions.append(guide_call_decision(len(guides)))
    return source


def read_folders(folders: list[Path]) -> Source:
    """One matrix folder, or several with the same features, which become batches."""
    tables = [_table(folder, "features.tsv", "genes.tsv") for folder in folders]
    if not all(table.equals(tables[0]) for table in tables):
        raise InputError(f"The folders in {folders[0].parent} list different features; screen one of them.")
    table = tables[0]
    features = pd.DataFrame(
        {"id": table[0], "name": table.get(1, table[0]), "type": table.get(2, _EXPRESSION), "target": ""}
    )
    barcodes = [_table(folder, "barcodes.tsv")[0].to_numpy() for folder in folders]
    obs = pd.DataFrame(index=np.concatenate(barcodes))
    if len(folders) > 1:
        obs["batch"] = np.repeat([folder.name for folder in folders], [len(part) for part in barcodes])
    files = [
        (Path(str(_find(folder, "matrix.mtx"))), len(part)) for folder, part in zip(folders, barcodes, strict=True)
    ]
    masks = [(features["type"] == kind).to_numpy() for kind in (_EXPRESSION, _GUIDES)]
    values: list[Values] = [_MatrixMarket(files, mask, (len(obs), int(mask.sum()))) for mask in masks]
    content = [*(path for path, _ in files), Path(str(_find(folders[0], "features.tsv", "genes.tsv")))]
    return _source("Cell Ranger folder", obs, features, values, content)


def h5_matrix_group(path: Path) -> str | None:
    """The group of a Cell Ranger .h5 file that holds the matrix."""
    with h5py.File(path, "r") as file:
        return next((name for name in file if f"{name}/barcodes" in file and f"{name}/indptr" in file), None)


def read_h5(path: Path, location: str) -> Source:
    """Cell Ranger's .h5 file, of version 2 or later."""
    with h5py.File(path, "r") as file:
        group = file[location]

        def strings(*names: str, default: str = "") -> Array | str:
            return next((group[name].asstr("utf-8")[:] for name in names if name in group), default)

        features = pd.DataFrame(
            {
                "id": strings("features/id", "genes"),
                "name": strings("features/name", "gene_names"),
                "type": strings("features/feature_type", default=_EXPRESSION),
                "target": strings("features/target_gene_name"),
            }
        )
        obs = pd.DataFrame(index=strings("barcodes"))
    masks = [(features["type"] == kind).to_numpy() for kind in (_EXPRESSION, _GUIDES)]
    values: list[Values] = [StoredValues(path, location, (len(obs), int(mask.sum())), keep=mask) for mask in masks]
    return _source("Cell Ranger h5", obs, features, values, [path])

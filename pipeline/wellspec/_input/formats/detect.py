"""Tell an input's format from its content, and open it."""

import csv
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.anndata_files import from_memory, read_anndata, stored_shape
from wellspec._input.formats.cellranger import h5_matrix_group
from wellspec._input.formats.expression_table import read_table
from wellspec._input.formats.features import unmarked_feature_warnings
from wellspec._input.formats.folders.combine import read_samples
from wellspec._input.formats.folders.search import find_matrices, single_h5
from wellspec._input.formats.guide_calls import calls_from_counts, join_calls, possible_barcodes, read_calls
from wellspec._input.formats.loom import is_loom, read_loom
from wellspec._input.formats.npz import read_npz
from wellspec._input.formats.several_files import join_files
from wellspec._input.source import MOST_CELLS, Selectable, Source, check_limits
from wellspec._storage.hdf5 import is_hdf5
from wellspec._storage.reader import open_bytes
from wellspec._storage.retry import exists, is_folder, names_in, retried
from wellspec.errors import InputError, listing, one_line

_FORMATS = "h5ad, AnnData Zarr, h5mu, Loom, Cell Ranger output, CausalBench npz, CSV or TSV"
_ANNDATA_SUFFIXES = (".h5ad", ".zarr")
_HDF5_SUFFIXES = (".h5ad", ".h5mu", ".h5", ".loom")
#: Formats that are refused by name, since reading them as text would give a misleading message.
_UNSUPPORTED_SUFFIXES = (".xlsx", ".xls", ".rds", ".rdata", ".pkl", ".pickle", ".zip", ".parquet")
#: What h5py, Zarr, NumPy, pandas and the standard library raise on a damaged file.
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, LookupError, TypeError, csv.Error, zipfile.BadZipFile, zlib.error)


@contextmanager
def reading(name: object) -> Iterator[None]:
    """Report what a library raises on a damaged file as bad input."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE_ERRORS as error:
        raise InputError(f"{name} cannot be read ({one_line(error)}); check that it is whole and readable.") from error


def _is_zarr(path: Path) -> bool:
    return is_folder(path) and (exists(path / "zarr.json") or exists(path / ".zgroup"))


def _open_anndata(paths: list[Path], settings: Settings) -> Source:
    """One file, or several as one screen."""
    shapes, sources = [], []
    for path in paths:
        with reading(path):
            shapes.append(stored_shape(path))
    cells, features = zip(*shapes, strict=True)
    # Guides may be among the features, so the genes are counted later.
    if sum(cells) > MOST_CELLS:
        check_limits(sum(cells), max(features))
    for path in paths:
        with reading(path):
            sources.append(read_anndata(path, settings))
    return sources[0] if len(sources) == 1 else join_files(sources, paths)


def _open_several(paths: list[Path], settings: Settings) -> Source:
    for path in paths:
        if not exists(path):
            raise InputError(f"{path} does not exist.")
        if not (
            _is_zarr(path) if is_folder(path) else is_hdf5(path) and not h5_matrix_group(path) and not is_loom(path)
        ):
            raise InputError(
                f"{path.name} is not h5ad or AnnData Zarr, and only those can be given together; save it as one, or "
                "pass a folder that holds the samples."
            )
    return _open_anndata(paths, settings)


def _open_folder(path: Path, settings: Settings) -> Source:
    if _is_zarr(path):
        return _open_anndata([path], settings)
    search = find_matrices(path)
    if search.matrices:
        return read_samples(search, settings)
    if exists(path / "summary.json"):
        raise InputError(f"{path} is a run's folder, not an input; use `wellspec status` or `wellspec report` on it.")
    entries = names_in(path)
    # A Mac leaves hidden copies on some disks.
    if files := [name for name in entries if name.lower().endswith(_ANNDATA_SUFFIXES) and not name.startswith(".")]:
        return _open_several([path / name for name in sorted(files)], settings)
    raise InputError(
        f"{path} is neither AnnData Zarr nor the output of Cell Ranger, STARsolo, Parse or kb-python: "
        f"it holds {listing(entries, 6)}."
    )


def _is_zip(path: Path) -> bool:
    with open_bytes(path) as file:
        return zipfile.is_zipfile(file)


def _open_file(path: Path, settings: Settings, barcodes: Collection[str]) -> Source:
    if is_hdf5(path):
        if h5_matrix_group(path):
            return read_samples(single_h5(path), settings)
        if is_loom(path):
            return read_loom(path, settings)
        return _open_anndata([path], settings)

    suffix = path.suffix.lower()
    if suffix in _HDF5_SUFFIXES:
        raise InputError(f"{path} is not an HDF5 file, despite its name; copy or download it again.")
    if suffix == ".npz":
        if not _is_zip(path):
            raise InputError(f"{path} is not an npz archive, despite its name; copy or download it again.")
        return read_npz(path)
    if ".mtx" in path.suffixes:
        raise InputError(f"{path.name} has no gene names of its own; pass its folder instead.")
    if suffix in _UNSUPPORTED_SUFFIXES:
        raise InputError(f"wellspec does not read {path.suffix} files; save it as one of {_FORMATS}.")
    return read_table(path, settings, barcodes)


def _open_path(path: Path, settings: Settings, barcodes: Collection[str]) -> Source:
    if not exists(path):
        raise InputError(f"{path} does not exist.")
    if is_folder(path):
        return _open_folder(path, settings)
    return _open_file(path, settings, barcodes)


def _open_calls(path: Path, settings: Settings) -> pd.DataFrame:
    """A table, or a matrix of guide counts in any format that an input can have."""
    if not exists(path):
        raise InputError(f"--labels {path} does not exist or is not a file.")
    if not is_folder(path) and not is_hdf5(path):
        return read_calls(path, settings)
    guides = _open_path(path, Settings(encoding=settings.encoding, observational=True), barcodes=())
    counts = guides.layers.get("X")
    if not isinstance(counts, Selectable) or not guides.obs.index.is_unique:
        raise InputError(f"--labels {path} is not one matrix of cells by guides; pass one, or a table of calls.")
    return calls_from_counts(counts.as_sparse(), guides.obs.index, guides.var.index)


def open_input(data: object, settings: Settings) -> tuple[Source, list[str]]:
    """The input with any `--labels` joined, and the columns of its cells' annotations that may hold labels."""
    calls = None
    barcodes: set[str] = set()
    if settings.labels:
        with reading(settings.labels):
            calls = _open_calls(Path(settings.labels).expanduser(), settings)
        barcodes = possible_barcodes(calls)

    if isinstance(data, str | Path):
        with reading(data):
            source = retried(_open_path, Path(data).expanduser().resolve(), settings, barcodes)
    elif isinstance(data, list):
        with reading("The input"):
            source = retried(_open_several, [Path(path).expanduser().resolve() for path in data], settings)
    else:
        source = from_memory(data, settings)
    source.obs.columns = source.obs.columns.astype(str)
    source.warnings += unmarked_feature_warnings(source.var)

    if calls is None:
        not_labels = {source.file_column, *(() if settings.guide_targets else source.renamed_columns)}
        return source, [column for column in source.obs if column not in not_labels]
    label_columns = join_calls(source, calls, settings)
    return source, label_columns

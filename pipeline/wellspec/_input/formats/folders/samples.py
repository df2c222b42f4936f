"""One sample's matrix, with the files that name its cells and features."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import column_key
from wellspec._input.formats.cellranger import read_h5
from wellspec._input.formats.delimited_text import TextTable, as_frame, open_table, read_frame, read_list
from wellspec._input.formats.features import EXPRESSION_TYPE, TYPE_COLUMN
from wellspec._input.formats.folders.matrix_market import open_matrix
from wellspec._input.formats.folders.search import MatrixPath
from wellspec._input.formats.table_numbers import find_decimal_mark, is_number, parse_number
from wellspec._input.source import Selectable
from wellspec._storage.retry import names_in
from wellspec.errors import InputError, listing

# Before version 3 of Cell Ranger, the features were all genes, and their file was named so.
_FEATURE_FILES = ("features.tsv", "genes.tsv")
_BARCODE_FILES = ("barcodes.tsv",)
_PARSE_GENE_FILES = ("all_genes.csv", "genes.csv")
_PARSE_CELL_FILES = ("cell_metadata.csv",)
#: Parse ends a barcode with its sublibrary, once it has combined several.
_PARSE_SUBLIBRARY = r"__(s\d+)$"


@dataclass(frozen=True)
class SampleFiles:
    """Cells by all features. `var` is indexed by name, and has their ids and types."""

    matrix: MatrixPath
    kind: str
    obs: pd.DataFrame
    var: pd.DataFrame
    values: Selectable
    feature_files: list[Path]
    cell_file: Path


def _find_file(matrix: MatrixPath, names: tuple[str, ...]) -> Path | None:
    """The file with one of the names, gzipped or not: with the matrix's prefix, else with any."""
    folder = matrix.path.parent
    entries = names_in(folder)
    paths = []
    for name in names:
        for ending in f"{name}.gz", name:
            paths += [folder / entry for entry in entries if entry.endswith(ending)]
    paths = [path for path in paths if not path.name.startswith(".")]
    prefixed_names = [matrix.prefix + name for name in names]
    paths = [path for path in paths if path.name.removesuffix(".gz") in prefixed_names] or paths
    if not paths:
        return None
    distinct_names = sorted({path.name.removesuffix(".gz") for path in paths})
    if len(distinct_names) > 1:
        raise InputError(
            f"Any of {listing(distinct_names, 3)} in {folder} could belong to {matrix.path.name}; "
            "put each sample in its own folder."
        )
    return paths[0]


def _require_file(matrix: MatrixPath, names: tuple[str, ...]) -> Path:
    path = _find_file(matrix, names)
    if path is None:
        raise InputError(f"{matrix.path.parent} has a matrix but no {names[0]}; copy the pipeline's whole folder.")
    return path


def _read_columns(path: Path, encoding: str) -> pd.DataFrame:
    """A table without a header, whose columns are numbered from 0."""
    rows = read_list(path, encoding)
    if not rows:
        raise InputError(f"{path} is empty; copy it again.")
    return pd.DataFrame(rows)


def _read_10x(matrix: MatrixPath, encoding: str) -> SampleFiles:
    """Cell Ranger's three files, which STARsolo writes too."""
    feature_file = _require_file(matrix, _FEATURE_FILES)
    features = _read_columns(feature_file, encoding)
    ids = features[0]
    names = features.get(1, default=ids).fillna(ids)
    var = pd.DataFrame({"gene_ids": ids, TYPE_COLUMN: features.get(2, default=EXPRESSION_TYPE)})
    var.index = pd.Index(names.to_numpy())

    barcode_file = _require_file(matrix, _BARCODE_FILES)
    barcodes = _read_columns(barcode_file, encoding)
    obs = pd.DataFrame(index=barcodes[0].to_numpy())
    values = open_matrix(matrix.path, len(obs), len(var), cells_in_rows=False)
    is_starsolo = any(part.endswith("Solo.out") for part in matrix.path.parts)
    kind = "STARsolo folder" if is_starsolo else "Cell Ranger folder"
    return SampleFiles(matrix, kind, obs, var, values, [feature_file], barcode_file)


def require_column(table: pd.DataFrame, name: str, path: Path) -> pd.Series:
    """A column that the pipeline always writes, in any case."""
    for column in table:
        if column_key(column) == name:
            return table[column]
    raise InputError(f"{path} has no column {name!r}, only {listing(table)}; use the file as the pipeline wrote it.")


def _as_numbers_if_all_are(fields: pd.Series, table: TextTable, decimal_mark: str | None) -> pd.Series:
    distinct = fields.unique()
    decimal_mark = decimal_mark or find_decimal_mark([field for field in distinct if is_number(field)], table)
    number_of_field = {field: parse_number(field, decimal_mark) for field in distinct}
    if None in number_of_field.values():
        return fields
    return fields.map(number_of_field).astype(float)


def _read_parse(matrix: MatrixPath, encoding: str, decimal_mark: str | None) -> SampleFiles:
    gene_file = _require_file(matrix, _PARSE_GENE_FILES)
    genes = read_frame(gene_file, encoding)
    ids = require_column(genes, "gene_id", gene_file)
    names = require_column(genes, "gene_name", gene_file)
    var = pd.DataFrame({"gene_ids": ids, TYPE_COLUMN: EXPRESSION_TYPE})
    var.index = pd.Index(names.where(names != "", ids).to_numpy())

    cell_file = _require_file(matrix, _PARSE_CELL_FILES)
    cell_table = open_table(cell_file, encoding)
    cells = as_frame(cell_table)
    barcodes = require_column(cells, "bc_wells", cell_file)
    obs = cells.drop(columns=str(barcodes.name))
    for column in obs:
        if column_key(column) != "sample":
            obs[column] = _as_numbers_if_all_are(obs[column], cell_table, decimal_mark)
    sublibraries = barcodes.str.extract(_PARSE_SUBLIBRARY, expand=False)
    if "batch" not in obs and sublibraries.notna().all() and sublibraries.nunique() > 1:
        obs["batch"] = sublibraries
    obs.index = pd.Index(barcodes.to_numpy())

    values = open_matrix(matrix.path, len(obs), len(var), cells_in_rows=True)
    return SampleFiles(matrix, "Parse folder", obs, var, values, [gene_file], cell_file)


def _read_kb(matrix: MatrixPath, encoding: str) -> SampleFiles:
    """Older versions of kb-python write the genes' ids and not their names."""
    id_file = _require_file(matrix, (".genes.txt",))
    name_file = _find_file(matrix, (".genes.names.txt",)) or id_file
    ids = _read_columns(id_file, encoding)[0]
    names = _read_columns(name_file, encoding)[0]
    if len(names) != len(ids):
        raise InputError(f"{name_file} has {len(names)} names for {len(ids)} genes; use the files of one run.")
    var = pd.DataFrame({"gene_ids": ids, TYPE_COLUMN: EXPRESSION_TYPE})
    var.index = pd.Index(names.to_numpy())

    barcode_file = _require_file(matrix, (".barcodes.txt",))
    obs = pd.DataFrame(index=_read_columns(barcode_file, encoding)[0].to_numpy())
    values = open_matrix(matrix.path, len(obs), len(var), cells_in_rows=True)
    return SampleFiles(matrix, "kb-python folder", obs, var, values, [id_file, name_file], barcode_file)


def read_sample(matrix: MatrixPath, settings: Settings) -> SampleFiles:
    """The files beside a matrix say which tool wrote it."""
    if matrix.is_h5:
        features = read_h5(matrix.path)
        return SampleFiles(matrix, "Cell Ranger h5", features.obs, features.var, features.layers["X"], [], matrix.path)
    encoding = settings.encoding or "utf-8"  # Pipelines write no other, so none is guessed.
    if "cells_x_" in matrix.path.name:
        return _read_kb(matrix, encoding)
    if _find_file(matrix, _BARCODE_FILES) is None and _find_file(matrix, _PARSE_CELL_FILES) is not None:
        return _read_parse(matrix, encoding, settings.decimal)
    return _read_10x(matrix, encoding)

"""Which columns and rows of a text table hold names, annotations and numbers, and which way its genes run."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import (
    BATCH_COLUMNS,
    DEPTH_COLUMNS,
    LABEL_COLUMNS,
    column_key,
    column_keys,
    has_repeating_values,
)
from wellspec._input.formats.delimited_text import TextTable
from wellspec._input.formats.table_numbers import POINT_OR_COMMA, is_mostly_text, is_number
from wellspec.errors import InputError, listing

#: Headers of a first column that names the rows. pandas writes "Unnamed: 0" for an index that it read as data.
_ROW_NAME_HEADERS = {
    "",
    "index",
    "unnamed:_0",
    "cell",
    "cells",
    "cell_id",
    "cell_index",
    "barcode",
    "cell_barcode",
    "id",
    "gene",
    "gene_id",
}
#: Names of the rows that spreadsheets add below the data.
_TOTAL_NAMES = ("total", "totals", "sum", "grand_total")
# The columns are judged on the first rows: as many as hold this many fields, but enough to outvote a row of units.
_SAMPLE_FIELDS = 200_000
_LEAST_SAMPLE_ROWS = 20
# A row is judged on its first fields, for speed. In a narrow row, a few mistyped numbers would pass for text.
_FIELDS_TO_JUDGE_ROW = 20
_LEAST_FIELDS_OF_TEXT_ROW = 6
#: Enough distinct numbers to settle the decimal mark, without holding the table.
_MOST_SAMPLE_NUMBERS = 5000
#: A name that holds a barcode, or one like cell_12.
_CELL_NAME = re.compile(r".*[ACGT]{12,}.*|cell[-_ ]?\d+", re.IGNORECASE)
_ENSEMBL_GENE_ID = r"ENS[A-Z]*G\d"
#: Not all, since spike-ins and transgenes have names of their own.
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class ColumnLayout:
    """The positions of a table's columns, by what they hold."""

    row_names: int | None
    annotations: list[int]
    numbers: list[int]


@dataclass(frozen=True)
class TableOutline:
    """All of a table but its matrix of numbers."""

    row_annotations: pd.DataFrame  # indexed by the names of the matrix's rows
    column_annotations: pd.DataFrame  # indexed by the names of the matrix's columns
    annotation_lines: set[int]  # the lines that annotate the columns, and so are not in the matrix
    sample_numbers: set[str]  # from rows with a point or a comma


@dataclass(frozen=True)
class Orientation:
    """Whether genes are in "rows" or "columns", and how that is known."""

    genes_in: str
    evidence: str


def annotation_keys(settings: Settings) -> set[str]:
    """The names that make a column or row an annotation, even if it holds numbers."""
    given = [settings.perturbation_key, settings.batch_key, settings.depth_key, *settings.covariates]
    return {*DEPTH_COLUMNS, *BATCH_COLUMNS, *LABEL_COLUMNS, *column_keys(given)}


def _sample_columns(table: TextTable) -> list[Sequence[str]]:
    """The top of each column."""
    row_count = max(_LEAST_SAMPLE_ROWS, _SAMPLE_FIELDS // len(table.header))
    first_rows = [row.fields for row in islice(table.rows(), row_count)]
    if not first_rows:
        raise InputError(f"{table.path} has a header but no rows.")
    return list(zip(*first_rows, strict=True))


def _first_column_names_rows(header: str, sample: Sequence[str], annotations: set[str]) -> bool:
    key = column_key(header)
    if key in annotations:
        # A column called "gene" names the rows if its values differ, and labels cells if they repeat.
        return not has_repeating_values(len(set(sample)), len(sample))
    return key in _ROW_NAME_HEADERS or is_mostly_text(sample)


def _find_row_names(table: TextTable, samples: list[Sequence[str]], annotations: set[str]) -> int | None:
    """The first column if it looks the part, else the first column of distinct text."""
    if _first_column_names_rows(table.header[0], samples[0], annotations):
        return 0
    for column, sample in enumerate(samples):
        if len(set(sample)) == len(sample) and is_mostly_text(sample):
            return column
    return None


def classify_columns(table: TextTable, annotations: set[str]) -> ColumnLayout:
    """Tell what each column holds, from its header and its first rows."""
    samples = _sample_columns(table)
    row_names = _find_row_names(table, samples, annotations)
    annotation_columns = []
    number_columns = []
    for column, (header, sample) in enumerate(zip(table.header, samples, strict=True)):
        is_empty = not header and not any(sample)
        if column == row_names:
            continue
        if column_key(header) in annotations or is_mostly_text(sample):
            annotation_columns.append(column)
        elif not is_empty:
            number_columns.append(column)
    if not number_columns:
        raise InputError(f"{table.path} holds no columns of numbers: its header is {listing(table.header)}.")
    return ColumnLayout(row_names, annotation_columns, number_columns)


def _is_annotation_row(name: str, fields: list[str], annotations: set[str]) -> bool:
    """Does the row describe the columns: by its name, as a nameless row of units, or by holding text?"""
    if column_key(name) in annotations:
        return True
    if not name and not any(map(is_number, fields)):
        return True
    return len(fields) >= _LEAST_FIELDS_OF_TEXT_ROW and is_mostly_text(fields[:_FIELDS_TO_JUDGE_ROW])


def outline_table(table: TextTable, columns: ColumnLayout, annotations: set[str]) -> TableOutline:
    """Collect the names and annotations, in one pass that does not hold the matrix."""
    row_names: list[str] = []
    fields_beside_matrix = []
    annotation_rows = {}
    annotation_lines = set()
    sample_numbers: set[str] = set()
    for row in table.rows():
        fields = [row.fields[column] for column in columns.numbers]
        name = str(len(row_names)) if columns.row_names is None else row.fields[columns.row_names]
        if _is_annotation_row(name, fields, annotations):
            if any(fields):
                annotation_rows[name] = fields
            annotation_lines.add(row.line)
            continue
        if column_key(name) in _TOTAL_NAMES or not any(fields):
            raise InputError(
                f"Line {row.line} of {table.path.name} ({name!r}) is a total or a note, not data; remove it."
            )
        row_names.append(name)
        fields_beside_matrix.append([row.fields[column] for column in columns.annotations])
        if len(sample_numbers) < _MOST_SAMPLE_NUMBERS and POINT_OR_COMMA.search("".join(fields)):
            sample_numbers.update(field for field in fields if is_number(field) and not field.isdigit())

    annotation_names = [table.header[column] for column in columns.annotations]
    row_annotations = pd.DataFrame(fields_beside_matrix, pd.Index(row_names, dtype=object), annotation_names)
    row_annotations = row_annotations.loc[:, ~row_annotations.columns.duplicated()]
    column_names = [table.header[column] for column in columns.numbers]
    column_annotations = pd.DataFrame(annotation_rows, pd.Index(column_names, dtype=object))
    return TableOutline(row_annotations, column_annotations, annotation_lines, sample_numbers)


@dataclass(frozen=True)
class _Clue:
    """A test of one side of the table, which marks it as the cells or, if not `marks_cells`, as the genes."""

    test: Callable[[pd.DataFrame], bool]
    marks_cells: bool
    evidence: str  # said of the side that holds the cells


def _has_cell_names(side: pd.DataFrame) -> bool:
    return bool(side.index.str.fullmatch(_CELL_NAME).mean() > _NEARLY_ALL)


def _has_labels(side: pd.DataFrame) -> bool:
    label_columns = [column for column in side if column_key(column) in LABEL_COLUMNS]
    return any(has_repeating_values(side[column].nunique(), len(side)) for column in label_columns)


def _has_ensembl_ids(side: pd.DataFrame) -> bool:
    return bool(side.index.str.match(_ENSEMBL_GENE_ID).mean() > _NEARLY_ALL)


def infer_orientation(outline: TableOutline, barcodes: Collection[str], file_name: str) -> Orientation:
    """Go by the surest clue that holds for one side of the table and not for the other."""

    def has_known_barcodes(side: pd.DataFrame) -> bool:
        return bool(side.index.isin(barcodes).any())

    clues = [
        _Clue(has_known_barcodes, marks_cells=True, evidence="names match the barcodes of --labels"),
        _Clue(_has_cell_names, marks_cells=True, evidence="names look like cell barcodes"),
        _Clue(_has_labels, marks_cells=True, evidence="carry perturbation labels"),
        _Clue(_has_ensembl_ids, marks_cells=False, evidence="are not the side with Ensembl ids"),
    ]
    rows = outline.row_annotations
    columns = outline.column_annotations
    for clue in clues:
        holds_for_rows = clue.test(rows)
        if holds_for_rows == clue.test(columns):
            continue
        rows_are_cells = holds_for_rows == clue.marks_cells
        if rows_are_cells:
            return Orientation("columns", f"the rows' {clue.evidence}")
        return Orientation("rows", f"the columns' {clue.evidence}")
    raise InputError(
        f"{file_name} could have its genes in rows ({listing(rows.index, 3)}) or in columns "
        f"({listing(columns.index, 3)}); say which with --genes-in rows or --genes-in columns."
    )

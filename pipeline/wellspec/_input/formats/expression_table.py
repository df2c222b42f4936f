"""Expression as a CSV or TSV table, with genes in rows or in columns and any annotations beside the numbers."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.formats.delimited_text import TextTable, open_table
from wellspec._input.source import (
    BATCH_COLUMNS,
    DEPTH_COLUMNS,
    GUIDE_COLUMNS,
    TARGET_COLUMNS,
    Decision,
    Source,
    Values,
    column_key,
    dense,
)
from wellspec.errors import InputError, listing
from wellspec_core import Array

_MISSING = {"", "na", "nan", "n/a", "#n/a", "null", "none", "-"}
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,' \u00a0\u202f]*|[.,]\d+)([eE][-+]?\d+)?|[-+]?inf(inity)?", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_CELL_NAME = re.compile(r".*[ACGT]{12,}.*|cell[-_ ]?\d+", re.IGNORECASE)
_INDEX_NAMES = {
    "",
    "index",
    "unnamed:_0",
    "cell",
    "cells",
    "cell_id",
    "barcode",
    "cell_barcode",
    "id",
    "gene",
    "gene_id",
}


def _is_text(fields: Sequence[str]) -> bool:
    present = [field for field in fields if field.lower() not in _MISSING]
    return 2 * sum(not _NUMBER.fullmatch(field) for field in present) > len(present)


def _decimal_mark(numbers: Collection[str], table: TextTable) -> str:
    """The mark that some number can only have as its decimal mark."""
    certain, doubtful = set(), []
    for number in numbers:
        if marks := re.findall("[.,]", number):
            if _GROUPED[marks[-1]].fullmatch(number):
                doubtful.append(number)
            else:
                certain.add(marks[-1])
    if len(certain) > 1:
        raise InputError(f"{table.path.name} has both decimal points and decimal commas; save it with one of them.")
    if certain or not doubtful:
        return certain.pop() if certain else "."
    if table.separator == "," and "." in doubtful[0]:
        return "."
    raise InputError(
        f"In {table.path.name}, {min(doubtful)} could be a decimal or have a thousands separator; "
        "name the decimal mark with --decimal."
    )


@dataclass
class _TableValues(Values):
    table: TextTable
    columns: list[int]
    annotation_lines: set[int]
    decimal: str
    shape: tuple[int, int]
    axis: int
    seekable = False

    def identity(self) -> list[object]:
        return [self.table.encoding, self.columns, sorted(self.annotation_lines), self.decimal]

    def _number(self, field: str, line: int) -> float:
        if field.lower() in _MISSING:
            return np.nan
        whole, mark, fraction = field.replace("\u2212", "-").partition(self.decimal)
        if re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,' \u00a0\u202f]\d{3})+", whole):
            whole = re.sub(r"[^-\d]", "", whole)
        if _NUMBER.fullmatch(field) and not re.search(r"[.,' \u00a0\u202f]", whole + fraction):
            return float(whole + (mark and ".") + fraction)
        raise InputError(
            f"{field!r} on line {line} of {self.table.path.name} is not a number with the decimal mark "
            f"{self.decimal!r}; correct it, or name the mark with --decimal."
        )

    def _parse(self, line: int, row: list[str]) -> Array:
        fields = [row[column] for column in self.columns]
        if self.decimal == "." and "_" not in "".join(fields):
            try:
                return dense(np.array(fields, np.float64))
            except ValueError:
                pass
        return dense(np.array([self._number(field, line) for field in fields]))

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        rows, reached = (row for row in self.table.rows() if row[0] not in self.annotation_lines), 0
        for start, stop in bounds:
            lines = np.array([self._parse(*row) for row in islice(rows, start - reached, stop - reached)])
            reached = stop
            yield lines.T if self.axis else lines


def _genes_in(by_row: pd.DataFrame, by_column: pd.DataFrame, barcodes: Collection[str], name: str) -> tuple[str, str]:
    """Whether genes are in rows or columns, and the evidence."""
    labelled = {*TARGET_COLUMNS, *GUIDE_COLUMNS}

    def has_labels(frame: pd.DataFrame) -> bool:
        return any(column_key(c) in labelled and frame[c].nunique() <= 0.5 * len(frame) for c in frame)

    clues = {
        "names match the barcodes of --labels": lambda frame, _: frame.index.isin(barcodes).any(),
        "names look like cell barcodes": lambda frame, _: frame.index.str.fullmatch(_CELL_NAME).mean() > 0.9,
        "carry perturbation labels": lambda frame, _: has_labels(frame),
        "are not the side with Ensembl ids": lambda _, other: other.index.str.match(r"ENS[A-Z]*G\d").mean() > 0.9,
    }
    for clue, marks_cells in clues.items():
        if (in_rows := marks_cells(by_row, by_column)) != marks_cells(by_column, by_row):
            return ("columns", f"the rows' {clue}") if in_rows else ("rows", f"the columns' {clue}")
    raise InputError(
        f"{name} could have its genes in rows ({listing(by_row.index, 3)}) or in columns "
        f"({listing(by_column.index, 3)}); say which with --genes-in rows or --genes-in columns."
    )


def read_table(path: Path, settings: Settings, barcodes: Collection[str]) -> Source:
    """Find the table's layout and annotations in one pass that keeps none of its numbers."""
    table = open_table(path, settings.encoding)
    header = table.header
    head = [row for _, row in islice(table.rows(), max(20, 200_000 // len(header)))]
    if not head:
        raise InputError(f"{path} has a header but no rows.")
    named = [settings.perturbation_key, settings.batch_key, settings.depth_key, *settings.covariates]
    annotations = {
        *DEPTH_COLUMNS,
        *BATCH_COLUMNS,
        *TARGET_COLUMNS,
        *GUIDE_COLUMNS,
        *(column_key(n) for n in named if n),
    }
    columns = list(zip(*head, strict=True))
    side = [at for at, name in enumerate(header) if column_key(name) in annotations or _is_text(columns[at])]
    first = column_key(header[0])
    repeats = len(set(columns[0])) <= 0.5 * len(head)
    named_first = (first in _INDEX_NAMES or 0 in side) and not (repeats and first in annotations)
    distinct = (at for at in side if len(set(columns[at])) == len(head) and _is_text(columns[at]))
    index = 0 if named_first else next(distinct, None)
    numeric = [at for at in range(len(header)) if at not in side and at != index and (header[at] or any(columns[at]))]
    side = [at for at in side if at != index]
    if not numeric:
        raise InputError(f"{path} holds no columns of numbers: its header is {listing(header)}.")

    names: list[str] = []
    beside, above, skipped = [], {}, set()
    marked: set[str] = set()
    for line, row in table.rows():
        fields, name = [row[at] for at in numeric], str(len(names)) if index is None else row[index]
        units = not name and not any(map(_NUMBER.fullmatch, fields))
        if units or column_key(name) in annotations or (len(fields) > 5 and _is_text(fields[:20])):
            above[name] = fields
            skipped.add(line)
            continue
        if column_key(name) in ("total", "totals", "sum", "grand_total") or not any(fields):
            raise InputError(f"Line {line} of {path.name} ({name!r}) is a total or a note, not data; remove it.")
        names.append(name)
        beside.append([row[at] for at in side])
        if len(marked) < 5000 and re.search("[.,]", "".join(fields)):
            marked.update(field for field in fields if _NUMBER.fullmatch(field) and not field.isdigit())
    by_row = pd.DataFrame(beside, pd.Index(names, dtype=object), [header[at] for at in side])
    by_row = by_row.loc[:, ~by_row.columns.duplicated()]
    by_column = pd.DataFrame(above, pd.Index([header[at] for at in numeric], dtype=object))

    decimal = settings.decimal or _decimal_mark(marked, table)
    genes_in: str = settings.genes_in or "columns"
    evidence = "as given" if settings.genes_in else "rows have no names"
    if index is not None and not settings.genes_in:
        genes_in, evidence = _genes_in(by_row, by_column, barcodes, path.name)
    obs, var = (by_row, by_column) if genes_in == "columns" else (by_column, by_row)
    if decimal == ",":
        obs = obs.replace(r"^(-?\d+),(\d+([eE][-+]?\d+)?)$", r"\1.\2", regex=True)
    values = _TableValues(table, numeric, skipped, decimal, (len(obs), len(var)), int(genes_in == "rows"))
    decisions = [
        Decision("text", f"{table.describe()}, decimal mark {decimal!r}", flag="--encoding, --decimal"),
        Decision("layout", f"genes in {genes_in}", evidence, "--genes-in"),
    ]
    return Source("text table", obs, var, {"X": values}, [path], decisions)

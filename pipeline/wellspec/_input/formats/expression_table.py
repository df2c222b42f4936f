"""Expression as a CSV or TSV table, with genes in rows or in columns and any annotations beside the numbers."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from wellspec._config.settings import Settings
from wellspec._input.column_names import column_key, column_keys
from wellspec._input.formats.delimited_text import Row, TextTable, open_table
from wellspec._input.formats.table_annotations import (
    doubtful_gene_warnings,
    numeric_annotations,
    with_header_as_annotation,
)
from wellspec._input.formats.table_layout import (
    Orientation,
    annotation_keys,
    classify_columns,
    infer_orientation,
    outline_table,
)
from wellspec._input.formats.table_numbers import find_decimal_mark, parse_number
from wellspec._input.source import BY_CELL, BY_GENE, Decision, Source, Values, dense
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array

#: An annotation such as 0,25, in the parts before and after its comma.
_NUMBER_WITH_DECIMAL_COMMA = r"^(-?\d+),(\d+([eE][-+]?\d+)?)$"
# BD Rhapsody numbers its cells, and names its features as in CD71|TFRC|AHS0197|pAbO and MYC|NM_002467.4|Reference_end.
_BD_CELL_COLUMN = "cell_index"
_BD_ANTIBODY = "pabo"
_BD_TRANSCRIPT = r"\|(N[MR]_|X[MR]_|ENS)[^|]*\|[^|]*$"


@dataclass
class _TableValues(Values):
    """The numbers in `columns`, on every line below the header but the `annotation_lines`."""

    table: TextTable
    columns: list[int]
    annotation_lines: set[int]
    decimal_mark: str
    shape: tuple[int, int]
    axis: int
    seekable = False

    def identity(self) -> list[object]:
        return [self.table.encoding, self.columns, sorted(self.annotation_lines), self.decimal_mark]

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        unread_rows = (row for row in self.table.rows() if row.line not in self.annotation_lines)
        rows_read = 0
        for start, stop in bounds:
            rows = islice(unread_rows, start - rows_read, stop - rows_read)
            lines = np.array([self._parse_row(row) for row in rows])
            rows_read = stop
            yield self._cells_by_genes(lines)

    def _parse_row(self, row: Row) -> Array:
        fields = [row.fields[column] for column in self.columns]
        # NumPy reads plain numbers much faster, but would take 1_000 for one.
        if self.decimal_mark == "." and "_" not in "".join(fields):
            with suppress(ValueError):
                return dense(np.array(fields, np.float64))
        return dense(np.array([self._parse_field(field, row.line) for field in fields]))

    def _parse_field(self, field: str, line: int) -> float:
        number = parse_number(field, self.decimal_mark)
        if number is None:
            other_mark = "," if self.decimal_mark == "." else "."
            remedy = "correct it"
            if parse_number(field, other_mark) is not None:
                remedy += f", or pass --decimal {other_mark!r} if that is the table's mark"
            raise InputError(
                f"{field!r} on line {line} of {self.table.path.name} is not a number with the decimal mark "
                f"{self.decimal_mark!r}; {remedy}."
            )
        return number


def read_table(path: Path, settings: Settings, barcodes: Collection[str]) -> Source:
    """Find the table's layout and annotations. `barcodes` are those of `--labels`, which show where the cells are."""
    table = open_table(path, settings.encoding)
    annotations = annotation_keys(settings)
    columns = classify_columns(table, annotations)
    outline = outline_table(table, columns, annotations)
    decimal_mark = settings.decimal or find_decimal_mark(outline.sample_numbers, table)

    if settings.genes_in:
        orientation = Orientation(settings.genes_in, "as given")
    elif columns.row_names is not None and column_key(table.header[columns.row_names]) == _BD_CELL_COLUMN:
        orientation = Orientation("columns", "the rows are BD Rhapsody's cells")
    elif columns.row_names is None:
        orientation = Orientation("columns", "rows have no names")
    else:
        orientation = infer_orientation(outline, barcodes, path.name)

    # Only now is it known which side has the genes, and so where numbers could pass for one.
    gene_side = outline.column_annotations if orientation.genes_in == "columns" else outline.row_annotations
    not_genes = numeric_annotations(list(gene_side.index))
    antibodies = [name for name in gene_side.index if name.lower().endswith(_BD_ANTIBODY)]
    if not_genes or antibodies:
        annotations |= column_keys([*not_genes, *antibodies])
        columns = classify_columns(table, annotations)
        outline = outline_table(table, columns, annotations)

    if orientation.genes_in == "columns":
        axis = BY_CELL
        obs, var = outline.row_annotations, outline.column_annotations
    else:
        axis = BY_GENE
        obs, var = outline.column_annotations, outline.row_annotations
        if columns.row_names is not None:
            obs = with_header_as_annotation(obs, corner=table.header[columns.row_names])
    obs = obs.drop(columns=antibodies, errors="ignore")
    var.index = var.index.str.replace(_BD_TRANSCRIPT, "", regex=True)
    if decimal_mark == ",":
        obs = obs.replace(_NUMBER_WITH_DECIMAL_COMMA, r"\1.\2", regex=True)

    shape = (len(obs), len(var))
    values = _TableValues(table, columns.numbers, outline.annotation_lines, decimal_mark, shape, axis)
    decisions = [
        Decision("text", f"{table.describe()}, decimal mark {decimal_mark!r}", flag="--encoding, --decimal"),
        Decision("layout", f"genes in {orientation.genes_in}", orientation.evidence, "--genes-in"),
    ]
    if not_genes:
        decisions.append(Decision("not genes", listing(not_genes), "numbers, but named as annotations"))
    if antibodies:
        decisions.append(Decision("not genes", listing(antibodies, 3), "antibodies"))
    warnings = doubtful_gene_warnings(list(var.index))
    return Source("text table", obs, var, {"X": values}, [path], decisions, warnings=warnings)

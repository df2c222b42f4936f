"""Join a file of guide calls, as `--labels` names it, to the cells."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.column_names import BATCH_COLUMNS, LABEL_COLUMNS, column_key, column_keys
from wellspec._input.formats.delimited_text import read_frame
from wellspec._input.formats.guide_counts import GUIDE_CALL_COLUMN, call_guides, guide_call_decision
from wellspec._input.source import Decision, Source
from wellspec.errors import InputError, listing

#: A field of numbers only, such as Cell Ranger's UMIs per guide: 31|7.
_NUMBERS_ONLY = r"[-+\d.,|eE]*"
#: Tools differ on whether they keep this suffix of Cell Ranger's barcodes.
_BARCODE_SUFFIX = "-1"
_BARCODE = r"(?<![ACGT])[ACGT]{12,16}(?![ACGT])"  # shorter than a protospacer
_LEAST_GUIDES = 3
#: Marks a table whose calls were made from counts.
_COUNTED_GUIDES = "counted guides"


def calls_from_counts(counts: sparse.csr_matrix, cells: pd.Index, guides: pd.Index) -> pd.DataFrame:
    """A table of calls, from a matrix of cells by guides."""
    calls = call_guides(counts, [str(guide) for guide in guides])
    table = pd.DataFrame({"barcode": [str(cell) for cell in cells], GUIDE_CALL_COLUMN: calls}, dtype=object)
    table.attrs[_COUNTED_GUIDES] = len(guides)
    return table


def _as_counts(table: pd.DataFrame, settings: Settings) -> pd.DataFrame | None:
    """The numbers of a table that has no labels, but a column of names and far more columns of counts."""
    if column_keys(table.columns[1:]) & {*LABEL_COLUMNS, column_key(settings.perturbation_key)}:
        return None
    numbers = table.apply(pd.to_numeric, errors="coerce")
    texts = [column for column in table if 2 * numbers[column].count() < (table[column] != "").sum()]
    names = next((column for column in texts if table[column].is_unique), table.columns[0])
    counts = numbers.drop(columns=[*texts, names]).set_index(pd.Index(table[names])).fillna(0).astype(np.float32)
    if len(counts.columns) < _LEAST_GUIDES * max(len(texts), 1):
        return None
    has_cells_in_rows = len(counts) >= len(counts.columns) or counts.index.str.contains(_BARCODE).all()
    return counts if has_cells_in_rows else counts.T


def read_calls(path: Path, settings: Settings) -> pd.DataFrame:
    """A table of calls, as text. From a table of guide counts, the calls are made here."""
    table = read_frame(path, settings.encoding)
    counts = _as_counts(table, settings)
    if counts is None:
        return table
    return calls_from_counts(sparse.csr_matrix(counts.to_numpy()), counts.index, counts.columns)


def possible_barcodes(calls: pd.DataFrame) -> set[str]:
    """Every field of the calls that could name a cell."""
    barcodes: set[str] = set()
    for _, fields in calls.items():
        barcodes.update(field for field in fields if not field.isdigit())
    return barcodes


@dataclass(frozen=True)
class _BarcodeMatch:
    """The column of the calls that names the cells, with the barcodes of both sides spelt alike."""

    column: str
    of_calls: pd.Series
    of_cells: pd.Index
    matched_cells: int


def _match_barcodes(calls: pd.DataFrame, cells: pd.Index, file_name: str) -> _BarcodeMatch:
    """The column that matches the most cells: as written if any does, else without Cell Ranger's suffix."""
    for suffix in "", _BARCODE_SUFFIX:
        of_cells = cells.str.replace(f"{suffix}$", "", regex=True)
        matches = []
        for column in calls:
            of_calls = calls[column].str.replace(f"{suffix}$", "", regex=True)
            matched_cells = of_calls[of_calls.isin(of_cells)].nunique()
            if matched_cells:
                matches.append(_BarcodeMatch(column, of_calls, of_cells, matched_cells))
        if matches and of_cells.is_unique:
            return max(matches, key=lambda match: match.matched_cells)

    first_row = calls.head(1).to_numpy().ravel()
    raise InputError(
        f"No column of {file_name} holds the input's barcodes: it starts with {listing(first_row, 3)} "
        f"and the input's cells with {listing(cells[:2])}; use the same barcodes in both."
    )


def _first_per_cell(fields: pd.Series, match: _BarcodeMatch) -> pd.Series:
    first_fields = fields.groupby(match.of_calls, sort=False).first()
    return first_fields.reindex(match.of_cells)


def _joined_per_cell(fields: pd.Series, match: _BarcodeMatch) -> pd.Series:
    """A cell may have a row for each of its guides."""
    distinct = pd.DataFrame({"cell": match.of_calls, "call": fields}).drop_duplicates()
    joined_fields = distinct.groupby("cell")["call"].agg("|".join)
    return joined_fields.reindex(match.of_cells)


def join_calls(source: Source, calls: pd.DataFrame, settings: Settings) -> list[str]:
    """Add the calls to the cells' annotations, and return the columns that may hold labels."""
    file_name = Path(str(settings.labels)).name
    cells = source.obs.index.astype(str)
    if not cells.is_unique:
        raise InputError(
            "Cell barcodes repeat in the input, so --labels cannot be joined; make them unique in the same way in "
            "both, as by putting each cell's sample before its barcode."
        )
    match = _match_barcodes(calls, cells, file_name)

    nuisance_keys = {*BATCH_COLUMNS, *column_keys([settings.batch_key, settings.depth_key, *settings.covariates])}
    label_keys = {*LABEL_COLUMNS, column_key(settings.perturbation_key)}
    label_keys |= column_keys((settings.perturbation_key or "").split(","))
    label_columns = []
    # Other numeric columns stay out: there, a column called UMI_count counts the guide's UMIs, not the cell's.
    for column in calls.columns.drop(match.column):
        fields = calls[column]
        if column_key(column) in nuisance_keys:
            source.obs[column] = _first_per_cell(fields, match).to_numpy()
        elif column_key(column) in label_keys or not fields.str.fullmatch(_NUMBERS_ONLY).all():
            source.obs[column] = _joined_per_cell(fields, match).to_numpy()
            label_columns.append(column)

    unmatched_barcodes = match.of_calls.nunique() - match.matched_cells
    evidence = f"{match.matched_cells:,} of {len(cells):,} cells have a row; {unmatched_barcodes:,} barcodes match none"
    source.decisions.append(Decision("guides", f"joined from {file_name} by {match.column!r}", evidence, "--labels"))
    if _COUNTED_GUIDES in calls.attrs:
        source.decisions.append(guide_call_decision(calls.attrs[_COUNTED_GUIDES]))
    return label_columns

"""Which guides each cell carries: from a file of calls, or from guide counts."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec._config.settings import Settings
from wellspec._input.formats.delimited_text import open_table
from wellspec._input.source import BATCH_COLUMNS, GUIDE_COLUMNS, TARGET_COLUMNS, Decision, Source, Values, column_key
from wellspec.errors import InputError, listing

GUIDE_CALL_COLUMN = "feature_call"
_LEAST_UMIS, _LEAST_SHARE = 3, 0.2


def call_guides(counts: Values, names: list[str]) -> list[str]:
    """Each cell's guides, joined by '|'."""
    length, step = counts.shape[counts.axis], max(2**23 // counts.shape[1 - counts.axis], 1)
    pieces = [
        sparse.csr_matrix(p) for p in counts.pieces([(at, min(at + step, length)) for at in range(0, length, step)])
    ]
    matrix = (sparse.hstack if counts.axis else sparse.vstack)(pieces, "csr")
    # A matrix of zeros and ones holds calls that were already made.
    least = 1 if matrix.max() <= 1 else _LEAST_UMIS
    calls = []
    for umis, guides in zip(*(np.split(v, matrix.indptr[1:-1]) for v in (matrix.data, matrix.indices)), strict=True):
        called = guides[(umis >= least) & (umis >= _LEAST_SHARE * umis.max(initial=0))]
        calls.append("|".join(names[guide] for guide in sorted(called)))
    return calls


def guide_call_decision(guides: int) -> Decision:
    """How `call_guides` works, for the record."""
    rule = f"at least {_LEAST_UMIS} UMIs and {_LEAST_SHARE:.0%} of the cell's top guide"
    return Decision("guides", f"called from {guides:,} guide features into {GUIDE_CALL_COLUMN!r}", rule, "--labels")


def read_calls(path: Path, encoding: str | None) -> pd.DataFrame:
    """A table of calls, as text."""
    if not path.is_file():
        raise InputError(f"--labels {path} does not exist or is not a file.")
    table = open_table(path, encoding)
    calls = pd.DataFrame([row for _, row in table.rows()], columns=list(table.header), dtype=object)
    return calls.loc[:, ~calls.columns.duplicated()]


def join_calls(source: Source, calls: pd.DataFrame, settings: Settings) -> list[str]:
    """Add the calls to the cells' annotations, and return the columns that may hold labels."""
    name, cells = Path(str(settings.labels)).name, source.obs.index.astype(str)
    if not cells.is_unique:
        raise InputError("Cell barcodes repeat in the input, so --labels cannot be joined; make them unique first.")
    for pattern in "$^", "-1$":  # Tools differ on whether they keep Cell Ranger's suffix.
        known = cells.str.replace(pattern, "", regex=True)
        barcodes = {column: calls[column].str.replace(pattern, "", regex=True) for column in calls}
        matches = {column: values[values.isin(known)].nunique() for column, values in barcodes.items()}
        if any(matches.values()) and known.is_unique:
            break
    else:
        raise InputError(
            f"No column of {name} holds the input's barcodes: "
            f"it starts with {listing(calls.head(1).to_numpy().ravel(), 3)}"
            f" and the input's cells with {listing(cells[:2])}; use the same barcodes in both."
        )
    key = max(matches, key=matches.__getitem__)
    asked = {column_key(n) for n in (settings.batch_key, settings.depth_key, *settings.covariates) if n}
    labelled = {*TARGET_COLUMNS, *GUIDE_COLUMNS, column_key(settings.perturbation_key)}
    label_columns, by_cell = [], calls.groupby(barcodes[key], sort=False)
    # Other numeric columns stay out: there, a column called UMI_count counts the guide's UMIs, not the cell's.
    for column in calls.columns.drop(key):
        if column_key(column) in {*asked, *BATCH_COLUMNS}:
            source.obs[column] = by_cell[column].first().reindex(known).to_numpy()
        elif column_key(column) in labelled or not calls[column].str.fullmatch(r"[-+\d.,|eE]*").all():
            distinct = pd.DataFrame({"cell": barcodes[key], "call": calls[column]}).drop_duplicates()
            source.obs[column] = distinct.groupby("cell")["call"].agg("|".join).reindex(known).to_numpy()
            label_columns.append(column)
    strangers = barcodes[key].nunique() - matches[key]
    joined = f"{matches[key]:,} of {len(cells):,} cells have a row; {strangers:,} barcodes match none"
    source.decisions = [decision for decision in source.decisions if decision.topic != "guides"]
    source.decisions.append(Decision("guides", f"joined from {name} by {key!r}", joined, "--labels"))
    return label_columns

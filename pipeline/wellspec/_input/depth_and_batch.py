"""Where each cell's sequencing depth, batch and covariates come from."""

from dataclasses import dataclass

import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import BATCH_COLUMNS, DEPTH_COLUMNS, find_column
from wellspec._input.source import Decision
from wellspec.errors import InputError, listing

# A column with more levels, or fewer cells to a level, names something finer than batches.
_MOST_BATCHES = 1000
_LEAST_CELLS_PER_BATCH = 5
#: A guess from the barcodes needs more support than a column: a lane holds hundreds of cells at the least.
_LEAST_CELLS_PER_BARCODE_BATCH = 100
#: A cell's barcode, with whatever was put around it when samples were merged: s1_AAACCTGAGAAACCAT-2.
_AROUND_BARCODE = r"^(?P<prefix>.*?)[ACGT]{12,}(?P<suffix>.*)$"


@dataclass(frozen=True)
class DepthChoice:
    """The column of depths, if any, and whether the row sums stand in for it."""

    column: pd.Series | None
    from_totals: bool
    decision: Decision


@dataclass(frozen=True)
class BatchChoice:
    """Each cell's batch, if there are batches."""

    column: pd.Series | None
    decision: Decision


@dataclass(frozen=True)
class CovariateChoice:
    """The columns of `--covariates`, which may be none."""

    columns: pd.DataFrame
    decisions: list[Decision]


def _given_or_known_column(
    obs: pd.DataFrame, given: str | None, known_names: tuple[str, ...], flag: str
) -> pd.Series | None:
    if given == "none" and given not in obs:
        return None
    if given is not None:
        return obs[find_column(obs, given, flag)]
    for name in known_names:
        for column in obs:
            # Spaces are not evened out here: scPerturb's 'UMI count' counts the guide's UMIs.
            if column.lower() == name:
                return obs[column]
    return None


def choose_depth(obs: pd.DataFrame, is_counts: bool, settings: Settings) -> DepthChoice:
    """The column given; else one with a known name; else the row sums of counts."""
    column = _given_or_known_column(obs, settings.depth_key, DEPTH_COLUMNS, "--depth-key")
    from_totals = column is None and is_counts and settings.depth_key is None

    if column is not None:
        choice = f"column {column.name!r}"
    elif from_totals:
        choice = "row sums of the counts"
    else:
        choice = "none, so nothing is adjusted for depth"

    if settings.depth_key:
        evidence = "as given"
    elif column is not None:
        evidence = "by its name"
    else:
        evidence = "no column holds it"
    return DepthChoice(column, from_totals, Decision("depth", choice, evidence, "--depth-key"))


def _batch_in_barcodes(barcodes: pd.Index) -> pd.Series | None:
    parts = barcodes.astype(str).str.extract(_AROUND_BARCODE)
    batch = parts["prefix"] + parts["suffix"]
    if batch.isna().any():
        return None
    if 1 < batch.nunique() <= len(batch) / _LEAST_CELLS_PER_BARCODE_BATCH:
        return batch.rename("barcode")
    return None


def _checked_batch(column: pd.Series, choice: str, evidence: str) -> BatchChoice:
    batches = column.nunique()
    if batches > min(_MOST_BATCHES, len(column) / _LEAST_CELLS_PER_BATCH):
        raise InputError(
            f"{column.name!r} has {batches:,} values, too many for batches; pass another --batch-key, or none."
        )
    return BatchChoice(column, Decision("batch", choice, f"{evidence}; {batches} batches", "--batch-key"))


def choose_batch(obs: pd.DataFrame, settings: Settings) -> BatchChoice:
    """The column given; else one with a known name; else what stands around the barcodes."""
    column = _given_or_known_column(obs, settings.batch_key, BATCH_COLUMNS, "--batch-key")
    if column is not None:
        evidence = "by its name" if settings.batch_key is None else "as given"
        return _checked_batch(column, f"column {column.name!r}", evidence)
    if settings.batch_key is None:
        column = _batch_in_barcodes(obs.index)
        if column is not None:
            return _checked_batch(column, "the barcodes' prefix or suffix", "no column holds it")
    return BatchChoice(None, Decision("batch", "none", flag="--batch-key"))


def choose_covariates(obs: pd.DataFrame, settings: Settings) -> CovariateChoice:
    """Only the columns given: none is recognised by its name."""
    names = [find_column(obs, name, "--covariates") for name in settings.covariates]
    columns = obs[names]
    if not names:
        return CovariateChoice(columns, [])
    treatment = "numbers as curves, text or categories as levels"
    return CovariateChoice(columns, [Decision("covariates", listing(columns), treatment, "--covariates")])

"""The columns of the experiment's design, and the user's covariates: all that is adjusted for beside depth."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._config.settings import Settings
from wellspec._input.column_names import (
    BATCH_COLUMNS,
    column_key,
    columns_spelt,
    find_column,
    names_part_of_design,
)
from wellspec._input.labels import CONTROL, UNMEASURED
from wellspec._input.source import Decision
from wellspec.errors import InputError, listing
from wellspec_core.unstable import Array

# A column with more levels, or fewer cells to a level, names something finer than batches.
_MOST_BATCHES = 1000
_LEAST_CELLS_PER_BATCH = 5
#: A guess from the barcodes needs more support than a column: a lane holds hundreds of cells at the least.
_LEAST_CELLS_PER_BARCODE_BATCH = 100
#: A cell's barcode, with whatever was put around it when samples were merged: s1_AAACCTGAGAAACCAT-2.
_AROUND_BARCODE = r"^(?P<prefix>.*?)[ACGT]{12,}(?P<suffix>.*)$"
#: More levels than this are a name or a measurement for each cell, and not groups of cells.
MOST_LEVELS = 100
_LEAST_CONTROLS_PER_LEVEL = 10
#: Perturbed cells are compared with controls of their own level, so nearly all must have some.
_LEAST_COVERED_SHARE = 0.9
_NONE = "none"


@dataclass(frozen=True)
class BatchChoice:
    """Each cell's batch, if there are batches."""

    column: pd.Series | None
    decision: Decision


@dataclass(frozen=True)
class ColumnChoice:
    """Some columns to adjust for, which may be none."""

    columns: pd.DataFrame
    decisions: list[Decision]


def level_codes(values: pd.Series) -> Array:
    """Levels numbered in order of appearance, so that their spelling and type change nothing. Blank is a level."""
    return pd.factorize(values.astype(object).where(values.notna(), ""))[0]


def _batch_in_barcodes(barcodes: pd.Index, in_subset: Array) -> pd.Series | None:
    parts = barcodes.astype(str).str.extract(_AROUND_BARCODE)
    batch = (parts["prefix"] + parts["suffix"]).rename("barcode")
    screened = batch[in_subset]
    if screened.isna().any():
        return None
    if 1 < screened.nunique() <= len(screened) / _LEAST_CELLS_PER_BARCODE_BATCH:
        return batch
    return None


def _checked_batch(column: pd.Series, in_subset: Array, choice: str, evidence: str) -> BatchChoice:
    batches = column[in_subset].nunique()
    if batches > min(_MOST_BATCHES, in_subset.sum() / _LEAST_CELLS_PER_BATCH):
        raise InputError(
            f"{column.name!r} has {batches:,} values, too many for batches; pass another --batch-key, or none."
        )
    return BatchChoice(column, Decision("batch", choice, f"{evidence}; {batches} batches", "--batch-key"))


def choose_batch(
    obs: pd.DataFrame, in_subset: Array, settings: Settings, file_column: str | None = None
) -> BatchChoice:
    """The column given; else one with a known name; else what stands around the barcodes; else each cell's file."""
    no_batches = BatchChoice(None, Decision("batch", "none", flag="--batch-key"))
    if settings.batch_key == _NONE and _NONE not in obs:
        return no_batches
    if settings.batch_key is not None:
        name = find_column(obs, settings.batch_key, "--batch-key")
        return _checked_batch(obs[name], in_subset, f"column {name!r}", "as given")
    if named := columns_spelt(obs, BATCH_COLUMNS):
        return _checked_batch(obs[named[0]], in_subset, f"column {named[0]!r}", "by its name")
    column = _batch_in_barcodes(obs.index, in_subset)
    if column is None and file_column is not None:
        return _checked_batch(obs[file_column], in_subset, "the files", "no column holds it")
    if column is None:
        return no_batches
    return _checked_batch(column, in_subset, "the barcodes' prefix or suffix", "no column holds it")


def shared_batch_warnings(
    obs: pd.DataFrame, batch: pd.Series | None, file_column: str | None, covariates: pd.DataFrame
) -> list[str]:
    """Lane 1 of one file may or may not be lane 1 of another."""
    if batch is None or file_column is None or file_column in covariates:
        return []
    files = obs[file_column].groupby(batch.to_numpy()).nunique()
    shared = files.index[files > 1]
    if not len(shared):
        return []
    return [
        f"The batch(es) {listing(shared, 3)} occur in several files, and each is taken to be one batch; if the files "
        f"are separate experiments, add {file_column} to --covariates."
    ]


def _turns_design_off(obs: pd.DataFrame, name: str) -> bool:
    return name == _NONE and name not in obs


def choose_covariates(obs: pd.DataFrame, settings: Settings) -> ColumnChoice:
    """The columns given."""
    given = [name for name in settings.covariates if not _turns_design_off(obs, name)]
    columns = obs[[find_column(obs, name, "--covariates") for name in given]]
    if not given:
        return ColumnChoice(columns, [])
    treatment = "numbers as curves, text or categories as levels"
    return ColumnChoice(columns, [Decision("covariates", listing(columns), treatment, "--covariates")])


def groups_controls(column: pd.Series, roles: Array) -> bool:
    """Does the column put the controls in a few groups?"""
    of_controls = column[roles == CONTROL]
    levels = of_controls.nunique(dropna=False)
    most_levels = MOST_LEVELS if pd.api.types.is_numeric_dtype(column) else _MOST_BATCHES
    return 1 < levels <= min(most_levels, len(of_controls) / _LEAST_CONTROLS_PER_LEVEL)


def covered_share(column: pd.Series, roles: Array) -> float:
    """Of the perturbed cells, those whose level some control has."""
    codes = level_codes(column)
    is_covered = np.isin(codes[(roles >= 0) | (roles == UNMEASURED)], codes[roles == CONTROL])
    return float(is_covered.mean()) if len(is_covered) else 1.0


def is_crossed_with_perturbations(column: pd.Series, roles: Array) -> bool:
    """Where each perturbation is a sample of its own, adjusting for the sample would remove its effect."""
    return covered_share(column, roles) >= _LEAST_COVERED_SHARE


def _is_implied_by(codes: Array, finer_codes: Array) -> bool:
    """Does each level of the finer column lie within one level of the other, as lanes may within donors?"""
    return bool((pd.Series(codes).groupby(finer_codes).nunique() == 1).all())


def design_columns(obs: pd.DataFrame, roles: Array, settings: Settings) -> list[str]:
    """The columns that are named as a part of an experiment's design, and whose values bear that out."""
    if any(_turns_design_off(obs, name) for name in settings.covariates):
        return []
    names = []
    for name, column in obs.items():
        is_unwanted_batch = settings.batch_key == _NONE and column_key(name) in BATCH_COLUMNS
        if is_unwanted_batch or not names_part_of_design(name) or not groups_controls(column, roles):
            continue
        if is_crossed_with_perturbations(column, roles):
            names.append(str(name))
    return names


def choose_design(candidates: pd.DataFrame, roles: Array, batch: pd.Series | None) -> ColumnChoice:
    """Those of the design's columns that say something that the batch and the others do not."""
    is_control = roles == CONTROL
    codes = {name: level_codes(column[is_control]) for name, column in candidates.items()}
    adjusted_codes = [] if batch is None else [level_codes(batch[is_control])]
    names = []
    for name in sorted(codes, key=lambda name: -codes[name].max()):
        if not any(_is_implied_by(codes[name], finer_codes) for finer_codes in adjusted_codes):
            names.append(name)
            adjusted_codes.append(codes[name])
    columns = candidates[[name for name in candidates if name in names]]
    if not names:
        return ColumnChoice(columns, [])
    evidence = "by name, as levels; the controls are of several in each"
    return ColumnChoice(columns, [Decision("design", listing(columns), evidence, "--subset, --covariates none")])

"""Depth, batch and covariates as numbers for the cells that take part."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._input.interpret import Experiment
from wellspec.errors import InputError
from wellspec_core import Array

_MOST_LEVELS = 100  # more than this is a name for each cell, not a covariate
_CONTROLS_PER_STRATUM = 40  # enough to rank a perturbed cell among
_MOST_DEPTH_BINS = 25


@dataclass(frozen=True)
class Nuisances:
    """Each has a row per cell. `continuous` and `categorical` are the columns to adjust for, depth and batch first."""

    log_depth: Array
    batch: Array
    strata: Array
    continuous: Array
    categorical: Array


def _codes(values: pd.Series) -> Array:
    """Levels numbered in order of appearance, so that their spelling and type change nothing."""
    return pd.factorize(values.astype(object).where(values.notna(), ""))[0]


def _numbers(values: pd.Series) -> Array:
    """Through float32, like the values, so that every format of the same data agrees. NaN where there is no number."""
    return pd.to_numeric(values.astype(object), errors="coerce").to_numpy(np.float32).astype(float)


def _is_blank(values: pd.Series) -> Array:
    return values.astype(object).where(values.notna(), "").to_numpy() == ""


def _depth(experiment: Experiment, rows: Array, totals: Array, required: bool) -> Array | None:
    if experiment.depth is None:
        return totals[rows] if experiment.depth_from_totals else None
    depth = _numbers(experiment.depth.iloc[rows])
    usable = np.isfinite(depth) & (depth > 0)
    if usable.all():
        return depth
    if not required:
        return totals[rows] if experiment.is_counts else None
    raise InputError(
        f"The depth column {experiment.depth.name!r} is not a positive number in {(~usable).sum():,} cells; "
        "mend it, or pass another --depth-key or none."
    )


def _strata(batch: Array, log_depth: Array, controls: int) -> Array:
    """Bins of depth within each batch, cut at the controls' quantiles."""
    strata = batch * _MOST_DEPTH_BINS
    for level in np.unique(batch[:controls]):
        in_batch = batch == level
        control_depths = log_depth[:controls][in_batch[:controls]]
        bins = int(np.clip(len(control_depths) // _CONTROLS_PER_STRATUM, 1, _MOST_DEPTH_BINS))
        cuts = np.quantile(control_depths, np.arange(1, bins) / bins)
        strata[in_batch] += np.searchsorted(cuts, log_depth[in_batch])
    return strata


def has_nuisances(experiment: Experiment, control_rows: Array) -> Array:
    """Which cells of the input have the depth and the covariates that the controls have."""
    complete = np.ones(len(experiment.roles), bool)
    if experiment.depth is not None:
        depth = _numbers(experiment.depth)
        has_depth = np.isfinite(depth) & (depth > 0)
        if has_depth[control_rows].all():
            complete &= has_depth
    for _, values in experiment.covariates.items():
        complete &= ~_is_blank(values)
        is_number = np.isfinite(_numbers(values))
        if is_number[control_rows].all() and not isinstance(values.dtype, pd.CategoricalDtype):
            complete &= is_number
    return complete


def nuisances_of(experiment: Experiment, rows: Array, controls: int, totals: Array, needs_depth: bool) -> Nuisances:
    """For those rows of the input, of which the first `controls` are the controls."""
    depth = _depth(experiment, rows, totals, needs_depth)
    log_depth = np.zeros(len(rows)) if depth is None else np.log(depth)
    batch = np.zeros(len(rows), int) if experiment.batch is None else _codes(experiment.batch.iloc[rows])
    continuous, categorical = [log_depth], [batch]
    for name, values in experiment.covariates.iloc[rows].items():
        numbers = _numbers(values)
        if _is_blank(values).any() or np.isinf(numbers).any():
            raise InputError(f"The covariate {name!r} is missing in some cells; fill it in or leave it out.")
        if not np.isnan(numbers).any() and not isinstance(values.dtype, pd.CategoricalDtype):
            continuous.append(numbers)
        elif values.nunique() <= _MOST_LEVELS:
            categorical.append(_codes(values))
        else:
            raise InputError(f"The covariate {name!r} is not numeric and has over {_MOST_LEVELS} levels; leave it out.")
    varying = [column for column in continuous if np.ptp(column[:controls]) > 0]
    return Nuisances(
        log_depth=log_depth,
        batch=batch,
        strata=_strata(batch, log_depth, controls),
        continuous=np.reshape(varying, (len(varying), len(rows))).T,
        categorical=np.column_stack(categorical),
    )

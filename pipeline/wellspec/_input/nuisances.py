"""Depth, batch and covariates as numbers for the cells that take part."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._input.depth import as_numbers, is_depth
from wellspec._input.design import MOST_LEVELS, level_codes
from wellspec._input.interpret import Experiment
from wellspec.errors import InputError
from wellspec_core.unstable import Array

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
    factors: list[pd.Series | None]  # the input's column behind each of `categorical`


def _is_blank(values: pd.Series) -> Array:
    return values.astype(object).where(values.notna(), "").to_numpy() == ""


def _depth(experiment: Experiment, rows: Array, totals: Array) -> Array | None:
    """A method that needs the depth has left out the cells that lack it. The others pass over a column with gaps."""
    if experiment.depth is None:
        return totals[rows] if experiment.depth_from_totals else None
    depth = as_numbers(experiment.depth.iloc[rows])
    if is_depth(depth).all():
        return depth
    return totals[rows] if experiment.is_counts else None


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
        depth = as_numbers(experiment.depth)
        has_depth = is_depth(depth)
        if has_depth[control_rows].all():
            complete &= has_depth
    for _, values in experiment.covariates.items():
        complete &= ~_is_blank(values)
        is_number = np.isfinite(as_numbers(values))
        if is_number[control_rows].all() and not isinstance(values.dtype, pd.CategoricalDtype):
            complete &= is_number
    return complete


def nuisances_of(
    experiment: Experiment, rows: Array, controls: int, totals: Array, without: object = None
) -> Nuisances:
    """For those rows of the input, of which the first `controls` are the controls. One column may be left out."""
    batches = None if experiment.batch is None or experiment.batch.name == without else experiment.batch
    design = experiment.design.drop(columns=[without], errors="ignore")
    depth = _depth(experiment, rows, totals)
    log_depth = np.zeros(len(rows)) if depth is None else np.log(depth)
    batch = np.zeros(len(rows), int) if batches is None else level_codes(batches.iloc[rows])
    continuous, categorical = [log_depth], [batch]
    categorical += [level_codes(values) for _, values in design.iloc[rows].items()]
    factors = [batches, *(values for _, values in design.items())]
    for name, values in experiment.covariates.drop(columns=[without], errors="ignore").iloc[rows].items():
        numbers = as_numbers(values)
        if _is_blank(values).any() or np.isinf(numbers).any():
            raise InputError(f"The covariate {name!r} is missing in some cells; fill it in or leave it out.")
        if not np.isnan(numbers).any() and not isinstance(values.dtype, pd.CategoricalDtype):
            continuous.append(numbers)
        elif values.nunique() <= MOST_LEVELS:
            categorical.append(level_codes(values))
            factors.append(experiment.covariates[name])
        else:
            raise InputError(f"The covariate {name!r} is not numeric and has over {MOST_LEVELS} levels; leave it out.")
    varying = [column for column in continuous if np.ptp(column[:controls]) > 0]
    return Nuisances(
        log_depth=log_depth,
        batch=batch,
        strata=_strata(batch, log_depth, controls),
        continuous=np.reshape(varying, (len(varying), len(rows))).T,
        categorical=np.column_stack(categorical),
        factors=factors,
    )

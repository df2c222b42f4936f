"""Depth, batch and covariates as numbers for the cells that take part."""

import numpy as np
import pandas as pd

from wellspec._input.interpret import Experiment
from wellspec.errors import InputError
from wellspec_core import Array

_MOST_LEVELS = 100
_CONTROLS_PER_STRATUM, _MOST_DEPTH_BINS = 40, 25


def _codes(values: pd.Series) -> Array:
    """Levels numbered in order of appearance, so that their spelling and type change nothing."""
    return pd.factorize(values.astype(object).where(values.notna(), ""))[0]


def _depth(found: Experiment, rows: Array, totals: Array, required: bool) -> Array | None:
    if found.depth is None:
        return totals[rows] if found.depth_from_totals else None
    # Through float32, like the values, so that every format of the same data agrees.
    depth = pd.to_numeric(found.depth.iloc[rows].astype(object), errors="coerce").to_numpy(np.float32).astype(float)
    if bad := int((~(np.isfinite(depth) & (depth > 0))).sum()):
        if not required:
            return totals[rows] if found.is_counts else None
        raise InputError(
            f"The depth column {found.depth.name!r} is not a positive number in {bad:,} cells; "
            "mend it, or pass another --depth-key or none."
        )
    return depth


def _strata(batch: Array, log_depth: Array, controls: int) -> Array:
    """Bins of depth within each batch, cut at the controls' quantiles."""
    strata = batch * _MOST_DEPTH_BINS
    for level in np.unique(batch[:controls]):
        own = log_depth[:controls][batch[:controls] == level]
        bins = int(np.clip(len(own) // _CONTROLS_PER_STRATUM, 1, _MOST_DEPTH_BINS))
        cuts = np.quantile(own, np.arange(1, bins) / bins)
        strata[batch == level] += np.searchsorted(cuts, log_depth[batch == level])
    return strata


def nuisance_arrays(found: Experiment, rows: Array, controls: int, totals: Array, adjusts: bool) -> dict[str, Array]:
    """`log_depth`, `batch` and `strata` per cell, and the `continuous` and `categorical` columns to adjust for."""
    depth = _depth(found, rows, totals, adjusts)
    log_depth = np.zeros(len(rows)) if depth is None else np.log(depth)
    batch = np.zeros(len(rows), int) if found.batch is None else _codes(found.batch.iloc[rows])
    continuous, categorical = [log_depth], [batch]
    for name, values in found.covariates.iloc[rows].items():
        numbers = pd.to_numeric(values.astype(object), errors="coerce").to_numpy(np.float32).astype(float)
        if (values.isna() | (values.astype(object) == "")).any() or np.isinf(numbers).any():
            raise InputError(f"The covariate {name!r} is missing in some cells; fill it in or leave it out.")
        if not np.isnan(numbers).any() and not isinstance(values.dtype, pd.CategoricalDtype):
            continuous.append(numbers)
        elif values.nunique() <= _MOST_LEVELS:
            categorical.append(_codes(values))
        else:
            raise InputError(f"The covariate {name!r} is not numeric and has over {_MOST_LEVELS} levels; leave it out.")
    varies = [column for column in continuous if np.ptp(column[:controls]) > 0]
    return {
        "log_depth": log_depth,
        "batch": batch,
        "strata": _strata(batch, log_depth, controls),
        "continuous": np.reshape(varies, (len(varies), len(rows))).T,
        "categorical": np.column_stack(categorical),
    }


def size_factors_by_depth(log_depth: Array, by_totals: Array, controls: int) -> Array:
    """In a panel, knocking down one gene lowers the row sum, and scaling by that would raise all the others.

    The result has the controls' median of `by_totals`, and so equals it where the depth is the row sum.
    """
    depth = np.exp(log_depth)
    return depth / np.median(depth[:controls]) * np.median(by_totals[:controls])

"""Cells pooled by their covariates, so that a sum over a gene's zeros is a sum over pools and not over cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec_core._checks import Array
from wellspec_core._regression.covariates import Covariates

# A pool's cells differ by a few percent in depth, which is far less than genes vary by themselves.
_DEPTH_BIN = 0.07  # in log depth
_COVARIATE_BIN = 0.2  # in the controls' standard deviations
#: Beyond these quantiles the controls say little of a trend, so it is held level there.
_RANGE_QUANTILES = 0.005, 0.995

# Prior standard deviations of a term's coefficient, in log rate. They matter only where the counts say little.
_DEPTH_SLOPE_SPREAD = 0.3  # per unit of log depth, beyond the proportion that counts have anyway
_DEPTH_BEND_SPREAD = 0.03
_SLOPE_SPREAD = 1.0  # per standard deviation of a covariate
_BEND_SPREAD = 0.3
_LEVEL_SPREAD = 1.0
_INTERCEPT_SPREAD = 1e3


@dataclass(frozen=True)
class Pools:
    """Each array but `of_cell` has a row per pool."""

    of_cell: Array
    exposure: Array  # what the expected value is in proportion to
    level: Array  # of the factor with the most levels, numbered from 0
    terms: Array  # the intercept, three curves for each continuous covariate, and the other factors' indicators
    prior_precisions: Array  # of the terms' coefficients
    overshoot: Array  # how far beyond the controls' range the pool lies, in the columns of the terms' straight lines


@dataclass(frozen=True)
class _Trend:
    """A continuous covariate, and its prior standard deviations, per standard deviation of itself."""

    values: Array
    slope_spread: float
    bend_spread: float


def _curves(scores: Array) -> list[Array]:
    """Of a standardised covariate: a line, a bend and an S."""
    return [scores, np.sqrt(1 + scores**2), np.tanh(scores)]


def _combined(columns: list[Array]) -> Array:
    """One number for each distinct row of these columns of whole numbers."""
    codes = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        own_codes, distinct = pd.factorize(column, sort=True)
        codes, _ = pd.factorize(codes * len(distinct) + own_codes, sort=True)
    return codes


def pool_cells(covariates: Covariates, controls: int, *, is_proportional: bool, follows_depth: bool) -> Pools:
    """The first `controls` cells are the controls.

    Counts are in proportion to the depth, and normalised values are not. Unless it `follows_depth`, a gene has no
    further trend in it.
    """
    log_depth = np.log(covariates.depth)
    others = [column for column in covariates.continuous.T if not np.allclose(column, log_depth)]
    others = [column for column in others if np.ptp(column[:controls]) > 0]
    bins = [np.rint(log_depth / _DEPTH_BIN)]
    bins += [np.rint(column / column[:controls].std() / _COVARIATE_BIN) for column in others]
    of_cell = _combined([*covariates.levels.T, *bins])
    sizes = np.bincount(of_cell)
    first_cells = np.unique(of_cell, return_index=True)[1]

    trends = [_Trend(column, _SLOPE_SPREAD, _BEND_SPREAD) for column in others]
    if follows_depth and np.ptp(log_depth[:controls]) > 0:
        spread = log_depth[:controls].std()
        if is_proportional:
            trends.append(_Trend(log_depth, _DEPTH_SLOPE_SPREAD * spread, _DEPTH_BEND_SPREAD))
        else:
            trends.append(_Trend(log_depth, _SLOPE_SPREAD, _BEND_SPREAD))

    terms = [np.ones(len(sizes))]
    spreads = [_INTERCEPT_SPREAD]
    overshoots = {}
    for trend in trends:
        column = trend.values
        scores = (column - column[:controls].mean()) / column[:controls].std()
        of_pools = np.bincount(of_cell, scores) / sizes
        inside = np.clip(of_pools, *np.quantile(scores[:controls], _RANGE_QUANTILES))
        overshoots[len(terms)] = of_pools - inside
        terms += _curves(inside)
        spreads += [trend.slope_spread, trend.bend_spread, trend.bend_spread]

    factors = [pd.factorize(codes[first_cells], sort=True)[0] for codes in covariates.levels.T]
    factors.sort(key=np.max)
    level = factors.pop() if factors else np.zeros(len(sizes), int)
    for codes in factors:
        if codes.max() > 0:
            terms += [codes == code for code in range(codes.max() + 1)]
            spreads += [_LEVEL_SPREAD] * (codes.max() + 1)

    overshoot = np.zeros((len(sizes), len(terms)))
    for place, distances in overshoots.items():
        overshoot[:, place] = distances
    exposure = np.bincount(of_cell, covariates.depth) / sizes if is_proportional else np.ones(len(sizes))
    return Pools(of_cell, exposure, level, np.column_stack(terms), 1 / np.square(spreads), overshoot)


def summing(keys: Array, size: int) -> sparse.csr_matrix:
    """The matrix that adds up the rows with the same key."""
    return sparse.csr_matrix((np.ones(len(keys)), (keys, np.arange(len(keys)))), shape=(size, len(keys)))

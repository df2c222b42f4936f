"""Find the columns that split the controls into populations, whose differences would pass for edges."""

import numpy as np
import pandas as pd
import scipy
from scipy import linalg

from wellspec._input.depth import as_numbers, is_depth
from wellspec._input.design import groups_controls, level_codes
from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec_core.unstable import Array, log_scale

#: With fewer controls in the sample, its perturbed cells are used too, since they are of the same populations.
_LEAST_SAMPLED_CONTROLS = 100
# Enough to see a population, in about a second.
_MOST_CELLS = 3000
_MOST_GENES = 500
#: Two genes that each owe this share of their variance to a column correlate enough to make an edge.
_LEAST_VARIANCE_SHARE = 0.05
_LEAST_GENES = 2
#: For all the genes of one column together.
_LEVEL = 0.001
_DEPTH_DEGREE = 3
_TOLERANCE = 1e-8


def _indicators(column: pd.Series, rows: Array) -> Array:
    codes = level_codes(column.iloc[rows])
    return (codes[:, None] == np.arange(codes.max() + 1)).astype(float)


def _curve(numbers: Array) -> Array:
    """A low polynomial, with a constant."""
    centred = numbers - numbers.mean()
    return np.vander(centred / (centred.std() or 1), _DEPTH_DEGREE + 1)


def _covariate_terms(column: pd.Series, rows: Array) -> Array:
    numbers = as_numbers(column.iloc[rows])
    if np.isfinite(numbers).all() and not isinstance(column.dtype, pd.CategoricalDtype):
        return _curve(numbers)
    return _indicators(column, rows)


def _sampled_depths(experiment: Experiment) -> Array:
    sample = experiment.sample
    if experiment.depth is not None:
        return as_numbers(experiment.depth.iloc[sample.rows])
    if experiment.is_counts:
        return sample.totals
    return np.ones(len(sample.rows))


def _cells_to_compare(experiment: Experiment, depths: Array) -> Array:
    """Their places in the sample."""
    is_usable = is_depth(depths)
    is_control = is_usable & (experiment.roles[experiment.sample.rows] == CONTROL)
    all_controls = (experiment.roles == CONTROL).sum()
    if is_control.sum() >= min(_LEAST_SAMPLED_CONTROLS, all_controls / 2):
        is_usable = is_control
    places = np.flatnonzero(is_usable)
    step = max(int(np.ceil(len(places) / _MOST_CELLS)), 1)
    return places[::step]


def _expression(experiment: Experiment, places: Array) -> Array:
    """Of the genes that are detected most often, on the scale of the screen."""
    values = experiment.sample.finite_values[places]
    genes = np.argsort(-np.count_nonzero(values, axis=0), kind="stable")[:_MOST_GENES]
    values = values[:, genes].astype(float)
    values = values[:, np.ptp(values, axis=0) > 0]
    if experiment.is_counts:
        return log_scale(np.maximum(values, 0), is_counts=True)
    return values


def _splits(indicators: Array, adjusted: Array, residuals: Array) -> bool:
    """An F test for each gene, of the levels beyond `adjusted`, which is an orthonormal basis."""
    unexplained = indicators - adjusted @ (adjusted.T @ indicators)
    directions, lengths, _ = linalg.svd(unexplained, full_matrices=False)
    directions = directions[:, lengths > np.sqrt(_TOLERANCE)]
    levels = directions.shape[1]
    freedom = len(residuals) - adjusted.shape[1] - levels
    if levels == 0 or freedom <= 0:
        return False
    shares = ((directions.T @ residuals) ** 2).sum(axis=0) / ((residuals**2).sum(axis=0) + _TOLERANCE)
    # Without an effect, the share of variance that the levels explain has this beta distribution.
    by_chance = scipy.stats.beta(levels / 2, freedom / 2)
    is_sure = by_chance.sf(shares) <= _LEVEL / len(shares)
    is_large = shares - by_chance.mean() >= _LEAST_VARIANCE_SHARE
    return bool((is_sure & is_large).sum() >= _LEAST_GENES)


def splitting_columns(experiment: Experiment) -> list[str]:
    """The unused columns that split the controls' expression, beyond all that is adjusted for."""
    obs = experiment.source.obs
    candidates = [name for name in experiment.unused_columns if groups_controls(obs[name], experiment.roles)]
    if not candidates:
        return []
    depths = _sampled_depths(experiment)
    places = _cells_to_compare(experiment, depths)
    if not len(places):
        return []
    rows = experiment.sample.rows[places]
    expression = _expression(experiment, places)
    if expression.shape[1] < _LEAST_GENES:
        return []

    terms = [_curve(np.log(depths[places]))]
    if experiment.batch is not None:
        terms.append(_indicators(experiment.batch, rows))
    terms += [_indicators(column, rows) for _, column in experiment.design.items()]
    terms += [_covariate_terms(column, rows) for _, column in experiment.covariates.items()]
    adjusted = linalg.orth(np.hstack(terms), _TOLERANCE)
    residuals = expression - adjusted @ (adjusted.T @ expression)
    return [name for name in candidates if _splits(_indicators(obs[name], rows), adjusted, residuals)]

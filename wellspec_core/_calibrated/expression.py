"""The scales on which the calibrated method sees gene expression."""

from dataclasses import dataclass, replace

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._method import Expression
from wellspec_core._random import random_stream
from wellspec_core._regression.covariates import Covariates
from wellspec_core._thresholds import OTHER_POWERS

_PSEUDO_COUNT = 0.5
# A count is spread over most of the way to the next, which breaks its ties and keeps its log finite.
_LEAST_JITTER, _JITTER_WIDTH = 0.05, 0.9
# Zeros of normalised values are spread over the gap below the smallest values that were seen.
_GAP_QUANTILE = 0.05
_LARGEST_LOG = 20  # e^20 is beyond any cell's total, so larger values are amounts


def log_scale(values: Array, *, is_counts: bool) -> Array:
    """The logs of counts. Normalised values stay as they are.

    Returns
    -------
    log(count + 0.5), or `values` itself.

    Examples
    --------
    >>> wellspec_core.log_scale(np.array([0, 10]), is_counts=True).round(2).tolist()
    [-0.69, 2.35]
    """
    return np.log(values + _PSEUDO_COUNT) if is_counts else values


def adjusted_expression(values: Array, covariates: Covariates, *, is_counts: bool) -> Array:
    """The controls' log counts, or normalised values, less their trends in the covariates.

    Returns
    -------
    An array of the shape of `values`, which has a row per cell. Each gene keeps its mean.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> depth = generator.uniform(1000, 5000, 500)
    >>> counts = generator.poisson(depth / 100)
    >>> covariates = wellspec_core.Covariates.of(depth=depth)
    >>> adjusted = wellspec_core.adjusted_expression(counts, covariates, is_counts=True)
    >>> print(abs(np.corrcoef(adjusted, depth)[0, 1]) < 0.01)
    True
    """
    return covariates.trends.removed_from(log_scale(values, is_counts=is_counts))


def tie_draws(seed: int, gene: str, group: str, cells: int) -> Array:
    """Uniform draws for `untied` that follow the gene's name and the group of cells."""
    return random_stream(seed, "jitter", gene, group).random(cells)


def untied(values: Array, controls: Array, draws: Array, *, is_counts: bool) -> Array:
    """One gene's log counts, or normalised values, with their ties spread out at random."""
    if is_counts:
        return np.log(values + _LEAST_JITTER + _JITTER_WIDTH * draws)
    if controls.min() < 0:  # Scaled values have no heap at zero.
        return values
    gap = np.quantile(controls[controls > 0], _GAP_QUANTILE)
    return np.where(values == 0, (draws - 0.5) * gap, values)


@dataclass(frozen=True)
class Variables:
    """A sample as the tests on values see it: a column for each predictor and then the target.

    `counting_noise` is each value's variance from counting. Expression also has its `logs`, and the `other_powers` of
    its rate to which noise may add, where 0 stands for the log. Other values are taken on their own scale only.
    """

    values: Array
    covariates: Covariates
    counting_noise: Array | None
    logs: Array | None = None
    other_powers: tuple[float, ...] = ()


def as_variables(raw: Array, expression: Expression | None) -> Variables:
    """Spread out the ties of gene expression and adjust it. Programs join the covariates."""
    cells = len(raw)
    if expression is None:
        return Variables(raw, Covariates.none(cells), None)
    columns = []
    for values, gene in zip(raw.T, expression.names, strict=True):
        draws = tie_draws(expression.seed, gene, "controls", cells)
        columns.append(untied(values, values, draws, is_counts=expression.is_counts))
    covariates = expression.covariates
    adjusted = covariates.trends.removed_from(np.column_stack(columns))
    if expression.programs:
        covariates = replace(covariates, continuous=np.hstack([covariates.continuous, expression.programs.lines]))
    counting_noise = 1 / (raw + _PSEUDO_COUNT) if expression.is_counts else None
    if expression.is_counts or raw.min() < 0 or raw.max() <= _LARGEST_LOG:
        return Variables(adjusted, covariates, counting_noise, adjusted, OTHER_POWERS)
    # These are amounts, so the power 1 is their own scale.
    logs = expression.covariates.trends.removed_from(np.log1p(raw))
    return Variables(adjusted, covariates, counting_noise, logs, (0, *OTHER_POWERS[:-1]))

"""The paper's Algorithms 1 and 2: FOCI on the residuals of one fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._arguments import LEAST_ROWS, as_noise_model, as_regressor
from wellspec_core._checks import Array, check_varies, regression_inputs
from wellspec_core._noise_models import NoiseModel
from wellspec_core._paper.multisplit import dependent_predictors, split_residuals
from wellspec_core._random import derive_seed
from wellspec_core._regression.boosting import BoostedTrees

_ROUNDING = 1e-9  # residuals this small beside the target are rounding errors


@dataclass(frozen=True)
class Selection:
    """`selected` lists the falsified predictors and `well_specified` marks the rest. `residuals` are for `rows`."""

    selected: Array
    well_specified: Array
    rows: Array
    residuals: Array


def _selection(x: Array, rows: Array, residuals: Array, model: NoiseModel, seed: int) -> Selection:
    first_fit_seed = derive_seed(seed, "fit", 0, 0)
    selected = np.array(dependent_predictors(x[rows], residuals, model.g, first_fit_seed), np.intp)
    well_specified = ~np.isin(np.arange(x.shape[1]), selected)
    return Selection(selected, well_specified, rows, residuals)


def in_sample_foci(
    x: ArrayLike,
    y: ArrayLike,
    *,
    model: str = "additive",
    regressor: Any = None,
    g: str | Callable[[Array], Array] | None = None,
    seed: int = 0,
) -> Selection:
    """The paper's Algorithm 1: fit on all rows, then FOCI on g of their residuals. Options are those of `assess`.

    Returns
    -------
    selected, well_specified
        The indices of the falsified predictors, and a mask of the others.
    rows, residuals
        The rows tested and their residuals.

    Examples
    --------
    The second predictor scales the noise, which an additive model cannot express.

    >>> generator = np.random.default_rng(0)
    >>> x = generator.uniform(-1, 1, (1000, 2))
    >>> y = x[:, 0] + np.exp(2 * x[:, 1]) * generator.normal(size=1000)
    >>> print(wellspec_core.in_sample_foci(x, y, regressor="splines").selected[0])
    1
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    noise = as_noise_model(model, g=g)
    chosen = as_regressor(regressor, BoostedTrees())
    moments = noise.moments(response, lambda values: chosen.fit(predictors, values, seed)(predictors))
    if np.ptp(response - moments[0]) <= _ROUNDING * np.ptp(response):
        raise ValueError("The fit passes through every row, which leaves no residual to test; use single_split_foci.")
    residuals = noise.residuals(response, *moments)
    return _selection(predictors, np.arange(len(response)), residuals.values, noise, seed)


def single_split_foci(
    x: ArrayLike,
    y: ArrayLike,
    *,
    model: str = "additive",
    regressor: Any = None,
    g: str | Callable[[Array], Array] | None = None,
    seed: int = 0,
) -> Selection:
    """The paper's Algorithm 2: fit on one half, then FOCI on the other. It is the first fit of `assess`.

    Returns
    -------
    The fields of `in_sample_foci`.

    Examples
    --------
    The second predictor scales the noise, which an additive model cannot express.

    >>> generator = np.random.default_rng(0)
    >>> x = generator.uniform(-1, 1, (1000, 2))
    >>> y = x[:, 0] + np.exp(2 * x[:, 1]) * generator.normal(size=1000)
    >>> print(wellspec_core.single_split_foci(x, y, regressor="splines").selected[0])
    1
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    check_varies(predictors, "x")
    noise = as_noise_model(model, g=g)
    chosen = as_regressor(regressor, BoostedTrees())
    rows, residuals = split_residuals(predictors, response, noise, chosen, seed, 0)[0]
    return _selection(predictors, rows, residuals.values, noise, seed)

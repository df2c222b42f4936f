"""Checks of a fit against knockdown cells (paper, section 5)."""

import numpy as np
import scipy
from numpy.typing import ArrayLike
from scipy import special

from wellspec_core._checks import Array, as_vector, check_rows

_LEAST_VARIANCE = 1e-20  # anything less is the rounding of an exact 0


def mann_whitney(
    knockdown: ArrayLike, controls: ArrayLike, *, strata: tuple[ArrayLike, ArrayLike] | None = None
) -> float:
    """Two-sided Mann-Whitney U test, with tie and continuity correction.

    Parameters
    ----------
    knockdown, controls
        One gene's values in the two groups.
    strata
        A whole number for each cell of the two groups. Cells are then ranked within their stratum only, and the
        strata are pooled with van Elteren's weights.

    Returns
    -------
    The p-value; NaN if ranks cannot tell the groups apart because all values tie or no stratum holds both.

    Examples
    --------
    >>> print(round(wellspec_core.mann_whitney([0, 1, 1, 2, 3], [4, 5, 5, 6, 8, 9]), 3))
    0.008
    """
    knockdown_values = as_vector(knockdown, "knockdown")
    control_values = as_vector(controls, "controls")
    check_rows(1, knockdown=knockdown_values)
    check_rows(1, controls=control_values)
    values = np.concatenate([knockdown_values, control_values])
    labels: Array = np.zeros(len(values), int)
    if strata is not None:
        labels = np.concatenate(strata)  # type: ignore[arg-type]
    check_rows(2, values=values, strata=labels)
    _, stratum, sizes = np.unique(labels, return_inverse=True, return_counts=True)

    # One ranking by stratum and then by value gives the ranks within every stratum.
    sort_key = stratum * (len(values) + 1.0) + scipy.stats.rankdata(values)
    cells_before = np.cumsum(sizes) - sizes
    ranks = scipy.stats.rankdata(sort_key) - cells_before[stratum]
    scores = ranks / (sizes + 1)[stratum] - 0.5

    # The variance of the knockdown cells' total score, when they are drawn without replacement in each stratum.
    knockdown_share = np.bincount(stratum[: len(knockdown_values)], minlength=len(sizes)) / sizes
    sampling_factor = knockdown_share * (1 - knockdown_share) * sizes / np.maximum(sizes - 1, 1)
    variance = (sampling_factor * np.bincount(stratum, scores**2)).sum()
    if variance < _LEAST_VARIANCE:
        return np.nan

    continuity_correction = 0.5 / (sizes.max() + 1)
    distance = abs(scores[: len(knockdown_values)].sum()) - continuity_correction
    one_sided = float(special.ndtr(-distance / np.sqrt(variance)))
    return min(1.0, 2 * one_sided)


def relative_bias(observed: ArrayLike, predicted: ArrayLike, controls: ArrayLike) -> float:
    """The mean error of the controls' model in knockdown cells, relative to the target's mean in the controls.

    Parameters
    ----------
    observed, predicted
        The target in the cells where a predictor is knocked down, and the model's prediction for them.
    controls
        The target in the control cells.

    Returns
    -------
    The absolute relative bias; NaN where the controls' mean is not positive.

    Examples
    --------
    >>> wellspec_core.relative_bias(observed=[1, 3], predicted=[2, 4], controls=[3, 5])
    0.25
    """
    truth = as_vector(observed, "observed")
    estimate = as_vector(predicted, "predicted")
    control_values = as_vector(controls, "controls")
    check_rows(1, observed=truth, predicted=estimate)
    check_rows(1, controls=control_values)
    control_mean = control_values.mean()
    if control_mean > 0:
        bias = (truth - estimate).mean()
        return float(abs(bias) / control_mean)
    return np.nan

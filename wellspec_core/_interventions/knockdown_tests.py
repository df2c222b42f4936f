"""Checks of a fit against knockdown cells (paper, section 5)."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from wellspec_core._checks import Array, as_vector, check_rows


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
    """
    treated, untreated = as_vector(knockdown, "knockdown"), as_vector(controls, "controls")
    check_rows(1, knockdown=treated)
    check_rows(1, controls=untreated)
    values = np.concatenate([treated, untreated])
    stratum: Array = np.zeros(len(values), int) if strata is None else np.concatenate(strata)  # type: ignore[arg-type]
    check_rows(2, values=values, strata=stratum)
    _, stratum, sizes = np.unique(stratum, return_inverse=True, return_counts=True)
    in_order = stats.rankdata(stratum * (len(values) + 1.0) + stats.rankdata(values))
    scores = (in_order - (np.cumsum(sizes) - sizes)[stratum]) / (sizes + 1)[stratum] - 0.5
    share = np.bincount(stratum[: len(treated)], minlength=len(sizes)) / sizes
    variance = (share * (1 - share) * sizes / np.maximum(sizes - 1, 1) * np.bincount(stratum, scores**2)).sum()
    if variance < 1e-20:
        return np.nan
    distance = abs(scores[: len(treated)].sum()) - 0.5 / (sizes.max() + 1)
    return min(1.0, 2 * float(special.ndtr(-distance / np.sqrt(variance))))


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
    """
    truth, estimate = as_vector(observed, "observed"), as_vector(predicted, "predicted")
    baseline = as_vector(controls, "controls")
    check_rows(1, observed=truth, predicted=estimate)
    check_rows(1, controls=baseline)
    return float(abs((truth - estimate).mean()) / baseline.mean()) if baseline.mean() > 0 else np.nan

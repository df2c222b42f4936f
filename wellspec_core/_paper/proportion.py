"""The proportion test of the paper's Algorithm 3."""

import numpy as np
import scipy
from numpy.typing import ArrayLike

from wellspec_core._checks import Array, as_vector, check_rows


def proportion_test(counts: ArrayLike, n_fits: int) -> Array:
    """Test whether each predictor is selected less often than the least selected of those at or above the mean.

    Parameters
    ----------
    counts
        In how many fits each predictor was selected.
    n_fits
        The number of fits, twice the number of splits.

    Returns
    -------
    One-sided Fisher exact p-values; NaN for counts at or above the mean.

    Examples
    --------
    >>> (wellspec_core.proportion_test([2, 45, 50], 50) < 0.01).tolist()
    [True, False, False]
    """
    selected = as_vector(counts, "counts")
    check_rows(1, counts=selected)
    valid_fits = n_fits >= 1 and n_fits % 1 == 0
    whole_counts = not (selected % 1).any()
    if not (valid_fits and whole_counts and selected.min() >= 0 and selected.max() <= n_fits):
        raise ValueError("counts must be whole numbers from 0 to n_fits, and n_fits a positive whole number.")
    below_mean = selected * len(selected) < selected.sum()
    tested = selected[below_mean]
    reference = selected[~below_mean].min()
    p_values = np.full(len(selected), np.nan)
    # Under the null hypothesis, the two predictors' selections fall at random among their 2 * n_fits chances.
    p_values[below_mean] = scipy.stats.hypergeom.cdf(tested, 2 * n_fits, tested + reference, n_fits)
    return p_values

"""The proportion test of the paper's Algorithm 3."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import hypergeom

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
    """
    selected = as_vector(counts, "counts")
    check_rows(1, counts=selected)
    if not n_fits >= 1 or n_fits % 1 or (selected % 1).any() or selected.min() < 0 or selected.max() > n_fits:
        raise ValueError("counts must be whole numbers from 0 to n_fits, and n_fits a positive whole number.")
    below = selected * len(selected) < selected.sum()
    p_values = np.full(len(selected), np.nan)
    p_values[below] = hypergeom.cdf(selected[below], 2 * n_fits, selected[below] + selected[~below].min(), n_fits)
    return p_values

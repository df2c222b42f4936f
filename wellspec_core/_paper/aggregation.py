"""Combine p-values over sample splits (Meinshausen, Meier and Bühlmann 2009)."""

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._checks import as_vector, check_rows

_LEAST_QUANTILE = 0.05  # gamma_min, as Meinshausen, Meier and Bühlmann recommend


def aggregate_p_values(p_values: ArrayLike) -> float:
    """Combine dependent p-values of one hypothesis by their adaptive quantile, searched from 0.05 up.

    Returns
    -------
    A p-value that is valid whatever the dependence.

    Examples
    --------
    >>> print(round(wellspec_core.aggregate_p_values([0.001] * 50), 3))
    0.004
    """
    ordered = np.sort(as_vector(p_values, "p_values"))
    check_rows(1, p_values=ordered)
    if ordered[0] < 0 or ordered[-1] > 1:
        raise ValueError("p_values must lie between 0 and 1.")
    quantiles = np.arange(1, len(ordered) + 1) / len(ordered)
    searched = quantiles >= _LEAST_QUANTILE
    best_adjusted = (ordered / quantiles)[searched].min()
    price_of_search = 1 - np.log(quantiles[searched][0])
    return float(min(1, best_adjusted * price_of_search))

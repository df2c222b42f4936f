"""A target's regression on all rows: its effect sizes, and where it is an extrapolation."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from wellspec_core._checks import Array
from wellspec_core._regression.regressor import Regressor


class Regression:
    """E[y | x] fitted to all rows."""

    def __init__(self, x: Array, y: Array, regressor: Regressor, seed: int) -> None:
        self.x, self.y = x, y
        self.predict = regressor.fit(x, y, seed)

    def mean_at(self, predictor: int, value: float, every: int = 1) -> float:
        """The mean prediction with the predictor set to `value`, over all rows or every so many."""
        changed = self.x[::every].copy()
        changed[:, predictor] = value
        return float(self.predict(changed).mean())

    def effect(self, predictor: int) -> float:
        """The fitted change from the predictor's 10th to its 90th percentile, in standard deviations of the target.

        NaN where the two percentiles coincide.
        """
        low, high = np.quantile(self.x[:, predictor], [0.1, 0.9])
        if low == high:
            return np.nan
        return (self.mean_at(predictor, high) - self.mean_at(predictor, low)) / float(self.y.std(ddof=1))

    @cached_property
    def _neighbourhood(self) -> tuple[Any, Array, float]:
        spread = np.where(np.ptp(self.x, axis=0) > 0, self.x.std(axis=0), 1)
        distinct = np.unique(self.x / spread, axis=0)
        tree = cKDTree(distinct)
        gaps = tree.query(distinct[:: len(distinct) // 2000 + 1], k=2)[0][:, 1]
        return tree, spread, float(np.quantile(gaps, 0.995, method="higher"))

    def outside_support(self, x: Array) -> Array:
        """Rows beyond a predictor's observed range, or further from the data than 99.5% of rows are from another."""
        outside = ((x < self.x.min(axis=0)) | (x > self.x.max(axis=0))).any(axis=1)
        tree, spread, reach = self._neighbourhood
        return outside | (tree.query(x / spread)[0] > reach)

"""A target's regression on all rows: its effect sizes, and where it is an extrapolation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from wellspec_core._checks import Array
from wellspec_core._regression.regressor import Regressor

_EFFECT_QUANTILES = (0.1, 0.9)  # wide, but inside the data, where the fit can be trusted
_SUPPORT_QUANTILE = 0.995  # of the gaps between rows; the greatest gap would be an outlier's
_GAPS_MEASURED = 2000  # enough to have ten beyond that quantile


@dataclass(frozen=True)
class _Support:
    """The distinct rows divided by `spread`, and how far from them a row still counts as among the data."""

    tree: cKDTree
    spread: Array
    reach: float


class Regression:
    """E[y | x] fitted to all rows."""

    def __init__(self, x: Array, y: Array, regressor: Regressor, seed: int) -> None:
        self.x = x
        self.y = y
        self.predict = regressor.fit(x, y, seed)

    def mean_at(self, predictor: int, value: float, every: int = 1) -> float:
        """The mean prediction with the predictor set to `value`, over all rows or every so many."""
        changed = self.x[::every].copy()
        changed[:, predictor] = value
        if changed.shape[1] == 1:  # All the rows are then the same.
            return float(np.repeat(self.predict(changed[:1]), len(changed)).mean())
        return float(self.predict(changed).mean())

    def effect(self, predictor: int) -> float:
        """The fitted change from the predictor's 10th to its 90th percentile, in standard deviations of the target.

        NaN where the two percentiles coincide.
        """
        low, high = np.quantile(self.x[:, predictor], _EFFECT_QUANTILES)
        if low == high:
            return np.nan
        change = self.mean_at(predictor, high) - self.mean_at(predictor, low)
        return change / float(self.y.std(ddof=1))

    @cached_property
    def _support(self) -> _Support:
        varies = np.ptp(self.x, axis=0) > 0
        spread = np.where(varies, self.x.std(axis=0), 1)
        scaled = self.x / spread
        # NumPy takes twenty times as long to sort rows as to sort numbers.
        distinct = np.unique(scaled)[:, None] if scaled.shape[1] == 1 else np.unique(scaled, axis=0)
        tree = cKDTree(distinct)
        step = len(distinct) // _GAPS_MEASURED + 1
        distances, _ = tree.query(distinct[::step], k=2)
        gaps = distances[:, 1]  # The nearest row is the row itself.
        reach = float(np.quantile(gaps, _SUPPORT_QUANTILE, method="higher"))
        return _Support(tree, spread, reach)

    def outside_support(self, x: Array) -> Array:
        """Rows beyond a predictor's observed range, or further from the data than 99.5% of rows are from another."""
        too_low = x < self.x.min(axis=0)
        too_high = x > self.x.max(axis=0)
        out_of_range = (too_low | too_high).any(axis=1)
        support = self._support
        distances, _ = support.tree.query(x / support.spread)
        return out_of_range | (distances > support.reach)

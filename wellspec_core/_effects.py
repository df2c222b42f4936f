"""What a target's fitted regression says about changing its predictors: effects and counterfactuals."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import cKDTree

from ._assess import LEAST_ROWS, METHODS, as_regressor, assess, named
from ._checks import Array, as_vector, regression_inputs
from ._noise_models import NOISE_MODELS
from ._regression import Regressor
from ._verdicts import WELL_SPECIFIED, Assessment


@dataclass(frozen=True)
class Counterfactual:
    """Each row's target had the predictors been set, and whether that setting lies outside the observed support."""

    values: Array
    outside_support: Array


@dataclass(frozen=True)
class EffectCurve:
    """The target's fitted mean, averaged over the rows, with one predictor set to each value of `grid`."""

    grid: Array
    mean: Array
    outside_support: Array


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
        if x.shape[1] > 1:
            tree, spread, reach = self._neighbourhood
            outside |= tree.query(x / spread)[0] > reach
        return outside


class FittedTarget(Regression):
    """A target's regression together with its verdicts; made by `fit_target`."""

    def __init__(
        self, x: Array, y: Array, regressor: Regressor, scaled: bool, assessment: Assessment, seed: int
    ) -> None:
        super().__init__(x, y, regressor, seed)
        self.assessment = assessment
        # Var(Y | X) from squared residuals equals E[Y^2 | X] - E[Y | X]^2, without the cancellation.
        self._variance = regressor.fit(x, (y - self.predict(x)) ** 2, seed) if scaled else None

    def _allow(self, predictor: int, insist: bool) -> None:
        if predictor not in range(self.x.shape[1]):
            raise ValueError(f"There is no predictor {predictor!r}; give a column index below {self.x.shape[1]}.")
        if (verdict := self.assessment.verdicts[predictor]) != WELL_SPECIFIED and not insist:
            raise ValueError(
                f"Predictor {predictor} is not well-specified (its verdict is {verdict}), so the fit may not be the "
                "effect of changing it; pass insist=True to compute it anyway."
            )

    def counterfactual(self, values: Mapping[int, ArrayLike], *, insist: bool = False) -> Counterfactual:
        """Each row's target had some predictors been set to other values, with the rest and the noise unchanged.

        Parameters
        ----------
        values
            For each predictor to set, by column index: one number, or one for each row.
        insist
            Compute it even for a predictor whose verdict is not "well_specified".

        Returns
        -------
        values
            NaN where the location-scale model's fitted variance is not positive.
        outside_support
            True for rows where the fit is an extrapolation.
        """
        changed = self.x.copy()
        for predictor, value in values.items():
            self._allow(predictor, insist)
            column = as_vector(np.atleast_1d(value), f"The value of predictor {predictor}")
            if len(column) not in (1, len(changed)):
                raise ValueError(f"Give predictor {predictor} one value or {len(changed)}, not {len(column)}.")
            changed[:, predictor] = column
        noise = self.y - self.predict(self.x)
        if self._variance is not None:
            before, after = (np.where(v > 0, v, np.nan) for v in (self._variance(self.x), self._variance(changed)))
            noise = noise * np.sqrt(after / before)
        return Counterfactual(self.predict(changed) + noise, self.outside_support(changed))

    def effect_curve(self, predictor: int, *, grid: ArrayLike | None = None, insist: bool = False) -> EffectCurve:
        """The target's mean as one predictor is set to each value of `grid`, by default 25 of its quantiles.

        Returns
        -------
        grid, mean
            The curve.
        outside_support
            True for values beyond the predictor's observed range.
        """
        self._allow(predictor, insist)
        observed = self.x[:, predictor]
        at = np.quantile(observed, np.linspace(0.02, 0.98, 25)) if grid is None else as_vector(grid, "grid")
        means = np.array([self.mean_at(predictor, value) for value in at])
        return EffectCurve(at, means, (at < observed.min()) | (at > observed.max()))


def fit_target(
    x: ArrayLike,
    y: ArrayLike,
    *,
    method: str = "paper",
    model: str = "additive",
    regressor: Any = None,
    assessment: Assessment | None = None,
    seed: int = 0,
) -> FittedTarget:
    """Fit `y` on `x` in all rows, for effects and counterfactuals.

    Options are those of `assess`, which is run unless its result is passed as `assessment`.

    Returns
    -------
    An object with `assessment`, `predict`, `effect`, `effect_curve`, `counterfactual` and `outside_support`.
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    assessment = assessment or assess(predictors, response, method=method, model=model, regressor=regressor, seed=seed)
    if len(assessment.verdicts) != predictors.shape[1]:
        raise ValueError("assessment must come from assess on the same predictors.")
    chosen = as_regressor(regressor, named(METHODS, method, "method").effect_regressor)
    return FittedTarget(predictors, response, chosen, named(NOISE_MODELS, model, "model").scaled, assessment, seed)

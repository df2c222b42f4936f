"""What a target's fitted regression says about changing its predictors: effect curves and counterfactuals."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._arguments import LEAST_ROWS, as_regressor, named
from wellspec_core._assess import METHODS, assess
from wellspec_core._checks import Array, as_matrix, as_vector, regression_inputs
from wellspec_core._regression.effects import Regression
from wellspec_core._regression.regressor import Predictor
from wellspec_core._regression.splines import AdditiveSplines
from wellspec_core._verdicts import WELL_SPECIFIED, Assessment

_SCALE_REFITS = 4  # the offset has settled by then
_SCALE_OFFSET = 0.2  # of the typical residual; it keeps the log of a residual near zero from dominating the fit
_CURVE_QUANTILES = np.linspace(0.02, 0.98, 25)  # short of the extremes, where a fit rests on a few rows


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
    share_outside: Array


def _log_scale(x: Array, residuals: Array) -> Predictor:
    """The log of the residuals' standard deviation given x, up to a constant.

    A least-squares fit to their squares can cross zero, and boosting stops long before it has found their trend. So
    splines are fitted to their log size. The offset that keeps it finite follows the last fit, and so adds no trend.
    """
    sizes = np.abs(residuals)
    scale = np.ones(len(x))
    if not sizes.any():
        return lambda rows: np.zeros(len(rows))
    for _ in range(_SCALE_REFITS):
        offset = _SCALE_OFFSET * np.mean(sizes / scale) * scale
        fitted = AdditiveSplines(interactions=True).fit(x, np.log(sizes + offset))
        scale = np.exp(fitted(x))
    return fitted


class FittedTarget:
    """A target's regression together with its verdicts; made by `fit_target`. Predictors are column indices."""

    def __init__(self, regression: Regression, scaled: bool, assessment: Assessment, columns: list[Any] | None) -> None:
        self.x, self.y, self.assessment = regression.x, regression.y, assessment
        self._regression, self._columns = regression, columns
        self._residuals = self.y - regression.predict(self.x)
        self._log_scale = _log_scale(self.x, self._residuals) if scaled else None

    def _rows(self, x: ArrayLike) -> Array:
        if self._columns and list(getattr(x, "columns", self._columns)) != self._columns:
            raise ValueError(f"x must have the columns of the fit, in their order: {self._columns}.")
        if (rows := as_matrix(x, "x")).shape[1] != self.x.shape[1]:
            raise ValueError(f"x must have the fit's {self.x.shape[1]} columns, but it has {rows.shape[1]}.")
        return rows

    def _allow(self, predictor: int, insist: bool) -> None:
        is_index = isinstance(predictor, numbers.Integral) and not isinstance(predictor, bool)
        if not is_index or predictor not in range(self.x.shape[1]):
            raise ValueError(f"There is no predictor {predictor!r}; give a column index below {self.x.shape[1]}.")
        if (verdict := self.assessment.verdicts[predictor]) != WELL_SPECIFIED and not insist:
            raise ValueError(
                f"Predictor {predictor} is not well-specified (its verdict is {verdict}), so the fit may not be the "
                "effect of changing it; pass insist=True to compute it anyway."
            )

    def predict(self, x: ArrayLike) -> Array:
        """The fitted mean of the target in each row of `x`."""
        return self._regression.predict(self._rows(x))

    def outside_support(self, x: ArrayLike) -> Array:
        """Rows beyond a predictor's observed range, or further from the data than 99.5% of rows are from another."""
        return self._regression.outside_support(self._rows(x))

    def effect(self, predictor: int) -> float:
        """The fitted change from the predictor's 10th to its 90th percentile, in standard deviations of the target.

        This is the size that goes with any verdict, so none is refused. NaN where the two percentiles coincide.
        """
        self._allow(predictor, insist=True)
        return self._regression.effect(predictor)

    def _with(self, values: Mapping[int, ArrayLike]) -> Array:
        changed = self.x.copy()
        for predictor, value in values.items():
            column = as_vector(np.atleast_1d(value), f"The value of predictor {predictor}")
            if len(column) not in (1, len(changed)):
                raise ValueError(f"Give predictor {predictor} one value or {len(changed)}, not {len(column)}.")
            changed[:, predictor] = column
        return changed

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
            The target in each row.
        outside_support
            True for rows where the fit is an extrapolation.
        """
        for predictor in values:
            self._allow(predictor, insist)
        changed, noise = self._with(values), self._residuals
        if self._log_scale is not None:
            noise = noise * np.exp(self._log_scale(changed) - self._log_scale(self.x))
        return Counterfactual(self.predict(changed) + noise, self.outside_support(changed))

    def effect_curve(self, predictor: int, *, grid: ArrayLike | None = None, insist: bool = False) -> EffectCurve:
        """The target's mean as one predictor is set to each value of `grid`, by default 25 of its quantiles.

        Returns
        -------
        grid, mean
            The curve.
        share_outside, outside_support
            The share of rows that each value takes outside the support, and whether that is over half.
        """
        self._allow(predictor, insist)
        quantiles = np.quantile(self.x[:, predictor], _CURVE_QUANTILES, method="inverted_cdf")
        at = quantiles if grid is None else as_vector(grid, "grid")
        means = np.array([self._regression.mean_at(predictor, value) for value in at])
        shares = np.array([self.outside_support(self._with({predictor: value})).mean() for value in at])
        return EffectCurve(at, means, shares > 0.5, shares)


def fit_target(
    x: ArrayLike,
    y: ArrayLike,
    *,
    method: str | None = None,
    model: str | None = None,
    regressor: Any = None,
    assessment: Assessment | None = None,
    seed: int = 0,
) -> FittedTarget:
    """Fit `y` on `x` in all rows, for effects and counterfactuals.

    Parameters
    ----------
    method, model, regressor, seed
        As for `assess`. The first two default to those of `assessment`, or else to "paper" and "additive".
    assessment
        The result of `assess` on the same data, which is otherwise run here. Pass it to choose splits or levels.

    Returns
    -------
    An object with `assessment`, `predict`, `effect`, `effect_curve`, `counterfactual` and `outside_support`.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> x = generator.uniform(-2, 2, (1000, 1))
    >>> y = x[:, 0] ** 2 + generator.uniform(-0.5, 0.5, 1000)
    >>> fitted = wellspec_core.fit_target(x, y, method="calibrated")
    >>> fitted.effect_curve(0, grid=[-1, 1.4]).mean.round().tolist()
    [1.0, 2.0]
    >>> print(fitted.counterfactual({0: 1.0}).values.mean().round())
    1.0
    """
    predictors, response = regression_inputs(x, y, LEAST_ROWS)
    if assessment is None:
        assessment = assess(
            predictors, response, method=method or "paper", model=model or "additive", regressor=regressor, seed=seed
        )
    if len(assessment.verdicts) != predictors.shape[1]:
        raise ValueError("assessment must come from assess on the same predictors.")
    scaled = not np.isnan(assessment.nonpositive_variance)
    assessed_model = "location-scale" if scaled else "additive"
    if model not in (None, assessed_model):
        raise ValueError(
            f"The assessment's verdicts are for the {assessed_model} model, not {model!r}; leave model out."
        )
    if method is None:
        fitting_method = next(each for each in METHODS.values() if isinstance(assessment.evidence, each.evidence_type))
    else:
        fitting_method = named(METHODS, method, "method")
    chosen = as_regressor(regressor, fitting_method.effect_regressor)
    regression = Regression(predictors.copy(), response.copy(), chosen, seed)
    columns = list(getattr(x, "columns", ())) or None
    return FittedTarget(regression, scaled, assessment, columns)

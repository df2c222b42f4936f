"""A test that a regression's residual is independent of some predictors, given the others and the covariates.

Smooth features of the residual and of the tested predictors are both regressed on what is given. Under the null
hypothesis the products of what is left have mean zero, and their covariance gives the null law of the sum of
their squared means. docs/methods.md derives the corrections.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy
from scipy.optimize import brentq
from scipy.special import log_ndtr

from wellspec_core._checks import Array
from wellspec_core._noise_models import NoiseModel
from wellspec_core._random import random_stream
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.design import Design
from wellspec_core._regression.regressor import Regressor, random_halves
from wellspec_core._thresholds import COUNTING_MARGIN

_FREQUENCIES = np.array([0.6, 1.2, 2.0])[:, None]  # of the residual's sines and cosines, per standard deviation
_RESIDUAL_FEATURES = 5  # of the six waves' directions; taking out the response to a shift all but empties one
_ORDERS = np.arange(1, 6)[:, None]  # of the cosines of a predictor's rank
_PAIR_WEIGHT = 0.6  # of two predictors' joint feature, which counts for less than either's first cosine
_SPREAD_PER_DEVIATION = 1.25  # a normal law's standard deviation over its mean absolute deviation
_LEAST_SCALE = 0.1  # as a share of the mean scale; a fitted scale near 0 would blow up a few residuals
_LEAST_RELIABILITY = 0.2  # a gene that is nearly all counting noise would get an unbounded correction
_WHITENING_FLOOR = 0.01  # as a share of the greatest variance; keeps the near-empty directions small
_TINY = 1e-30  # keeps features that are all 0 from dividing by 0

# The saddlepoint approximation.
_NEGLIGIBLE_STATISTIC = 1e-6  # as a share of its mean; the p-value is then 1
_NEAR_MEAN = 1e-3  # the formula is 0 / 0 at the mean, so a statistic this near it is moved
_JUST_ABOVE_MEAN = 1.001
_SADDLE_TOLERANCE = 1e-14  # the formula cancels digits when the saddlepoint is near 0


def weighted_chi_square_log_tail(statistic: float, weights: Array) -> float:
    """ln P(sum(w_k Z_k^2) > statistic), by the saddlepoint approximation (Kuonen 1999)."""
    largest = weights.max()
    if largest <= 0 or statistic <= _NEGLIGIBLE_STATISTIC * weights.sum():
        return 0.0
    level = statistic / largest
    weights = np.maximum(weights / largest, 0)
    mean = weights.sum()
    if abs(level / mean - 1) < _NEAR_MEAN:
        level = mean * _JUST_ABOVE_MEAN

    def excess_slope(t: float) -> float:
        """K'(t) minus the level, for the cumulant generating function K, which has a pole at 1/2."""
        return (weights / (1 - 2 * t * weights)).sum() - level

    below_saddle = -len(weights) / level
    above_saddle = 0.5 - 0.25 / max(level, 1)
    saddle = brentq(excess_slope, below_saddle, above_saddle, xtol=_SADDLE_TOLERANCE)
    shrunk = 1 - 2 * saddle * weights
    # w and v are Kuonen's.
    w = np.sign(saddle) * np.sqrt(2 * saddle * level + np.log(shrunk).sum())
    v = saddle * np.sqrt(2 * ((weights / shrunk) ** 2).sum())
    normal_score = w + np.log(v / w) / w
    return float(log_ndtr(-normal_score))


def half_whitening(features: Array) -> Array:
    """Rows, weakest first, that even out the features' variances without blowing up the near-empty directions."""
    variances, directions = np.linalg.eigh(features @ features.T / features.shape[1])
    floored = np.maximum(variances, 0) + _WHITENING_FLOOR * variances.max() + _TINY
    return (directions * floored**-0.25).T


def _waves_from_counting(waves: Array, counting_variance: Array | None) -> Array:
    """What counting noise alone makes of each wave's expectation, cell by cell."""
    if counting_variance is None:
        return np.zeros((len(waves), 1))
    # Noise of variance v damps a wave of frequency w by exp(-w^2 v / 2).
    extra_variance = counting_variance - counting_variance.min()
    damping = np.exp(-(_FREQUENCIES**2) * extra_variance / 2)
    damping /= damping.mean(axis=1, keepdims=True)
    return waves.mean(axis=1, keepdims=True) * np.vstack([damping, damping])


@dataclass(frozen=True)
class Dependence:
    """The outcome of one test: per-cell products, features by cells, and the weights of their null law."""

    products: Array
    weights: Array

    def log_p(self) -> float:
        statistic = self.products.shape[1] * float((self.products.mean(axis=1) ** 2).sum())
        return weighted_chi_square_log_tail(statistic, self.weights)


@dataclass(frozen=True)
class _Fit:
    residuals: Array  # of spread about 1
    counting_variance: Array | None  # the part of their variance that counting explains, per cell
    nonpositive_share: float


@dataclass(frozen=True)
class _Wobble:
    """How far counting noise moves a predictor's columns of the design, cell by cell."""

    columns: Array  # their places among the coefficients
    change: Array


class ResidualTests:
    """Tests for the regressions of any of a few variables on any of the others.

    `counting_noise` is each value's variance from Poisson counting, where the variables are logs of counts.
    A `regressor` replaces the splines for the mean; it is cross-fitted on one split.
    `logs` has the variables' logs, for the tests in which noise adds on a `power` of the target.
    """

    def __init__(
        self,
        variables: Array,
        covariates: Covariates,
        model: NoiseModel,
        regressor: Regressor | None = None,
        counting_noise: Array | None = None,
        seed: int = 0,
        logs: Array | None = None,
    ) -> None:
        self._logs = logs
        self._variables = variables
        self._covariates = covariates
        self._model = model
        self._regressor = regressor
        self._design = Design(variables, covariates)
        self._seed = seed
        ranks = (scipy.stats.rankdata(variables, axis=0).T - 0.5) / len(variables)
        self._rank_waves = np.sqrt(2 / _ORDERS) * np.cos(np.pi * _ORDERS * ranks[:, None, :])
        self._fits: dict[tuple[float | None, ...], _Fit] = {}
        # A fitted scale already takes up the changes in spread that counting causes.
        self._noise = None if model.scaled else counting_noise
        self._wobbles: list[_Wobble] = []
        if self._noise is not None:
            self._wobbles = [self._wobble(variable, noise) for variable, noise in enumerate(self._noise.T)]

    def _wobble(self, variable: int, noise: Array) -> _Wobble:
        # Noise flattens the fitted slope by the reliability, and shrinks the truth's spread around a value by it.
        noise_share = noise.mean() / self._variables[:, variable].var()
        reliability = max(1 - noise_share, _LEAST_RELIABILITY)
        columns, change = self._design.wobble(variable, np.sqrt(noise))
        return _Wobble(columns, change / np.sqrt(reliability))

    def fit(self, target: int, predictors: Sequence[int], power: float | None = None) -> _Fit:
        """The regression, fitted once."""
        key = (power, target, *predictors)
        if key not in self._fits:
            self._fits[key] = self._regress(target, predictors, power)
        return self._fits[key]

    def _response(self, target: int, power: float | None) -> Array:
        """The variable as it is, or else Box and Cox's power of it, which near its mean changes like its log."""
        if power is None or self._logs is None:
            return self._variables[:, target]
        centred = self._logs[:, target] - self._logs[:, target].mean()
        return np.expm1(power * centred) / power if power else centred

    def _regress(self, target: int, predictors: Sequence[int], power: float | None) -> _Fit:
        y = self._response(target, power)
        mean, coefficients = self._design.fit(y, predictors)
        if self._regressor is not None:
            x = np.hstack([self._variables[:, predictors], self._covariates.continuous, self._covariates.indicators])
            halves = random_halves(len(y), random_stream(self._seed, "cross-fit"))
            mean = self._regressor.cross_predict(x, y, halves)
        residuals = y - mean

        nonpositive_share = 0.0
        if self._model.scaled:
            scale, _ = self._design.fit(np.abs(residuals), predictors)
            residuals = residuals / np.maximum(scale, _LEAST_SCALE * scale.mean())
            nonpositive_share = float(np.mean(scale <= 0))
        spread = _SPREAD_PER_DEVIATION * np.abs(residuals).mean() or 1.0

        counting_variance = None
        if self._noise is not None:
            target_noise = self._noise[:, target]
            # 1 / count at the fitted rather than the observed value, so that it depends on the predictors alone.
            logs = self._variables[:, target]
            log_residuals = residuals if power is None else logs - self._design.fit(logs, predictors)[0]
            counting_variance = target_noise * np.exp(log_residuals)
            counting_variance *= target_noise.mean() / counting_variance.mean()
            if power is not None:
                counting_variance *= np.exp(2 * power * (logs - log_residuals - logs.mean()))
            for predictor in predictors:
                wobble = self._wobbles[predictor]
                counting_variance += (wobble.change @ coefficients[wobble.columns]) ** 2
            counting_variance /= spread**2
        return _Fit(residuals / spread, counting_variance, nonpositive_share)

    def _predictor_features(self, predictors: Sequence[int], tested: Sequence[int]) -> Array:
        """Features by cells: each tested predictor's cosines, then one for each pair that has a tested predictor."""
        features = list(self._rank_waves[tested])
        for first, second in combinations(predictors, 2):
            if first in tested or second in tested:
                features.append(_PAIR_WEIGHT * self._rank_waves[first, 0] * self._rank_waves[second, 0])
        return np.vstack(features)

    def test(
        self, target: int, predictors: Sequence[int], tested: Sequence[int], power: float | None = None
    ) -> Dependence:
        """Is the residual of `target` on `predictors` independent of `tested`, given the other predictors?"""
        fit = self.fit(target, predictors, power)
        residuals = fit.residuals
        n_cells = self._design.n
        given = [predictor for predictor in predictors if predictor not in tested]

        sines = np.sin(_FREQUENCIES * residuals)
        cosines = np.cos(_FREQUENCIES * residuals)
        residual_features = np.vstack([sines, cosines])
        slopes = np.vstack([_FREQUENCIES * cosines, -_FREQUENCIES * sines])
        predictor_features = self._predictor_features(predictors, tested)

        # One regression on what is given serves both the slopes and the predictors' features.
        explained = self._design.explained(np.vstack([slopes, predictor_features]), given)
        mean_slopes = explained[: len(slopes)]
        predictor_features -= explained[len(slopes) :]

        from_counting = _waves_from_counting(residual_features, fit.counting_variance)
        # Taking out each feature's response to a shift makes an error in the fitted mean a second-order matter.
        residual_features -= from_counting + mean_slopes * residuals
        if self._model.scaled:
            # The same for its response to a stretch, and an error in the fitted scale.
            stretch_response = (slopes * residuals).mean(axis=1, keepdims=True)
            scale_influence = np.abs(residuals) - np.sign(residuals).mean() * residuals
            residual_features -= stretch_response * scale_influence * _SPREAD_PER_DEVIATION
        residual_features -= self._design.explained(residual_features, given)

        whitening = half_whitening(residual_features)[-_RESIDUAL_FEATURES:]
        residual_features = whitening @ residual_features
        if given:
            predictor_features = half_whitening(predictor_features) @ predictor_features

        products = (residual_features[:, None] * predictor_features).reshape(-1, n_cells)
        means = products.mean(axis=1)
        covariance = products @ products.T / n_cells - np.outer(means, means)
        weights = np.linalg.eigvalsh(covariance)
        if fit.counting_variance is not None:
            correction = whitening @ from_counting @ predictor_features.T / n_cells
            weights += COUNTING_MARGIN**2 * n_cells * np.mean(correction**2)
        return Dependence(products, weights)

"""A test that a regression's residual is independent of some predictors, given the others and the covariates.

Smooth features of the residual and of the tested predictors are both regressed on what is given. Under the null
hypothesis the products of what is left have mean zero, and their covariance gives the null law of the sum of
their squared means. docs/methods.md derives the corrections.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr
from scipy.stats import rankdata

from wellspec_core._checks import Array
from wellspec_core._noise_models import NoiseModel
from wellspec_core._random import random_stream
from wellspec_core._regression.covariates import Covariates
from wellspec_core._regression.design import Design
from wellspec_core._regression.regressor import Regressor, random_halves

_FREQUENCIES = np.array([0.6, 1.2, 2.0])[:, None]  # of the residual's sines and cosines, per standard deviation
_RESIDUAL_FEATURES = 5
_ORDERS = np.arange(1, 6)[:, None]  # of the cosines of a predictor's rank
_PAIR_WEIGHT = 0.6
_COUNTING_MARGIN = 0.5  # the error allowed in the counting-noise correction, as a share of that correction


def weighted_chi_square_log_tail(statistic: float, weights: Array) -> float:
    """ln P(sum(w_k Z_k^2) > statistic), by the saddlepoint approximation (Kuonen 1999)."""
    if weights.max() <= 0 or statistic <= 1e-6 * weights.sum():
        return 0.0
    level, weights = statistic / weights.max(), np.maximum(weights / weights.max(), 0)
    if abs(level / weights.sum() - 1) < 1e-3:  # The formula is 0 / 0 at the mean.
        level = weights.sum() * 1.001
    bracket = -len(weights) / level, 0.5 - 0.25 / max(level, 1)
    saddle = brentq(lambda t: (weights / (1 - 2 * t * weights)).sum() - level, *bracket, xtol=1e-14)
    shrunk = 1 - 2 * saddle * weights
    w = np.sign(saddle) * np.sqrt(2 * saddle * level + np.log(shrunk).sum())
    v = saddle * np.sqrt(2 * ((weights / shrunk) ** 2).sum())
    return float(log_ndtr(-(w + np.log(v / w) / w)))


def _half_whitening(features: Array) -> Array:
    """Rows, weakest first, that even out the features' variances without blowing up the near-empty directions."""
    variances, directions = np.linalg.eigh(features @ features.T / features.shape[1])
    return (directions * (np.maximum(variances, 0) + 0.01 * variances.max() + 1e-30) ** -0.25).T


@dataclass(frozen=True)
class Dependence:
    """The outcome of one test: per-cell products, features by cells, and the weights of their null law."""

    products: Array
    weights: Array

    def log_p(self, rows: Array | slice = slice(None)) -> float:
        """The log p-value, from all cells or some."""
        products = self.products[:, rows]
        return weighted_chi_square_log_tail(products.shape[1] * float((products.mean(axis=1) ** 2).sum()), self.weights)


@dataclass(frozen=True)
class _Fit:
    residuals: Array  # of spread about 1
    counting_variance: Array | None  # the part of their variance that counting explains, per cell
    nonpositive_share: float


class ResidualTests:
    """Tests for the regressions of any of a few variables on any of the others.

    `counting_noise` is each value's variance from Poisson counting, where the variables are logs of counts.
    A `regressor` replaces the splines for the mean; it is cross-fitted on one split.
    """

    def __init__(
        self,
        variables: Array,
        covariates: Covariates,
        model: NoiseModel,
        regressor: Regressor | None = None,
        counting_noise: Array | None = None,
        seed: int = 0,
    ) -> None:
        self._variables, self._covariates, self._model, self._regressor = variables, covariates, model, regressor
        self._design, self._seed = Design(variables, covariates), seed
        ranks = (rankdata(variables, axis=0).T - 0.5) / len(variables)
        self._waves = np.sqrt(2 / _ORDERS) * np.cos(np.pi * _ORDERS * ranks[:, None, :])
        self._fits: dict[tuple[int, ...], _Fit] = {}
        # A fitted scale already takes up the changes in spread that counting causes.
        self._noise = None if model.scaled else counting_noise
        self._wobbles = []
        for index, noise in enumerate(() if self._noise is None else self._noise.T):
            # Noise flattens the fitted slope by the reliability, and shrinks the truth's spread around a value by it.
            reliability = max(1 - noise.mean() / variables[:, index].var(), 0.2)
            own, change = self._design.wobble(index, np.sqrt(noise))
            self._wobbles.append((own, change / np.sqrt(reliability)))

    def fit(self, target: int, predictors: Sequence[int]) -> _Fit:
        """The regression, fitted once."""
        if (key := (target, *predictors)) in self._fits:
            return self._fits[key]
        y = self._variables[:, target]
        mean, coefficients = self._design.fit(y, predictors)
        if self._regressor is not None:
            x = np.hstack([self._variables[:, predictors], self._covariates.continuous, self._covariates.indicators])
            mean = self._regressor.cross_predict(x, y, random_halves(len(y), random_stream(self._seed, "cross-fit")))
        residuals, counting, nonpositive = y - mean, None, 0.0
        if self._model.scaled:
            scale = self._design.fit(np.abs(residuals), predictors)[0]
            residuals, nonpositive = residuals / np.maximum(scale, 0.1 * scale.mean()), float(np.mean(scale <= 0))
        spread = 1.25 * np.abs(residuals).mean() or 1.0  # a normal law's standard deviation, but robust
        if self._noise is not None:
            # 1 / count at the fitted rather than the observed value, so that it depends on the predictors alone.
            counting = self._noise[:, target] * np.exp(residuals)
            counting *= self._noise[:, target].mean() / counting.mean()
            for own, change in (self._wobbles[index] for index in predictors):
                counting += (change @ coefficients[own]) ** 2
            counting /= spread**2
        self._fits[key] = _Fit(residuals / spread, counting, nonpositive)
        return self._fits[key]

    def test(self, target: int, predictors: Sequence[int], tested: Sequence[int]) -> Dependence:
        """Is the residual of `target` on `predictors` independent of `tested`, given the other predictors?"""
        fit, n = self.fit(target, predictors), self._design.n
        given = [index for index in predictors if index not in tested]
        e = fit.residuals
        sines, cosines = np.sin(_FREQUENCIES * e), np.cos(_FREQUENCIES * e)
        of_e, slopes = np.vstack([sines, cosines]), np.vstack([_FREQUENCIES * cosines, -_FREQUENCIES * sines])
        pairs = [(a, b) for a, b in combinations(predictors, 2) if a in tested or b in tested]
        of_x = np.vstack(
            [*self._waves[tested], *(_PAIR_WEIGHT * self._waves[a, 0] * self._waves[b, 0] for a, b in pairs)]
        )
        mean_slopes, expected_x = np.split(self._design.explained(np.vstack([slopes, of_x]), given), [len(slopes)])
        of_x -= expected_x

        from_counting = np.zeros((len(of_e), 1))
        if fit.counting_variance is not None:
            # Noise of variance v damps a wave of frequency w by exp(-w^2 v / 2).
            damping = np.exp(-(_FREQUENCIES**2) * (fit.counting_variance - fit.counting_variance.min()) / 2)
            damping /= damping.mean(axis=1, keepdims=True)
            from_counting = of_e.mean(axis=1, keepdims=True) * np.vstack([damping, damping])
        # Taking out each feature's response to a shift makes an error in the fitted mean a second-order matter.
        of_e -= from_counting + mean_slopes * e
        if self._model.scaled:
            of_e -= (slopes * e).mean(axis=1, keepdims=True) * (np.abs(e) - np.sign(e).mean() * e) * 1.25
        of_e -= self._design.explained(of_e, given)

        whitening = _half_whitening(of_e)[-_RESIDUAL_FEATURES:]
        if given:
            of_x = _half_whitening(of_x) @ of_x
        products = ((whitening @ of_e)[:, None] * of_x).reshape(-1, n)
        means = products.mean(axis=1)
        weights = np.linalg.eigvalsh(products @ products.T / n - np.outer(means, means))
        if fit.counting_variance is not None:
            correction = whitening @ from_counting @ of_x.T / n
            weights += _COUNTING_MARGIN**2 * n * np.mean(correction**2)
        return Dependence(products, weights)

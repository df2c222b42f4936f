"""A gene's counts, and the law of its noise on a grid, tabulated against counting."""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.interpolate import BSpline
from scipy.special import digamma, gammaln

from wellspec_core._calibrated.counts.kernels import WIDTH, noise_quantiles
from wellspec_core._calibrated.counts.quadrature import NodeScores
from wellspec_core._checks import Array
from wellspec_core._regression.covariates import Covariates

_PSEUDO_COUNT = 0.5
_LEAST_EXPECTED = 0.05  # of what the depth alone would lead one to expect; a linear trend can cross zero
_CAP_QUANTILE, _CAP_SPREADS = 0.9, 2  # counts are capped at this quantile of the rate, plus Poisson deviations
_TREND_ROUNDS = 2
_TRIMMED = 0.005  # of the cells, whose counts are capped before a variance is taken
# The noise's grid, in its standard deviations.
_STEPS_PER_SPREAD = 6
_GRID = np.arange(-6 * _STEPS_PER_SPREAD, 6 * _STEPS_PER_SPREAD + 1) / _STEPS_PER_SPREAD
_COUNTING_RANGE = 3.0  # in log rate: how far beyond the noise counting can put a residual
# Counts up to this have their own row of a table. Larger ones share one with those within a tenth.
_EXACT_COUNTS, _CLASS_RATIO = 12, 1.2
_KNOTS = np.pad([-6, -2.7, -1.7, -0.85, 0, 0.85, 1.7, 2.7, 6], 3, "edge")
_DEGREE = 3
_LEAST_LOG_DENSITY = -35  # smaller values would make float32 products slow
# Where noise adds on a power of the rate, its width in log rate follows the mean. So many widths are tabulated.
_WIDTHS = 16
_WIDTH_QUANTILES = 0.003, 0.997  # of the means; the few beyond get the nearest width

SPLINE_TERMS = len(_KNOTS) - _DEGREE - 1
SPLINE_COLUMNS = slice(2, 2 + SPLINE_TERMS)
SHAPE_COLUMNS = np.arange(2 + SPLINE_TERMS, WIDTH)


@dataclass(frozen=True)
class _Law:
    """The parts of the noise's log density at each point of the grid. The first axis runs over the widths."""

    base: Array  # normal in the middle and exponential in the tails
    splines: Array  # which are added to it, with fitted coefficients
    shape_changes: Array  # the ways in which the tests let it depend on a predictor: width, skew and peakedness

    @classmethod
    def of(cls, noise: Array, log_stretch: Array | float = 0) -> "_Law":
        """From the standardised noise that each point stands for, and the log of its slope along the grid."""
        inside = np.clip(noise, _KNOTS[0], _KNOTS[-1])
        splines = BSpline.design_matrix(inside.ravel(), _KNOTS, _DEGREE).toarray()
        shape_changes = np.stack([np.cos(0.9 * inside), np.sin(1.5 * inside), np.cos(2.2 * inside)], axis=-1)
        base = log_stretch - 6 * np.sqrt(1 + noise**2 / 5)
        return cls(base, splines.reshape(*noise.shape, SPLINE_TERMS), shape_changes)

    def log_densities(self, coefficients: Array) -> Array:
        log_densities = self.base + self.splines @ coefficients
        return np.maximum(log_densities - log_densities.max(axis=1, keepdims=True), _LEAST_LOG_DENSITY)


_ADDED_TO_LOG = _Law.of(_GRID[None])


def _central_rate(counts: Array) -> Array:
    """The rate about whose log a count's likelihood is centred, so that counts of any size can share one shape."""
    return np.exp(digamma(np.maximum(counts, 1)))


def _order_statistic(values: Array, share: float) -> float:
    """A quantile that is one of the values, which takes a third of the time of `np.quantile`."""
    place = int(share * len(values))
    return float(np.partition(values, place)[place])


def hidden_moments(counts: Array, mean: Array, mean_square: Array) -> tuple[float, float]:
    """The mean and variance of the log rate about a model whose rate has that mean and mean square.

    For a Poisson count X of rate r, E[X (X - 1)] = r². Cells are weighted so that the deepest do not dominate.
    """
    scale = mean + 1
    counts = np.minimum(counts, _order_statistic(counts / scale, 1 - _TRIMMED) * scale)
    level = max((counts / scale).sum() / (mean / scale).sum(), 1e-6)
    ratio = (counts * (counts - 1) / scale**2).sum() / (mean_square / scale**2).sum() / level**2
    variance = float(np.log(max(ratio, 1)))
    return float(np.log(level)) - variance / 2, variance


@dataclass(frozen=True)
class CountedGene:
    """One gene's counts, and what depth, batch and covariates lead one to expect of them."""

    counts: Array
    expected: Array

    @classmethod
    def of(cls, counts: Array, covariates: Covariates) -> "CountedGene":
        """A few cells with huge counts would bend the trends, so those are fitted to capped counts."""
        by_depth = covariates.depth * max(counts.sum(), 1) / covariates.depth.sum()
        expected = by_depth
        for _ in range(_TREND_ROUNDS):
            high = expected * max(_order_statistic(counts / expected, _CAP_QUANTILE), _LEAST_EXPECTED)
            capped = np.minimum(counts, high + _CAP_SPREADS * np.sqrt(high + 1))
            floor = _LEAST_EXPECTED * by_depth * max(capped.sum(), 1) / by_depth.sum()
            expected = np.maximum(covariates.trends.expected_counts(capped), floor)
        return cls(counts, expected)

    @cached_property
    def observed(self) -> Array:
        """The log count less its expectation."""
        return np.log((self.counts + _PSEUDO_COUNT) / self.expected).astype(np.float32)

    @cached_property
    def position(self) -> Array:
        """Like `observed`, but where the count's likelihood is centred. The tables measure residuals from it."""
        return np.log(_central_rate(self.counts) / self.expected).astype(np.float32)

    @cached_property
    def reliability(self) -> float:
        """The share of a typical cell's variation in this gene that is not counting noise."""
        _, variance = hidden_moments(self.counts, self.expected, self.expected**2)
        return variance / (variance + 1 / _order_statistic(self.expected, 0.5))


class NoiseGrid:
    """The values that a gene's noise may take, and how likely each count is at each of them."""

    def __init__(self, counts: Array, spread: float) -> None:
        self.spread = spread
        self.step = spread / _STEPS_PER_SPREAD
        self._counts = counts
        self._law = _ADDED_TO_LOG
        # The grid cannot resolve less counting noise than this count has.
        self._deepest = 1 / self.step**2
        capped = np.minimum(counts, self._deepest)
        steps = np.rint(np.log(np.maximum(capped, 1) / _EXACT_COUNTS) / np.log(_CLASS_RATIO))
        rounded = np.where(capped <= _EXACT_COUNTS, np.rint(capped), _EXACT_COUNTS * _CLASS_RATIO**steps)
        typical_counts, self.classes = np.unique(rounded, return_inverse=True)

        half_points = len(_GRID) // 2
        half_residuals = half_points + int(_COUNTING_RANGE / self.step)
        reach = half_points + half_residuals
        # The log rate less the count's position, from the top residual's lowest noise to the bottom one's highest.
        gaps = np.arange(-reach, reach + 1) * self.step
        count = typical_counts[:, None]
        log_poisson = count * gaps - _central_rate(count) * np.expm1(np.minimum(gaps, 20))
        # Each row integrates to exactly 1, or fits whose grids cap the counts differently could not be compared.
        positive = np.maximum(count, 1)
        log_area = gammaln(positive) + _central_rate(count) - positive * digamma(positive)
        self._counting = np.exp(np.maximum(log_poisson - log_area, -40)).astype(np.float32)
        windows = sliding_window_view(self._counting, len(_GRID), axis=1)[:, ::-1]
        self._windows = np.ascontiguousarray(windows)

    @staticmethod
    def log_density(coefficients: Array) -> Array:
        """Of noise that adds on the log scale."""
        return _ADDED_TO_LOG.log_densities(coefficients)[0]

    def on_power(self, power: float, means: Array) -> tuple["NoiseGrid", Array]:
        """The grid for noise that adds to this power of the rate, and the table's class for each cell's nodes.

        If rate^p = exp(p m) + p e, for a mean log rate m and noise e, then the log rate lies x above m where
        e = exp(p m) (exp(p x) - 1) / p. So the higher the mean, the narrower the noise in log rate.
        """
        centred = means - np.median(means)
        lowest, highest = np.quantile(centred, _WIDTH_QUANTILES)
        tabulated_means = np.linspace(lowest, highest, _WIDTHS)
        steps = (centred - lowest) / (highest - lowest or 1) * (_WIDTHS - 1)
        width_of_node = np.clip(np.rint(steps), 0, _WIDTHS - 1).astype(np.int32)

        above_mean = _GRID * self.spread
        noise = np.exp(power * tabulated_means[:, None]) * np.expm1(power * above_mean) / power
        grid = copy.copy(self)
        grid._law = _Law.of(noise / self.spread, log_stretch=power * above_mean)
        return grid, width_of_node * len(self._counting) + self.classes[:, None].astype(np.int32)

    def _density(self, coefficients: Array) -> Array:
        density = np.exp(self.log_density(coefficients))
        return density / density.sum()

    def moments(self, coefficients: Array) -> tuple[float, float]:
        """The noise's mean and standard deviation."""
        density = self._density(coefficients)
        mean = density @ _GRID
        return float(mean * self.spread), float(np.sqrt(density @ (_GRID - mean) ** 2) * self.spread)

    def table(self, coefficients: Array) -> Array:
        """The likelihood, and its derivatives in the mean, in the spline's coefficients and in the changes of shape."""
        log_densities = self._law.log_densities(coefficients)
        densities = np.exp(log_densities)
        densities /= densities.sum(axis=1, keepdims=True)
        slopes = -np.gradient(log_densities, self.step, axis=1)
        tilts = np.concatenate([slopes[..., None], self._law.splines, self._law.shape_changes], axis=2)
        tilts -= densities[:, None] @ tilts
        columns = densities[..., None] * np.concatenate([np.ones_like(slopes)[..., None], tilts], axis=2)
        by_width = self._windows.reshape(-1, len(_GRID)) @ columns.astype(np.float32)
        return by_width.reshape(-1, self._windows.shape[1], WIDTH)

    def quantiles(self, coefficients: Array, residuals: Array, normal_scores: NodeScores) -> Array:
        """Of the noise given each cell's count, at the levels that have those normal scores."""
        density = self._density(coefficients).astype(np.float32)
        levels = normal_scores.levels()
        quantiles = noise_quantiles(self._counting, density, self.step, self.classes, residuals, levels)
        # Where the count is too precise for the grid, the noise's law is nearly normal about it.
        beyond_grid = (residuals[:, 0] > (_GRID[-1] - 1) * self.spread) & (self._counts > _EXACT_COUNTS)
        deep = (self._counts > self._deepest) | beyond_grid
        variance = 1 / self._counts[deep, None]
        slopes = np.gradient(self.log_density(coefficients), self.step)
        pull = np.interp(residuals[deep], _GRID * self.spread, slopes)
        quantiles[deep] = residuals[deep] + variance * pull + np.sqrt(variance) * normal_scores.of(deep)
        return quantiles

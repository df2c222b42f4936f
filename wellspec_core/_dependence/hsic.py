"""The HSIC independence test with the gamma approximation (Gretton et al. 2008; Pfister et al. 2018)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammaincc

from wellspec_core._checks import Array, as_matrix, check_rows, check_varies
from wellspec_core._dependence.hsic_kernels import LEADING_COLUMNS, gram_sums, ranked_gap
from wellspec_core._dependence.low_rank import kernel_factor, principal_factor
from wellspec_core._random import random_stream

LEAST_ROWS = 6  # the variance has a factor (n - 4)(n - 5)
_BANDWIDTH_ROWS = 1000  # the median heuristic is quadratic in its rows
_FALLBACK_BANDWIDTH = 0.001  # where most rows coincide, so that the median distance is 0
_CENTRING_ROWS = 500  # any point in the bulk will do as the origin
_DOUBLE_PRECISION_ENTRIES = 2**20  # of a Gram matrix, held at once

# The tiled pass works in float32. Reaches are in bandwidths from the origin.
_FLOAT32_REACH = 100  # further out float32 cannot tell near points apart, so differences are taken in float64
_TILED_REACH = 1e15  # further out squared distances could overflow float32
# Centring cancels leading digits. These limits keep what is left a hundred thousand times the rounding.
_LEAST_MEAN_SQUARE = 3e-5
_LEAST_STATISTIC = 0.01

# A low-rank factor takes time to make, which many rows or many tests pay back.
_ROWS_WORTH_A_FACTOR = 60_000
_ROWS_WORTH_A_SHARED_FACTOR = 8000
_TESTS_THAT_SHARE = 10
_FACTOR_BYTES = 600e6  # the most memory for the predictors' factor
_LEAST_ROWS_PER_RANK = 10
_MOST_RESPONSE_RANK = 300


@dataclass(frozen=True)
class HsicResult:
    """`statistic` is n times the biased HSIC estimate; `bandwidths` are those used, in the arguments' order."""

    statistic: float
    p_value: float
    bandwidths: tuple[float, float]


class _Moments(NamedTuple):
    """With K and L centred: the means of KL, K^2 and L^2, and the traces over n (1 - a in the formulas)."""

    cross: float
    square_k: float
    square_l: float
    trace_k: float
    trace_l: float


def median_bandwidth(points: Array, seed: int) -> float:
    """sqrt(m / 2), for the median squared distance m among at most 1,000 random rows."""
    if len(points) > _BANDWIDTH_ROWS:
        rows = random_stream(seed, "bandwidth").choice(len(points), _BANDWIDTH_ROWS, replace=False)
        points = points[rows]
    n_pairs = len(points) * (len(points) - 1) // 2
    middle = n_pairs // 2
    if points.shape[1] == 1:
        median = ranked_gap(np.sort(points[:, 0]), middle) ** 2
    else:
        distances = pdist(points, "sqeuclidean")
        distances.partition(middle)
        median = distances[middle]
    return float(np.sqrt(median / 2)) or _FALLBACK_BANDWIDTH


def _scaled(points: Array, bandwidth: float) -> Array:
    """In bandwidths from the bulk of the points."""
    step = len(points) // _CENTRING_ROWS + 1
    origin = np.median(points[::step], axis=0)
    return (points - origin) / bandwidth


def _centre(sum_kl: float, sum_kk: float, sum_ll: float, rows_k: Array, rows_l: Array, diagonal: float) -> _Moments:
    """The centred moments, from the sums and row sums of the Gram matrices as they are."""
    n = len(rows_k)
    means_k = rows_k / n
    means_l = rows_l / n

    def centred(total: float, left: Array, right: Array) -> float:
        return total / n**2 - 2 * np.mean(left * right) + left.mean() * right.mean()

    return _Moments(
        cross=centred(sum_kl, means_k, means_l),
        square_k=centred(sum_kk, means_k, means_k),
        square_l=centred(sum_ll, means_l, means_l),
        trace_k=diagonal - means_k.mean(),
        trace_l=diagonal - means_l.mean(),
    )


def _double_precision_moments(x: Array, y: Array) -> _Moments:
    """Slow, but good for nearly constant kernels: it sums K - 1, which centring cannot tell from K."""
    sum_kl = sum_kk = sum_ll = 0.0
    rows_k = []
    rows_l = []
    n_parts = len(x) ** 2 // _DOUBLE_PRECISION_ENTRIES + 1
    for rows in np.array_split(np.arange(len(x)), n_parts):
        part_k = np.expm1(-0.5 * cdist(x[rows], x, "sqeuclidean"))
        part_l = np.expm1(-0.5 * cdist(y[rows], y, "sqeuclidean"))
        sum_kl += np.vdot(part_k, part_l)
        sum_kk += np.vdot(part_k, part_k)
        sum_ll += np.vdot(part_l, part_l)
        rows_k.append(part_k.sum(axis=1))
        rows_l.append(part_l.sum(axis=1))
    return _centre(sum_kl, sum_kk, sum_ll, np.concatenate(rows_k), np.concatenate(rows_l), diagonal=0.0)


def _tiled_moments(x: Array, y: Array) -> _Moments:
    """By the float32 kernel where that is precise enough, and in double precision elsewhere."""
    reach = max(np.abs(x).max(), np.abs(y).max())
    if reach < _TILED_REACH:
        precision = np.float32 if reach < _FLOAT32_REACH else np.float64
        to_base_two = np.sqrt(0.5 / np.log(2))  # exp(-d^2 / 2) is 2^-(d * to_base_two)^2
        x_columns = np.zeros((max(x.shape[1], LEADING_COLUMNS), len(x)), precision)
        x_columns[: x.shape[1]] = x.T * to_base_two
        y_columns = np.array(y.T * to_base_two, precision, order="C")
        sum_kl, sum_kk, sum_ll, rows_k, rows_l = gram_sums(x_columns, y_columns)
        moments = _centre(sum_kl, sum_kk, sum_ll, rows_k, rows_l, diagonal=1.0)
        kernels_vary = min(moments.square_k, moments.square_l) > _LEAST_MEAN_SQUARE
        if kernels_vary and moments.cross * len(x) > _LEAST_STATISTIC:
            return moments
    return _double_precision_moments(x, y)


def _factor_moments(x_factor: Array, n_leading: int, y_factor: Array) -> _Moments:
    """From float32 rows-by-rank `x_factor`, as `principal_factor` gives it, and rank-by-rows `y_factor`."""
    n = len(x_factor)
    y_factor -= y_factor.mean(axis=1, keepdims=True)
    # A row of ones gets the means of x's factor out of the same product.
    y_and_ones = np.vstack([y_factor, np.ones(n)], dtype=np.float32)
    products = y_and_ones @ x_factor / np.float64(n)
    cross_covariance = products[:-1]
    x_means = products[-1]
    leading = x_factor[:, :n_leading]
    leading_means = x_means[:n_leading]
    x_covariance = leading.T @ leading / np.float64(n) - np.outer(leading_means, leading_means)
    y_covariance = y_factor @ y_factor.T / n
    x_squared_norms = np.einsum("ij,ij->i", x_factor, x_factor)
    return _Moments(
        cross=(cross_covariance**2).sum(),
        square_k=(x_covariance**2).sum(),
        square_l=(y_covariance**2).sum(),
        trace_k=x_squared_norms.mean(dtype=np.float64) - x_means @ x_means,
        trace_l=np.trace(y_covariance),
    )


def _gamma_test(moments: _Moments, n: int) -> tuple[float, float]:
    """The statistic, and its p-value under the gamma law with the null mean and variance."""
    mean = moments.trace_k * moments.trace_l / n
    size_factor = 2 * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2) * (n - 3))
    variance = size_factor * moments.square_k * moments.square_l
    if mean <= 0 or variance <= 0:  # A constant is independent of everything.
        return 0.0, 1.0
    statistic = n * max(moments.cross, 0.0)
    shape = mean**2 / variance
    p_value = gammaincc(shape, statistic * mean / (n * variance))
    return float(statistic), float(p_value)


class PredictorKernel:
    """The predictors' side of HSIC, shared by tests on `tests` subsets of `rows` rows each."""

    def __init__(self, x: Array, bandwidth: float, rows: int, tests: int) -> None:
        self._points = _scaled(x, bandwidth)
        self._factor = None
        least_rows = _ROWS_WORTH_A_SHARED_FACTOR if tests >= _TESTS_THAT_SHARE else _ROWS_WORTH_A_FACTOR
        if rows >= least_rows:
            rank_that_fits = _FACTOR_BYTES / np.dtype(np.float64).itemsize / len(x)
            # Beyond this rank, making the factor costs more than the tiled passes that it saves.
            rank_that_pays = min(rows * np.sqrt(2 * tests / len(x)), rows / _LEAST_ROWS_PER_RANK)
            factor = kernel_factor(self._points, int(min(rank_that_fits, rank_that_pays)))
            if factor is not None and len(factor) > 1:
                self._factor = principal_factor(factor)

    def test(self, rows: Array | slice, y: Array, bandwidth: float) -> tuple[float, float]:
        """The statistic and p-value for `y`, a matrix, against those rows of the predictors."""
        points = _scaled(y, bandwidth)
        if self._factor is not None:
            x_factor, n_leading = self._factor
            y_factor = kernel_factor(points, _MOST_RESPONSE_RANK)
            if y_factor is not None:
                return _gamma_test(_factor_moments(x_factor[rows], n_leading, y_factor), len(y))
        return _gamma_test(_tiled_moments(self._points[rows], points), len(y))


class HalfSampleHsic:
    """Tests of residuals against the predictors on half samples.

    Where a half is too large for the bandwidth to use all its rows, one random draw serves every half.
    """

    def __init__(self, x: Array, tests: int, seed: int) -> None:
        self._x = x
        rows = len(x) // 2
        self._shared = None
        if rows > _BANDWIDTH_ROWS:
            self._shared = PredictorKernel(x, median_bandwidth(x, seed), rows, tests)

    def p_value(self, rows: Array, residuals: Array, seed: int) -> float:
        """The p-value for the residuals of those rows."""
        y = residuals[:, None]
        y_bandwidth = median_bandwidth(y, seed)
        if self._shared is not None:
            _, p_value = self._shared.test(rows, y, y_bandwidth)
            return p_value
        x = self._x[rows]
        kernel = PredictorKernel(x, median_bandwidth(x, seed), len(rows), tests=1)
        _, p_value = kernel.test(slice(None), y, y_bandwidth)
        return p_value


def hsic_test(
    x: ArrayLike, y: ArrayLike, *, bandwidths: tuple[float, float] | None = None, seed: int = 0
) -> HsicResult:
    """Test whether `x` and `y` are independent, with Gaussian kernels and memory linear in the rows.

    Parameters
    ----------
    x, y
        Vectors or matrices with a row per observation. Columns are not rescaled.
    bandwidths
        One for `x` and one for `y`; by default the median heuristic.
    seed
        Chooses the 1,000 rows for the median heuristic.

    Returns
    -------
    statistic
        n times the biased HSIC estimate.
    p_value
        From the gamma approximation.
    bandwidths
        Those used.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> x = generator.normal(size=300)
    >>> print(wellspec_core.hsic_test(x, x**2).p_value < 0.001)
    True
    """
    left = as_matrix(x, "x")
    right = as_matrix(y, "y")
    check_rows(LEAST_ROWS, x=left, y=right)
    check_varies(left, "x")
    check_varies(right, "y")
    if bandwidths is None:
        bandwidths = median_bandwidth(left, seed), median_bandwidth(right, seed)
    widths = np.asarray(bandwidths, float)
    if widths.shape != (2,) or not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError("bandwidths must be two positive numbers, one for x and one for y.")
    # The side with more columns has the higher rank, which only the predictors' factor may have.
    if left.shape[1] >= right.shape[1]:
        kernel = PredictorKernel(left, widths[0], len(left), tests=1)
        statistic, p_value = kernel.test(slice(None), right, widths[1])
    else:
        kernel = PredictorKernel(right, widths[1], len(right), tests=1)
        statistic, p_value = kernel.test(slice(None), left, widths[0])
    return HsicResult(statistic, p_value, (float(widths[0]), float(widths[1])))

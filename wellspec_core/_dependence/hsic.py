"""The HSIC independence test with the gamma approximation (Gretton et al. 2008; Pfister et al. 2018)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammaincc

from wellspec_core._checks import Array, as_matrix, check_rows, check_varies
from wellspec_core._dependence.hsic_kernels import gram_sums, ranked_gap
from wellspec_core._dependence.low_rank import kernel_factor, principal_factor
from wellspec_core._random import random_stream

LEAST_ROWS = 6  # the variance has a factor (n - 4)(n - 5)
_BANDWIDTH_ROWS = 1000
_FACTOR_BYTES = 600e6
_ROWS_WORTH_A_SHARED_FACTOR = 8000
_ROWS_WORTH_A_FACTOR = 60_000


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
        points = points[random_stream(seed, "bandwidth").choice(len(points), _BANDWIDTH_ROWS, replace=False)]
    middle = len(points) * (len(points) - 1) // 2 // 2
    if points.shape[1] == 1:
        median = ranked_gap(np.sort(points[:, 0]), middle) ** 2
    else:
        distances = pdist(points, "sqeuclidean")
        distances.partition(middle)
        median = distances[middle]
    return float(np.sqrt(median / 2)) or 0.001


def _scaled(points: Array, bandwidth: float) -> Array:
    return (points - np.median(points[:: len(points) // 500 + 1], axis=0)) / bandwidth


def _centre(kl: float, kk: float, ll: float, rows_k: Array, rows_l: Array, diagonal: float) -> _Moments:
    n = len(rows_k)
    k, m = rows_k / n, rows_l / n

    def centred(total: float, left: Array, right: Array) -> float:
        return total / n**2 - 2 * np.mean(left * right) + left.mean() * right.mean()

    return _Moments(centred(kl, k, m), centred(kk, k, k), centred(ll, m, m), diagonal - k.mean(), diagonal - m.mean())


def _double_precision_moments(x: Array, y: Array) -> _Moments:
    """Slow, but good for nearly constant kernels: it sums K - 1, which centring cannot tell from K."""
    sums, rows_k, rows_l = np.zeros(3), [], []
    for rows in np.array_split(np.arange(len(x)), len(x) ** 2 // 2**20 + 1):
        k, m = (np.expm1(-0.5 * cdist(points[rows], points, "sqeuclidean")) for points in (x, y))
        sums += np.vdot(k, m), np.vdot(k, k), np.vdot(m, m)
        rows_k.append(k.sum(axis=1))
        rows_l.append(m.sum(axis=1))
    return _centre(sums[0], sums[1], sums[2], np.concatenate(rows_k), np.concatenate(rows_l), 0.0)


def _tiled_moments(x: Array, y: Array) -> _Moments:
    reach = max(np.abs(x).max(), np.abs(y).max())
    if reach < 1e15:
        # Far from the centre float32 cannot tell near points apart, so there the differences are taken in float64.
        precision = np.float32 if reach < 100 else np.float64
        x_columns, y_columns = (np.array(p.T * np.sqrt(0.5 / np.log(2)), precision, order="C") for p in (x, y))
        kl, kk, ll, rows_k, rows_l = gram_sums(x_columns, y_columns)
        moments = _centre(kl, kk, ll, rows_k, rows_l, 1.0)
        # Centring cancels leading digits. These limits keep what is left a hundred thousand times the rounding.
        if min(moments.square_k, moments.square_l) > 3e-5 and moments.cross * len(x) > 0.01:
            return moments
    return _double_precision_moments(x, y)


def _factor_moments(x_factor: Array, leading: int, y_factor: Array) -> _Moments:
    """From float32 rows-by-rank `x_factor`, as `principal_factor` gives it, and rank-by-rows `y_factor`."""
    n = len(x_factor)
    y_factor -= y_factor.mean(axis=1, keepdims=True)
    products = np.vstack([y_factor, np.ones(n)], dtype=np.float32) @ x_factor / np.float64(n)
    x_means, head = products[-1], x_factor[:, :leading]
    x_covariance = head.T @ head / np.float64(n) - np.outer(x_means[:leading], x_means[:leading])
    y_covariance = y_factor @ y_factor.T / n
    x_trace = np.einsum("ij,ij->i", x_factor, x_factor).mean(dtype=np.float64) - x_means @ x_means
    return _Moments(
        (products[:-1] ** 2).sum(), (x_covariance**2).sum(), (y_covariance**2).sum(), x_trace, np.trace(y_covariance)
    )


def _gamma_test(moments: _Moments, n: int) -> tuple[float, float]:
    mean = moments.trace_k * moments.trace_l / n
    variance = 2 * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2) * (n - 3)) * moments.square_k * moments.square_l
    if mean <= 0 or variance <= 0:  # A constant is independent of everything.
        return 0.0, 1.0
    statistic = n * max(moments.cross, 0.0)
    return float(statistic), float(gammaincc(mean**2 / variance, statistic * mean / (n * variance)))


class PredictorKernel:
    """The predictors' side of HSIC, shared by tests on `tests` subsets of `rows` rows each."""

    def __init__(self, x: Array, bandwidth: float, rows: int, tests: int) -> None:
        self._points = _scaled(x, bandwidth)
        self._factor = None
        if rows >= (_ROWS_WORTH_A_SHARED_FACTOR if tests >= 10 else _ROWS_WORTH_A_FACTOR):
            # Beyond this rank, making the factor costs more than the tiled passes that it saves.
            most = int(min(_FACTOR_BYTES / 8 / len(x), rows * np.sqrt(2 * tests / len(x)), rows / 10))
            if (factor := kernel_factor(self._points, most)) is not None and len(factor) > 1:
                self._factor = principal_factor(factor)

    def test(self, rows: Array | slice, y: Array, bandwidth: float) -> tuple[float, float]:
        """The statistic and p-value for `y`, a matrix, against those rows of the predictors."""
        points = _scaled(y, bandwidth)
        if self._factor is not None and (y_factor := kernel_factor(points, 300)) is not None:
            return _gamma_test(_factor_moments(self._factor[0][rows], self._factor[1], y_factor), len(y))
        return _gamma_test(_tiled_moments(self._points[rows], points), len(y))


class HalfSampleHsic:
    """Tests of residuals against the predictors on half samples.

    Where a half is too large for the bandwidth to use all its rows, one random draw serves every half.
    """

    def __init__(self, x: Array, tests: int, seed: int) -> None:
        self._x, rows = x, len(x) // 2
        self._shared = PredictorKernel(x, median_bandwidth(x, seed), rows, tests) if rows > _BANDWIDTH_ROWS else None

    def p_value(self, rows: Array, residuals: Array, seed: int) -> float:
        """The p-value for the residuals of those rows."""
        y = residuals[:, None]
        if self._shared is not None:
            return self._shared.test(rows, y, median_bandwidth(y, seed))[1]
        kernel = PredictorKernel(self._x[rows], median_bandwidth(self._x[rows], seed), len(rows), 1)
        return kernel.test(slice(None), y, median_bandwidth(y, seed))[1]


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
    """
    left, right = as_matrix(x, "x"), as_matrix(y, "y")
    check_rows(LEAST_ROWS, x=left, y=right)
    check_varies(left, "x")
    check_varies(right, "y")
    widths = np.asarray(
        (median_bandwidth(left, seed), median_bandwidth(right, seed)) if bandwidths is None else bandwidths, float
    )
    if widths.shape != (2,) or not (np.isfinite(widths) & (widths > 0)).all():
        raise ValueError("bandwidths must be two positive numbers, one for x and one for y.")
    wide, narrow = sorted(zip((left, right), widths, strict=True), key=lambda side: -side[0].shape[1])
    statistic, p_value = PredictorKernel(*wide, len(left), 1).test(slice(None), *narrow)
    return HsicResult(statistic, p_value, (float(widths[0]), float(widths[1])))

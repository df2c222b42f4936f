"""Small summaries of a fit or a comparison, a few hundred bytes each, from which the plots are drawn."""

import base64
from typing import Any, TypeAlias

import numpy as np

from wellspec_core.unstable import Array, Regression, random_stream

#: A series as [least, greatest, base64], with one byte per value across that range.
Packed: TypeAlias = list[Any]

BINS = 12
POINTS = 150
_BYTE_LEVELS = 255
# Bins are narrower in the tails, where a curve bends most.
_BIN_EDGES = np.array([0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.74, 0.84, 0.92, 0.97])
_BAND = [0.1, 0.5, 0.9]
_BOX = [0.05, 0.25, 0.5, 0.75, 0.95]
_CELLS_BEHIND_CURVE = 1000  # enough to average the other predictors out, to a plot's precision


def pack(values: Array) -> Packed:
    """A series to the precision of a plot."""
    least, greatest = float(values.min()), float(values.max())
    shares = (values.ravel() - least) / (greatest - least or 1)
    levels = np.rint(shares * _BYTE_LEVELS).astype(np.uint8)
    return [float(f"{least:.5g}"), float(f"{greatest:.5g}"), base64.b64encode(levels.tobytes()).decode()]


def unpack(packed: Packed) -> Array:
    """The series that `pack` was given, nearly."""
    least, greatest, text = packed
    levels = np.frombuffer(base64.b64decode(text), np.uint8)
    return least + levels / _BYTE_LEVELS * (greatest - least)


def _quantiles(values: Array, levels: list[float]) -> Array:
    """As NumPy's, which take several times as long as a sort."""
    return np.interp(np.multiply(levels, len(values) - 1), np.arange(len(values)), np.sort(values))


def _bins(x: Array, generator: np.random.Generator) -> list[Array]:
    """The cells of each bin of x. Ties are split at random, and no bin is empty."""
    bins_below = np.arange(1, BINS)
    cuts = np.clip(np.rint(len(x) * _BIN_EDGES).astype(int), bins_below, len(x) - bins_below[::-1])
    draws = generator.random(len(x))
    order = np.argsort(x)
    if (x[order[cuts - 1]] == x[order[cuts]]).any():
        order = np.lexsort((draws, x))
    return np.split(order, cuts)


def sketch_fit(regression: Regression, predictor: int, seed: int) -> list[Packed]:
    """Three series: the predictor, the fitted target, and the residual.

    The first two start with a value per bin of the predictor, and the residual with its 10th, 50th and 90th
    percentile in each bin. Each then goes on with one value per sampled cell. The fitted target of a cell is the
    effect curve at its value plus its residual.
    """
    x = regression.x[:, predictor]
    residuals = regression.y - regression.predict(regression.x)
    generator = random_stream(seed, "sketch")
    bins = _bins(x, generator)
    grid = np.array([x[cells[[(len(cells) - 1) // 2, len(cells) // 2]]].mean() for cells in bins])
    every = len(x) // _CELLS_BEHIND_CURVE + 1
    curve = np.array([regression.mean_at(predictor, value, every) for value in grid])
    bands = np.array([_quantiles(residuals[cells], _BAND) for cells in bins]).T
    within_grid = np.flatnonzero((x >= grid[0]) & (x <= grid[-1]))
    shown = generator.permutation(within_grid)[:POINTS]
    fitted = np.interp(x[shown], grid, curve) + residuals[shown]
    return [pack(np.append(grid, x[shown])), pack(np.append(curve, fitted)), pack(np.append(bands, residuals[shown]))]


def sketch_comparison(controls: Array, knockdown: Array) -> Packed:
    """Five percentiles of the controls, then of the knockdown cells."""
    return pack(np.append(_quantiles(controls, _BOX), _quantiles(knockdown, _BOX)))

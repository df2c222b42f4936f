"""Small summaries of a fit or a comparison, a few hundred bytes each, from which the plots are drawn.

A packed series is [least, greatest, base64], with one byte per value across that range.
"""

import base64
from typing import Any

import numpy as np

from wellspec_core import Array, Regression, random_stream

BINS, POINTS = 12, 150
#: From Okabe and Ito's palette for colour-blind readers.
VERDICT_COLOURS = {"well_specified": "#0072b2", "not_well_specified": "#d55e00", "inconclusive": "#767676"}
_BOX = [0.05, 0.25, 0.5, 0.75, 0.95]


def pack(values: Array) -> list[Any]:
    """A series to the precision of a plot."""
    least, greatest = float(values.min()), float(values.max())
    levels = np.rint((values.ravel() - least) / (greatest - least or 1) * 255).astype(np.uint8)
    return [float(f"{least:.5g}"), float(f"{greatest:.5g}"), base64.b64encode(levels.tobytes()).decode()]


def unpack(packed: list[Any]) -> Array:
    """The series that `pack` was given, nearly."""
    least, greatest, text = packed
    return least + np.frombuffer(base64.b64decode(text), np.uint8) / 255 * (greatest - least)


def sketch_fit(regression: Regression, predictor: int, seed: int) -> list[list[Any]]:
    """Three series: the predictor, the fitted target, and the residual.

    The first two start with a value per bin of the predictor, and the residual with its 10th, 50th and 90th
    percentile in each bin. Each then goes on with one value per sampled cell. The fitted target of a cell is the
    effect curve at its value plus its residual.
    """
    x, residuals = regression.x[:, predictor], regression.y - regression.predict(regression.x)
    generator = random_stream(seed, "sketch")
    cuts = np.rint(len(x) * np.array([0.03, 0.08, 0.16, 0.26, 0.38, 0.5, 0.62, 0.74, 0.84, 0.92, 0.97])).astype(int)
    bins = np.split(
        np.lexsort((generator.random(len(x)), x)),
        np.maximum(cuts, np.arange(1, BINS)).clip(max=len(x) - np.arange(BINS - 1, 0, -1)),
    )
    grid = np.array([np.median(x[cells]) for cells in bins])
    curve = np.array([regression.mean_at(predictor, value, len(x) // 1000 + 1) for value in grid])
    bands = np.array([np.quantile(residuals[cells], [0.1, 0.5, 0.9]) for cells in bins]).T
    shown = generator.permutation(np.flatnonzero((x >= grid[0]) & (x <= grid[-1])))[:POINTS]
    partial = np.interp(x[shown], grid, curve) + residuals[shown]
    return [pack(np.append(grid, x[shown])), pack(np.append(curve, partial)), pack(np.append(bands, residuals[shown]))]


def sketch_comparison(controls: Array, knockdown: Array) -> list[Any]:
    """Five percentiles of the controls, then of the knockdown cells."""
    return pack(np.append(np.quantile(controls, _BOX), np.quantile(knockdown, _BOX)))

"""Genes as standard scores, with a row per gene and a column per cell."""

import numpy as np

from wellspec_core._checks import Array

_CLIP = 4  # standard deviations; else one cell that is extreme in two genes would pass for a relation between them
_LEAST_SPREAD = 1e-9  # as a share of the values' size; less is only rounding
_LEAST_BEND_SPREAD = 1e-3  # a gene with two values has no bend, and its rounding must not be scaled up


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=1, keepdims=True)
    spread = centred.std(axis=1, keepdims=True)
    varies = spread > _LEAST_SPREAD * np.abs(values).max(axis=1, keepdims=True)
    return centred / np.where(varies, spread, np.inf)


def standard_scores(values: Array) -> Array:
    """Each row clipped, with mean 0 and variance 1; all 0 if it is constant.

    Returns
    -------
    An array of the same shape, as float32.

    Examples
    --------
    >>> wellspec_core.standard_scores(np.array([[1.0, 3.0], [5.0, 5.0]])).tolist()
    [[-1.0, 1.0], [0.0, 0.0]]
    """
    rows = np.ascontiguousarray(values)  # NumPy is slow to sum a few rows that lie across memory.
    return _standardised(np.clip(_standardised(rows), -_CLIP, _CLIP)).astype(np.float32)


def bends_of(scores: Array) -> Array:
    """For each row of standard scores, a U-shaped function of it, with variance 1 and no straight trend.

    Returns
    -------
    An array of the same shape.

    Examples
    --------
    >>> scores = wellspec_core.standard_scores(np.array([[1.0, 2, 3, 4, 5]]))
    >>> np.sign(wellspec_core.bends_of(scores)).tolist()
    [[1.0, -1.0, -1.0, -1.0, 1.0]]
    """
    bends = np.empty(scores.shape, np.result_type(scores, np.float32))
    for line, bend in zip(scores, bends, strict=True):  # One row stays in the processor's cache.
        np.square(np.tanh(line), out=bend)
        bend -= bend.mean()
        bend -= line * (line @ bend / len(line))
        bend /= np.sqrt(bend @ bend / len(line)) + _LEAST_BEND_SPREAD
    return bends

"""The plain implementation that speed is measured against: a k-d tree per candidate and dense Gram matrices."""

import numpy as np
from scipy import stats
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist, pdist

from wellspec_core import BoostedTrees, aggregate_p_values


def foci(y, x, path=None):
    """The columns that FOCI selects. Ties fall as the tree meets them, which only saves the baseline time.

    Other ties lead to other choices and another number of steps, so for timing a `path` of choices can be imposed.
    """
    n = len(y)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    at_most, at_least = stats.rankdata(y, "max"), stats.rankdata(-y, "max")

    def q(columns):
        points = x[:, columns]
        two = cKDTree(points).query(points, k=2)[1]
        neighbour = np.where(two[:, 0] == np.arange(n), two[:, 1], two[:, 0])
        return np.sum(np.minimum(at_most, at_most[neighbour]) - at_least**2 / n) / n**2

    selected, reached = [], 0.0
    while rest := [column for column in range(x.shape[1]) if column not in selected]:
        values = [q([*selected, column]) for column in rest]
        if max(values) <= reached if path is None else len(selected) == len(path):
            break
        reached = max(values)
        selected.append(rest[int(np.argmax(values))] if path is None else path[len(selected)])
    return selected


def hsic_p_value(x, y, generator):
    """The gamma test from two dense Gram matrices."""
    n = len(x)

    def gram(points):
        points = points.reshape(n, -1)
        median = np.median(pdist(points[generator.permutation(n)[:1000]], "sqeuclidean"))
        return np.exp(-cdist(points, points, "sqeuclidean") / (median or 2e-6))

    def centred_mean(k, m):
        return np.mean(k * m) - 2 * np.mean(k.mean(axis=0) * m.mean(axis=0)) + k.mean() * m.mean()

    k, m = gram(x), gram(y)
    mean = (1 - k.mean()) * (1 - m.mean()) / n
    variance = 2 * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2) * (n - 3)) * centred_mean(k, k) * centred_mean(m, m)
    return stats.gamma.sf(n * centred_mean(k, m), mean**2 / variance, scale=n * variance / mean)


def assess(x, y, splits=25):
    """Algorithm 3's combined p-value and selection counts, with the same XGBoost fits as wellspec."""
    generator = np.random.default_rng(0)
    p_values, counts = [], np.zeros(x.shape[1], int)
    for _ in range(splits):
        halves = np.array_split(generator.permutation(len(y)), 2)
        residuals = y - BoostedTrees().cross_predict(x, y, halves)
        for half in halves:
            p_values.append(hsic_p_value(x[half], residuals[half], generator))
            counts[foci(np.abs(residuals[half]), x[half])] += 1
    return aggregate_p_values(p_values), counts

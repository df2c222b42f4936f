"""The definitions, transcribed with dense matrices and exact fractions."""

from fractions import Fraction

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist, pdist


def tied_neighbours(points, weights=None):
    weights = np.ones(points.shape[1]) if weights is None else weights
    distances = np.zeros((len(points), len(points)))
    for column, weight in zip(points.T, weights, strict=True):
        distances += ((column[:, None] - column) * weight) ** 2
    np.fill_diagonal(distances, np.inf)
    return [np.flatnonzero(row == row.min()) for row in distances]


def neighbours(points, draws, weights=None):
    tied = tied_neighbours(points, weights)
    return np.array([ties[int(draw * len(ties))] for ties, draw in zip(tied, draws, strict=True)])


def q_and_s(y, neighbour):
    n = len(y)
    at_most, at_least = (y <= y[:, None]).sum(axis=1), (y >= y[:, None]).sum(axis=1)
    q = (int(np.minimum(at_most, at_most[neighbour]).sum()) - Fraction(int((at_least**2).sum()), n)) / n**2
    return q, Fraction(int((at_least * (n - at_least)).sum()), n**3)


def foci(y, x, draws):
    selected, scores, reached = [], [], 0
    while rest := [j for j in range(x.shape[1]) if j not in selected and np.ptp(x[:, j]) > 0]:
        trials = [x[:, [*selected, j]] for j in rest]
        results = [q_and_s(y, neighbours(trial, draws, 1 / trial.std(axis=0))) for trial in trials]
        q, s = max(results)
        if q <= reached:
            break
        selected.append(rest[results.index((q, s))])
        scores.append(float(q / s))
        reached = q
    return selected, scores


def bandwidth(points):
    distances = np.sort(pdist(points, "sqeuclidean"))
    return np.sqrt(distances[len(distances) // 2] / 2) or 0.001


def hsic(x, y, bandwidths):
    n = len(x)
    grams = [np.exp(-cdist(v, v, "sqeuclidean") / (2 * h**2)) for v, h in zip((x, y), bandwidths, strict=True)]
    k, m = (g - g.mean(axis=0) - g.mean(axis=1)[:, None] + g.mean() for g in grams)
    statistic = n * np.mean(k * m)
    mean = (1 - grams[0].mean()) * (1 - grams[1].mean()) / n
    variance = 2 * (n - 4) * (n - 5) / (n * (n - 1) * (n - 2) * (n - 3)) * np.mean(k * k) * np.mean(m * m)
    return statistic, stats.gamma.sf(statistic, mean**2 / variance, scale=n * variance / mean)


def awkward_table(generator, kind, n, columns):
    """Correlated columns with heavy tails, ties, blocks of zeros or duplicate rows."""
    x = generator.normal(size=(n, columns)) + generator.normal(size=(n, 2)) @ generator.normal(size=(2, columns))
    if kind == "heavy tails":
        return x / np.abs(generator.normal(size=x.shape))
    if kind == "counts":
        return generator.poisson(np.exp(x / 2)).astype(float)
    if kind == "zeros":
        return np.exp(x / 2) * (generator.random(x.shape) > generator.uniform(0.3, 0.9, columns))
    if kind == "normalised counts":
        return np.log1p(generator.poisson(np.exp(x / 2)) / generator.integers(5, 15, (n, 1)))
    if kind == "duplicate rows":
        return x[generator.integers(0, n // 3 + 2, n)]
    if kind == "far from zero":
        return x * 10.0 ** generator.integers(-3, 3, columns) + 1e5
    return x


KINDS = ["normal", "heavy tails", "counts", "zeros", "normalised counts", "duplicate rows", "far from zero"]

"""Cells that carry a guide and do not respond.

The genes that a perturbation moves give each of its cells a score, which in the controls has mean 0 and variance 1. If
the scores fall into two clear groups, one like the controls, then the other is the share that responds. Testing those
cells alone regains what the escapers dilute.

A gene must not help to choose the cells in which it is tested. So the genes are dealt into folds, and each fold is
tested in the cells that the other folds choose.
"""

from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array

FOLDS = 4
_RIDGE = 0.1  # on the genes' correlations, which are estimates
_ROUNDS = 40
_SETTLED = 5e-4  # a change in the shares
_REWEIGHINGS = 2
_SPREAD_RANGE = 0.7, 2.0  # of the responding cells' scores
_LEAST_SEPARATION = 2.3  # of the two groups, in standard deviations; closer groups could be one
_LEAST_HALF_RESPONSE = 1.5  # in standard deviations; less cannot be told from none
_LEAST_RESPONDING_CELLS = 10
_LEAST_GAIN = 1.04  # in the normal score, for the choice of cells to be worth its risk


@dataclass(frozen=True)
class Mixture:
    """Of the cells' `scores`, which are `weights` times their genes."""

    share: float
    mean: float
    spread: float
    scores: Array
    weights: Array
    chances: Array  # that each cell responds

    @property
    def is_clear(self) -> bool:
        separation = self.mean / np.sqrt((1 + self.spread**2) / 2)
        return bool(separation >= _LEAST_SEPARATION and self.chances.sum() >= _LEAST_RESPONDING_CELLS)


@dataclass(frozen=True)
class Responders:
    """The chosen cells, and by how much their scores' noise is above 0 on average, since it helped to choose them."""

    cells: Array
    luck: float
    weights: Array


def _density(scores: Array | float, mean: float, spread: float) -> Array:
    return np.exp(-0.5 * np.square((scores - mean) / spread)) / (spread * np.sqrt(2 * np.pi))


def _two_groups(scores: Array, weights: Array) -> Mixture:
    """By expectation and maximisation. Some cells respond only by half, as with a weaker guide, and they count too."""
    shares, mean, spread = np.array([0.45, 0.1, 0.45]), float(np.quantile(scores, 0.85)), 1.0
    for _ in range(_ROUNDS):
        inside = np.clip(scores, -2, max(mean + 2 * spread, 0))
        by_half = _density(inside, max(mean / 2, _LEAST_HALF_RESPONSE), 1)
        kinds = shares[:, None] * np.array([_density(inside, mean, spread), by_half, _density(inside, 0, 1)])
        kinds /= kinds.sum(axis=0)
        shares, earlier = kinds.mean(axis=1), shares
        full = kinds[0] / max(kinds[0].sum(), np.finfo(float).tiny)
        mean = float(full @ scores)
        spread = float(np.clip(np.sqrt(full @ np.square(scores - mean)), *_SPREAD_RANGE))
        if np.abs(shares - earlier).max() < _SETTLED:
            break
    return Mixture(float(1 - shares[-1]), mean, spread, scores, weights, 1 - kinds[-1])


def fit_mixture(profiles: Array, correlations: Array) -> Mixture:
    """From cells by genes, in standard deviations of the controls, and the genes' correlations in the controls."""
    precision = np.linalg.inv(correlations + _RIDGE * np.eye(len(correlations)))
    chances = np.ones(len(profiles))
    for _ in range(_REWEIGHINGS):
        # Fisher's discriminant. Each cell is scored by the other cells' mean, so that its noise cannot raise its score.
        total = chances @ profiles
        by_others = (total - chances[:, None] * profiles) @ precision
        lengths = np.sqrt(((by_others @ correlations) * by_others).sum(axis=1)) + np.finfo(float).tiny
        weights = total @ precision
        weights /= np.sqrt(weights @ correlations @ weights) + np.finfo(float).tiny
        mixture = _two_groups((by_others * profiles).sum(axis=1) / lengths, weights)
        chances = mixture.chances
    return mixture


def choose_responders(mixture: Mixture, controls: int) -> Responders | None:
    """As many of the highest cells as give the test most power; None if that is hardly more than all of them give."""
    order = np.argsort(-mixture.scores, kind="stable")
    sizes = np.arange(1, len(order) + 1)
    power = np.cumsum(mixture.chances[order]) / sizes / np.sqrt(1 / sizes + 1 / controls)
    best = int(power.argmax())
    if sizes[best] < _LEAST_RESPONDING_CELLS or power[best] < _LEAST_GAIN * power[-1]:
        return None

    # The mean of a normal law above a cut, less its own mean, is its variance times its density there over its tail.
    cut = mixture.scores[order[best]]
    of_responding = mixture.share * mixture.spread * _density(cut, mixture.mean, mixture.spread)
    of_escaping = (1 - mixture.share) * _density(cut, 0, 1)
    luck = (of_responding + of_escaping) * len(order) / sizes[best]
    return Responders(np.sort(order[: sizes[best]]), float(luck), mixture.weights)


def without_luck(z: Array, responders: Responders, correlations: Array) -> Array:
    """The responders' scores, less what a gene's correlation with the choosing genes, genes by those, could give it."""
    bias = correlations @ responders.weights * responders.luck * np.sqrt(len(responders.cells))
    return np.sign(z) * np.maximum(np.abs(z) - np.maximum(np.sign(z) * bias, 0), 0)

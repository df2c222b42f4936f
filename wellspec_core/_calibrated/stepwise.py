"""The calibrated method's blankets: stepwise selection of smooth terms, with their stability over half samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from wellspec_core._checks import Array
from wellspec_core._random import random_stream

MOST_PREDICTORS = 5
SUBSAMPLES = 20
_TERMS = 5
_BLOCKS = 10
_ROUNDS, _ADDED_PER_ROUND = 3, 12
_FAMILY_LEVEL = 0.01  # the chance that a target with no true neighbour gets one
_LEAST_GAIN = 0.002  # share of the remaining variance; keeps huge samples from selecting negligible terms
_TILE_VALUES = 2**22


@dataclass(frozen=True)
class StepwiseResult:
    """`scores` is the share of variance explained after each choice. `subsamples` has a row per selected column."""

    selected: Array
    scores: Array
    subsamples: Array


def _smooth_terms(columns: Array) -> Array:
    """Columns by terms by cells: each column's standardised value, then powers of a bounded version, centred."""
    terms = np.empty((len(columns), _TERMS, columns.shape[1]), np.float32)
    varies = np.ptp(columns, axis=1, keepdims=True) > 0

    def standardised(values: Array) -> Array:
        centred = values - values.mean(axis=1, keepdims=True)
        return centred / np.where(varies, centred.std(axis=1, keepdims=True), np.inf)

    # Without the clip, one cell that is extreme in two genes would pass for a relation between them.
    terms[:, 0] = standardised(np.clip(standardised(columns), -4, 4))
    np.tanh(terms[:, 0], out=terms[:, 1])
    for power in range(2, _TERMS):
        np.multiply(terms[:, power - 1], terms[:, 1], out=terms[:, power])
    terms -= terms.mean(axis=2, keepdims=True)
    return terms


def _sweep(gram: Array, index: int) -> Array:
    """The Gram matrix with one candidate's terms regressed out of everything."""
    own = slice(index * _TERMS, (index + 1) * _TERMS)
    return gram - gram[:, own] @ np.linalg.solve(gram[own, own], gram[own])


def _left_after(gram: Array, chosen: Sequence[int]) -> float:
    """The response's sum of squares left by the chosen candidates."""
    own = (np.array(chosen, int)[:, None] * _TERMS + np.arange(_TERMS)).ravel()
    return float(gram[-1, -1] - gram[-1, own] @ np.linalg.solve(gram[np.ix_(own, own)], gram[own, -1]))


def _choose(gram: Array, least_gain: float) -> list[int]:
    """Forward selection, then removal of what later choices made redundant. The response is the last row."""
    count = len(gram) // _TERMS
    swept, index = gram, np.arange(count)
    chosen: list[int] = []
    while len(chosen) < min(count, MOST_PREDICTORS + 2) and swept[-1, -1] > 1e-9 * gram[-1, -1]:
        own = swept[:-1, :-1].reshape(count, _TERMS, count, _TERMS)[index, :, index]
        cross = swept[-1, :-1].reshape(count, _TERMS, 1)
        own[chosen], cross = np.eye(_TERMS), cross * ~np.isin(index, chosen)[:, None, None]
        gains = (cross * np.linalg.solve(own, cross)).sum(axis=(1, 2))
        if gains.max() < least_gain * swept[-1, -1]:
            break
        chosen.append(int(gains.argmax()))
        swept = _sweep(swept, chosen[-1])
    while chosen:
        without = [_left_after(gram, chosen[:at] + chosen[at + 1 :]) for at in range(len(chosen))]
        if len(chosen) <= MOST_PREDICTORS and 1 - _left_after(gram, chosen) / min(without) >= least_gain:
            break
        del chosen[int(np.argmin(without))]
    return chosen


class StepwiseCandidates:
    """Candidate columns, one per row of `columns`. Each target's result depends on nothing but these and the seed."""

    def __init__(self, columns: Array, seed: int, among: int | None = None) -> None:
        count, n = columns.shape
        generator = random_stream(seed, "subsamples")
        # With the cells in random order, a half sample is any half of the blocks, and its Gram matrix their sum.
        self._columns = columns[:, generator.permutation(n)]
        self._halves = np.array([generator.permutation(_BLOCKS) < _BLOCKS // 2 for _ in range(SUBSAMPLES)], float)
        self._least_gain = max(chi2.isf(_FAMILY_LEVEL / max((among or count) - 1, 1), _TERMS) / n, _LEAST_GAIN)
        self._ridge = 1e-5 * n
        # For screening, two orthonormal terms per column: its straight trend and its bend.
        self._screen = np.empty((count, 2, n), np.float32)
        for tile in np.array_split(np.arange(count), count * n // _TILE_VALUES + 1):
            terms = _smooth_terms(self._columns[tile])
            line, bend = terms[:, 0], terms[:, 2]
            bend -= line * (line * bend).mean(axis=1, keepdims=True)
            self._screen[tile] = np.stack([line, bend / (bend.std(axis=1, keepdims=True) + 1e-3)], axis=1)

    def blanket(self, target: int) -> StepwiseResult:
        """Select among a pool that grows, in rounds, by the columns most related to what is still unexplained."""
        count, _, n = self._screen.shape
        y = residual = self._screen[target, 0].astype(np.float64)
        if not y.any() or count == 1:
            return StepwiseResult(np.empty(0, np.intp), np.empty(0), np.empty((0, SUBSAMPLES), bool))
        pool = np.empty(0, np.intp)
        for _ in range(_ROUNDS):
            related = ((self._screen.reshape(-1, n) @ residual.astype(np.float32)).reshape(count, 2) ** 2).sum(axis=1)
            ranked = np.argsort(-related, kind="stable")
            pool = np.union1d(pool, ranked[~np.isin(ranked, [*pool, target])][:_ADDED_PER_ROUND])
            rows = np.vstack([_smooth_terms(self._columns[pool]).reshape(-1, n), y])
            ridge = np.diag(np.append(np.full(len(rows) - 1, self._ridge / _BLOCKS), 0))
            blocks = np.array([block @ block.T + ridge for block in np.array_split(rows, _BLOCKS, axis=1)])
            gram = blocks.sum(axis=0)
            chosen = _choose(gram, self._least_gain)
            own = (np.array(chosen, int)[:, None] * _TERMS + np.arange(_TERMS)).ravel()
            residual = y - np.linalg.solve(gram[np.ix_(own, own)], gram[own, -1]) @ rows[own]
            if not chosen or len(pool) == count - 1:
                break
        scores = [1 - _left_after(gram, chosen[: step + 1]) / gram[-1, -1] for step in range(len(chosen))]
        again = [np.isin(chosen, _choose(half, self._least_gain)) for half in np.tensordot(self._halves, blocks, 1)]
        return StepwiseResult(pool[chosen], np.array(scores), np.array(again).T)

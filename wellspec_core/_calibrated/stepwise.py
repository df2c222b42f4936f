"""The calibrated method's blankets: stepwise selection of smooth terms, with their stability over half samples."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from wellspec_core._checks import Array
from wellspec_core._random import random_stream

MOST_PREDICTORS = 5  # bounds the number of subsets that the tests must search
SUBSAMPLES = 20  # half samples; they give stability in steps of 5%
_TERMS = 5  # per candidate: a line, and four powers for its bends
_BLOCKS = 10  # of cells; a half sample is half of them
_ROUNDS = 3  # a later round finds candidates that stronger ones had masked
_ADDED_PER_ROUND = 12  # a pool's Gram matrix costs the square of its size
_EXTRA_FORWARD_STEPS = 2  # beyond the most predictors, so that removal can undo early choices
_FAMILY_LEVEL = 0.01  # the chance that a target with no true neighbour gets one
_LEAST_GAIN = 0.002  # share of the remaining variance; keeps huge samples from selecting negligible terms
_TILE_VALUES = 2**22  # bounds the memory of the smooth terms
_CLIP = 4  # standard deviations; else one cell that is extreme in two genes would pass for a relation between them
_RIDGE_PER_CELL = 1e-5  # a gene with few distinct values has collinear terms
_PERFECT_FIT = 1e-9  # a share of variance left that is only rounding
_LEAST_BEND_SPREAD = 1e-3  # a gene with two values has no bend, and its rounding must not be scaled up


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

    clipped = np.clip(standardised(columns), -_CLIP, _CLIP)
    terms[:, 0] = standardised(clipped)
    np.tanh(terms[:, 0], out=terms[:, 1])
    for power in range(2, _TERMS):
        np.multiply(terms[:, power - 1], terms[:, 1], out=terms[:, power])
    terms -= terms.mean(axis=2, keepdims=True)
    return terms


def _term_rows(candidates: Sequence[int]) -> Array:
    """Where the candidates' terms lie in a Gram matrix."""
    first_rows = np.array(candidates, int) * _TERMS
    return (first_rows[:, None] + np.arange(_TERMS)).ravel()


def _coefficients(gram: Array, rows: Array) -> Array:
    """The regression of the response, which is a Gram matrix's last row, on the terms in `rows`."""
    return np.linalg.solve(gram[np.ix_(rows, rows)], gram[rows, -1])


def _sweep(gram: Array, candidate: int) -> Array:
    """The Gram matrix with one candidate's terms regressed out of everything."""
    terms = slice(candidate * _TERMS, (candidate + 1) * _TERMS)
    return gram - gram[:, terms] @ np.linalg.solve(gram[terms, terms], gram[terms])


def _left_after(gram: Array, chosen: Sequence[int]) -> float:
    """The response's sum of squares left by the chosen candidates."""
    rows = _term_rows(chosen)
    explained = gram[-1, rows] @ _coefficients(gram, rows)
    return float(gram[-1, -1] - explained)


def _gains(swept: Array, chosen: list[int]) -> Array:
    """The sum of squares that each candidate would explain next; 0 for the chosen, which are already swept out."""
    n_candidates = len(swept) // _TERMS
    candidates = np.arange(n_candidates)
    by_candidate = swept[:-1, :-1].reshape(n_candidates, _TERMS, n_candidates, _TERMS)
    diagonal_blocks = by_candidate[candidates, :, candidates]
    diagonal_blocks[chosen] = np.eye(_TERMS)  # Swept blocks are singular.
    with_response = swept[-1, :-1].reshape(n_candidates, _TERMS, 1).copy()
    with_response[chosen] = 0
    return (with_response * np.linalg.solve(diagonal_blocks, with_response)).sum(axis=(1, 2))


def _select_forward(gram: Array, least_gain: float) -> list[int]:
    """Add the best candidate for as long as it explains `least_gain` of what is left."""
    most_steps = min(len(gram) // _TERMS, MOST_PREDICTORS + _EXTRA_FORWARD_STEPS)
    swept = gram
    chosen: list[int] = []
    while len(chosen) < most_steps and swept[-1, -1] > _PERFECT_FIT * gram[-1, -1]:
        gains = _gains(swept, chosen)
        if gains.max() < least_gain * swept[-1, -1]:
            break
        best = int(gains.argmax())
        chosen.append(best)
        swept = _sweep(swept, best)
    return chosen


def _choose(gram: Array, least_gain: float) -> list[int]:
    """Forward selection, then removal of what later choices made redundant. The response is the last row."""
    chosen = _select_forward(gram, least_gain)
    while chosen:
        left_without = [_left_after(gram, chosen[:place] + chosen[place + 1 :]) for place in range(len(chosen))]
        if len(chosen) <= MOST_PREDICTORS:
            weakest_gain = 1 - _left_after(gram, chosen) / min(left_without)
            if weakest_gain >= least_gain:
                break
        del chosen[int(np.argmin(left_without))]
    return chosen


class StepwiseCandidates:
    """Candidate columns, one per row of `columns`. Each target's result depends on nothing but these and the seed."""

    def __init__(self, columns: Array, seed: int, among: int | None = None) -> None:
        n_genes, n_cells = columns.shape
        generator = random_stream(seed, "subsamples")
        # With the cells in random order, a half sample is any half of the blocks, and its Gram matrix their sum.
        self._columns = columns[:, generator.permutation(n_cells)]
        in_half = [generator.permutation(_BLOCKS) < _BLOCKS // 2 for _ in range(SUBSAMPLES)]
        self._halves = np.array(in_half, float)

        n_comparisons = max((among or n_genes) - 1, 1)
        significant_gain = chi2.isf(_FAMILY_LEVEL / n_comparisons, _TERMS) / n_cells
        self._least_gain = max(significant_gain, _LEAST_GAIN)
        self._ridge = _RIDGE_PER_CELL * n_cells

        # For screening, two orthonormal terms per column: its straight trend and its bend.
        self._screen = np.empty((n_genes, 2, n_cells), np.float32)
        n_tiles = n_genes * n_cells // _TILE_VALUES + 1
        for tile in np.array_split(np.arange(n_genes), n_tiles):
            terms = _smooth_terms(self._columns[tile])
            line = terms[:, 0]
            bend = terms[:, 2]
            bend -= line * (line * bend).mean(axis=1, keepdims=True)
            bend_spread = bend.std(axis=1, keepdims=True) + _LEAST_BEND_SPREAD
            self._screen[tile] = np.stack([line, bend / bend_spread], axis=1)

    def blanket(self, target: int) -> StepwiseResult:
        """Select among a pool that grows, in rounds, by the columns most related to what is still unexplained."""
        n_genes, _, n_cells = self._screen.shape
        y = self._screen[target, 0].astype(np.float64)
        if not y.any() or n_genes == 1:
            return StepwiseResult(np.empty(0, np.intp), np.empty(0), np.empty((0, SUBSAMPLES), bool))

        residual = y
        pool = np.empty(0, np.intp)
        for _ in range(_ROUNDS):
            pool = np.union1d(pool, self._most_related(residual, exclude=[*pool, target]))
            pool_terms = _smooth_terms(self._columns[pool]).reshape(-1, n_cells)
            terms_and_response = np.vstack([pool_terms, y])
            block_grams = self._block_grams(terms_and_response)
            gram = block_grams.sum(axis=0)
            chosen = _choose(gram, self._least_gain)
            rows = _term_rows(chosen)
            residual = y - _coefficients(gram, rows) @ terms_and_response[rows]
            if not chosen or len(pool) == n_genes - 1:
                break

        scores = [1 - _left_after(gram, chosen[: step + 1]) / gram[-1, -1] for step in range(len(chosen))]
        half_grams = np.tensordot(self._halves, block_grams, 1)
        chosen_again = [np.isin(chosen, _choose(half_gram, self._least_gain)) for half_gram in half_grams]
        return StepwiseResult(pool[chosen], np.array(scores), np.array(chosen_again).T)

    def _most_related(self, residual: Array, exclude: list[int]) -> Array:
        """A round's new candidates: those whose trend and bend explain the most of the residual."""
        n_genes, _, n_cells = self._screen.shape
        projections = self._screen.reshape(-1, n_cells) @ residual.astype(np.float32)
        explained = (projections.reshape(n_genes, 2) ** 2).sum(axis=1)
        ranked = np.argsort(-explained, kind="stable")
        is_new = ~np.isin(ranked, exclude)
        return ranked[is_new][:_ADDED_PER_ROUND]

    def _block_grams(self, terms_and_response: Array) -> Array:
        """A Gram matrix for each block of cells, with the block's share of the ridge on the terms."""
        penalties = np.full(len(terms_and_response), self._ridge / _BLOCKS)
        penalties[-1] = 0
        ridge = np.diag(penalties)
        blocks = np.array_split(terms_and_response, _BLOCKS, axis=1)
        return np.array([block @ block.T + ridge for block in blocks])

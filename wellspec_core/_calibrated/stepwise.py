"""The calibrated method's blankets: stepwise selection of smooth terms, with their stability over half samples."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.special import chdtri

from wellspec_core._calibrated.stepwise_kernels import TERMS, choose, left_after
from wellspec_core._checks import Array
from wellspec_core._method import Blanket
from wellspec_core._random import random_stream
from wellspec_core._regression.programs import Programs

SUBSAMPLES = 20  # half samples; they give stability in steps of 5%
_BLOCKS = 10  # of cells; a half sample is half of them
_POOL = 18  # candidates with and without the programs; a pool's Gram matrix costs the square of its size
_POOL_GAIN = 0.4  # of the least gain: what a candidate must explain alone to enter the pool
_FAMILY_LEVEL = 0.01  # the chance that a target with no true neighbour gets one
_LEAST_GAIN = 0.002  # share of the remaining variance; keeps huge samples from selecting negligible terms
_RIDGE_PER_CELL = 1e-5  # a gene with few distinct values has collinear terms


def _fill_terms(scores: Array, terms: Array) -> None:
    """`terms` is genes by terms by cells."""
    terms[:, 0] = scores
    np.tanh(scores, out=terms[:, 1])
    for power in range(2, TERMS):
        np.multiply(terms[:, power - 1], terms[:, 1], out=terms[:, power])


class StepwiseSearch:
    """Blankets among that many genes. A target's result depends on nothing but the values, programs and seed.

    The selection is made twice, given the programs and without them, and a blanket holds both. So the genes of a
    program cannot crowd out a parent, and an edge along which a regulator drives a program is still listed.
    """

    def __init__(self, programs: Programs, genes: int, seed: int) -> None:
        cells = len(programs.scores)
        generator = random_stream(seed, "subsamples")
        # With the cells in random order, a half sample is any half of the blocks, and its Gram matrix their sum.
        self._order = generator.permutation(cells)
        self._blocks = [slice(*ends) for ends in pairwise(np.linspace(0, cells, _BLOCKS + 1).astype(int))]
        in_half = [generator.permutation(_BLOCKS) < _BLOCKS // 2 for _ in range(SUBSAMPLES)]
        self._halves = np.array(in_half, float)
        self._program_terms = np.ascontiguousarray(programs.terms[self._order].T, np.float32)
        significant_gain = chdtri(TERMS, _FAMILY_LEVEL / max(genes - 1, 1)) / cells
        self._least_gain = max(significant_gain, _LEAST_GAIN)

    def pool(self, target: int, products: Array, given_programs: Array, most: int | None = None) -> Array:
        """The candidates worth a search, from the target's correlations with each gene's line and bend, 2 by genes."""
        ranked = []
        for correlations in products, given_programs:
            explained = np.square(correlations).sum(axis=0)
            explained[target] = 0
            best = np.argsort(-explained, kind="stable")[:_POOL]
            ranked.append(best[explained[best] >= _POOL_GAIN * self._least_gain])
        candidates = np.union1d(*ranked)
        strongest_first = np.argsort(-np.square(products[:, candidates]).sum(axis=0), kind="stable")
        return np.sort(candidates[strongest_first[:most]])

    def shuffled(self, scores: Array) -> Array:
        """One gene's standard scores, in the order of cells that `blanket` takes."""
        return scores.take(self._order)

    def _block_grams(self, target: Array, candidates: Sequence[Array]) -> Array:
        """Of the programs' terms, the candidates' terms and the target, for each block of cells."""
        first = len(self._program_terms)
        size = first + TERMS * len(candidates) + 1
        grams, sums, cells = np.empty((_BLOCKS, size, size)), np.empty((_BLOCKS, size)), np.empty(_BLOCKS)
        # A block at a time, the rows stay in the processor's cache. The last row is ones, which gives their sums.
        for number, block in enumerate(self._blocks):
            scores = np.array([candidate[block] for candidate in candidates])
            rows = np.empty((size + 1, scores.shape[1]), np.float32)
            rows[:first], rows[-2], rows[-1] = self._program_terms[:, block], target[block], 1
            _fill_terms(scores, rows[first:-2].reshape(len(candidates), TERMS, scores.shape[1]))
            products = rows @ rows.T
            grams[number], sums[number], cells[number] = products[:-1, :-1], products[-1, :-1], products[-1, -1]
        means = sums.sum(axis=0) / cells.sum()
        centring = (sums - np.outer(cells, means) / 2)[:, :, None] * means
        penalties = np.append(np.full(size - 1, _RIDGE_PER_CELL * len(target) / _BLOCKS), 0)
        return grams - centring - centring.transpose(0, 2, 1) + np.diag(penalties)

    def _select(self, gram: Array) -> list[int]:
        """Those chosen given the programs, and then the others that are chosen without them."""
        count = len(self._program_terms)
        plain = gram[count:, count:]
        chosen = choose(np.ascontiguousarray(plain), self._least_gain).tolist()
        if not count:
            return chosen
        given = plain - gram[count:, :count] @ (np.linalg.inv(gram[:count, :count]) @ gram[:count, count:])
        return list(dict.fromkeys([*choose(given, self._least_gain).tolist(), *chosen]))

    def blanket(self, target: Array, candidates: Sequence[Array]) -> Blanket:
        """From `shuffled` scores. `selected` index `candidates`, and `scores` are the shares of variance explained."""
        if not len(candidates):
            return Blanket([], [], [])
        block_grams = self._block_grams(target, candidates)
        gram = block_grams.sum(axis=0)
        chosen = self._select(gram)
        if not chosen:
            return Blanket([], [], [])
        plain = np.ascontiguousarray(gram[len(self._program_terms) :, len(self._program_terms) :])
        scores = [1 - left_after(plain, np.array(chosen[: step + 1])) / plain[-1, -1] for step in range(len(chosen))]
        in_halves = [self._select(half_gram) for half_gram in np.tensordot(self._halves, block_grams, 1)]
        return Blanket(chosen, scores, [[gene in half for half in in_halves] for gene in chosen])

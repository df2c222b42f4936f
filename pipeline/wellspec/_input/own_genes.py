"""How far the sampled cells' own genes have moved, under some reading of their labels."""

from dataclasses import dataclass

import numpy as np
import scipy

from wellspec._input.depth import is_depth
from wellspec._input.labels import CONTROL
from wellspec._input.sample import CellSample
from wellspec_core.unstable import LEAST_ROWS, Array


@dataclass(frozen=True)
class OwnGeneScores:
    """For each perturbed gene in the sample, a normal score that is positive if it rises, and its cells."""

    scores: Array
    cells: Array

    @property
    def pooled(self) -> float:
        return float(self.scores.sum() / np.sqrt(max(len(self.scores), 1)))


def _rank_score(perturbed: Array, others: Array) -> float:
    """The normal score of a Mann-Whitney test, which is positive if the perturbed cells are higher."""
    test = scipy.stats.mannwhitneyu(perturbed, others, method="asymptotic")
    sign = np.sign(test.statistic - len(perturbed) * len(others) / 2)
    return float(sign * scipy.stats.norm.isf(max(test.pvalue, np.finfo(float).tiny) / 2))


def own_gene_scores(sample: CellSample, roles: Array, depths: Array) -> OwnGeneScores:
    """`roles` and `depths` have an element for each sampled cell."""
    has_depth = is_depth(depths)
    is_reference = roles == CONTROL
    if is_reference.sum() < LEAST_ROWS:
        is_reference = np.ones(len(roles), bool)

    scores, cells = [], []
    for place in np.flatnonzero(np.isin(sample.genes, roles)):
        values = sample.values[:, place]
        is_usable = has_depth & np.isfinite(values)
        is_perturbed = roles[is_usable] == sample.genes[place]
        rates = values[is_usable] / depths[is_usable]
        perturbed = rates[is_perturbed]
        others = rates[is_reference[is_usable] & ~is_perturbed]
        if len(perturbed) and len(others) and np.ptp(np.append(perturbed, others)) > 0:
            scores.append(_rank_score(perturbed, others))
            cells.append(len(perturbed))
    return OwnGeneScores(np.array(scores), np.array(cells))

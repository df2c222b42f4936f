"""How strongly two genes go together, and how much of that the shared programs or a third gene account for."""

from dataclasses import dataclass
from itertools import permutations

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._regression.profiles import bends_of
from wellspec_core._regression.programs import Programs
from wellspec_core._thresholds import ASSOCIATION_STANDARD_ERRORS, CURVE_MARGIN, LEFTOVER_MARGIN

_LEAST_RELIABILITY = 0.3  # of a program's score; below it the correction for its error would be mostly noise
_LEAST_GENE_RELIABILITY = 0.1  # the same for a gene's counts
_TINY = 1e-12  # keeps an unrelated pair from dividing by 0


@dataclass(frozen=True)
class Association:
    """Between a predictor's line and bend and a target, in units of correlation.

    `remaining` is what the programs' scores leave of the `total`, and `leftover` the most that their error would leave
    with no edge. `program_share` allows for that error.
    """

    total: float
    remaining: float
    leftover: float
    standard_error: float  # of what remains
    program_share: float

    @property
    def strength(self) -> float:
        """What remains, in standard errors."""
        return self.remaining / self.standard_error

    @property
    def outlasts_programs(self) -> bool:
        """Does more remain than programs alone could leave?"""
        explained = max(self.total - self.remaining, 0)
        from_programs = LEFTOVER_MARGIN * self.leftover + CURVE_MARGIN * explained
        return self.remaining > from_programs + ASSOCIATION_STANDARD_ERRORS * self.standard_error


def association(predictor: Array, target: Array, programs: Programs) -> Association:
    """From the two genes' standard scores."""
    cells = len(target)
    genes = np.vstack([predictor, bends_of(predictor[None])[0], target]).astype(np.float64)
    residuals = programs.residuals_of(genes)
    products = residuals[:2] * residuals[2]
    remaining = products.mean(axis=1)
    errors = np.maximum(products.std(axis=1), _TINY) / np.sqrt(cells)

    # A score of reliability r takes out only the share r of what its program puts in.
    slopes = genes @ programs.lines / cells
    missed = 1 / np.maximum(programs.reliabilities, _LEAST_RELIABILITY) - 1
    leftovers = slopes[:2] * slopes[2] * missed
    total = float(np.linalg.norm(genes[:2] @ genes[2] / cells))
    beyond_programs = np.linalg.norm(remaining - leftovers.sum(axis=1))
    return Association(
        total=total,
        remaining=float(np.linalg.norm(remaining)),
        leftover=float(np.linalg.norm(np.abs(leftovers).sum(axis=1))),
        standard_error=float(errors[np.abs(remaining).argmax()]),
        program_share=float(np.clip(1 - beyond_programs / total, 0, 1)) if total > 0 else np.nan,
    )


@dataclass(frozen=True)
class ThirdGenes:
    """For each predictor, how well another predictor stands between it and the target."""

    ratios: Array  # of the weaker of the triangle's other two sides to the pair's own; above 1 the pair is the weakest
    shares_explained: Array  # of the pair's association, where it is the weakest


def third_genes(scores: Array, reliabilities: Array) -> ThirdGenes:
    """Whether each pair may be two genes with one parent.

    `scores` has the predictors' standard scores and then the target's. Two children of one parent each go more closely
    with that parent than with one another, and so do the two ends of a chain with its middle. So a third gene can
    explain a pair only if the pair is the weakest side of their triangle. It then accounts for the product of the other
    two sides. Counting noise is divided out first, or a deeply counted sibling would pass for a shallow parent.
    """
    cells = scores.shape[1]
    signal = np.sqrt(np.maximum(reliabilities, _LEAST_GENE_RELIABILITY))
    attenuation = np.outer(signal, signal)
    straight = scores @ scores.T / cells
    bent = np.abs(bends_of(scores) @ scores.T / cells)
    closeness = np.minimum(np.hypot(straight, np.maximum(bent, bent.T)) / attenuation, 1)

    predictors = len(scores) - 1
    ratios = np.zeros(predictors)
    shares = np.zeros(predictors)
    for predictor, third in permutations(range(predictors), 2):
        own_side = max(closeness[predictor, -1], _TINY)
        other_sides = closeness[third, predictor], closeness[third, -1]
        ratio = min(other_sides) / own_side
        ratios[predictor] = max(ratios[predictor], ratio)
        if ratio > 1:
            shares[predictor] = max(shares[predictor], np.prod(other_sides) / own_side)
    return ThirdGenes(ratios, shares)

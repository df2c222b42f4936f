"""How strongly two genes go together, and how much of that the shared programs account for."""

from dataclasses import dataclass

import numpy as np

from wellspec_core._calibrated.stepwise import RIDGE_PER_CELL, smooth_terms
from wellspec_core._calibrated.stepwise_kernels import left_after
from wellspec_core._checks import Array
from wellspec_core._regression.profiles import bends_of
from wellspec_core._regression.programs import Programs

_LEAST_RELIABILITY = 0.3  # of a program's score; below it the correction for its error would be mostly noise


# Programs account for an association if what they leave is within this many times what their scores' error would
# leave, plus a share of their part for the curves that their terms miss, plus this many standard errors.
_LEFTOVER_MARGIN = 2.0
_CURVE_MARGIN = 0.1
_STANDARD_ERRORS = 4.0
_LEAST_SHARE_KEPT = 0.04  # of a predictor's strength; counting noise in the others leaves a little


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
        allowed = _LEFTOVER_MARGIN * self.leftover + _CURVE_MARGIN * explained + _STANDARD_ERRORS * self.standard_error
        return self.remaining > allowed


def association(predictor: Array, target: Array, programs: Programs) -> Association:
    """From the two genes' standard scores."""
    cells = len(target)
    genes = np.vstack([predictor, bends_of(predictor[None])[0], target]).astype(np.float64)
    loadings = genes @ programs.terms / cells
    residuals = genes - loadings @ programs.terms.T
    products = residuals[:2] * residuals[2]
    remaining = products.mean(axis=1)
    errors = np.maximum(products.std(axis=1), 1e-12) / np.sqrt(cells)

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


def explained_by_others(strengths_together: Array, strengths_alone: Array) -> Array:
    """Which predictors lose nearly all their strength beside the others, so act through them or share a cause.

    A parent also loses much to its other children, which together nearly determine it. But it stays the strongest.
    """
    loses = strengths_together < _LEAST_SHARE_KEPT * strengths_alone
    return loses & (strengths_together < strengths_together.max())


def smooth_strengths(predictors: Array, target: Array, programs: Programs) -> tuple[Array, Array]:
    """From standard scores: the share of what is left that each predictor explains beside the others, and alone."""
    rows = np.vstack([smooth_terms(predictors), target]).astype(np.float64)
    rows -= (rows @ programs.terms / len(target)) @ programs.terms.T
    gram = rows @ rows.T + RIDGE_PER_CELL * len(target) * np.eye(len(rows))
    everyone = np.arange(len(predictors))
    without_each = np.array([left_after(gram, np.delete(everyone, predictor)) for predictor in everyone])
    with_each = np.array([left_after(gram, np.array([predictor])) for predictor in everyone])
    return without_each / left_after(gram, everyone) - 1, gram[-1, -1] / with_each - 1

"""How strongly two genes go together, and how much of that the shared programs account for."""

from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._regression.profiles import bends_of
from wellspec_core._regression.programs import Programs

_LEAST_RELIABILITY = 0.3  # of a program's score; below it the correction for its error would be mostly noise


@dataclass(frozen=True)
class Association:
    """Between a predictor's line and bend and a target, in units of correlation.

    `remaining` is what the programs leave, and `leftover` what the error of their scores would leave with no edge.
    `strength` is the remaining association in standard errors.
    """

    total: float
    remaining: float
    leftover: float
    strength: float

    @property
    def program_share(self) -> float:
        return float(np.clip(1 - self.remaining / self.total, 0, 1)) if self.total > 0 else np.nan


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
    leftover = np.abs(slopes[:2] * slopes[2]) @ missed
    return Association(
        total=float(np.linalg.norm(genes[:2] @ genes[2] / cells)),
        remaining=float(np.linalg.norm(remaining)),
        leftover=float(np.linalg.norm(leftover)),
        strength=float(np.linalg.norm(remaining / errors)),
    )

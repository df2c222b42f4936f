"""What a pair's counts, spread and cells can show."""

import numpy as np
from numpy.typing import ArrayLike

from wellspec_core._calibrated.counts.noise import CountedGene
from wellspec_core._checks import Array
from wellspec_core._regression.covariates import Covariates
from wellspec_core._thresholds import LEAST_INFORMATION, RELIABILITY_POWER


def reliability_of(counts: Array, covariates: Covariates) -> float:
    """The share of a gene's variation in a typical cell that is not counting noise, depth, batch or a covariate.

    Returns
    -------
    A number from 0 to 1.

    Examples
    --------
    >>> generator = np.random.default_rng(0)
    >>> covariates = wellspec_core.Covariates.none(5000)
    >>> rate = generator.lognormal(0, 0.3, 5000)
    >>> print(wellspec_core.reliability_of(generator.poisson(1 * rate).astype(float), covariates) < 0.2)
    True
    >>> print(wellspec_core.reliability_of(generator.poisson(100 * rate).astype(float), covariates) > 0.8)
    True
    """
    return CountedGene.of(counts, covariates).reliability


def cells_needed(one: ArrayLike, other: ArrayLike) -> Array:
    """How many control cells a verdict takes, between genes of these reliabilities.

    Returns
    -------
    The number of cells; infinite if a gene is only counting noise.

    Examples
    --------
    >>> print(round(wellspec_core.cells_needed(0.5, 0.5)))
    2400
    """
    with np.errstate(divide="ignore"):
        return LEAST_INFORMATION / np.multiply(one, other) ** RELIABILITY_POWER

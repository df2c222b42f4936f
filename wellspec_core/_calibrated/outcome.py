"""What the two kinds of test have in common."""

from dataclasses import dataclass, field

import numpy as np

from wellspec_core._calibrated.evidence import EdgeTests
from wellspec_core._calibrated.residual_tests import Dependence
from wellspec_core._checks import Array
from wellspec_core._method import FitOptions
from wellspec_core._random import random_stream
from wellspec_core._reasons import Reason
from wellspec_core._regression.regressor import random_halves

#: The level of the choice of models and of the half-sample counts. It is fixed, so that `alpha` changes no fit.
SEARCH_LOG_LEVEL = np.log(0.05)


@dataclass(frozen=True)
class Outcome:
    """The tests of some predictors, by their column, and the limits that the tests themselves met."""

    log_p: float = np.nan
    tests: dict[int, EdgeTests] = field(default_factory=dict)
    limits: dict[int, Reason] = field(default_factory=dict)
    nonpositive_variance: float = np.nan


def half_samples(cells: int, options: FitOptions) -> list[Array]:
    """Both halves of each split."""
    halves = []
    for split in range(options.splits):
        halves += random_halves(cells, random_stream(options.seed, "split", split))
    return halves


def count_rejections(dependence: Dependence, halves: list[Array]) -> int:
    """In how many of the half samples the test rejects."""
    return sum(bool(dependence.log_p(half) <= SEARCH_LOG_LEVEL) for half in halves)

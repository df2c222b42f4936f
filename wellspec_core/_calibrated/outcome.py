"""What the two kinds of test have in common."""

from dataclasses import dataclass, field

import numpy as np

from wellspec_core._calibrated.evidence import EdgeTests
from wellspec_core._calibrated.residual_tests import Dependence, weighted_chi_square_log_tail
from wellspec_core._method import FitOptions
from wellspec_core._random import random_stream
from wellspec_core._reasons import Reason
from wellspec_core._regression.regressor import random_halves
from wellspec_core._thresholds import SEARCH_LEVEL

SEARCH_LOG_LEVEL = np.log(SEARCH_LEVEL)


@dataclass(frozen=True)
class Outcome:
    """The tests of some predictors, by their column, and the limits that the tests themselves met.

    `alone_log_p` has the models of one predictor that a search from the largest model came down to.
    """

    log_p: float = np.nan
    tests: dict[int, EdgeTests] = field(default_factory=dict)
    limits: dict[int, Reason] = field(default_factory=dict)
    nonpositive_variance: float = np.nan
    alone_log_p: dict[int, float] = field(default_factory=dict)


class HalfSamples:
    """Both halves of each split."""

    def __init__(self, cells: int, options: FitOptions) -> None:
        self._is_in_first = np.zeros((options.splits, cells), np.float32)
        for split, is_in_first in enumerate(self._is_in_first):
            first, _ = random_halves(cells, random_stream(options.seed, "split", split))
            is_in_first[first] = 1

    def count_rejections(self, dependence: Dependence) -> int:
        """In how many of them the test rejects."""
        products = dependence.products.astype(np.float32)
        first_sums = self._is_in_first @ products.T
        first_sizes = self._is_in_first.sum(axis=1, dtype=np.float64)
        sums = np.vstack([first_sums, products.sum(axis=1) - first_sums])
        sizes = np.append(first_sizes, products.shape[1] - first_sizes)
        statistics = np.square(sums).sum(axis=1) / sizes
        log_p_values = [weighted_chi_square_log_tail(statistic, dependence.weights) for statistic in statistics]
        return int(np.count_nonzero(np.array(log_p_values) <= SEARCH_LOG_LEVEL))

"""One gene's model in the control cells, which says what to expect of any other cell.

A cell's count y has the mean m = exposure x factor of its level x exp(terms . coefficients), and the variance m + a m^2
of a negative binomial law. The fit makes the sum of h (y - m) zero along each term and within each level, where
h = 1 / (1 + a m) weighs down the cells that vary most.

Two things keep a batch with few controls from giving wild results. Its factor is pulled towards 1, as far as the
batches are seen to be alike. And h leaves that factor out: a weight that shared the factor's error would bias every
later sum, by as much as a large perturbation can detect.
"""

from dataclasses import dataclass

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._interventions.pools import Pools, summing

#: Stands in for a total of no counts, which has no log. With a quarter, the tail is near the exact mid-p.
LEAST_TOTAL = 0.25
_ROUNDS = 2  # of weights and fit
_MOST_STEPS = 12
_SETTLED = 0.01  # twice the log likelihood that a further step promises
_LONGEST_STEP = 1.0  # in a coefficient
_MOST_DISPERSION = 20.0  # a rare gene's moments can give any value
_MOST_LEVEL_DOUBT = 0.3**2  # the most that its own error adds to the variance between the levels
_LEAST_LEVEL_VARIANCE = 1e-4


@dataclass(frozen=True)
class ControlFit:
    """`means` and `weights` have an element per pool. The rest gives the error of a sum of their products."""

    means: Array
    weights: Array
    dispersion: float
    coefficients: Array
    coefficient_covariance: Array
    level_variances: Array  # of the log of each level's factor, given the coefficients
    level_terms: Array  # levels by terms: the part of each term that the level's factor takes up
    freedom: float  # how many parameters were fitted, in effect


@dataclass(frozen=True)
class _Solution:
    coefficients: Array
    factors: Array
    inverse_information: Array
    level_terms: Array


class ControlModel:
    """What the fits of all genes share. The first `controls` cells of the pools are the controls."""

    def __init__(self, pools: Pools, controls: int) -> None:
        self._pools = pools
        self._used, self._place_of_control, self._sizes = np.unique(
            pools.of_cell[:controls], return_inverse=True, return_counts=True
        )
        self._terms = pools.terms[self._used]
        self._exposure = pools.exposure[self._used]
        self._level = pools.level[self._used]
        self._levels = int(pools.level.max()) + 1
        self._by_level = summing(self._level, self._levels)

    def _level_sums(self, values: Array) -> Array:
        return np.bincount(self._level, values, self._levels)

    def _dispersion(self, totals: Array, squares: Array, means: Array, weights: Array) -> float:
        """By moments: what the squared residuals have beyond counting noise."""
        residual_squares = squares - 2 * means * totals + self._sizes * means**2
        excess = weights**2 @ (residual_squares - totals)
        return float(np.clip(excess / (weights**2 @ (self._sizes * means**2)), 0, _MOST_DISPERSION))

    def _level_precision(self, observed: Array, expected: Array) -> float:
        """One over the variance between the levels' factors (DerSimonian and Laird 1986), erring towards more."""
        has_controls = expected > 0
        observed, expected = observed[has_controls], expected[has_controls]
        freedom = len(expected) - 1
        if not freedom:
            return 1 / _LEAST_LEVEL_VARIANCE
        expected = expected * observed.sum() / expected.sum()
        information = expected.sum() - expected @ expected / expected.sum()
        variance = max((np.square(observed - expected) / expected).sum() - freedom, 0) / information
        doubt = min(np.sqrt(2 * freedom) / information, _MOST_LEVEL_DOUBT)
        return 1 / max(variance + doubt, _LEAST_LEVEL_VARIANCE)

    def fit(self, cells: Array, counts: Array, *, is_overdispersed: bool) -> ControlFit:
        """From the controls that have counts. Without `is_overdispersed`, a is 0."""
        places = self._place_of_control[cells]
        totals = np.bincount(places, counts, len(self._used))
        squares = np.bincount(places, counts**2, len(self._used))
        exposures = self._sizes * self._exposure
        if not len(cells):
            totals = LEAST_TOTAL * exposures / exposures.sum()

        rate = totals.sum() / exposures.sum()
        coefficients = np.zeros(self._terms.shape[1])
        factors = np.ones(self._levels)
        smooth = rate * self._exposure
        weights = np.ones(len(smooth))
        dispersion = 0.0
        for _ in range(_ROUNDS):
            if is_overdispersed:
                dispersion = self._dispersion(totals, squares, smooth * factors[self._level], weights)
            weighing_coefficients, weighing_dispersion = coefficients, dispersion
            weights = 1 / (1 + dispersion * smooth)
            observed = weights * totals
            precision = self._level_precision(
                self._level_sums(observed), self._level_sums(weights * self._sizes * smooth)
            )
            solution = self._solve(observed, weights * rate * exposures, precision, coefficients)
            coefficients, factors = solution.coefficients, solution.factors
            smooth = rate * self._exposure * np.exp(self._terms @ coefficients)

        # The error is that of the estimating equations, which differs from their slope where a factor is far from 1.
        means = smooth * factors[self._level]
        if is_overdispersed:
            dispersion = self._dispersion(totals, squares, means, weights)
        slopes = self._level_sums(self._sizes * weights * means)
        variances = self._level_sums(self._sizes * weights**2 * means * (1 + dispersion * means))
        prior = precision * factors

        pools = self._pools
        weighing_means = rate * pools.exposure * np.exp(pools.terms @ weighing_coefficients)
        return ControlFit(
            means=rate * pools.exposure * np.exp(pools.terms @ coefficients) * factors[pools.level],
            weights=1 / (1 + weighing_dispersion * weighing_means),
            dispersion=dispersion,
            coefficients=coefficients,
            coefficient_covariance=solution.inverse_information * variances.sum() / slopes.sum(),
            level_variances=(variances + prior) / (slopes + prior) ** 2,
            level_terms=solution.level_terms,
            freedom=float((slopes / (slopes + prior)).sum()) + len(coefficients),
        )

    def _solve(self, observed: Array, offsets: Array, precision: float, coefficients: Array) -> _Solution:
        """Newton's steps in the coefficients. Given those, each factor has a closed form, so levels cost little."""
        prior_precisions = self._pools.prior_precisions
        observed_by_level = self._level_sums(observed)
        for _ in range(_MOST_STEPS):
            smooth = offsets * np.exp(self._terms @ coefficients)
            # As if each level had `precision` more counts, just as expected.
            factors = (observed_by_level + precision) / (self._level_sums(smooth) + precision)
            expected = smooth * factors[self._level]

            weighted_terms = self._terms * expected[:, None]
            by_level = self._by_level @ weighted_terms
            level_terms = by_level / (observed_by_level + precision)[:, None]
            information = self._terms.T @ weighted_terms - by_level.T @ level_terms + np.diag(prior_precisions)
            inverse_information = np.linalg.inv(information)
            solution = _Solution(coefficients, factors, inverse_information, level_terms)

            gradient = self._terms.T @ (observed - expected) - prior_precisions * coefficients
            step = inverse_information @ gradient
            if gradient @ step < _SETTLED:
                break
            coefficients = coefficients + step / max(np.abs(step).max() / _LONGEST_STEP, 1)
        return solution

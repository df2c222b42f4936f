"""A score test of any groups of cells against the controls, on counts.

Each gene is fitted once, in the controls (control_model.py). A group's observed total S = sum(h y) is then held against
its expected total E = sum(h m). Three things make S / E vary when the group is like the controls:

1. The group's own noise. The model's variance is scaled to the residuals of the group and the controls together, as a
   permutation of their labels would do. So one wild cell is no finding.
2. The error of the fit, which is large for a group that lies at the edge of the controls or in a small batch.
3. Beyond the controls' range, not knowing whether a trend goes on. It is held level, and all that it would have added
   counts as error.

The tail allows for the skew (tails.py). There are no random draws. Sums of y visit only the cells that have counts, and
sums of m only each group's pools.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from wellspec_core._checks import Array
from wellspec_core._interventions.control_model import LEAST_TOTAL, ControlFit, ControlModel
from wellspec_core._interventions.effect_kernels import LANES, sums_by_level, sums_of_counts, sums_over_pools
from wellspec_core._interventions.pools import Pools, summing
from wellspec_core._interventions.tails import normal_scores

_PSEUDO_COUNT = 0.5  # added to both totals of a fold change, so that it is finite, and near 1 where both are tiny
_HIGHEST_POWER = 6  # of Tweedie's family; one wild cell can give any skew
_MOST_CONTROL_SHARE = 0.95  # a sham must leave some controls to be compared with
_MOST_FITTED_SHARE = 0.5  # of the controls' residual variance, that the fit is taken to hide


@dataclass(frozen=True)
class Comparisons:
    """An element per group. `log_fold` is a natural log, and `difference` is between the means of a cell."""

    z: Array
    log_fold: Array
    log_fold_se: Array
    difference: Array
    difference_se: Array
    ratio: Array  # of the observed total to the fitted one
    noise: Array  # the variance that the group's own cells give that ratio, if it is like the controls
    null_variance: Array  # with the error of the fit


@dataclass(frozen=True)
class _Sums:
    """Over each group's cells, of u = h y and w = h m."""

    u: Array
    uu: Array
    uw: Array
    uuu: Array
    uuw: Array
    uww: Array
    w: Array
    ww: Array
    www: Array
    hw: Array
    m: Array

    def __getitem__(self, groups: int | slice) -> "_Sums":
        return _Sums(*(values[groups] for values in vars(self).values()))

    def squares(self, fold: Array) -> Array:
        """Of the residuals about `fold` times the model's means."""
        return self.uu - 2 * fold * self.uw + fold**2 * self.ww

    def cubes(self, fold: Array) -> Array:
        return self.uuu - fold * (3 * self.uuw - fold * (3 * self.uww - fold * self.www))

    def variance(self, fold: Array | float, dispersion: float) -> Array:
        """Of the sum of u, by the model, if the means were that many times as large."""
        return fold * self.hw + fold**2 * dispersion * self.ww


class CountTest:
    """`members` is cells by groups, and a cell may be in several. The first `controls` cells are the controls.

    A group either has no controls, or is a sham that has only controls and is compared with the others.
    """

    def __init__(self, pools: Pools, controls: int, members: sparse.csr_matrix) -> None:
        self._pools, self._controls = pools, controls
        self._model = ControlModel(pools, controls)
        self._is_sham = members[:controls].getnnz(axis=0) > 0
        self._sizes = members.getnnz(axis=0)
        is_control = np.arange(members.shape[0]) < controls
        # The controls are the last group, so that the same pass gives their sums.
        self._members = sparse.hstack([members, sparse.csr_matrix(is_control[:, None])], "csr", bool)
        self._pool_of_cell = pools.of_cell.astype(np.int32)
        #: Groups by pools: how many cells.
        self._tally = (summing(pools.of_cell, len(pools.level)) @ self._members).T.tocsr()
        self._overshoot = (self._tally @ pools.overshoot)[:-1] / np.maximum(self._sizes, 1)[:, None]

    def _over_pools(self, columns: list[Array]) -> Array:
        """Each column's sum in each group."""
        tally = self._tally
        sums = []
        for first in range(0, len(columns), LANES):
            of_pools = np.zeros((tally.shape[1], LANES))
            for lane, column in enumerate(columns[first : first + LANES]):
                of_pools[:, lane] = column
            sums.append(sums_over_pools(tally.indptr, tally.indices, tally.data, of_pools).T)
        return np.ascontiguousarray(np.vstack(sums)[: len(columns)])

    def _sums(self, cells: Array, counts: Array, fit: ControlFit) -> tuple[_Sums, Array]:
        """Also, the variance that the fit gives each group's expected total."""
        pools, members, tally = self._pools, self._members, self._tally
        h, w = fit.weights, fit.weights * fit.means
        of_counts = sums_of_counts(
            cells, counts, self._pool_of_cell, h, w, members.indptr, members.indices, members.shape[1]
        )
        u, uu, uw, uuu, uuw, uww = np.ascontiguousarray(of_counts.T)

        total, from_levels = sums_by_level(tally.indptr, tally.indices, tally.data, w, pools.level, fit.level_variances)
        beyond_levels = w * (pools.terms - fit.level_terms[pools.level]).T
        of_means = self._over_pools([w * w, w * w * w, h * w, fit.means, *beyond_levels])
        (ww, www, hw, m), of_terms = of_means[:4], of_means[4:]
        from_terms = ((fit.coefficient_covariance @ of_terms) * of_terms).sum(axis=0)
        return _Sums(u, uu, uw, uuu, uuw, uww, total, ww, www, hw, m), from_terms + from_levels

    def compare(self, cells: Array, counts: Array, *, is_overdispersed: bool = True) -> Comparisons:
        """From the cells that have counts, the controls first. A group with no cells gets NaN."""
        in_controls = slice(int(np.searchsorted(cells, self._controls)))
        fit = self._model.fit(cells[in_controls], counts[in_controls], is_overdispersed=is_overdispersed)
        sums, fit_variances = self._sums(cells, counts, fit)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            return self._compared(fit, sums[:-1], sums[-1], fit_variances[:-1])

    def _compared(self, fit: ControlFit, own: _Sums, controls: _Sums, fit_variance: Array) -> Comparisons:
        dispersion = fit.dispersion
        one_count = own.w / own.m  # what a count adds to the total

        # A sham helped to make its own expectation, by this share. That is undone.
        share = np.minimum(fit_variance / own.variance(1, dispersion), _MOST_CONTROL_SHARE) * self._is_sham
        expected = np.maximum(own.w - share / (1 - share) * (own.u - own.w), LEAST_TOTAL * one_count * share)
        fit_error = fit_variance / own.w**2 / (1 - share)
        trend_error = np.square(self._overshoot @ fit.coefficients)

        # The noise of the group and the controls together, about the mean that they would share.
        is_outside = ~self._is_sham
        total = controls.u + is_outside * own.u
        shared = np.maximum(total, LEAST_TOTAL * one_count) / (controls.w + is_outside * own.w)
        squares = controls.squares(shared) + is_outside * own.squares(shared)
        cubes = controls.cubes(shared) + is_outside * own.cubes(shared)
        control_variance = controls.variance(shared, dispersion)
        own_variance = own.variance(shared, dispersion)
        unfitted_share = 1 - min(fit.freedom / self._controls, _MOST_FITTED_SHARE)
        scale = squares / (unfitted_share * control_variance + is_outside * own_variance)
        # A handful of counts can look more even than counting allows.
        scale = np.maximum(scale, shared * own.hw / own_variance)

        own_precision = (shared * own.w) ** 2 / (scale * own_variance)
        at_shared_mean = control_variance / shared**2 / controls.variance(1, dispersion)
        other_precision = 1 / (scale * fit_error * at_shared_mean + trend_error)
        fold = np.maximum(own.u, LEAST_TOTAL * one_count) / expected

        # The residuals' skew guards the upper tail, and the negative binomial's the lower one.
        seen_power = np.clip(cubes * total / squares**2, 0, _HIGHEST_POWER)
        by_residuals = normal_scores(fold, own_precision, other_precision, np.nan_to_num(seen_power, nan=1))
        by_model = normal_scores(fold, own_precision, other_precision, 2 - one_count)
        z = np.where(np.abs(by_residuals) < np.abs(by_model), by_residuals, by_model)
        z[(own.u == 0) & (z > 0)] = 0

        # A group's own spread is too small just when it lacks the rare large counts, so the model's is a floor.
        own_fold = own.u / own.w
        seen = own.squares(own_fold) * self._sizes / np.maximum(self._sizes - 1, 1)
        total_variance = np.maximum(seen, own.variance(own_fold, dispersion))
        expected_variance = expected**2 * (fit_error + trend_error)

        pseudo_count = _PSEUDO_COUNT * one_count
        observed = own.u + pseudo_count
        log_fold = np.log(observed / (expected + pseudo_count))
        # The total that stands in for no counts in the controls is no ground for a fall.
        log_fold[total == 0] = 0
        log_fold_variance = (total_variance + pseudo_count * one_count) / observed**2
        log_fold_variance += expected_variance / (expected + pseudo_count) ** 2
        cells = one_count * self._sizes
        return Comparisons(
            z=z,
            log_fold=log_fold,
            log_fold_se=np.sqrt(log_fold_variance),
            difference=(own.u - expected) / cells,
            difference_se=np.sqrt(total_variance + expected_variance) / cells,
            ratio=own_fold,
            noise=1 / own_precision,
            null_variance=1 / own_precision + 1 / other_precision,
        )

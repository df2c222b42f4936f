"""Every perturbation's effect on a gene: a stratified rank test, and a fold change with its standard error."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from wellspec_core._calibrated.expression import tie_draws, untied
from wellspec_core._checks import Array
from wellspec_core._interventions.effect_kernels import group_moments, rank_sums, wasserstein_distances
from wellspec_core._interventions.value_scale import ValueScale
from wellspec_core._regression.covariates import Covariates

#: The paper's threshold for an effect of a perturbation.
KNOCKDOWN_LEVEL = 0.01
#: With fewer cells, the normal laws of the test and of the fold change are not to be trusted.
LEAST_PERTURBED_CELLS = 20
_PSEUDO_COUNT = 0.5  # added to a group's total count, so that a total of zero has a fold change
_TIE_BREAK = 1e-9  # of a normalised gene's range: too little to reorder values that differ


@dataclass(frozen=True)
class CellGroups:
    """Cells with their covariates and strata, and each one's group, numbered from 0. A control in no sham has -1."""

    covariates: Covariates
    strata: Array
    groups: Array


@dataclass(frozen=True)
class GeneEffects:
    """One gene under each perturbation; NaN where it cannot be told. `z` is the rank test's normal score."""

    log2fc: Array
    se: Array
    z: Array
    wasserstein: Array
    sham_z: Array


def two_sided_p(z: Array) -> Array:
    """The p-values of normal scores.

    Returns
    -------
    A two-sided p-value for each; NaN for NaN.

    Examples
    --------
    >>> wellspec_core.two_sided_p(np.array([0, -1.96])).round(2).tolist()
    [1.0, 0.05]
    """
    return 2 * special.ndtr(-np.abs(z.astype(np.float64)))


def _tally(groups: Array, strata: Array, shape: tuple[int, int]) -> Array:
    """How many cells each group has in each stratum."""
    tally = np.zeros(shape, np.int32)
    np.add.at(tally, (groups, strata), 1)
    return tally


@dataclass(frozen=True)
class _NullLaw:
    """Of van Elteren's statistic, for each group."""

    spread: Array
    continuity: Array

    @classmethod
    def of(cls, group_cells: Array, other_cells: Array) -> "_NullLaw":
        """From the cells on either side, groups by strata."""
        variance, continuity = np.empty((2, len(group_cells)))
        # A group at a time, since thousands of groups by thousands of strata take much memory.
        for group, (own, others) in enumerate(zip(group_cells, other_cells, strict=True)):
            together = own + others
            variance[group] = (own.astype(np.int64) * others / (12 * (together + 1))).sum()
            continuity[group] = 0.5 / (together.max() + 1)
        return cls(np.sqrt(np.where(variance > 0, variance, np.nan)), continuity)

    def normal_scores(self, sums: Array) -> Array:
        return np.sign(sums) * np.maximum(np.abs(sums) - self.continuity, 0) / self.spread


class PerturbationTests:
    """All that the tests share between genes.

    Perturbed cells whose stratum or level holds no control are left out. The controls' groups are shams, each of which
    is tested against the other controls.
    """

    def __init__(
        self, controls: CellGroups, perturbed: CellGroups, perturbations: int, scale: ValueScale, seed: int
    ) -> None:
        self._scale, self._seed = scale, seed
        self._trends = controls.covariates.trends
        known_strata, control_strata, sizes = np.unique(controls.strata, return_inverse=True, return_counts=True)
        # NumPy sorts small integers by radix, which is ten times as fast.
        self._control_strata = control_strata.astype(np.min_scalar_type(len(sizes)))
        self._stratum_starts = np.append(0, np.cumsum(sizes))
        comparable = np.flatnonzero(np.isin(perturbed.strata, known_strata) & self._trends.covers(perturbed.covariates))
        self._used = comparable[np.argsort(perturbed.groups[comparable], kind="stable")]
        groups = perturbed.groups[self._used]
        self._strata = np.searchsorted(known_strata, perturbed.strata[self._used])
        #: How many cells of each perturbation are used.
        self.cells = np.bincount(groups, minlength=perturbations)
        self._starts = np.append(0, np.cumsum(self.cells))
        tally = _tally(groups, self._strata, (perturbations, len(sizes)))
        self._weights = 1 / (tally[groups, self._strata] + sizes[self._strata] + 1)
        self._null_law = _NullLaw.of(tally, np.broadcast_to(sizes, tally.shape))

        self._shams = controls.groups
        in_sham = self._shams >= 0
        self.shams = int(self._shams.max()) + 1
        sham_tally = _tally(self._shams[in_sham], self._control_strata[in_sham], (self.shams, len(sizes)))
        self._sham_law = _NullLaw.of(sham_tally, sizes - sham_tally)
        # Controls sorted by stratum and value have these centred ranks, whatever the gene.
        self._ordered_scores = np.concatenate([np.arange(1, size + 1) / (size + 1) - 0.5 for size in sizes])

        covariates = perturbed.covariates[self._used]
        self._design = self._trends.design_of(covariates)
        self._control_depth, self._depth = controls.covariates.depth, covariates.depth
        self._typical_depth = np.median(self._control_depth)
        places = groups, np.arange(len(groups))
        depth_by_group = sparse.csr_matrix((self._depth, places), shape=(perturbations, len(groups)))
        exposure = (depth_by_group @ self._design).toarray()
        self._group_depth = np.bincount(groups, self._depth, perturbations)
        self._leverage = ((exposure @ self._trends.rate_inverse) * exposure).sum(axis=1)

    def of_gene(self, name: str, controls: Array, perturbed: Array) -> GeneEffects:
        """From the gene's values in the two sets of cells. The controls' must be finite and vary."""
        controls = controls.astype(np.float64)
        perturbed = perturbed[self._used].astype(np.float64)
        gaps = np.flatnonzero(~np.isfinite(perturbed))
        perturbed[gaps] = 0
        z, sham_z = self._rank_tests(*self._adjusted(name, controls, perturbed))
        log2fc, se = self._fold_changes(controls, perturbed)
        wasserstein = self._distances(controls, perturbed)
        untested = self.cells == 0
        untested[np.searchsorted(self._starts, gaps, side="right") - 1] = True
        for estimates in log2fc, se, z, wasserstein:
            estimates[untested] = np.nan
        return GeneEffects(log2fc, se, z, wasserstein, sham_z)

    def _untied(self, name: str, group: str, values: Array, controls: Array) -> Array:
        draws = tie_draws(self._seed, name, group, len(values))
        spread_out = untied(values, controls, draws, is_counts=self._scale.is_counts)
        if self._scale.is_counts:
            return spread_out
        return spread_out + _TIE_BREAK * np.ptp(controls) * draws

    def _adjusted(self, name: str, controls: Array, perturbed: Array) -> tuple[Array, Array]:
        untied_controls = self._untied(name, "controls", controls, controls)
        untied_perturbed = self._untied(name, "knockdown", perturbed, controls)
        coefficients = self._trends.coefficients(untied_controls)
        return untied_controls - self._trends.design @ coefficients, untied_perturbed - self._design @ coefficients

    def _rank_tests(self, controls: Array, perturbed: Array) -> tuple[Array, Array]:
        order = np.argsort(controls)
        order = order[np.argsort(self._control_strata.take(order), kind="stable")]
        sums = rank_sums(controls[order], self._stratum_starts, perturbed, self._strata, self._weights, self._starts)
        sham_sums = np.bincount(self._shams[order] + 1, self._ordered_scores, self.shams + 1)[1:]
        return self._null_law.normal_scores(sums), self._sham_law.normal_scores(sham_sums)

    def _fold_changes(self, controls: Array, perturbed: Array) -> tuple[Array, Array]:
        """What each group has over what the controls' trends expect of its cells."""
        control_amounts = self._scale.amounts(controls, self._control_depth)
        coefficients = self._trends.rate_coefficients(control_amounts)
        control_expected = self._control_depth * (self._trends.design @ coefficients)
        control_squares = np.square(control_amounts - control_expected).sum()
        expected_variance = self._leverage * control_squares / self._control_depth.sum()
        amounts = self._scale.amounts(perturbed, self._depth)
        moments = group_moments(amounts, self._depth * (self._design @ coefficients), self._starts)
        observed, expected, observed_squares, products, expected_squares = moments
        with np.errstate(divide="ignore", invalid="ignore"):
            small_sample = self.cells / np.where(self.cells > 1, self.cells - 1, np.nan)
            if self._scale is ValueScale.LOG:
                change = (observed - expected) / self._group_depth
                depth_squares = np.add.reduceat(np.append(self._depth, 0) ** 2, self._starts[:-1])
                seen = (observed_squares - 2 * products + expected_squares - change**2 * depth_squares) * small_sample
                like_controls = depth_squares * control_squares / np.square(self._control_depth).sum()
                variance = (np.maximum(seen, like_controls) + expected_variance) / self._group_depth**2
                return change / np.log(2), np.sqrt(variance) / np.log(2)
            counting_variance = control_expected.sum() if self._scale.is_counts else 0
            dispersion = max(control_squares - counting_variance, 0) / np.square(control_expected).sum()
            if self._scale.is_counts:
                observed = np.maximum(observed, _PSEUDO_COUNT)
            fold = np.where((expected > 0) & (observed > 0), observed / expected, np.nan)
            seen = (observed_squares - 2 * fold * products + fold**2 * expected_squares) * small_sample
            # A group's own spread is too small just when it lacks the rare large counts, so the controls' is a floor.
            like_controls = fold**2 * dispersion * expected_squares + (observed if self._scale.is_counts else 0)
            variance = np.maximum(seen, like_controls) / observed**2 + expected_variance / expected**2
            return np.log2(fold), np.sqrt(variance) / np.log(2)

    def _distances(self, controls: Array, perturbed: Array) -> Array:
        """As in CausalBench: between log-normalised values, with no adjustment."""
        if self._scale.is_counts:
            controls = np.log1p(controls / self._control_depth * self._typical_depth)
            perturbed = np.log1p(perturbed / self._depth * self._typical_depth)
        ordered = perturbed.astype(np.float32)
        for first, stop in zip(self._starts[:-1].tolist(), self._starts[1:].tolist(), strict=True):
            ordered[first:stop].sort()
        return wasserstein_distances(np.sort(controls), ordered, self._starts)

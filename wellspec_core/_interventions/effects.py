"""Every perturbation's effect on a gene: a test, and a fold change with its standard error."""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import sparse, special

from wellspec_core._checks import Array
from wellspec_core._interventions.count_test import Comparisons, CountTest
from wellspec_core._interventions.effect_kernels import group_and_value_keys, wasserstein_distances
from wellspec_core._interventions.pools import pool_cells
from wellspec_core._interventions.value_scale import ValueScale
from wellspec_core._regression.covariates import Covariates

#: The paper's threshold for an effect of a perturbation.
KNOCKDOWN_LEVEL = 0.01
#: With fewer cells, the normal laws of the test and of the fold change are not to be trusted.
LEAST_PERTURBED_CELLS = 20

_UNLIKE_DEPTH = 0.2  # in log depth; a group of 20 cells seldom differs so much by chance
_LEAST_UNIT = 1e-30  # keeps values that are all alike from dividing by 0


@dataclass(frozen=True)
class CellGroups:
    """Cells with their covariates and strata, and each one's group, numbered from 0. A control in no sham has -1."""

    covariates: Covariates
    strata: Array
    groups: Array


@dataclass(frozen=True)
class GeneEffects:
    """One gene under each perturbation; NaN where it cannot be told. `z` is the test's normal score."""

    log2fc: Array
    se: Array
    z: Array
    wasserstein: Array
    sham_z: Array


@dataclass(frozen=True)
class GroupChanges:
    """One gene in every group, as in `GeneEffects` and `Comparisons`."""

    log2fc: Array
    se: Array
    z: Array
    wasserstein: Array
    ratio: Array
    noise: Array
    null_variance: Array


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


def memberships(groups: Array, count: int) -> sparse.csr_matrix:
    """Cells by groups, from each cell's one group, or -1 for none."""
    cells = np.flatnonzero(groups >= 0)
    return sparse.csr_matrix((np.ones(len(cells)), (cells, groups[cells])), shape=(len(groups), count))


class GroupTests:
    """Any groups of cells against the controls, which are the first `controls` cells. Groups may overlap.

    `members` and `others` are cells by groups; only the first get distances. A group of controls is a sham. Cells at a
    level that no control has are left out. `depth_factors` says, for each cell, how much deeper its ordinary genes are
    counted than its depth suggests. Logs to another base than e are multiplied by `to_natural_logs`.

    Counts are tested on a count model. Other values go through the same test twice: as mid-ranks for the p-value, and
    as amounts for the size of the change.
    """

    def __init__(
        self,
        covariates: Covariates,
        controls: int,
        members: sparse.csr_matrix,
        others: sparse.csr_matrix,
        scale: ValueScale,
        *,
        depth_factors: Array | None = None,
        follows_depth: bool = True,
        to_natural_logs: float = 1,
    ) -> None:
        self._scale, self._controls = scale, controls
        self._to_natural_logs = to_natural_logs
        #: Which of the cells could be compared.
        self.is_covered = np.ones(len(covariates.depth), bool)
        for codes in covariates.levels.T:
            self.is_covered &= np.isin(codes, codes[:controls])
        groups = sparse.hstack([members.tocsr(), others.tocsr()], "csr", bool)
        groups.data &= np.repeat(self.is_covered, np.diff(groups.indptr))
        groups.eliminate_zeros()
        self._groups = groups
        self._sizes = groups.getnnz(axis=0)
        self._members = groups[:, : members.shape[1]]
        #: How many cells of each of the members are used.
        self.cells = self._members.getnnz(axis=0).astype(np.int64)
        self.shams = others.shape[1]

        self._size_factors = covariates.depth / np.median(covariates.depth[:controls])
        self._depth_factors = np.ones(len(covariates.depth)) if depth_factors is None else depth_factors
        if scale.is_counts:
            covariates = covariates.with_depth(covariates.depth * self._depth_factors)
        pools = pool_cells(covariates, controls, is_proportional=scale.is_counts, follows_depth=follows_depth)
        self._test = CountTest(pools, controls, groups)

        counting_noise = 1 / self._size_factors
        of_groups = (groups.T @ counting_noise + 1) / (groups.getnnz(axis=0) + 1)
        self._shallowness = of_groups / counting_noise[:controls].mean()

    def of_values(self, values: Array, *, with_distances: bool = True) -> GeneEffects:
        """The members' changes and the others' scores, from one gene's value in every cell."""
        cells = np.flatnonzero(values)
        changes = self.changes(cells, values[cells], with_distances=with_distances)
        own = slice(len(self.cells))
        return GeneEffects(
            changes.log2fc[own], changes.se[own], changes.z[own], changes.wasserstein[own], changes.z[own.stop :]
        )

    def changes(self, cells: Array, values: Array, *, with_distances: bool = True) -> GroupChanges:
        """From one gene's values that are not 0, the controls' first, which must be finite.

        A gap empties its own groups.
        """
        present = values.astype(np.float64)
        is_finite = np.isfinite(present)
        is_untested = self._sizes == 0
        if not is_finite.all():
            is_untested = is_untested | (self._groups[cells[~is_finite]].getnnz(axis=0) > 0)
            cells, present = cells[is_finite], present[is_finite]

        # Readings have no zero of their own, so they are measured from the lowest.
        if self._scale.difference_unit or present.min(initial=0) < 0:
            readings = np.zeros(len(self.is_covered))
            readings[cells] = present
            readings -= readings.min()
            cells = np.flatnonzero(readings)
            present = readings[cells]

        changes = self._of_counts(cells, present) if self._scale.is_counts else self._of_other(cells, present)
        if with_distances:
            changes.wasserstein[: len(self.cells)] = self._distances(cells, present)
        return GroupChanges(*(np.where(is_untested, np.nan, each) for each in vars(changes).values()))

    @staticmethod
    def _as_changes(compared: Comparisons) -> GroupChanges:
        return GroupChanges(
            log2fc=compared.log_fold / np.log(2),
            se=compared.log_fold_se / np.log(2),
            z=compared.z,
            wasserstein=np.full(len(compared.z), np.nan),
            ratio=compared.ratio,
            noise=compared.noise,
            null_variance=compared.null_variance,
        )

    def _of_counts(self, cells: Array, counts: Array) -> GroupChanges:
        return self._as_changes(self._test.compare(cells, counts))

    def _as_counts(self, cells: Array, values: Array) -> tuple[Comparisons, float]:
        """In the unit that makes the controls' variance equal their mean, as that of counts is. Also, that unit."""
        reference, size = values[cells < self._controls], self._controls
        if not len(reference) or (len(reference) == size and np.ptp(reference) == 0):
            reference, size = values, len(self.is_covered)
        unit = 1.0
        if len(reference):
            unit = max(reference @ reference / reference.sum() - reference.sum() / size, _LEAST_UNIT)
        return self._test.compare(cells, values / unit, is_overdispersed=False), unit

    def _of_other(self, cells: Array, values: Array) -> GroupChanges:
        amounts = self._scale.amounts(values * self._to_natural_logs, 1.0) / self._depth_factors[cells]
        zeros = len(self.is_covered) - len(cells)
        ranks_above_zeros = scipy.stats.rankdata(amounts) + (zeros - 1) / 2
        by_ranks, _ = self._as_counts(cells, ranks_above_zeros)
        by_amounts, unit = self._as_counts(cells, amounts)
        # Shallower cells have more zeros, which lowers their ranks but not their mean. So where a group's depth is
        # unlike the controls', the amounts must show the change too, allowing for up to that much more counting noise.
        of_amounts = by_amounts.z / np.sqrt(np.maximum(self._shallowness, 1))
        weaker = np.where(np.abs(of_amounts) < np.abs(by_ranks.z), of_amounts, by_ranks.z)
        z = np.where(np.abs(np.log(self._shallowness)) > _UNLIKE_DEPTH, weaker, by_ranks.z)
        changes = replace(self._as_changes(by_amounts), z=z)
        if difference_unit := self._scale.difference_unit:
            unit /= difference_unit
            return replace(changes, log2fc=by_amounts.difference * unit, se=by_amounts.difference_se * unit)
        return changes

    def _distances(self, cells: Array, values: Array) -> Array:
        """As in CausalBench: between log-normalised values, with no adjustment."""
        is_counts, members = self._scale.is_counts, self._members
        values = (values / self._size_factors[cells] if is_counts else values).astype(np.float32)
        # Whole numbers sort many times as fast as their order can be found.
        keys = group_and_value_keys(cells, values.view(np.uint32), members.indptr, members.indices)
        keys.sort()
        starts = np.searchsorted(keys, np.arange(members.shape[1] + 1, dtype=np.uint64) << np.uint64(32))
        ordered = keys.astype(np.uint32).view(np.float32)
        of_controls = np.sort(values[: np.searchsorted(cells, self._controls)])
        if is_counts:
            ordered, of_controls = np.log1p(ordered), np.log1p(of_controls)
        ordered_controls = np.append(np.zeros(self._controls - len(of_controls)), of_controls)
        return wasserstein_distances(ordered_controls, ordered, starts, self.cells)


class PerturbationTests(GroupTests):
    """The same for cells that are each in one group. The controls' groups are shams.

    The test needs neither strata nor a seed, so those are not used.
    """

    def __init__(
        self, controls: CellGroups, perturbed: CellGroups, perturbations: int, scale: ValueScale, seed: int
    ) -> None:
        both = controls.covariates, perturbed.covariates
        covariates = Covariates(
            np.vstack([side.continuous for side in both]),
            np.vstack([side.levels for side in both]),
            np.concatenate([side.depth for side in both]),
        )
        members = memberships(np.append(np.full(len(controls.groups), -1), perturbed.groups), perturbations)
        shams = memberships(np.append(controls.groups, np.full(len(perturbed.groups), -1)), controls.groups.max() + 1)
        super().__init__(covariates, len(controls.groups), members, shams, scale)

    def of_gene(self, name: str, controls: Array, perturbed: Array) -> GeneEffects:
        """From the gene's values in the two sets of cells."""
        return self.of_values(np.append(controls, perturbed))

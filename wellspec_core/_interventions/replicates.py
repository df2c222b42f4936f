"""The variation between wells, clones or guides, whose cells are alike and so are not independent evidence.

Each such unit multiplies a gene's rate by a factor of its own, with variance t. A group that lies in k units of one
size then varies by t / k, however many cells it has. So t is estimated for each gene, and added to the test's variance.

Two sets of units show t: those of the controls, and those of one perturbation about their common mean. A gene has few
of either, so its estimate is pulled towards that of the other genes. A sham's own units never count towards its t.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from wellspec_core._checks import Array
from wellspec_core._interventions.effects import GroupChanges

#: In place of a parent: a unit of the controls, and a group that is no unit of this kind.
OF_CONTROLS, NO_UNIT = -1, -2
#: Where a perturbation moves a gene, its guides differ in strength, and that is no noise. So only the others count.
_QUIET_Z = 2
_OUTLIER_ERRORS = 3  # beyond this, a gene is taken to be unlike the others
_CLEAR_ERRORS = 2  # below this, the genes are taken to show no variation at all
_PRIOR_ROUNDS = 6
_TINY = 1e-12


@dataclass(frozen=True)
class _Scatter:
    """Of some sets of units about their means. `excess / information` estimates t (DerSimonian and Laird 1986)."""

    excess: Array
    information: Array
    freedom: Array

    @classmethod
    def of(cls, sums: Array) -> "_Scatter":
        """From each set's sums, as `_unit_sums` gives them."""
        units, weights, squared_weights, ratios, squares = sums
        weights = np.maximum(weights, _TINY)
        freedom = np.maximum(np.rint(units) - 1, 0)
        excess = squares - ratios**2 / weights - freedom
        return cls(excess * (freedom > 0), (weights - squared_weights / weights) * (freedom > 0), freedom)

    @classmethod
    def stacked(cls, of_genes: list["_Scatter"]) -> "_Scatter":
        return cls(*(np.array([getattr(each, field.name) for each in of_genes]) for field in fields(cls)))

    def pooled(self) -> "_Scatter":
        return _Scatter(*(values.sum(axis=-1, keepdims=True) for values in vars(self).values()))

    @property
    def estimate(self) -> Array:
        return self.excess / np.maximum(self.information, _TINY)

    def error_variance(self, truth: Array) -> Array:
        """Of the estimate; huge where there is none."""
        freedom = np.maximum(self.freedom, 1)
        return 2 * freedom * (1 / np.maximum(self.information, _TINY) + truth / freedom) ** 2


def _unit_sums(changes: GroupChanges, sets: Array, count: int) -> Array:
    """Five sums for each set. A group whose set is negative is in none."""
    units = np.flatnonzero((sets >= 0) & np.isfinite(changes.ratio) & (changes.noise > 0) & np.isfinite(changes.noise))
    weights = 1 / changes.noise[units]
    ratios = changes.ratio[units] - 1
    terms = np.ones(len(units)), weights, weights**2, weights * ratios, weights * ratios**2
    return np.array([np.bincount(sets[units], term, count) for term in terms])


def _across_genes(scatter: _Scatter) -> tuple[Array, Array, Array]:
    """From genes by sets: the mean of t, its standard error, and t's variance between genes. Outliers are cut back."""
    mean = variance = np.zeros(scatter.excess.shape[1])
    for _ in range(_PRIOR_ROUNDS):
        noise = scatter.error_variance(mean)
        weights = 1 / (noise + variance)
        estimates = np.minimum(scatter.estimate, mean + _OUTLIER_ERRORS * np.sqrt(noise + variance))
        mean = np.maximum((weights * estimates).sum(axis=0) / weights.sum(axis=0), 0)
        beyond_noise = np.square(estimates - mean) - scatter.error_variance(mean)
        variance = np.clip((weights**2 * beyond_noise).sum(axis=0) / (weights**2).sum(axis=0), 0, 2 * mean**2)
    return mean, weights.sum(axis=0) ** -0.5, variance


def _prior(scatter: _Scatter) -> Array:
    """The mean of t in each set, and its variance with that mean's error."""
    mean, error, variance = _across_genes(scatter)
    return np.array([mean, variance + error**2]) * (mean > _CLEAR_ERRORS * error)


def _posterior(scatter: _Scatter, prior: Array) -> tuple[Array, Array]:
    """One gene's t, and its variance."""
    mean, variance = prior
    noise = scatter.error_variance(mean)
    weight = variance / (variance + noise)
    if_unlike_others = scatter.estimate - _OUTLIER_ERRORS * np.sqrt(noise)
    shrunk = mean + weight * (scatter.estimate - mean)
    return np.maximum(np.maximum(shrunk, if_unlike_others), 0), (1 - weight) * variance


@dataclass(frozen=True)
class Replicates:
    """One kind of unit. Every array has an element, or a column, for each group."""

    parents: Array  # the perturbation that the group is a unit of, or OF_CONTROLS or NO_UNIT
    shams: Array  # for a unit of the controls, the sham that has most of its cells, or -1
    own_shares: Array  # the sum of the squared shares that the group's units have of it: 1 / k
    control_shares: Array  # the same for the controls' units, in the difference between the group and the controls
    control_prior: Array  # two rows, as `_prior` gives them
    own_prior: Array
    least: Array  # the t that the group's own units show beyond doubt, over all genes

    @classmethod
    def of(cls, parents: Array, shams: Array, own_shares: Array, control_shares: Array) -> "Replicates":
        """Before anything has been learnt."""
        nothing = np.zeros((2, len(parents)))
        return cls(parents, shams, own_shares, control_shares, nothing, nothing, nothing[0])

    def taken(self, groups: Array) -> "Replicates":
        """For these groups alone, which may repeat. None of them is then a sham or a perturbation's unit."""
        part = Replicates(*(getattr(self, field.name)[..., groups] for field in fields(self)))
        parents = np.where(part.parents == OF_CONTROLS, OF_CONTROLS, NO_UNIT)
        return replace(part, parents=parents, shams=np.full(len(groups), -1))

    @cached_property
    def _shams_and_places(self) -> tuple[int, Array]:
        """How many shams have units, and each group's place among those; for any other group, the next place."""
        shams = np.unique(self.shams[(self.parents == OF_CONTROLS) & (self.shams >= 0)])
        place = np.full(len(self.parents), len(shams))
        place[shams] = np.arange(len(shams))
        return len(shams), place

    def _of_controls(self, changes: GroupChanges) -> _Scatter:
        """The scatter without each sham in turn, and then of all."""
        shams, place = self._shams_and_places
        sets = np.where(self.shams >= 0, place[self.shams], shams)
        sums = _unit_sums(changes, np.where(self.parents == OF_CONTROLS, sets, -1), shams + 1)
        left_out = sums * (np.arange(shams + 1) < shams)
        return _Scatter.of(sums.sum(axis=1, keepdims=True) - left_out)

    def _of_perturbations(self, changes: GroupChanges) -> _Scatter:
        is_quiet = np.abs(changes.z[np.maximum(self.parents, 0)]) < _QUIET_Z
        return _Scatter.of(_unit_sums(changes, np.where(is_quiet, self.parents, -1), max(self.parents.max() + 1, 1)))

    def learnt(self, of_genes: Iterable[GroupChanges]) -> "Replicates":
        """With what a sample of genes says of t."""
        scatters = [(self._of_controls(changes), self._of_perturbations(changes)) for changes in of_genes]
        if not scatters:
            return self
        of_controls, own = (_Scatter.stacked(list(of_kind)) for of_kind in zip(*scatters, strict=True))
        _, place = self._shams_and_places
        mean, error, _ = _across_genes(own)
        least = np.zeros(len(place))
        least[: len(mean)] = np.maximum(mean - _OUTLIER_ERRORS * error, 0)
        own_prior = np.repeat(_prior(own.pooled()), len(place), axis=1)
        return replace(self, control_prior=_prior(of_controls)[:, place], own_prior=own_prior, least=least)

    def added_variance(self, changes: GroupChanges) -> tuple[Array, Array]:
        """To each group's ratio, and the variance of that estimate."""
        scatter = self._of_controls(changes)
        _, place = self._shams_and_places
        of_groups = _Scatter(*(values[place] for values in vars(scatter).values()))
        control, control_doubt = _posterior(of_groups, self.control_prior)
        own, own_doubt = _posterior(self._of_perturbations(changes).pooled(), self.own_prior)
        own_doubt = np.where(own > control, own_doubt, control_doubt)
        own = np.maximum(np.maximum(own, control), self.least)

        # If the controls are one unit, the perturbations' units must speak for it.
        is_unknown = (of_groups.freedom == 0) & (self.own_shares > 0)
        control = np.where(is_unknown, own, control)
        error = self.own_shares * np.sqrt(own_doubt) + self.control_shares * np.sqrt(control_doubt)
        return self.own_shares * own + self.control_shares * control, error**2


def widened(changes: GroupChanges, kinds: list[Replicates], *, are_logs: bool) -> GroupChanges:
    """By the kind of unit that adds most. Guides vary by their clones too, so the kinds are not summed."""
    added = doubt = np.zeros(len(changes.z))
    for kind in kinds:
        of_kind, doubt_of_kind = kind.added_variance(changes)
        doubt = np.where(of_kind > added, doubt_of_kind, doubt)
        added = np.maximum(of_kind, added)
    if not added.any():
        return changes

    with np.errstate(invalid="ignore"):
        widening = np.nan_to_num(1 + added / changes.null_variance, nan=1)
        # Student's t with Satterthwaite's degrees of freedom, as a normal score (Wallace 1959).
        freedom = np.nan_to_num(2 * (changes.null_variance + added) ** 2 / np.maximum(doubt, _TINY), nan=1 / _TINY)
        freedom = np.clip(freedom, 1, 1 / _TINY)
        z = np.sign(changes.z) * np.sqrt((freedom - 0.5) * np.log1p(changes.z**2 / widening / freedom))
    se = np.hypot(changes.se, np.sqrt(added) / np.log(2)) if are_logs else changes.se * np.sqrt(widening)
    return replace(changes, z=z, se=se)

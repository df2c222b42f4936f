"""The cells that are compared with the controls, and all that the comparisons adjust for."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, DROPPED, UNMEASURED
from wellspec._input.labels.many_guides import guide_counts
from wellspec._input.nuisances import Nuisances, has_nuisances, nuisances_of
from wellspec._input.perturbations import LabelledCells, Pairs, Perturbations, Units, guides_among_many, units_within
from wellspec_core.unstable import OF_CONTROLS, Array

_OWN_SAMPLE_SHARE = 0.9  # of a perturbation's cells


@dataclass(frozen=True)
class ComparedCells:
    """`rows` of the input: the controls, the cells of the perturbations and pairs, and then any other usable cells.

    The first `tested` are the rows of the groups' members. A group is compared with the first `references`, which are
    the controls, or all the cells where a cell has many guides.
    """

    rows: Array
    controls: int
    references: int
    tested: int
    perturbations: Perturbations
    pairs: Pairs
    guides: Units
    samples: Units
    nuisances: Nuisances
    log_guides: Array | None  # of how many each cell has, if they have many
    incomplete: int  # perturbed cells that are not among the rows, for want of a depth or a covariate

    @cached_property
    def without_controls(self) -> Array:
        """Tested cells by factors: whether no control has the cell's level, so that it cannot be compared."""
        levels = self.nuisances.categorical
        return np.column_stack([~np.isin(codes[: self.tested], codes[: self.references]) for codes in levels.T])

    @property
    def is_compared(self) -> Array:
        return np.count_nonzero(self.without_controls, axis=1) == 0

    def mean_changes(self, values: Array) -> Array:
        """For each perturbation, its cells' mean value less that of the controls of their batches."""
        batch = self.nuisances.batch[: self.tested]
        of_batches = pd.Series(values[: self.references]).groupby(batch[: self.references]).mean()
        changes = values[: self.tested] - of_batches.reindex(batch).to_numpy()
        members = self.perturbations.members[self.is_compared]
        with np.errstate(invalid="ignore"):
            return members.T @ changes[self.is_compared] / members.getnnz(axis=0)

    def depth_log2fc(self) -> Array:
        """NaN if the depth is not known."""
        log_depth = self.nuisances.log_depth
        if not log_depth.any():
            return np.full(len(self.perturbations.names), np.nan)
        if self.log_guides is not None:
            # Larger cells show more guides, so the cells that have any one guide are larger than the rest.
            log_depth = log_depth - pd.Series(log_depth).groupby(self.log_guides).transform("mean").to_numpy()
        return self.mean_changes(log_depth / np.log(2))

    def has_own_sample(self) -> Array:
        """For each perturbation, whether its cells are one sample that has no controls."""
        samples, sizes = self.samples, self.perturbations.sizes
        with_controls = {
            name for name, parent in zip(samples.names, samples.parents, strict=True) if parent == OF_CONTROLS
        }
        has_own = np.zeros(len(sizes), bool)
        for name, parent, cells in zip(samples.names, samples.parents, samples.sizes, strict=True):
            if name not in with_controls and cells >= _OWN_SAMPLE_SHARE * sizes[parent]:
                has_own[parent] = True
        return has_own


def _log_guides(experiment: Experiment, rows: Array, perturbations: Perturbations, guides: Units) -> Array:
    """Larger cells show more guides. A column that counts them knows of guides that the labels leave out."""
    in_labels = np.maximum(perturbations.members.getnnz(axis=1), guides.members.getnnz(axis=1))
    counted = [np.nan_to_num(counts.to_numpy()[rows]) for counts in guide_counts(experiment.source.obs)]
    return np.log1p(np.max([in_labels, *counted], axis=0))


def _are_guides(experiment: Experiment, guides: Units, perturbations: Perturbations) -> Array:
    """A column of labels may name only the control guides. A target's own name is no guide, nor a list of targets."""
    meanings = experiment.readings[0].meanings
    are_guides = []
    for name, parent in zip(guides.names, guides.parents, strict=True):
        is_list = experiment.against_rest and name in meanings and bool(meanings[name].parts)
        are_guides.append(not is_list and (parent == OF_CONTROLS or name != perturbations.names[parent]))
    return np.array(are_guides, bool)


def compared_cells(experiment: Experiment, roles: Array, totals: Array) -> ComparedCells:
    """Nothing is stored, since this needs no values."""
    control_rows = np.flatnonzero(roles == CONTROL)
    usable = has_nuisances(experiment, control_rows) & (roles != DROPPED)
    rows = np.append(control_rows, np.flatnonzero(usable & (roles != CONTROL)))
    controls = len(control_rows)
    labelled = LabelledCells(experiment, rows)
    perturbations, pairs = labelled.perturbations(), labelled.pairs()

    is_tested = (perturbations.members.getnnz(axis=1) > 0) | (pairs.members.getnnz(axis=1) > 0)
    is_tested[: len(rows) if experiment.against_rest else controls] = True
    tested_rows = rows[is_tested]
    references = len(rows) if experiment.against_rest else controls
    rows = np.append(tested_rows, rows[~is_tested])
    perturbations = replace(perturbations, members=perturbations.members[is_tested])
    pairs = replace(pairs, members=pairs.members[is_tested])

    guides = samples = Units.none(len(tested_rows))
    if experiment.guides is not None:
        names = experiment.guides.to_numpy()[tested_rows]
        if experiment.against_rest:
            guides = guides_among_many(names, perturbations, labelled.with_control_guides())
        else:
            guides = units_within(names, perturbations, controls)
        guides = guides.only(_are_guides(experiment, guides, perturbations))
    not_a_factor = None
    if experiment.samples is not None:
        column = experiment.samples.column
        samples = units_within(
            column.astype(object).map(str, na_action="ignore").to_numpy()[tested_rows], perturbations, controls
        )
        not_a_factor = None if experiment.samples.is_factor else column.name

    nuisances = nuisances_of(experiment, rows, references, totals, without=not_a_factor)
    log_guides = None
    if experiment.against_rest:
        log_guides = _log_guides(experiment, rows, perturbations, guides)
        if np.ptp(log_guides) > 0:
            nuisances = replace(nuisances, continuous=np.column_stack([nuisances.continuous, log_guides]))
    incomplete = int(np.count_nonzero(((roles >= 0) | (roles == UNMEASURED)) & ~usable))
    return ComparedCells(
        rows,
        controls,
        references,
        len(tested_rows),
        perturbations,
        pairs,
        guides,
        samples,
        nuisances,
        log_guides,
        incomplete,
    )

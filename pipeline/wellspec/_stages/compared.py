"""The cells that are compared with the controls, and all that the comparisons adjust for."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL, DROPPED, UNMEASURED
from wellspec._input.nuisances import Nuisances, has_nuisances, nuisances_of
from wellspec._input.perturbations import Perturbations, single_perturbations
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class ComparedCells:
    """`rows` of the input: the controls, the cells of the single perturbations, and then any other usable cells."""

    rows: Array
    controls: int
    perturbations: Perturbations
    nuisances: Nuisances
    incomplete: int  # perturbed cells that are not among the rows, for want of a depth or a covariate

    @property
    def perturbed(self) -> slice:
        return slice(self.controls, self.controls + len(self.perturbations.rows))

    def without_controls(self) -> Array:
        """Perturbed cells by factors: whether no control has the cell's level, so that it cannot be compared."""
        levels = self.nuisances.categorical
        return np.column_stack([~np.isin(codes[self.perturbed], codes[: self.controls]) for codes in levels.T])

    def mean_changes(self, values: Array) -> Array:
        """For each perturbation, its cells' mean value less that of the controls of their batches."""
        batch = self.nuisances.batch
        of_batches = pd.Series(values[: self.controls]).groupby(batch[: self.controls]).mean()
        changes = pd.Series(values[self.perturbed] - of_batches.reindex(batch[self.perturbed]).to_numpy())
        changes[self.without_controls().any(axis=1)] = np.nan
        return changes.groupby(self.perturbations.groups).mean().to_numpy()

    def depth_log2fc(self) -> Array:
        """NaN if the depth is not known."""
        log_depth = self.nuisances.log_depth
        return self.mean_changes(log_depth / np.log(2) if log_depth.any() else np.full(len(log_depth), np.nan))


def compared_cells(experiment: Experiment, roles: Array, totals: Array) -> ComparedCells:
    """Nothing is stored, since this needs no values."""
    control_rows = np.flatnonzero(roles == CONTROL)
    usable = has_nuisances(experiment, control_rows) & (roles != DROPPED)
    perturbations = single_perturbations(experiment, roles, usable)

    tested_rows = np.append(control_rows, perturbations.rows)
    other_rows = np.setdiff1d(np.flatnonzero(usable), tested_rows)
    rows = np.append(tested_rows, other_rows)
    nuisances = nuisances_of(experiment, rows, len(control_rows), totals)
    incomplete = np.count_nonzero(((roles >= 0) | (roles == UNMEASURED)) & ~usable)
    return ComparedCells(rows, len(control_rows), perturbations, nuisances, int(incomplete))

"""The cells that are compared with the controls, and all that the comparisons adjust for."""

from dataclasses import dataclass

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.labels import DROPPED
from wellspec._input.nuisances import Nuisances, has_nuisances, nuisances_of
from wellspec._input.perturbations import Perturbations, single_perturbations
from wellspec._stages.preprocess import Prepared
from wellspec_core.unstable import Array


@dataclass(frozen=True)
class ComparedCells:
    """`rows` of the input: the controls, the cells of the single perturbations, and then any other usable cells."""

    rows: Array
    controls: int
    perturbations: Perturbations
    nuisances: Nuisances

    @property
    def perturbed(self) -> slice:
        return slice(self.controls, self.controls + len(self.perturbations.rows))


def compared_cells(experiment: Experiment, prepared: Prepared) -> ComparedCells:
    """Nothing is stored, since this needs no values."""
    plan, roles = prepared.plan, prepared.participants.roles
    control_rows = plan.rows[plan.controls]
    usable = has_nuisances(experiment, control_rows) & (roles != DROPPED)
    perturbations = single_perturbations(experiment, roles, usable)

    tested_rows = np.append(control_rows, perturbations.rows)
    other_rows = np.setdiff1d(np.flatnonzero(usable), tested_rows)
    rows = np.append(tested_rows, other_rows)
    nuisances = nuisances_of(experiment, rows, len(control_rows), prepared.cell_scan.totals)
    return ComparedCells(rows, len(control_rows), perturbations, nuisances)

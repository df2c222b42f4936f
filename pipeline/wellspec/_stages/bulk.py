"""The shifts stage: what a gene's counts are measured against, where the cell's total would mislead.

HBE1 is 44% of one panel's counts. A perturbation that halves it lowers the total, and every other gene seems to rise.
So a gene that dominates the total is taken out of it. Then a first look at a few hundred genes finds the perturbations
under which most genes still shift alike, and the depth of their cells is corrected by that shift.
"""

from dataclasses import dataclass, replace

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.group_tests import Layout, run_group_tests
from wellspec._stages.preprocess import Prepared, gather_genes
from wellspec._stages.scans import GeneScan
from wellspec._storage.contents.estimates import row_blocks
from wellspec._storage.nodes import Matrix
from wellspec_core import Covariates
from wellspec_core.unstable import LEAST_BULK_GENES, LEAST_SHIFT, MOST_DEPTH_SHARE, Array, Bulk, chance_spread

SHIFT_STAGE = "shifts"
_LEAST_BULK_DETECTION = 0.05
_BULK_CANDIDATES, _BULK_GENES = 2000, 250
_CHANCE_GROUPS = 30  # of controls, which show how far the genes shift together by chance
_SHIFT_DIGITS = 3  # so that rounding in the first look does not rename the second


@dataclass(frozen=True)
class AgainstBulk:
    """The cells with the depth and shifts to measure by, and which perturbations shift the bulk within the total."""

    layout: Layout
    has_shifted: Array


def _bulk_genes(scan: GeneScan) -> Array:
    """An even sample of the well-detected genes. The very best are mostly ribosomal, and move together."""
    candidates = np.flatnonzero((scan.detection >= _LEAST_BULK_DETECTION) & ~scan.missing & ~scan.constant)
    best_first = candidates[np.argsort(-scan.detection[candidates], kind="stable")][:_BULK_CANDIDATES]
    return np.sort(best_first[:: max(len(best_first) // _BULK_GENES, 1)])


def _dominant_genes(experiment: Experiment, compared: ComparedCells) -> Array:
    """By their share of the depth in the sampled controls."""
    sample = experiment.sample
    is_control = experiment.roles[sample.rows] == CONTROL
    depth = np.zeros(len(experiment.roles))
    depth[compared.rows] = np.exp(compared.nuisances.log_depth)
    of_controls = depth[sample.rows[is_control]]
    counts = sample.finite_values[is_control][of_controls > 0].sum(axis=0, dtype=np.float64)
    return sample.genes[counts > MOST_DEPTH_SHARE * of_controls.sum()]


def _first_look(experiment: Experiment, compared: ComparedCells, covariates: Covariates, genes: Array) -> Layout:
    perturbations, controls = compared.perturbations, compared.controls
    return Layout(
        rows=compared.rows[: compared.perturbed.stop],
        perturbation_of_cell=np.append(np.full(controls, -1), perturbations.groups),
        sham_of_cell=np.append(np.arange(controls) % _CHANCE_GROUPS, np.full(len(perturbations.rows), -1)),
        continuous=covariates.continuous,
        levels=covariates.levels,
        depth=covariates.depth,
        genes=genes,
        shifts=np.zeros(len(perturbations.names)),
        controls=controls,
        scale=experiment.value_scale.value,
        to_natural_logs=experiment.to_natural_logs,
        follows_depth=False,
        with_distances=False,
    )


def _common_shifts(context: Context, raw: Matrix, prepared: Prepared, layout: Layout) -> Array:
    """For each perturbation; 0 for most."""
    stored = run_group_tests(context, SHIFT_STAGE, raw, prepared, layout)
    spread = chance_spread(stored.sham_scores(layout.genes))
    shifts = []
    for rows in row_blocks(stored.perturbations):
        estimates = stored.read(rows, layout.genes)
        for bulk in map(Bulk.of, estimates.log2fc, estimates.se):
            shifts.append(bulk.shift if bulk.has_shifted(spread) else 0.0)
    return np.round(shifts, _SHIFT_DIGITS)


def measure_bulk(
    context: Context, experiment: Experiment, raw: Matrix, prepared: Prepared, compared: ComparedCells
) -> AgainstBulk:
    """Keyed like the effects."""
    nuisances, tested = compared.nuisances, slice(compared.perturbed.stop)
    covariates = Covariates(nuisances.continuous, nuisances.categorical, np.exp(nuisances.log_depth))[tested]
    layout = _first_look(experiment, compared, covariates, _bulk_genes(prepared.gene_scan))
    # Readings have no total to share, and a small panel has no bulk.
    if experiment.value_scale.difference_unit or len(layout.genes) < LEAST_BULK_GENES:
        context.runner.skip(SHIFT_STAGE)
        return AgainstBulk(layout, has_shifted=layout.shifts != 0)

    shifts_of_rest = np.zeros(len(layout.shifts))
    if prepared.plan.depth_includes_genes and len(dominant := _dominant_genes(experiment, compared)):
        of_dominant = np.nan_to_num(gather_genes(raw, dominant, layout.rows), posinf=0).sum(axis=0)
        rest = np.maximum(covariates.depth - of_dominant, 1)
        shifts_of_rest = compared.mean_changes(np.log2(rest / covariates.depth))
        layout = _first_look(experiment, compared, covariates.with_depth(rest), layout.genes)

    shifts = _common_shifts(context, raw, prepared, layout)
    has_shifted = (shifts != 0) | (np.abs(shifts_of_rest) >= LEAST_SHIFT)
    return AgainstBulk(replace(layout, shifts=shifts), has_shifted)

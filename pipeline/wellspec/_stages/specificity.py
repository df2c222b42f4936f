"""Which effects belong to one guide, or to where a gene lies, and not to the target's gene."""

from dataclasses import dataclass

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._stages.compared import ComparedCells
from wellspec._stages.group_columns import GroupColumns
from wellspec._storage.contents.estimates import StoredEstimates, row_blocks
from wellspec_core.unstable import OF_CONTROLS, UNTESTED, Array, compare_guides, family_threshold, nearby_genes

QUIET, ACTIVE = "quiet", "active"


@dataclass(frozen=True)
class GuideChecks:
    """The arrays have an element for each of the compared guides. `one_guide` has a perturbation's marked genes."""

    on_target_log2fc: Array
    on_target_z: Array
    strength: Array
    status: Array
    one_guide: dict[int, Array]


def check_guides(stored: StoredEstimates, compared: ComparedCells, columns: GroupColumns, genes: Array) -> GuideChecks:
    """`genes` are those of the input that were tested, in rising order."""
    guides, perturbations = compared.guides, compared.perturbations
    count = len(guides.names)
    on_target_log2fc, on_target_z, strength = np.full((3, count), np.nan)
    checks = GuideChecks(on_target_log2fc, on_target_z, strength, np.full(count, UNTESTED, object), {})
    is_placed = columns.of_guides >= 0
    sizes = guides.sizes

    control_guides = np.flatnonzero(
        is_placed & (guides.parents == OF_CONTROLS) & np.isin(columns.of_guides, columns.shams)
    )
    threshold = family_threshold(len(control_guides) * len(genes))
    for block in row_blocks(len(control_guides)):
        z = stored.read(columns.of_guides[control_guides[block]], genes).z
        checks.status[control_guides[block]] = np.where((np.abs(z) > threshold).any(axis=1), ACTIVE, QUIET)

    for rows in row_blocks(len(perturbations.names)):
        here = np.flatnonzero(is_placed & (guides.parents >= rows.start) & (guides.parents < rows.stop))
        if not len(here):
            continue
        estimates = stored.read(columns.of_guides[here], genes)
        pooled_z = stored.read(rows, genes).z
        is_known = np.isfinite(estimates.z) & (estimates.se > 0)
        for row in np.unique(guides.parents[here]).tolist():
            siblings = np.flatnonzero((guides.parents[here] == row) & is_known.any(axis=1))
            known = np.flatnonzero(is_known[siblings].all(axis=0))
            if len(siblings) < 2 or not len(known):
                continue
            log2fc, se, z = (
                values[np.ix_(siblings, known)] for values in (estimates.log2fc, estimates.se, estimates.z)
            )
            own = next(iter(np.flatnonzero(genes[known] == perturbations.genes[row]).tolist()), -1)
            found = compare_guides(log2fc, se, z, sizes[here[siblings]], pooled_z[row - rows.start, known], own)
            checks.strength[here[siblings]] = found.strength
            checks.status[here[siblings]] = found.status
            checks.one_guide[row] = genes[known[found.is_one_guides]]
            if own >= 0:
                checks.on_target_log2fc[here[siblings]] = log2fc[:, own]
                checks.on_target_z[here[siblings]] = z[:, own]
    return checks


def check_neighbours(
    experiment: Experiment, stored: StoredEstimates, compared: ComparedCells, genes: Array
) -> dict[int, Array]:
    """The nearby genes of each perturbation whose own gene has a known place."""
    positions, perturbations = experiment.positions, compared.perturbations
    if positions is None:
        return {}
    places = positions.places[genes]
    nearby = {}
    for rows in row_blocks(len(perturbations.names)):
        for row, z in enumerate(stored.read(rows, genes).z, rows.start):
            target = positions.of_target(perturbations.names[row], perturbations.genes[row])
            if target is not None:
                is_nearby = nearby_genes(
                    places, positions.places.chromosomes[target], positions.places.starts[target], z
                )
                nearby[row] = genes[is_nearby & (genes != perturbations.genes[row])]
    return nearby

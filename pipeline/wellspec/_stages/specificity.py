"""The guides stage: which effects belong to one guide, or to where a gene lies, and not to the target's gene."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.group_columns import GroupColumns
from wellspec._stages.signatures import SignatureRule
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import Estimates, StoredEstimates, row_blocks
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import (
    OF_CONTROLS,
    UNTESTED,
    Array,
    Places,
    compare_guides,
    family_threshold,
    nearby_genes,
)

GUIDE_STAGE = "guides"
QUIET, ACTIVE = "quiet", "active"
_NO_GENES = np.empty(0, int)


@dataclass(frozen=True)
class _Design:
    """Genes are the input's. The guides are those that were tested by themselves."""

    blocks: list[tuple[int, int]]  # of the perturbations
    genes: Array  # that were tested, in rising order
    own_genes: Array
    guides: Array  # among the compared guides
    guide_parents: Array
    guide_columns: Array
    guide_sizes: Array
    places: Places | None
    target_places: Array  # each perturbation's row in `places`, or -1
    rule: SignatureRule | None


@dataclass(frozen=True)
class _GuideCheck:
    guide: int
    status: str
    strength: float
    on_target_log2fc: float
    on_target_z: float


@dataclass(frozen=True)
class BlockChecks:
    """Of some perturbations, by their row. Genes are the input's, but those of a signature are the profiled ones."""

    on_target: Estimates  # NaN where the perturbed gene is not measured
    guides: list[_GuideCheck]
    one_guide: dict[int, Array]
    nearby: dict[int, Array]  # for each perturbation whose place is known
    signatures: dict[int, Array]

    def marked(self, row: int) -> Array:
        """The genes that the perturbation moves by one guide, or by lying near."""
        return np.append(self.one_guide.get(row, _NO_GENES), self.nearby.get(row, _NO_GENES))


@dataclass(frozen=True)
class GuideChecks:
    """The arrays have an element for each of the compared guides. `one_guide` has a perturbation's marked genes."""

    on_target_log2fc: Array
    on_target_z: Array
    strength: Array
    status: Array
    one_guide: dict[int, Array]


def _compare_guides(
    stored: StoredEstimates, design: _Design, rows: slice, pooled_z: Array, checks: BlockChecks
) -> None:
    genes = design.genes
    here = np.flatnonzero((design.guide_parents >= rows.start) & (design.guide_parents < rows.stop))
    estimates = stored.read(design.guide_columns[here], genes)
    is_known = np.isfinite(estimates.z) & (estimates.se > 0)
    has_estimates = is_known.any(axis=1)
    for row in np.unique(design.guide_parents[here]).tolist():
        siblings = np.flatnonzero((design.guide_parents[here] == row) & has_estimates)
        known = np.flatnonzero(is_known[siblings].all(axis=0))
        if len(siblings) < 2 or not len(known):
            continue
        log2fc, se, z = (values[np.ix_(siblings, known)] for values in (estimates.log2fc, estimates.se, estimates.z))
        own = next(iter(np.flatnonzero(genes[known] == design.own_genes[row]).tolist()), -1)
        found = compare_guides(
            log2fc, se, z, design.guide_sizes[here[siblings]], pooled_z[row - rows.start, known], own
        )
        checks.one_guide[row] = genes[known[found.is_one_guides]]
        for place, guide in enumerate(design.guides[here[siblings]].tolist()):
            on_target = (log2fc[place, own], z[place, own]) if own >= 0 else (np.nan, np.nan)
            checks.guides.append(_GuideCheck(guide, found.status[place], found.strength[place], *on_target))


def _find_neighbours(design: _Design, rows: slice, pooled_z: Array, checks: BlockChecks) -> None:
    places, genes = design.places, design.genes
    if places is None:
        return
    of_genes = places[genes]
    for row, z in enumerate(pooled_z, rows.start):
        target = design.target_places[row]
        if target >= 0:
            is_nearby = nearby_genes(of_genes, places.chromosomes[target], places.starts[target], z)
            checks.nearby[row] = genes[is_nearby & (genes != design.own_genes[row])]


def _check_block(stored: StoredEstimates, shared: Shared[_Design], block: int) -> BlockChecks:
    design = once_per_worker(STAGE_SLOT, shared, shared.read)
    rows = slice(*design.blocks[block])
    on_own_genes = stored.read(rows, design.own_genes[rows])
    on_target = Estimates(*(values.diagonal() for values in vars(on_own_genes).values()))
    checks = BlockChecks(on_target, [], {}, {}, {})
    pooled_z = stored.read(rows, design.genes).z
    _compare_guides(stored, design, rows, pooled_z, checks)
    _find_neighbours(design, rows, pooled_z, checks)
    if design.rule is not None:
        for row, z in enumerate(stored.read(rows, design.rule.profiled).z, rows.start):
            signature = design.rule.signature(row, z, design.own_genes[row], checks.marked(row))
            if signature is not None:
                checks.signatures[row] = signature
    return checks


def check_perturbations(
    context: Context,
    experiment: Experiment,
    stored: StoredEstimates,
    compared: ComparedCells,
    columns: GroupColumns,
    genes: Array,
    rule: SignatureRule | None,
) -> ArrayRecords[BlockChecks]:
    """A record for each block of perturbations. `genes` are those of the input that were tested, in rising order."""
    guides, perturbations, positions = compared.guides, compared.perturbations, experiment.positions
    placed = np.flatnonzero(columns.of_guides >= 0)
    target_places = np.full(len(perturbations.names), -1)
    if positions is not None:
        for row, place in enumerate(map(positions.of_target, perturbations.names, perturbations.genes)):
            target_places[row] = -1 if place is None else place
    design = _Design(
        blocks=[(rows.start, rows.stop) for rows in row_blocks(len(perturbations.names))],
        genes=genes,
        own_genes=perturbations.genes,
        guides=placed,
        guide_parents=guides.parents[placed],
        guide_columns=columns.of_guides[placed],
        guide_sizes=guides.sizes[placed],
        places=None if positions is None else positions.places,
        target_places=target_places,
        rule=rule,
    )
    shared = context.share("design", design)
    depends_on = stored.matrix.path.name, shared.path.name, *revision_of(GUIDE_STAGE)
    compute = partial(_check_block, stored, shared)
    return context.each(GUIDE_STAGE, BlockChecks, len(design.blocks), compute, *depends_on)


def guide_checks(
    blocks: list[BlockChecks], stored: StoredEstimates, compared: ComparedCells, columns: GroupColumns, genes: Array
) -> GuideChecks:
    """The blocks' guides together, and the control guides."""
    count = len(compared.guides.names)
    on_target_log2fc, on_target_z, strength = np.full((3, count), np.nan)
    checks = GuideChecks(on_target_log2fc, on_target_z, strength, np.full(count, UNTESTED, object), {})
    for block in blocks:
        checks.one_guide.update(block.one_guide)
        for check in block.guides:
            checks.status[check.guide] = check.status
            strength[check.guide] = check.strength
            on_target_log2fc[check.guide] = check.on_target_log2fc
            on_target_z[check.guide] = check.on_target_z

    control_guides = np.flatnonzero(
        (compared.guides.parents == OF_CONTROLS) & np.isin(columns.of_guides, columns.shams)
    )
    threshold = family_threshold(len(control_guides) * len(genes))
    for rows in row_blocks(len(control_guides)):
        z = stored.read(columns.of_guides[control_guides[rows]], genes).z
        checks.status[control_guides[rows]] = np.where((np.abs(z) > threshold).any(axis=1), ACTIVE, QUIET)
    return checks

"""The preprocess stage: choose the cells and genes, and lay their values out for the workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.nuisances import nuisances_of
from wellspec._methods import ScreenMethod
from wellspec._stages.cell_scan import CellScan, scan_cells
from wellspec._stages.context import Context
from wellspec._stages.gene_scan import GeneScan, scan_genes
from wellspec._stages.participants import Participants, UsableCells, choose_participants, usable_cells
from wellspec._stages.read import RawValues
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, Plan, ReleasedCells, StoredCells, once_per_worker
from wellspec._storage.migrations import released_cells
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import MOST_BLOCK_CELLS, Column, SparseMatrix, places_of
from wellspec._storage.store import content_key
from wellspec_core.unstable import Array

_CHUNKS_PER_GENE = 16  # so that one knockdown can be read without the rest
_PIECE_VALUES = 2**25  # with the zeros
_MOST_PIECE_GENES = 128
_PANEL_QUANTILE = 0.95  # nearly the largest share, but not decided by a few odd cells


@dataclass(frozen=True)
class Prepared:
    """The cells and genes that take part. `controls_key` covers all that is estimated from the controls."""

    stored: StoredCells
    plan: Plan
    cell_scan: CellScan
    gene_scan: GeneScan
    usable: UsableCells
    participants: Participants
    controls_key: str


def preprocess(context: Context, experiment: Experiment, raw: RawValues, strong: set[str] | None) -> Prepared:
    """Keyed by the values and by the choice of cells and genes."""
    settings, store = context.settings, context.store
    cell_scan = scan_cells(context, experiment, raw)
    usable = usable_cells(experiment, settings, strong, cell_scan)
    gene_scan = scan_genes(context, experiment, raw.matrix, cell_scan, usable.roles)
    least_detection = context.method.least_detection(settings)
    participants = choose_participants(experiment, settings, least_detection, usable.roles, cell_scan.totals, gene_scan)

    plan = make_plan(context.method, experiment, participants, cell_scan.totals)
    revision = revision_of("preprocess")
    facts = {"names": plan.names, "is_counts": plan.is_counts, "panel_share": plan.panel_share}
    layout = plan.genes, plan.rows, plan.stops, plan.size_factors
    nuisances = plan.log_depth, plan.batch, plan.strata, plan.continuous, plan.categorical
    shared_plan = Shared(store.node("plan", cell_scan.values_key, facts, *layout, *nuisances, *revision), Plan)
    shared_plan.write(plan)

    controls = participants.counts.controls
    arranged = _arranged(context, raw.matrix, cell_scan.values_key, plan, shared_plan)
    store.keep_only(raw.matrix.path, shared_plan.path, arranged.path)

    of_controls = [array[:controls] for array in (plan.rows, *context.method.per_cell_inputs(plan))]
    controls_key = content_key(cell_scan.values_key, facts, plan.genes, *of_controls, *revision)
    stored = StoredCells(arranged, shared_plan, len(plan.genes))
    return Prepared(stored, plan, cell_scan, gene_scan, usable, participants, controls_key)


def make_plan(method: ScreenMethod, experiment: Experiment, participants: Participants, totals: Array) -> Plan:
    """The participants, with all that is adjusted for."""
    rows = participants.rows
    controls = participants.counts.controls
    nuisances = nuisances_of(experiment, rows, controls, totals)
    panel_share: float = 0
    if experiment.is_counts:
        shares = totals[rows] / np.exp(nuisances.log_depth)
        panel_share = round(float(np.quantile(shares[:controls], _PANEL_QUANTILE)), 3)
    return Plan(
        names=[experiment.genes.names[gene] for gene in participants.genes],
        is_counts=experiment.is_counts,
        panel_share=panel_share,
        genes=participants.genes,
        rows=rows,
        stops=participants.stops,
        size_factors=method.size_factors(experiment, participants.size_factors, nuisances.log_depth, controls),
        log_depth=nuisances.log_depth,
        batch=nuisances.batch,
        strata=nuisances.strata,
        continuous=nuisances.continuous,
        categorical=nuisances.categorical,
    )


def _arranged(
    context: Context, raw: SparseMatrix, values_key: str, plan: Plan, shared_plan: Shared[Plan]
) -> SparseMatrix | ReleasedCells:
    """The cells and genes that take part, in chunks of one gene."""
    cells, genes, controls = len(plan.rows), len(plan.genes), plan.controls.stop
    depends_on = values_key, plan.genes, plan.rows, controls, *revision_of("preprocess")
    released = released_cells(context.store.node("cells", *depends_on), genes, cells, controls, raw.shape[0])
    if released is not None:
        context.runner.skip("preprocess")
        return released
    step = raw.genes_per_task(_PIECE_VALUES, _MOST_PIECE_GENES)
    layout = (cells, genes), 1, min(step, genes), (min(max(controls, cells // _CHUNKS_PER_GENE), MOST_BLOCK_CELLS), 1)
    arranged = SparseMatrix(context.store.node("cells", *depends_on, layout), *layout)
    context.runner.fill_matrix("preprocess", arranged, partial(_arrange, raw, shared_plan, arranged))
    return arranged


def _arrange(raw: SparseMatrix, shared_plan: Shared[Plan], arranged: SparseMatrix, pieces: list[int]) -> None:
    def prepare() -> tuple[Array, Array]:
        plan = shared_plan.read()
        return plan.genes, places_of(plan.rows, raw.shape[0])

    genes, place_of_cell = once_per_worker(STAGE_SLOT, shared_plan, prepare)

    def columns(piece: int) -> Iterator[Column]:
        for column in raw.columns(genes[slice(*arranged.bounds(piece))].tolist()):
            yield Column.of(column.among(place_of_cell, arranged.shape[0]))

    for piece in pieces:
        arranged.write_columns(piece, partial(columns, piece))

"""The preprocess stage: choose the cells and genes, and lay their values out for the workers."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.nuisances import nuisances_of
from wellspec._methods import ScreenMethod
from wellspec._stages.context import Context
from wellspec._stages.participants import Participants, UsableCells, choose_participants, usable_cells
from wellspec._stages.read import RawValues, tile_width
from wellspec._stages.scans import CellScan, GeneScan, scan_cells, scan_genes
from wellspec._storage.contents.cells import Plan, StoredCells
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core.unstable import Array

_CHUNKS_PER_GENE = 16  # so that one knockdown can be read without the rest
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
    cell_scan = scan_cells(context, raw.matrix)
    usable = usable_cells(experiment, settings, strong, cell_scan)
    gene_scan = scan_genes(context, experiment, raw.matrix, cell_scan.values_key, usable.roles)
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
    genes, cells = len(plan.genes), len(plan.rows)
    arranged = Matrix(
        path=store.node("cells", cell_scan.values_key, plan.genes, plan.rows, controls, *revision),
        shape=(genes, cells),
        axis=0,
        step=min(tile_width(raw.matrix.shape[0]), genes),
        chunks=(1, max(controls, cells // _CHUNKS_PER_GENE)),
    )
    context.runner.fill_matrix("preprocess", arranged, partial(_arrange, raw.matrix, shared_plan, arranged))
    store.keep_only(raw.matrix.path, shared_plan.path, arranged.path)

    of_controls = [array[:controls] for array in (plan.rows, *context.method.per_cell_inputs(plan))]
    controls_key = content_key(cell_scan.values_key, facts, plan.genes, *of_controls, *revision)
    return Prepared(StoredCells(arranged, shared_plan), plan, cell_scan, gene_scan, usable, participants, controls_key)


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


def gather_genes(raw: Matrix, genes: Array, rows: Array) -> Array:
    """Those genes and cells of the input's copy, genes by cells, reading a tile at a time."""
    values = np.empty((len(genes), len(rows)), np.float32)
    for positions, tile, columns in tiles_with(raw, genes, (0, raw.shape[0])):
        for position, column in zip(positions, columns, strict=True):
            values[position] = tile[:, column].take(rows)
    return values


def tiles_with(raw: Matrix, genes: Array, cells: tuple[int, int]) -> Iterator[tuple[Array, Array, Array]]:
    """For each tile that holds some of the genes: their places among `genes`, the tile, and their columns in it."""
    width = raw.chunks[1]
    for tile_index in np.unique(genes // width).tolist():
        positions = np.flatnonzero(genes // width == tile_index)
        first = tile_index * width
        stop = int(genes[positions].max()) + 1
        yield positions, raw.read(cells, (first, stop), order="F"), genes[positions] - first


def _arrange(raw: Matrix, shared_plan: Shared[Plan], arranged: Matrix, pieces: list[int]) -> None:
    plan = shared_plan.read()
    for piece in pieces:
        start, stop = arranged.bounds(piece)
        arranged.write(piece, gather_genes(raw, plan.genes[start:stop], plan.rows))

"""The effects stage: every single perturbation against every gene that has counts."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.perturbations import Perturbations
from wellspec._stages.blankets import Network
from wellspec._stages.bulk import BULK_STAGES, measure_bulk
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations
from wellspec._stages.effect_table import TABLE_STAGE, EffectBlock, EffectTable, TableShape, finish_blocks
from wellspec._stages.group_columns import GroupColumns, group_columns
from wellspec._stages.group_tests import run_group_tests
from wellspec._stages.null_check import too_many_alarms
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._stages.responses import RESPONSE_STAGES, learn_responses
from wellspec._stages.signatures import SignatureRule
from wellspec._stages.specificity import GUIDE_STAGE, GuideChecks, check_perturbations, guide_checks
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.estimates import Estimates, StoredEstimates, concatenated, row_blocks
from wellspec_core.unstable import KNOCKDOWN_LEVEL, Array, Change, ValueScale, screen_direction, two_sided_p

_STAGE, _EDGE_STAGE = "effects", "along edges"
EFFECT_STAGES = *BULK_STAGES, _STAGE, GUIDE_STAGE, *RESPONSE_STAGES, TABLE_STAGE, _EDGE_STAGE
_NO_ESTIMATES = Estimates(*np.empty((4, 0), np.float32))


@dataclass(frozen=True)
class ShamCheck:
    """How often the test found an effect of a sham. `column` holds the guides used; None for random controls."""

    column: str | None
    shams: int
    tests: int
    false_alarms: int
    rate: float
    level: float
    passed: bool


@dataclass(frozen=True)
class Effects:
    """`on_target` has an element per perturbation. The effects on the input's `genes` stay in the `table`."""

    names: list[str]
    measured: Array
    row_of_gene: dict[int, int]  # the perturbation of each screened gene that has one
    cells: Array
    on_target: Estimates
    along_edges: dict[tuple[int, int], Change]  # by the perturbed gene and its neighbour in the network
    genes: Array  # the screened ones, and all others that were asked for and could be tested
    screened: Array
    has_common_shift: Array
    table: EffectTable
    blocks: ArrayRecords[EffectBlock]
    responding_shares: Array
    pair_columns: slice
    half_columns: Array
    guides: GuideChecks
    nearby: dict[int, Array]  # the input's genes, for each perturbation whose place is known
    direction: int
    scale: ValueScale
    to_natural_logs: float
    sham_check: ShamCheck | None


def measure_effects(
    context: Context,
    experiment: Experiment,
    raw: RawValues,
    prepared: Prepared,
    compared: ComparedCells,
    correlations: Correlations,
    network: Network,
) -> Effects | None:
    """Each gene is measured against the bulk of the genes, where that differs from the cell's total."""
    settings, plan, perturbations = context.settings, prepared.plan, compared.perturbations
    if not perturbations.names and not compared.pairs.names:
        for stage in EFFECT_STAGES:
            context.runner.skip(stage)
        return None

    columns = group_columns(experiment, compared, settings.seed)
    bulk = measure_bulk(context, experiment, raw.matrix, prepared, compared, columns)
    asked_for = np.arange(raw.matrix.shape[1])
    if settings.genes:
        asked_for = np.unique(experiment.indices_of(settings.genes, "--genes"))
    wanted = np.union1d(asked_for, perturbations.genes[perturbations.genes >= 0])
    layout = replace(
        bulk.layout,
        genes=np.setdiff1d(wanted, prepared.cell_scan.empty_genes),
        follows_depth=True,
        with_distances=len(perturbations.names),
    )
    stored = run_group_tests(context, _STAGE, raw.matrix, prepared, layout, bulk.replicates)

    tested = layout.genes[stored.were_tested(layout.genes)]
    rule = None
    if compared.log_guides is None:
        rule = SignatureRule.of(compared, correlations.genes, prepared.gene_scan.detection)
    checks = check_perturbations(context, experiment, stored, compared, columns, tested, rule)
    responses = learn_responses(
        context, raw.matrix, prepared, compared, correlations, replace(bulk, layout=layout), checks
    )
    genes = np.union1d(plan.genes, np.intersect1d(asked_for, tested))
    bounds = [(rows.start, rows.stop) for rows in row_blocks(len(perturbations.names))]
    shape = TableShape(bounds, perturbations.genes, genes, plan.genes, raw.matrix.shape[1])
    table = EffectTable(stored, checks, responses.retested, context.share("tableshape", shape))
    blocks = finish_blocks(context, table, correlations.products)

    of_blocks = list(checks)
    row_of_gene = _row_of_gene(perturbations, plan.genes)
    on_target = concatenated([_NO_ESTIMATES, *(block.on_target for block in of_blocks)])
    return Effects(
        names=perturbations.names,
        measured=perturbations.genes >= 0,
        row_of_gene=row_of_gene,
        cells=perturbations.members[compared.is_compared].getnnz(axis=0),
        on_target=on_target,
        along_edges=_along_edges(context, table, blocks, row_of_gene, network),
        genes=genes,
        screened=plan.genes,
        has_common_shift=bulk.has_shifted,
        table=table,
        pair_columns=columns.pairs,
        half_columns=columns.halves,
        blocks=blocks,
        responding_shares=responses.shares,
        guides=guide_checks(of_blocks, stored, compared, columns, tested),
        nearby={row: nearby for block in of_blocks for row, nearby in block.nearby.items()},
        direction=screen_direction(on_target.log2fc, two_sided_p(on_target.z)),
        scale=experiment.value_scale,
        to_natural_logs=experiment.to_natural_logs,
        sham_check=_sham_check(stored, columns, plan.genes),
    )


def _sham_check(stored: StoredEstimates, columns: GroupColumns, genes: Array) -> ShamCheck | None:
    shams = columns.shams
    tests = alarms = 0
    for rows in row_blocks(len(shams)):
        z = stored.read(shams[rows], genes).z
        tests += int(np.count_nonzero(~np.isnan(z)))
        alarms += int(np.count_nonzero(two_sided_p(z) <= KNOCKDOWN_LEVEL))
    if not tests:
        return None
    passed = not too_many_alarms(alarms, tests, KNOCKDOWN_LEVEL)
    return ShamCheck(columns.sham_column, len(shams), tests, alarms, alarms / tests, KNOCKDOWN_LEVEL, passed)


def _row_of_gene(perturbations: Perturbations, screened: Array) -> dict[int, int]:
    row_of_column = {int(column): row for row, column in enumerate(perturbations.genes)}
    return {gene: row_of_column[column] for gene, column in enumerate(screened.tolist()) if column in row_of_column}


@dataclass(frozen=True)
class _Places:
    """In the table of effects."""

    rows: Array
    columns: Array


def _at_places(
    blocks: ArrayRecords[EffectBlock], shape: Shared[TableShape], shared: Shared[_Places], block: int
) -> Array:
    """The fields of `Change`, by the places that lie in this block."""
    places, (first, stop) = shared.read(), shape.read().blocks[block]
    is_here = (places.rows >= first) & (places.rows < stop)
    effects = blocks.read(block)
    here = places.rows[is_here] - first, places.columns[is_here]
    return np.array([effects.log2fc[here], effects.layers["se"][here], effects.layers["p"][here]])


def _along_edges(
    context: Context,
    table: EffectTable,
    blocks: ArrayRecords[EffectBlock],
    row_of_gene: dict[int, int],
    network: Network,
) -> dict[tuple[int, int], Change]:
    """Both directions of every edge, where the first gene is perturbed."""
    shape = table.shape.read()
    edges = {(gene, target) for target in range(len(shape.screened)) for gene in network.predictors(target)}
    both_ways = edges | {(target, gene) for gene, target in edges}
    pairs = [(gene, neighbour) for gene, neighbour in both_ways if gene in row_of_gene]
    pairs.sort(key=lambda pair: (row_of_gene[pair[0]], pair[1]))
    rows = np.array([row_of_gene[gene] for gene, _ in pairs], int)
    columns = np.searchsorted(shape.genes, shape.screened[[neighbour for _, neighbour in pairs]])
    places = context.share("edgeplaces", _Places(rows, columns))
    compute = partial(_at_places, blocks, table.shape, places)
    parts = context.each(_EDGE_STAGE, Array, len(blocks.pieces), compute, blocks.path.name, places.path.name)
    changes = [Change(*values) for part in parts for values in part.T.tolist()]
    return dict(zip(pairs, changes, strict=True))

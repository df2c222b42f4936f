"""The effects stage: every single perturbation against every gene that has counts."""

from dataclasses import dataclass, fields, replace

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.perturbations import Perturbations
from wellspec._stages.blankets import Network
from wellspec._stages.bulk import SHIFT_STAGE, measure_bulk
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations
from wellspec._stages.group_columns import group_columns
from wellspec._stages.group_tests import run_group_tests
from wellspec._stages.null_check import too_many_alarms
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._stages.responses import RESPONSE_STAGES, Responses, learn_responses
from wellspec._stages.specificity import GuideChecks, check_guides, check_neighbours
from wellspec._storage.contents.estimates import Estimates, StoredEstimates, row_blocks
from wellspec._storage.contents.profiles import Products
from wellspec_core.unstable import KNOCKDOWN_LEVEL, Array, Change, ValueScale, screen_direction, two_sided_p

_STAGE = "effects"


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
class EffectTable:
    """The stored estimates, with the scores of the responding cells where those were tested."""

    stored: StoredEstimates
    responses: Responses

    def read(self, rows: slice, genes: Array) -> Estimates:
        """Those perturbations by those genes of the input."""
        estimates = self.stored.read(rows, genes)
        for row, z in self.responses.z.items():
            if rows.start <= row < rows.stop:
                # The fold change stays that of all the cells, so a score must not be of the other sign.
                agrees = z[genes] * estimates.log2fc[row - rows.start] > 0
                np.copyto(estimates.z[row - rows.start], z[genes] * agrees, where=~np.isnan(z[genes]))
        return estimates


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
    pair_columns: slice
    half_columns: Array
    marked: dict[int, Array]  # the genes that a perturbation moves by one guide, or by lying near
    guides: GuideChecks
    nearby: dict[int, Array]  # the input's genes, for each perturbation whose place is known
    products: Products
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
        for stage in SHIFT_STAGE, _STAGE, *RESPONSE_STAGES:
            context.runner.skip(stage)
        return None

    columns = group_columns(experiment, compared, settings.seed)
    bulk = measure_bulk(context, experiment, raw.matrix, prepared, compared, columns)
    asked_for = np.arange(raw.matrix.shape[1])
    if settings.genes:
        asked_for = np.unique(experiment.indices_of(settings.genes, "--genes"))
    layout = replace(
        bulk.layout,
        genes=np.union1d(asked_for, perturbations.genes[perturbations.genes >= 0]),
        follows_depth=True,
        with_distances=len(perturbations.names),
    )
    stored = run_group_tests(context, _STAGE, raw.matrix, prepared, layout, bulk.replicates)

    tested = layout.genes[stored.were_tested(layout.genes)]
    guides = check_guides(stored, compared, columns, tested)
    nearby = check_neighbours(experiment, stored, compared, tested)
    none = np.empty(0, int)
    marked = {
        row: np.append(guides.one_guide.get(row, none), nearby.get(row, none)) for row in guides.one_guide | nearby
    }
    bulk = replace(bulk, layout=layout)
    table = EffectTable(
        stored, learn_responses(context, raw.matrix, prepared, compared, correlations, bulk, stored, marked)
    )

    row_of_gene = _row_of_gene(perturbations, plan.genes)
    on_target = _on_target(stored, perturbations)
    return Effects(
        names=perturbations.names,
        measured=perturbations.genes >= 0,
        row_of_gene=row_of_gene,
        cells=perturbations.members[compared.is_compared].getnnz(axis=0),
        on_target=on_target,
        along_edges=_along_edges(table, plan.genes, row_of_gene, network),
        genes=np.union1d(plan.genes, np.intersect1d(asked_for, tested)),
        screened=plan.genes,
        has_common_shift=bulk.has_shifted,
        table=table,
        pair_columns=columns.pairs,
        half_columns=columns.halves,
        marked=marked,
        guides=guides,
        nearby=nearby,
        products=correlations.products,
        direction=screen_direction(on_target.log2fc, two_sided_p(on_target.z)),
        scale=experiment.value_scale,
        to_natural_logs=experiment.to_natural_logs,
        sham_check=_sham_check(stored.read(columns.shams, plan.genes).z, columns.sham_column),
    )


def _sham_check(sham_z: Array, column: str | None) -> ShamCheck | None:
    p_values = two_sided_p(sham_z[~np.isnan(sham_z)])
    if not len(p_values):
        return None
    tests = len(p_values)
    alarms = int((p_values <= KNOCKDOWN_LEVEL).sum())
    passed = not too_many_alarms(alarms, tests, KNOCKDOWN_LEVEL)
    return ShamCheck(column, len(sham_z), tests, alarms, alarms / tests, KNOCKDOWN_LEVEL, passed)


def _row_of_gene(perturbations: Perturbations, screened: Array) -> dict[int, int]:
    row_of_column = {int(column): row for row, column in enumerate(perturbations.genes)}
    return {gene: row_of_column[column] for gene, column in enumerate(screened.tolist()) if column in row_of_column}


def _on_target(stored: StoredEstimates, perturbations: Perturbations) -> Estimates:
    """NaN where the perturbed gene is not measured."""
    on_target = {field.name: np.full(len(perturbations.names), np.nan, np.float32) for field in fields(Estimates)}
    for rows in row_blocks(len(perturbations.names)):
        own_genes = perturbations.genes[rows]
        measured = np.flatnonzero(own_genes >= 0)
        on_own_genes = stored.read(rows, own_genes[measured])
        for name, values in vars(on_own_genes).items():
            on_target[name][rows.start + measured] = values[measured].diagonal()
    return Estimates(**on_target)


def _along_edges(
    table: EffectTable, screened: Array, row_of_gene: dict[int, int], network: Network
) -> dict[tuple[int, int], Change]:
    """Both directions of every edge, where the first gene is perturbed."""
    edges = {(gene, target) for target in range(len(screened)) for gene in network.predictors(target)}
    both_ways = edges | {(target, gene) for gene, target in edges}
    perturbed = [(gene, neighbour) for gene, neighbour in both_ways if gene in row_of_gene]
    changes = {}
    for rows in row_blocks(len(table.responses.shares)):
        pairs = [(gene, neighbour) for gene, neighbour in perturbed if rows.start <= row_of_gene[gene] < rows.stop]
        estimates = table.read(rows, screened[[neighbour for _, neighbour in pairs]])
        for column, (gene, neighbour) in enumerate(pairs):
            changes[gene, neighbour] = estimates.change((row_of_gene[gene] - rows.start, column))
    return changes

"""The effects stage: every single perturbation against every gene that has counts."""

from dataclasses import dataclass, fields, replace

import numpy as np

from wellspec._input.interpret import Experiment
from wellspec._input.perturbations import Perturbations, choose_shams
from wellspec._stages.blankets import Network
from wellspec._stages.bulk import SHIFT_STAGE, measure_bulk
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.group_tests import run_group_tests
from wellspec._stages.null_check import too_many_alarms
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._storage.contents.estimates import Estimates, StoredEstimates, row_blocks
from wellspec._storage.contents.profiles import Products
from wellspec_core.unstable import (
    KNOCKDOWN_LEVEL,
    Array,
    Change,
    ValueScale,
    screen_direction,
    two_sided_p,
)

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
class Effects:
    """`on_target` has an element per perturbation. The effects on the input's `genes` stay `stored`."""

    names: list[str]
    measured: Array
    row_of_gene: dict[int, int]  # the perturbation of each screened gene that has one
    cells: Array
    on_target: Estimates
    along_edges: dict[tuple[int, int], Change]  # by the perturbed gene and its neighbour in the network
    genes: Array  # the screened ones, and all others that were asked for and could be tested
    screened: Array
    has_common_shift: Array
    stored: StoredEstimates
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
    products: Products,
    network: Network,
) -> Effects | None:
    """Each gene is measured against the bulk of the genes, where that differs from the cell's total."""
    settings, plan, perturbations = context.settings, prepared.plan, compared.perturbations
    if not perturbations.names:
        context.runner.skip(SHIFT_STAGE)
        context.runner.skip(_STAGE)
        return None

    bulk = measure_bulk(context, experiment, raw.matrix, prepared, compared)

    asked_for = np.arange(raw.matrix.shape[1])
    if settings.genes:
        asked_for = np.unique(experiment.indices_of(settings.genes, "--genes"))
    typical_cells = int(np.median(np.bincount(perturbations.groups)))
    shams = choose_shams(experiment, compared.rows[: compared.controls], typical_cells, settings.seed)
    layout = replace(
        bulk.layout,
        sham_of_cell=np.append(shams.groups, np.full(len(perturbations.rows), -1)),
        genes=np.union1d(asked_for, perturbations.genes[perturbations.genes >= 0]),
        follows_depth=True,
        with_distances=True,
    )
    stored = run_group_tests(context, _STAGE, raw.matrix, prepared, layout)

    is_compared = ~compared.without_controls().any(axis=1)
    row_of_gene = _row_of_gene(perturbations, plan.genes)
    on_target = _on_target(stored, perturbations)
    return Effects(
        names=perturbations.names,
        measured=perturbations.genes >= 0,
        row_of_gene=row_of_gene,
        cells=np.bincount(perturbations.groups[is_compared], minlength=len(perturbations.names)),
        on_target=on_target,
        along_edges=_along_edges(stored, plan.genes, row_of_gene, network),
        genes=np.union1d(plan.genes, asked_for[stored.were_tested(asked_for)]),
        screened=plan.genes,
        has_common_shift=bulk.has_shifted,
        stored=stored,
        products=products,
        direction=screen_direction(on_target.log2fc, two_sided_p(on_target.z)),
        scale=experiment.value_scale,
        to_natural_logs=experiment.to_natural_logs,
        sham_check=_sham_check(stored.sham_scores(plan.genes), shams.column),
    )


def _sham_check(sham_z: Array, column: str | None) -> ShamCheck | None:
    p_values = two_sided_p(sham_z[~np.isnan(sham_z)])
    if not len(p_values):
        return None
    tests = len(p_values)
    alarms = int((p_values <= KNOCKDOWN_LEVEL).sum())
    passed = not too_many_alarms(alarms, tests, KNOCKDOWN_LEVEL)
    return ShamCheck(column, sham_z.shape[1], tests, alarms, alarms / tests, KNOCKDOWN_LEVEL, passed)


def _row_of_gene(perturbations: Perturbations, screened: Array) -> dict[int, int]:
    row_of_column = {int(column): row for row, column in enumerate(perturbations.genes)}
    return {gene: row_of_column[column] for gene, column in enumerate(screened.tolist()) if column in row_of_column}


def _on_target(stored: StoredEstimates, perturbations: Perturbations) -> Estimates:
    """NaN where the perturbed gene is not measured."""
    on_target = {field.name: np.full(stored.perturbations, np.nan, np.float32) for field in fields(Estimates)}
    for rows in row_blocks(stored.perturbations):
        own_genes = perturbations.genes[rows]
        measured = np.flatnonzero(own_genes >= 0)
        on_own_genes = stored.read(rows, own_genes[measured])
        for name, values in vars(on_own_genes).items():
            on_target[name][rows.start + measured] = values[measured].diagonal()
    return Estimates(**on_target)


def _along_edges(
    stored: StoredEstimates, screened: Array, row_of_gene: dict[int, int], network: Network
) -> dict[tuple[int, int], Change]:
    """Both directions of every edge, where the first gene is perturbed."""
    edges = {(gene, target) for target in range(len(screened)) for gene in network.predictors(target)}
    both_ways = edges | {(target, gene) for gene, target in edges}
    perturbed = [(gene, neighbour) for gene, neighbour in both_ways if gene in row_of_gene]
    changes = {}
    for rows in row_blocks(stored.perturbations):
        pairs = [(gene, neighbour) for gene, neighbour in perturbed if rows.start <= row_of_gene[gene] < rows.stop]
        estimates = stored.read(rows, screened[[neighbour for _, neighbour in pairs]])
        for column, (gene, neighbour) in enumerate(pairs):
            changes[gene, neighbour] = estimates.change((row_of_gene[gene] - rows.start, column))
    return changes

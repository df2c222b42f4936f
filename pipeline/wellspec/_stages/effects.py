"""The effects stage: every single perturbation against every screened gene, in one pass over the values."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.perturbations import Perturbations, choose_shams
from wellspec._stages.blankets import Network
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.null_check import too_many_alarms
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import Estimates, StoredEstimates, row_blocks
from wellspec._storage.contents.profiles import Products
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core import Covariates
from wellspec_core.unstable import (
    KNOCKDOWN_LEVEL,
    Array,
    CellGroups,
    Change,
    PerturbationTests,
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
    """`on_target` has an element per perturbation. The effects on all `screened` genes of the input stay `stored`."""

    names: list[str]
    measured: Array
    row_of_gene: dict[int, int]  # the perturbation of each screened gene that has one
    cells: Array
    on_target: Estimates
    along_edges: dict[tuple[int, int], Change]  # by the perturbed gene and its neighbour in the network
    screened: Array
    stored: StoredEstimates
    products: Products
    direction: int
    scale: ValueScale
    sham_check: ShamCheck | None


@dataclass(frozen=True)
class _Layout:
    """The controls and then the perturbed cells, and the genes to test."""

    rows: Array
    groups: Array
    strata: Array
    continuous: Array
    levels: Array
    depth: Array
    genes: Array
    gene_names: list[str]
    controls: int
    perturbations: int
    scale: str
    seed: int

    def tests(self) -> PerturbationTests:
        covariates = Covariates(self.continuous, self.levels, self.depth)
        controls, perturbed = (
            CellGroups(covariates[rows], self.strata[rows], self.groups[rows])
            for rows in (slice(self.controls), slice(self.controls, None))
        )
        return PerturbationTests(controls, perturbed, self.perturbations, ValueScale(self.scale), self.seed)


def measure_effects(
    context: Context,
    experiment: Experiment,
    raw: RawValues,
    prepared: Prepared,
    compared: ComparedCells,
    products: Products,
    network: Network,
) -> Effects | None:
    """Keyed by the values, the cells with their groups and covariates, the genes and the seed."""
    settings, store, plan = context.settings, context.store, prepared.plan
    perturbations, nuisances = compared.perturbations, compared.nuisances
    control_rows = compared.rows[: compared.controls]
    if not perturbations.names:
        context.runner.skip(_STAGE)
        return None
    typical_cells = int(np.median(np.bincount(perturbations.groups)))
    shams = choose_shams(experiment, control_rows, typical_cells, settings.seed)
    tested = slice(compared.perturbed.stop)
    genes = np.union1d(plan.genes, perturbations.genes[perturbations.genes >= 0])
    with reading("The input"):
        scale = ValueScale.of(experiment.values.sample(), experiment.is_counts)
    layout = _Layout(
        rows=compared.rows[tested],
        groups=np.append(shams.groups, perturbations.groups),
        strata=nuisances.strata[tested],
        continuous=nuisances.continuous[tested],
        levels=nuisances.categorical[tested],
        depth=np.exp(nuisances.log_depth[tested]),
        genes=genes,
        gene_names=[experiment.genes.names[gene] for gene in genes],
        controls=len(control_rows),
        perturbations=len(perturbations.names),
        scale=scale.value,
        seed=settings.seed,
    )
    key = content_key(prepared.cell_scan.values_key, raw.matrix.chunks, *vars(layout).values())
    shared = Shared(store.node("groups", key), _Layout)
    shared.write(layout)
    tests = layout.tests()
    node = store.node(_STAGE, key, *revision_of(_STAGE))
    stored = StoredEstimates.at(node, raw.matrix.shape[1], raw.matrix.chunks[1], layout.perturbations, tests.shams)
    context.runner.fill_matrix(_STAGE, stored.matrix, partial(_test_tiles, raw.matrix, shared, stored))
    store.keep_only(shared.path, node)

    row_of_gene = _row_of_gene(perturbations, plan.genes)
    on_target = _on_target(stored, perturbations)
    return Effects(
        names=perturbations.names,
        measured=perturbations.genes >= 0,
        row_of_gene=row_of_gene,
        cells=tests.cells,
        on_target=on_target,
        along_edges=_along_edges(stored, plan.genes, row_of_gene, network),
        screened=plan.genes,
        stored=stored,
        products=products,
        direction=screen_direction(on_target.log2fc, two_sided_p(on_target.z)),
        scale=scale,
        sham_check=_sham_check(stored.sham_scores(plan.genes), shams.column),
    )


def _test_tiles(raw: Matrix, shared: Shared[_Layout], stored: StoredEstimates, pieces: list[int]) -> None:
    def prepare() -> tuple[_Layout, PerturbationTests]:
        layout = shared.read()
        return layout, layout.tests()

    layout, tests = once_per_worker(STAGE_SLOT, shared, prepare)
    for piece in pieces:
        first, stop = stored.matrix.bounds(piece)
        wanted = np.flatnonzero((layout.genes >= first) & (layout.genes < stop))
        if len(wanted):
            tile = raw.read((0, raw.shape[0]), (first, stop), order="F")
        by_gene = {}
        for position in wanted:
            gene = int(layout.genes[position])
            controls, perturbed = np.split(tile[:, gene - first].take(layout.rows), [layout.controls])
            if np.isfinite(controls).all() and np.ptp(controls) > 0:
                by_gene[gene] = tests.of_gene(layout.gene_names[position], controls, perturbed)
        stored.write(piece, by_gene)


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

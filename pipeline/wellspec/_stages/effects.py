"""The effects stage: every single perturbation against every screened gene, in one pass over the values."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.formats.detect import reading
from wellspec._input.interpret import Experiment
from wellspec._input.nuisances import has_nuisances, nuisances_of
from wellspec._input.perturbations import Perturbations, choose_shams, single_perturbations
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations
from wellspec._stages.null_check import too_many_alarms
from wellspec._stages.preprocess import Prepared
from wellspec._stages.read import RawValues
from wellspec._storage.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.store import content_key
from wellspec_core import (
    KNOCKDOWN_LEVEL,
    Array,
    CellGroups,
    Change,
    Covariates,
    PerturbationTests,
    ValueScale,
    screen_direction,
    two_sided_p,
)

_STAGE = "effects"
_ESTIMATES = 4  # a gene's row holds each field of Estimates for every perturbation, and then its shams' scores


@dataclass(frozen=True)
class Estimates:
    """Arrays of one shape, with NaN for what could not be tested. `z` is the rank test's normal score."""

    log2fc: Array
    se: Array
    z: Array
    wasserstein: Array

    def change(self, place: int | tuple[int, int]) -> Change:
        return Change(float(self.log2fc[place]), float(self.se[place]), float(two_sided_p(self.z[place])))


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
    """`on_screened` is perturbations by screened genes, and `on_target` has an element per perturbation."""

    names: list[str]
    measured: Array
    row_of_gene: dict[int, int]  # the perturbation of each screened gene that has one
    cells: Array
    on_screened: Estimates
    on_target: Estimates
    control_correlations: Array  # of each perturbation's gene with each screened gene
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
    context: Context, experiment: Experiment, raw: RawValues, prepared: Prepared, correlations: Correlations
) -> Effects | None:
    """Keyed by the values, the cells with their groups and covariates, the genes and the seed."""
    settings, store, plan = context.settings, context.store, prepared.plan
    control_rows = plan.rows[plan.controls]
    usable = has_nuisances(experiment, control_rows)
    perturbations = single_perturbations(experiment, prepared.participants.roles, usable)
    if not perturbations.names:
        context.runner.skip(_STAGE)
        return None
    typical_cells = int(np.median(np.bincount(perturbations.groups)))
    shams = choose_shams(experiment, control_rows, typical_cells, settings.seed)
    rows = np.append(control_rows, perturbations.rows)
    nuisances = nuisances_of(experiment, rows, len(control_rows), prepared.cell_scan.totals)
    genes = np.union1d(plan.genes, perturbations.genes[perturbations.genes >= 0])
    with reading("The input"):
        scale = ValueScale.of(experiment.values.sample(), experiment.is_counts)
    layout = _Layout(
        rows=rows,
        groups=np.append(shams.groups, perturbations.groups),
        strata=nuisances.strata,
        continuous=nuisances.continuous,
        levels=nuisances.categorical,
        depth=np.exp(nuisances.log_depth),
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
    width = _ESTIMATES * layout.perturbations + tests.shams
    tile = raw.matrix.chunks[1]
    matrix = Matrix(store.node(_STAGE, key), (raw.matrix.shape[1], width), axis=0, step=tile, chunks=(tile, width))
    context.runner.fill_matrix(_STAGE, matrix, partial(_test_tiles, raw.matrix, shared, matrix))
    store.keep_only(shared.path, matrix.path)
    return _collect(matrix, correlations, plan.genes, perturbations, tests.cells, scale, shams.column)


def _test_tiles(raw: Matrix, shared: Shared[_Layout], effects: Matrix, pieces: list[int]) -> None:
    def prepare() -> tuple[_Layout, PerturbationTests]:
        layout = shared.read()
        return layout, layout.tests()

    layout, tests = once_per_worker(STAGE_SLOT, shared, prepare)
    for piece in pieces:
        first, stop = effects.bounds(piece)
        results = np.full((stop - first, effects.shape[1]), np.nan, np.float32)
        wanted = np.flatnonzero((layout.genes >= first) & (layout.genes < stop))
        if len(wanted):
            tile = raw.read((0, raw.shape[0]), (first, stop), order="F")
        for position in wanted:
            column = layout.genes[position] - first
            controls, perturbed = np.split(tile[:, column].take(layout.rows), [layout.controls])
            if np.isfinite(controls).all() and np.ptp(controls) > 0:
                gene = tests.of_gene(layout.gene_names[position], controls, perturbed)
                results[column] = np.concatenate([gene.log2fc, gene.se, gene.z, gene.wasserstein, gene.sham_z])
        # In the store, NaN marks a lost chunk.
        effects.write(piece, np.where(np.isfinite(results), results, np.inf))


def _sham_check(sham_z: Array, column: str | None) -> ShamCheck | None:
    p_values = two_sided_p(sham_z[~np.isnan(sham_z)])
    if not len(p_values):
        return None
    tests = len(p_values)
    alarms = int((p_values <= KNOCKDOWN_LEVEL).sum())
    passed = not too_many_alarms(alarms, tests, KNOCKDOWN_LEVEL)
    return ShamCheck(column, sham_z.shape[1], tests, alarms, alarms / tests, KNOCKDOWN_LEVEL, passed)


def _control_correlations(correlations: Correlations, row_of_gene: dict[int, int], shape: tuple[int, int]) -> Array:
    """NaN for the perturbations whose gene is not screened."""
    matrix = np.full(shape, np.nan, np.float32)
    for genes, block in correlations.products.blocks():
        for gene in range(genes.start, genes.stop):
            if gene in row_of_gene:
                matrix[row_of_gene[gene]] = block[gene - genes.start, : shape[1]]
    return matrix


def _collect(
    matrix: Matrix,
    correlations: Correlations,
    screened: Array,
    perturbations: Perturbations,
    cells: Array,
    scale: ValueScale,
    column: str | None,
) -> Effects:
    count = len(perturbations.names)
    on_screened = np.empty((_ESTIMATES, count, len(screened)), np.float32)
    on_target = np.full((_ESTIMATES, count), np.nan, np.float32)
    sham_z = np.empty((len(screened), matrix.shape[1] - _ESTIMATES * count), np.float32)
    for piece in matrix.pieces:
        first, stop = matrix.bounds(piece)
        stored = matrix.read((first, stop), (0, matrix.shape[1]))
        stored[np.isinf(stored)] = np.nan
        estimates = stored[:, : _ESTIMATES * count].reshape(-1, _ESTIMATES, count).transpose(1, 2, 0)
        here = np.flatnonzero((screened >= first) & (screened < stop))
        on_screened[:, :, here] = estimates[:, :, screened[here] - first]
        sham_z[here] = stored[screened[here] - first, _ESTIMATES * count :]
        aimed_here = np.flatnonzero((perturbations.genes >= first) & (perturbations.genes < stop))
        on_target[:, aimed_here] = estimates[:, aimed_here, perturbations.genes[aimed_here] - first]
    targets = Estimates(*on_target)
    row_of_column = {int(gene): row for row, gene in enumerate(perturbations.genes)}
    row_of_gene = {gene: row_of_column[at] for gene, at in enumerate(screened.tolist()) if at in row_of_column}
    return Effects(
        names=perturbations.names,
        measured=perturbations.genes >= 0,
        row_of_gene=row_of_gene,
        cells=cells,
        on_screened=Estimates(*on_screened),
        on_target=targets,
        control_correlations=_control_correlations(correlations, row_of_gene, (count, len(screened))),
        direction=screen_direction(targets.log2fc, two_sided_p(targets.z)),
        scale=scale,
        sham_check=_sham_check(sham_z, column),
    )

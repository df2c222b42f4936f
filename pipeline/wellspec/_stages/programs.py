"""The programs stage: find the shared programs in the controls, and then score every cell on them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations, control_values
from wellspec._stages.preprocess import Prepared, tiles_with
from wellspec._stages.read import RawValues
from wellspec._storage.contents.cells import STAGE_SLOT, StoredCells, once_per_worker
from wellspec._storage.contents.profiles import Products, ProgramSet
from wellspec._storage.nodes import Matrix, Records, Shared
from wellspec._storage.revisions import revision_of
from wellspec_core import Covariates
from wellspec_core.unstable import (
    Array,
    GeneEffects,
    GroupTests,
    Programs,
    ValueScale,
    bends_of,
    log_scale,
    program_weights,
    score_reliabilities,
)

_MOST_GENES = 2000  # the most correlated; the others add noise, and an eigenproblem costs the cube of its size
_GENES_AT_ONCE = 64  # with 100,000 controls, 50 MB
_LARGEST_DEVIATION = 8  # of one gene, in standard deviations: wide, since depth is only taken out of the sum


@dataclass(frozen=True)
class _Found:
    """A `ProgramSet`, as JSON."""

    scores: list[list[float]]
    reliabilities: list[float]
    weights: list[list[float]]
    loadings: list[list[float]]
    term_loadings: list[list[list[float]]]
    medians: list[float]


@dataclass(frozen=True)
class SharedPrograms:
    """The programs, found among the input's `genes`, and where the workers read them."""

    genes: Array
    programs: ProgramSet
    shared: Shared[ProgramSet]


def find_programs(context: Context, raw: RawValues, prepared: Prepared, correlations: Correlations) -> SharedPrograms:
    """Keyed by the correlations and by the number of programs, if that is given."""
    store, profiles = context.store, correlations.profiles
    wanted = context.settings.programs if context.method.looks_for_programs(context.settings) else 0
    depends_on = profiles.matrix.path.name, wanted, *revision_of("programs")
    if wanted == 0:
        context.runner.skip("programs")
        programs = ProgramSet.none(profiles.genes, profiles.cells)
    else:
        records: Records[_Found] = Records(store.node("programs", *depends_on), 1, _Found)
        compute = partial(_find, raw.matrix, prepared.stored, correlations, wanted)
        (found,) = context.runner.all_records("programs", records, compute)
        programs = ProgramSet(**{name: np.array(values) for name, values in vars(found).items()})
    shared = Shared(store.node("programset", *depends_on), ProgramSet)
    shared.write(programs)
    store.keep_only(shared.path)
    return SharedPrograms(correlations.genes, programs, shared)


def _among_most_correlated(products: Products) -> tuple[Array, Array]:
    """Those genes, and their correlations."""
    involvement = np.concatenate([np.square(block).sum(axis=1) for _, block in products.blocks()])
    chosen = np.sort(np.argsort(-involvement, kind="stable")[:_MOST_GENES])
    parts = []
    for genes, block in products.blocks():
        here = chosen[(chosen >= genes.start) & (chosen < genes.stop)]
        parts.append(block[np.ix_(here - genes.start, chosen)])
    return chosen, np.vstack(parts)


def _control_medians(raw: Matrix, stored: StoredCells, columns: Array, genes: Array) -> Array:
    """Of those profiled genes' logs."""
    cells = stored.open()
    medians = []
    for first in range(0, len(genes), _GENES_AT_ONCE):
        values = control_values(raw, cells, columns, genes[first : first + _GENES_AT_ONCE])
        medians.append(np.median(log_scale(values, is_counts=cells.plan.is_counts), axis=0))
    return np.concatenate(medians)


def _find(raw: Matrix, stored: StoredCells, profiled: Correlations, wanted: int | None, _item: int) -> _Found:
    profiles = profiled.profiles
    chosen, correlations = _among_most_correlated(profiled.products)
    chosen_weights = program_weights(correlations, profiles.cells, count=wanted)
    reliabilities = score_reliabilities(correlations, chosen_weights)
    weights = np.zeros((profiles.genes, len(reliabilities)))
    weights[chosen] = chosen_weights
    scores = np.zeros((profiles.cells, len(reliabilities)))
    for genes, tile in profiles.tiles():
        scores += tile.T @ weights[genes]
    programs = Programs(scores, reliabilities)
    loadings = np.empty_like(weights)
    term_loadings = np.empty((2, profiles.genes, programs.terms.shape[1]))
    for genes, tile in profiles.tiles():
        loadings[genes] = tile @ programs.lines / profiles.cells
        term_loadings[:, genes] = np.stack([tile, bends_of(tile)]) @ programs.terms / profiles.cells

    medians = np.zeros(profiles.genes)
    if len(programs):
        medians[chosen] = _control_medians(raw, stored, profiled.genes, chosen)
    return _Found(
        scores.tolist(),
        reliabilities.tolist(),
        weights.tolist(),
        loadings.tolist(),
        term_loadings.tolist(),
        medians.tolist(),
    )


@dataclass(frozen=True)
class Activities:
    """The programs in the input's `rows`, in standard deviations of the controls and adjusted like the genes.

    `effects` has an element per program, whose `log2fc` is in those standard deviations too.
    """

    rows: Array
    scores: Array
    perturbations: list[str]
    effects: list[GeneEffects]


@dataclass(frozen=True)
class _Scoring:
    columns: Array
    weights: Array  # of the genes' logs
    medians: Array  # of the genes' logs in the controls
    reaches: Array  # how far each gene's log may lie from its median
    own_gene: Array  # each cell's perturbed gene in the input, or a negative number
    is_counts: bool


def score_cells(
    context: Context,
    raw: RawValues,
    prepared: Prepared,
    compared: ComparedCells,
    correlations: Correlations,
    shared_programs: SharedPrograms,
) -> Activities | None:
    """Keyed by the programs and by which gene is perturbed in each cell."""
    store, plan, programs = context.store, prepared.plan, shared_programs.programs
    if not programs:
        context.runner.skip("score cells")
        return None
    roles = prepared.participants.roles
    spreads, _ = correlations.profiles.spreads_and_reliabilities()
    used = programs.weights.any(axis=1) & (spreads > 0)
    weights = programs.weights[used] / spreads[used, None]
    reaches = _LARGEST_DEVIATION * spreads[used]
    scoring = _Scoring(correlations.genes[used], weights, programs.medians[used], reaches, roles, plan.is_counts)
    depends_on = shared_programs.shared.path.name, roles, raw.matrix.chunks, *revision_of("score cells")
    shared = Shared(store.node("scoring", *depends_on), _Scoring)
    shared.write(scoring)
    shape = len(roles), len(programs)
    step = raw.matrix.chunks[0]
    matrix = Matrix(store.node("activities", *depends_on), shape, axis=0, step=step, chunks=(step, shape[1]))
    context.runner.fill_matrix("score cells", matrix, partial(_score_blocks, raw.matrix, shared, matrix))
    store.keep_only(shared.path, matrix.path)
    return _adjusted(compared, matrix.read((0, shape[0]), (0, shape[1])).astype(np.float64))


def _score_blocks(raw: Matrix, shared: Shared[_Scoring], activities: Matrix, pieces: list[int]) -> None:
    scoring = once_per_worker(STAGE_SLOT, shared, shared.read)
    for piece in pieces:
        first, stop = activities.bounds(piece)
        scores = np.zeros((stop - first, activities.shape[1]))
        for here, tile, in_tile in tiles_with(raw, scoring.columns, (first, stop)):
            columns = scoring.columns[here]
            typical = scoring.medians[here]
            reaches = scoring.reaches[here]
            logs = log_scale(tile[:, in_tile], is_counts=scoring.is_counts)
            # A knockdown's own gene says nothing of the program, and neither does a value that is missing.
            is_mute = (scoring.own_gene[first:stop, None] == columns) | np.isinf(logs)
            logs = np.clip(np.where(is_mute, typical, logs), typical - reaches, typical + reaches)
            scores += logs @ scoring.weights[here]
        activities.write(piece, scores)


def _adjusted(compared: ComparedCells, scores: Array) -> Activities:
    rows, controls = compared.rows, compared.controls
    perturbations, nuisances = compared.perturbations, compared.nuisances
    covariates = Covariates(nuisances.continuous, nuisances.categorical, np.ones(len(rows)))
    of_controls = covariates[:controls]
    scores = scores[rows]
    scores -= of_controls.trends.design_of(covariates) @ of_controls.trends.coefficients(scores[:controls])
    scores /= np.maximum(scores[:controls].std(axis=0), np.finfo(float).tiny)

    effects = []
    if perturbations.names:
        tested, members = slice(compared.tested), perturbations.members
        tests = GroupTests(covariates[tested], compared.references, members, members[:, :0], ValueScale.READINGS)
        effects = [tests.of_values(values, with_distances=False) for values in scores[tested].T]
    return Activities(rows, scores, perturbations.names, effects)

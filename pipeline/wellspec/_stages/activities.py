"""Two stages: score every cell on the shared programs, and test which perturbations move each program."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._input.source import in_steps
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.correlations import Correlations
from wellspec._stages.group_tests import Memberships
from wellspec._stages.preprocess import Prepared
from wellspec._stages.programs import SharedPrograms
from wellspec._stages.read import RawValues
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.nodes import Matrix
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec_core import Covariates
from wellspec_core.unstable import Array, GeneEffects, GroupTests, ValueScale, log_scale

ACTIVITY_STAGES = _SCORES, _MOVERS = "score cells", "movers"
_LARGEST_DEVIATION = 8  # of one gene, in standard deviations: wide, since depth is only taken out of the sum
_GENES_AT_ONCE, _CELLS_AT_ONCE = 128, 2**16


@dataclass(frozen=True)
class Activity:
    """One program in the compared cells, in standard deviations of the controls and adjusted like the genes.

    The `log2fc` of its effects is in those standard deviations too. There are none if there are no perturbations.
    """

    scores: Array
    effects: GeneEffects | None


@dataclass(frozen=True)
class _Scoring:
    columns: Array  # in rising order
    weights: Array  # of the genes' logs
    medians: Array  # of the genes' logs in the controls
    reaches: Array  # how far each gene's log may lie from its median
    own_gene: Array  # each cell's perturbed gene in the input, or a negative number
    is_counts: bool


@dataclass(frozen=True)
class _Cells:
    """As in `ComparedCells`."""

    rows: Array
    controls: int
    references: int
    continuous: Array
    levels: Array
    perturbations: Memberships


def score_cells(
    context: Context,
    raw: RawValues,
    prepared: Prepared,
    compared: ComparedCells,
    correlations: Correlations,
    shared_programs: SharedPrograms,
) -> ArrayRecords[Activity] | None:
    """Keyed by the programs, by which gene is perturbed in each cell, and by the covariates."""
    programs = shared_programs.programs
    if not programs:
        for stage in ACTIVITY_STAGES:
            context.runner.skip(stage)
        return None
    roles = prepared.participants.roles
    spreads, _ = correlations.profiles.spreads_and_reliabilities()
    used = np.flatnonzero(programs.weights.any(axis=1) & (spreads > 0))
    used = used[np.argsort(correlations.genes[used])]
    weights = programs.weights[used] / spreads[used, None]
    reaches = _LARGEST_DEVIATION * spreads[used]
    is_counts = prepared.plan.is_counts
    scoring = _Scoring(correlations.genes[used], weights, programs.medians[used], reaches, roles, is_counts)
    shared = context.share("scoring", scoring)
    step = raw.matrix.chunks[0]
    node = context.store.node("activities", shared_programs.shared.path.name, roles, step, *revision_of(_SCORES))
    matrix = Matrix(node, (len(roles), len(programs)), axis=0, step=step, chunks=(step, 1))
    context.runner.fill_matrix(_SCORES, matrix, partial(_score_blocks, raw.matrix, shared, matrix))
    context.store.keep_only(node)

    nuisances = compared.nuisances
    perturbations = Memberships.of(compared.perturbations.members)
    sizes = compared.controls, compared.references
    cells = context.share(
        "scoredcells", _Cells(compared.rows, *sizes, nuisances.continuous, nuisances.categorical, perturbations)
    )
    depends_on = node.name, cells.path.name, *revision_of("effects")
    return context.each(_MOVERS, Activity, len(programs), partial(_activity, matrix, cells), *depends_on)


def _score_blocks(raw: SparseMatrix, shared: Shared[_Scoring], activities: Matrix, pieces: list[int]) -> None:
    scoring = once_per_worker(STAGE_SLOT, shared, shared.read)
    for piece in pieces:
        first, stop = activities.bounds(piece)
        scores = np.zeros((stop - first, activities.shape[1]))
        for bounds in in_steps(0, len(scoring.columns), _GENES_AT_ONCE):
            here = slice(*bounds)
            columns = scoring.columns[here]
            typical = scoring.medians[here]
            reaches = scoring.reaches[here]
            logs = log_scale(raw.dense(columns.tolist(), (first, stop)).T, is_counts=scoring.is_counts)
            # A knockdown's own gene says nothing of the program, and neither does a value that is missing.
            is_mute = (scoring.own_gene[first:stop, None] == columns) | np.isinf(logs)
            logs = np.clip(np.where(is_mute, typical, logs), typical - reaches, typical + reaches)
            scores += logs @ scoring.weights[here]
        activities.write(piece, scores)


def _prepared(shared: Shared[_Cells]) -> tuple[_Cells, Covariates, Covariates, GroupTests | None]:
    """The cells, their covariates and the controls', and the test of the perturbations."""
    cells = shared.read()
    covariates = Covariates(cells.continuous, cells.levels, np.ones(len(cells.rows)))
    members = cells.perturbations.matrix()
    tests = None
    if members.shape[1]:
        of_tested = covariates[: members.shape[0]]
        tests = GroupTests(of_tested, cells.references, members, members[:, :0], ValueScale.READINGS)
    return cells, covariates, covariates[: cells.controls], tests


def _activity(activities: Matrix, shared: Shared[_Cells], program: int) -> Activity:
    cells, covariates, of_controls, tests = once_per_worker(STAGE_SLOT, shared, partial(_prepared, shared))
    scores = activities.read((0, activities.shape[0]), (program, program + 1))[cells.rows, 0].astype(np.float64)
    trends = of_controls.trends
    coefficients = trends.coefficients(scores[: cells.controls])
    for first, stop in in_steps(0, len(scores), _CELLS_AT_ONCE):
        scores[first:stop] -= trends.design_of(covariates[first:stop]) @ coefficients
    scores /= max(scores[: cells.controls].std(), np.finfo(float).tiny)
    effects = None if tests is None else tests.of_values(scores[: len(tests.is_covered)], with_distances=False)
    return Activity(scores.astype(np.float32), effects)

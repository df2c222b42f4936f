"""The shifts stage: what a gene's counts are measured against, where the cell's total would mislead.

HBE1 is 44% of one panel's counts. A perturbation that halves it lowers the total, and every other gene seems to rise.
So a gene that dominates the total is taken out of it. Then a first look at a few hundred genes finds the perturbations
under which most genes still shift alike, and the depth of their cells is corrected by that shift. The same
look shows how much guides and samples vary.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import partial

import numpy as np
from scipy import sparse

from wellspec._input.interpret import Experiment
from wellspec._input.labels import CONTROL
from wellspec._stages.compared import ComparedCells
from wellspec._stages.context import Context
from wellspec._stages.gene_scan import GeneScan
from wellspec._stages.group_columns import GroupColumns
from wellspec._stages.group_tests import Layout, Memberships, run_group_tests
from wellspec._stages.preprocess import Prepared
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.estimates import StoredEstimates, row_blocks
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec_core import Covariates
from wellspec_core.unstable import (
    LEAST_BULK_GENES,
    LEAST_SHIFT,
    MOST_DEPTH_SHARE,
    Array,
    Bulk,
    GroupChanges,
    Replicates,
    chance_spread,
    memberships,
)

BULK_STAGES = _FIRST_LOOK, _LESSONS = "shifts", "spreads"
_BULK_CANDIDATES, _BULK_GENES = 2000, 250
_CHANCE_GROUPS = 30  # of controls, which show how far the genes shift together by chance
_ALL_FIELDS = tuple(field.name for field in fields(GroupChanges))
_SHIFT_DIGITS = 3  # so that rounding in the first look does not rename the second


@dataclass(frozen=True)
class AgainstBulk:
    """The cells with the depth and shifts to measure by, and which perturbations shift the bulk within the total."""

    layout: Layout
    has_shifted: Array
    replicates: list[Replicates]


def _bulk_genes(scan: GeneScan) -> Array:
    """An even sample of the well-detected genes. The very best are mostly ribosomal, and move together."""
    candidates = scan.informative_genes
    best_first = candidates[np.argsort(-scan.detection[candidates], kind="stable")][:_BULK_CANDIDATES]
    return np.sort(best_first[:: max(len(best_first) // _BULK_GENES, 1)])


def _dominant_genes(experiment: Experiment, compared: ComparedCells) -> Array:
    """By their share of the depth in the sampled controls."""
    sample = experiment.sample
    is_control = experiment.roles[sample.rows] == CONTROL
    depth = np.zeros(len(experiment.roles))
    depth[compared.rows] = np.exp(compared.nuisances.log_depth)
    of_controls = depth[sample.rows[is_control]]
    counts = sample.finite_values[is_control][of_controls > 0].sum(axis=0, dtype=np.float64)
    return sample.genes[counts > MOST_DEPTH_SHARE * of_controls.sum()]


def _layout(experiment: Experiment, compared: ComparedCells, columns: GroupColumns, genes: Array) -> Layout:
    nuisances, tested = compared.nuisances, slice(compared.tested)
    return Layout(
        rows=compared.rows[tested],
        controls=compared.references,
        memberships=Memberships.of(columns.members),
        families=columns.families,
        with_distances=0,
        continuous=nuisances.continuous[tested],
        levels=nuisances.categorical[tested],
        depth=np.exp(nuisances.log_depth[tested]),
        depth_factors=np.ones(compared.tested),
        log_guides=np.empty(0) if compared.log_guides is None else compared.log_guides,
        genes=genes,
        scale=experiment.value_scale.value,
        to_natural_logs=experiment.to_natural_logs,
        follows_depth=False,
    )


def _with_chance_groups(layout: Layout) -> Layout:
    cells = np.arange(len(layout.rows))
    by_chance = memberships(np.where(cells < layout.controls, cells % _CHANCE_GROUPS, -1), _CHANCE_GROUPS)
    families = np.append(layout.families, len(layout.families) + np.arange(_CHANCE_GROUPS))
    return layout.with_members(sparse.hstack([layout.memberships.matrix(), by_chance.astype(bool)], "csr"), families)


@dataclass(frozen=True)
class _Questions:
    """For the first look: whether each of the first `with_shifts` groups has shifted, and how much the units vary."""

    groups: int
    with_shifts: int
    replicates: list[Replicates]


@dataclass(frozen=True)
class _Lessons:
    shifts: Array  # 0 for most
    replicates: list[Replicates]


def _common_shifts(stored: StoredEstimates, questions: _Questions) -> Array:
    by_chance = slice(questions.groups, questions.groups + _CHANCE_GROUPS)
    spread = chance_spread(stored.read_fields(by_chance, stored.genes)["z"].T)
    shifts = []
    for rows in row_blocks(questions.with_shifts):
        estimates = stored.read_fields(rows, stored.genes)
        for bulk in map(Bulk.of, estimates["log2fc"], estimates["se"]):
            shifts.append(bulk.shift if bulk.has_shifted(spread) else 0.0)
    return np.round(shifts, _SHIFT_DIGITS)


def _changes_by_gene(stored: StoredEstimates, groups: int) -> Iterator[GroupChanges]:
    for piece in stored.matrix.pieces:
        genes = stored.genes[slice(*stored.matrix.bounds(piece))]
        by_field = stored.read_fields(slice(0, groups), genes).values()
        for gene in range(len(genes)):
            yield GroupChanges(*(values[:, gene] for values in by_field))


def _lessons(stored: StoredEstimates, shared: Shared[_Questions], _item: int) -> _Lessons:
    questions = shared.read()
    replicates = [kind.learnt(_changes_by_gene(stored, questions.groups)) for kind in questions.replicates]
    return _Lessons(_common_shifts(stored, questions), replicates)


def measure_bulk(
    context: Context,
    experiment: Experiment,
    raw: SparseMatrix,
    prepared: Prepared,
    compared: ComparedCells,
    columns: GroupColumns,
) -> AgainstBulk:
    """Keyed like the effects."""
    layout = _layout(experiment, compared, columns, _bulk_genes(prepared.gene_scan))
    perturbations = len(compared.perturbations.names)
    has_shifted = np.zeros(perturbations, bool)
    # Readings have no total to share, and a small panel has no bulk.
    has_bulk = not experiment.value_scale.difference_unit and len(layout.genes) >= LEAST_BULK_GENES
    if not has_bulk and not columns.replicates:
        for stage in BULK_STAGES:
            context.runner.skip(stage)
        return AgainstBulk(layout, has_shifted, [])

    if has_bulk and prepared.plan.depth_includes_genes and len(dominant := _dominant_genes(experiment, compared)):
        of_dominant = np.nan_to_num(raw.gathered(dominant.tolist(), layout.rows), posinf=0).sum(axis=0)
        rest = np.maximum(layout.depth - of_dominant, 1)
        has_shifted = np.abs(compared.mean_changes(np.log2(rest / layout.depth))) >= LEAST_SHIFT
        covariates = Covariates(layout.continuous, layout.levels, layout.depth).with_depth(rest)
        layout = replace(layout, continuous=covariates.continuous, depth=covariates.depth)

    stored = run_group_tests(context, _FIRST_LOOK, raw, prepared, _with_chance_groups(layout), fields=_ALL_FIELDS)
    questions = _Questions(len(layout.families), columns.pairs.stop if has_bulk else 0, columns.replicates)
    shared = context.share("questions", questions)
    depends_on = stored.matrix.path.name, shared.path.name
    lessons = context.each(_LESSONS, _Lessons, 1, partial(_lessons, stored, shared), *depends_on).read(0)
    if has_bulk:
        shifts = lessons.shifts
        has_shifted = has_shifted | (shifts[:perturbations] != 0)
        layout = replace(layout, depth_factors=2 ** (columns.members[:, : len(shifts)] @ shifts))
    return AgainstBulk(layout, has_shifted, lessons.replicates)

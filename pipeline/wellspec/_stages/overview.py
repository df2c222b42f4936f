"""The modules stage: a screen's significant effects together, and its perturbations that act alike."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.effect_table import EffectTable
from wellspec._stages.moved import Moved, MovedInBlock, Views
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.estimates import StoredEstimates, concatenated, row_blocks
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import LEAST_RESPONSE_GENES, Array, EffectProfiles, Group, belongs_to_module, find_groups

OVERVIEW_STAGE = "modules"
HUGE_ERROR = 1e3  # of a change that is not known
#: Comparing perturbations takes about 40 bytes for each of their genes and for each pair of them.
_MOST_COMPARED_EFFECTS, _MOST_COMPARED_PERTURBATIONS = 2**25, 4000


@dataclass(frozen=True)
class Overview:
    """The `regulators` are the perturbations that worked and move another gene. The groups' genes are `group_genes`."""

    moved: Moved
    has_failed: Array  # for each perturbation: its gene is measured, and was not seen to move
    regulators: Array
    modules: list[Group]
    responses: list[Group]
    group_genes: Array
    is_of_module: Array  # for each effect
    not_compared: int  # perturbations with a response, in a screen that has too many to compare them all


def known_changes(log2fc: Array, se: Array) -> EffectProfiles:
    """What could not be tested has no change and a huge error."""
    is_known = np.isfinite(log2fc) & (se > 0)
    return EffectProfiles(np.where(is_known, log2fc, 0), np.where(is_known, se, HUGE_ERROR))


def _profiles(stored: StoredEstimates, columns: Array, genes: Array) -> EffectProfiles:
    changes, errors = np.zeros((2, len(columns), len(genes)), np.float32)
    for block in row_blocks(len(columns)):
        estimates = stored.read(columns[block], genes)
        known = known_changes(estimates.log2fc, estimates.se)
        changes[block], errors[block] = known.changes, known.errors
    return EffectProfiles(changes, errors)


def _compared_rows(moved: Moved, genes_moved: Array, responding: Array) -> Array:
    """As many of the `responding` perturbations as fit, those that move the most genes first."""
    genes = len(np.unique(moved.genes[np.isin(moved.rows, responding)]))
    most = min(_MOST_COMPARED_EFFECTS // max(genes, 1), _MOST_COMPARED_PERTURBATIONS)
    return np.sort(responding[np.argsort(-genes_moved[responding], kind="stable")[:most]])


def _overview(
    table: EffectTable, blocks: ArrayRecords[list[MovedInBlock]], views: Shared[Views], view: int
) -> Overview:
    shape, columns = table.shape.read(), views.read().columns[view]
    own_genes, count = shape.own_genes, len(columns)
    parts = [of_views[view] for of_views in blocks]
    moved = concatenated([part.moved for part in parts])
    worked = np.concatenate([part.worked for part in parts])
    genes_moved = np.bincount(moved.rows[~moved.is_marked], minlength=count)
    regulators = np.flatnonzero(worked & (genes_moved > 0))
    has_failed = np.isin(own_genes, shape.genes) & ~worked

    responding = np.flatnonzero(genes_moved >= LEAST_RESPONSE_GENES)
    rows = _compared_rows(moved, genes_moved, responding)
    is_of_module = np.zeros(len(moved.rows), bool)
    seen = Overview(moved, has_failed, regulators, [], [], np.empty(0, int), is_of_module, len(responding) - len(rows))
    if len(rows) < 2:
        return seen

    entries = np.flatnonzero(np.isin(moved.rows, rows))
    group_genes = np.unique(moved.genes[entries])
    places = np.searchsorted(rows, moved.rows[entries]), np.searchsorted(group_genes, moved.genes[entries])
    profiles = _profiles(table.stored, columns[rows], group_genes)
    is_moved = np.zeros(profiles.changes.shape, bool)
    is_moved[places] = ~moved.is_marked[entries]
    is_own = own_genes[rows, None] == group_genes
    is_hidden = is_own.copy()
    is_hidden[places] = moved.is_marked[entries]
    profiles.changes[is_hidden], profiles.errors[is_hidden] = 0, HUGE_ERROR

    regulated_genes = np.where(np.isin(rows, regulators), own_genes[rows], -1)
    on_own_genes = _profiles(table.stored, columns[rows], regulated_genes)
    own_columns = np.where(is_own.any(axis=1), is_own.argmax(axis=1), -1)
    modules, responses = find_groups(profiles, is_moved, own_columns, on_own_genes, count)

    for module in modules:
        for member in module.members:
            of_member = places[0] == member
            is_of_module[entries[of_member]] = belongs_to_module(profiles, module, member)[places[1][of_member]]
    modules = [replace(group, members=rows[group.members]) for group in modules]
    responses = [replace(group, members=rows[group.members]) for group in responses]
    return replace(seen, modules=modules, responses=responses, group_genes=group_genes)


def find_overviews(
    context: Context, table: EffectTable, blocks: ArrayRecords[list[MovedInBlock]], views: Shared[Views], count: int
) -> ArrayRecords[Overview]:
    """A record for each of so many views."""
    compute = partial(_overview, table, blocks, views)
    return context.each(OVERVIEW_STAGE, Overview, count, compute, blocks.path.name, *revision_of(OVERVIEW_STAGE))

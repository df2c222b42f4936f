"""The moved stage: the significant effects of each block of perturbations, in all their cells and in each half."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.effect_table import EffectTable, TableShape
from wellspec._stages.effects import Effects
from wellspec._stages.specificity import BlockChecks
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.estimates import Estimates
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import KNOCKDOWN_LEVEL, MOVED_LEVEL, Array, p_values_of, q_values_apart_from_own_genes

MOVED_STAGE = "moved"


@dataclass(frozen=True)
class Views:
    """The network is found three times: from all of each perturbation's cells, and from each half of them."""

    columns: Array  # a row for each view: the perturbations among the stored groups
    direction: int


@dataclass(frozen=True)
class Moved:
    """An element for each significant effect, by perturbation. `genes` are the input's."""

    rows: Array
    genes: Array
    log2fc: Array
    se: Array
    z: Array
    q: Array
    is_marked: Array  # as one guide's or a neighbour's


@dataclass(frozen=True)
class MovedInBlock:
    moved: Moved
    worked: Array  # for each perturbation, whether its own gene was seen to move


def _significant(
    estimates: Estimates, shape: TableShape, rows: slice, checks: BlockChecks, direction: int
) -> MovedInBlock:
    own = shape.own_pairs(rows)
    q_values = q_values_apart_from_own_genes(estimates.z, own)
    is_moved = (q_values <= MOVED_LEVEL) & np.isfinite(estimates.log2fc) & np.isfinite(estimates.se)
    is_moved[own] = False
    worked = np.zeros(len(is_moved), bool)
    worked[own[0]] = (p_values_of(estimates.z[own]) <= KNOCKDOWN_LEVEL) & (estimates.log2fc[own] * direction > 0)

    places = np.nonzero(is_moved)
    moved_rows, genes = rows.start + places[0], shape.genes[places[1]]
    is_marked = np.zeros(len(genes), bool)
    for row in np.unique(moved_rows).tolist():
        is_of_row = moved_rows == row
        is_marked[is_of_row] = np.isin(genes[is_of_row], checks.marked(row))
    log2fc, se, z, q = (values[places] for values in (estimates.log2fc, estimates.se, estimates.z, q_values))
    return MovedInBlock(Moved(moved_rows.astype(np.int32), genes.astype(np.int32), log2fc, se, z, q, is_marked), worked)


def _of_block(table: EffectTable, shared: Shared[Views], block: int) -> list[MovedInBlock]:
    views, shape, checks = shared.read(), table.shape.read(), table.checks.read(block)
    rows = slice(*shape.blocks[block])
    found = []
    for view, columns in enumerate(views.columns):
        estimates = table.stored.read(columns[rows], shape.genes) if view else table.read(block)
        found.append(_significant(estimates, shape, rows, checks, views.direction))
    return found


def find_moved(context: Context, effects: Effects, views: Shared[Views]) -> ArrayRecords[list[MovedInBlock]]:
    """A block's record has an element for each view."""
    table = effects.table
    depends_on = table.key, views.path.name, *revision_of(MOVED_STAGE)
    compute = partial(_of_block, table, views)
    return context.each(MOVED_STAGE, list[MovedInBlock], len(table.checks.pieces), compute, *depends_on)

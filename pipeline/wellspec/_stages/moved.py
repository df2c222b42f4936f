"""The significant effects of a screen, and its perturbations that act alike."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wellspec._storage.contents.estimates import Estimates, row_blocks
from wellspec_core.unstable import (
    KNOCKDOWN_LEVEL,
    LEAST_RESPONSE_GENES,
    MOVED_LEVEL,
    Array,
    EffectProfiles,
    Group,
    belongs_to_module,
    find_groups,
    p_values_of,
    q_values_apart_from_own_genes,
)

_HUGE_ERROR = 1e3  # of a change that is not known
#: Some perturbations by some of the input's genes.
Reader = Callable[[slice, Array], Estimates]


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
class Overview:
    """The `regulators` are the perturbations that worked and move another gene. The groups' genes are `group_genes`."""

    moved: Moved
    has_failed: Array  # for each perturbation: its gene is measured, and was not seen to move
    regulators: Array
    on_regulators: EffectProfiles  # all the perturbations by those ones' genes
    modules: list[Group]
    responses: list[Group]
    group_genes: Array
    is_of_module: Array  # for each effect


def _significant(
    read: Reader, own_genes: Array, genes: Array, marked: dict[int, Array], direction: int
) -> tuple[Moved, Array]:
    """Also, which perturbations worked."""
    parts = []
    worked = np.zeros(len(own_genes), bool)
    for rows in row_blocks(len(own_genes)):
        estimates = read(rows, genes)
        own_rows, own_columns = np.nonzero(own_genes[rows, None] == genes)
        own = own_rows, own_columns
        q_values = q_values_apart_from_own_genes(estimates.z, own)
        is_moved = (q_values <= MOVED_LEVEL) & np.isfinite(estimates.log2fc) & np.isfinite(estimates.se)
        is_moved[own] = False
        worked[rows.start + own_rows] = (p_values_of(estimates.z[own]) <= KNOCKDOWN_LEVEL) & (
            estimates.log2fc[own] * direction > 0
        )
        places = np.nonzero(is_moved)
        values = estimates.log2fc, estimates.se, estimates.z, q_values
        parts.append([rows.start + places[0], genes[places[1]], *(each[places] for each in values)])
    moved_rows, moved_genes, *of_effects = map(np.concatenate, zip(*parts, strict=True))
    is_marked = np.zeros(len(moved_rows), bool)
    for row, marked_genes in marked.items():
        entries = slice(*np.searchsorted(moved_rows, [row, row + 1]))
        is_marked[entries] = np.isin(moved_genes[entries], marked_genes)
    log2fc, se, z, q = of_effects
    return Moved(moved_rows, moved_genes, log2fc, se, z, q, is_marked), worked


def _profiles(read: Reader, count: int, rows: Array, genes: Array) -> EffectProfiles:
    changes, errors = np.zeros((2, len(rows), len(genes)), np.float32)
    for block in row_blocks(count):
        is_here = (rows >= block.start) & (rows < block.stop)
        if is_here.any():
            estimates = read(block, genes)
            changes[is_here], errors[is_here] = (
                each[rows[is_here] - block.start] for each in (estimates.log2fc, estimates.se)
            )
    is_known = np.isfinite(changes) & (errors > 0)
    return EffectProfiles(np.where(is_known, changes, 0), np.where(is_known, errors, _HUGE_ERROR))


def overview(read: Reader, own_genes: Array, genes: Array, marked: dict[int, Array], direction: int) -> Overview:
    """`own_genes` has each perturbation's gene in the input, or -1, and `genes` are those that were tested."""
    count = len(own_genes)
    moved, worked = _significant(read, own_genes, genes, marked, direction)
    genes_moved = np.bincount(moved.rows[~moved.is_marked], minlength=count)
    regulators = np.flatnonzero(worked & (genes_moved > 0))
    on_regulators = _profiles(read, count, np.arange(count), own_genes[regulators])
    has_failed = np.isin(own_genes, genes) & ~worked

    rows = np.flatnonzero(genes_moved >= LEAST_RESPONSE_GENES)
    is_of_module = np.zeros(len(moved.rows), bool)
    if len(rows) < 2:
        return Overview(moved, has_failed, regulators, on_regulators, [], [], np.empty(0, int), is_of_module)

    entries = np.flatnonzero(np.isin(moved.rows, rows))
    group_genes = np.unique(moved.genes[entries])
    places = np.searchsorted(rows, moved.rows[entries]), np.searchsorted(group_genes, moved.genes[entries])
    profiles = _profiles(read, count, rows, group_genes)
    is_moved = np.zeros(profiles.changes.shape, bool)
    is_moved[places] = ~moved.is_marked[entries]
    is_own = own_genes[rows, None] == group_genes
    is_hidden = is_own.copy()
    is_hidden[places] = moved.is_marked[entries]
    profiles.changes[is_hidden], profiles.errors[is_hidden] = 0, _HUGE_ERROR

    on_own_genes = EffectProfiles(np.zeros((len(rows), len(rows))), np.full((len(rows), len(rows)), _HUGE_ERROR))
    is_regulator = np.isin(rows, regulators)
    among = np.ix_(rows, np.searchsorted(regulators, rows[is_regulator]))
    on_own_genes.changes[:, is_regulator] = on_regulators.changes[among]
    on_own_genes.errors[:, is_regulator] = on_regulators.errors[among]
    own_columns = np.where(is_own.any(axis=1), is_own.argmax(axis=1), -1)
    modules, responses = find_groups(profiles, is_moved, own_columns, on_own_genes, count)

    for module in modules:
        for member in module.members:
            of_member = places[0] == member
            is_of_module[entries[of_member]] = belongs_to_module(profiles, module, member)[places[1][of_member]]
    modules, responses = (
        [Group(rows[g.members], g.doses, g.changes, g.z) for g in groups] for groups in (modules, responses)
    )
    return Overview(moved, has_failed, regulators, on_regulators, modules, responses, group_genes, is_of_module)

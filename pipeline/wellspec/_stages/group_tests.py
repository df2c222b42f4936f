"""One pass over the input's copy, which tests some genes in many groups of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from wellspec._stages.context import Context
from wellspec._stages.preprocess import Prepared
from wellspec._storage.array_records import Shared
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import ESTIMATES, GeneList, StoredEstimates
from wellspec._storage.revisions import revision_of
from wellspec._storage.sparse_matrix import Column, SparseMatrix, places_of
from wellspec_core import Covariates
from wellspec_core.unstable import (
    Array,
    Companions,
    GroupChanges,
    GroupTests,
    Replicates,
    ValueScale,
    controls_first,
    widened,
)

_PIECE_VALUES = 2**25  # with the zeros
_MOST_PIECE_GENES = 64


@dataclass(frozen=True)
class Memberships:
    """Each cell's groups, as in a CSR matrix."""

    starts: Array
    groups: Array
    count: int  # of the groups

    @classmethod
    def of(cls, members: sparse.csr_matrix) -> "Memberships":
        return cls(members.indptr, members.indices, members.shape[1])

    def matrix(self) -> sparse.csr_matrix:
        shape = len(self.starts) - 1, self.count
        return sparse.csr_matrix((np.ones(len(self.groups), bool), self.groups, self.starts), shape)


@dataclass(frozen=True)
class Layout:
    """The input's `rows`, of which the first `controls` are the reference; their groups; and the genes to test."""

    rows: Array
    controls: int
    memberships: Memberships
    families: Array  # for each group, as in `Companions`
    with_distances: int  # how many of the first groups get them
    continuous: Array
    levels: Array
    depth: Array
    depth_factors: Array  # from the common shifts
    log_guides: Array  # empty, unless a cell has many guides
    genes: Array
    scale: str
    to_natural_logs: float
    follows_depth: bool  # whether a gene has a trend of its own in depth

    def with_members(self, members: sparse.csr_matrix, families: Array | None = None) -> "Layout":
        families = np.arange(members.shape[1]) if families is None else families
        return replace(self, memberships=Memberships.of(members), families=families)


@dataclass(frozen=True)
class _Units:
    replicates: list[Replicates]


class _GeneTests:
    """What a worker keeps for all its genes."""

    def __init__(self, layout: Layout, replicates: list[Replicates], input_cells: int) -> None:
        self.layout, self._replicates = layout, replicates
        self._place_of_cell = places_of(layout.rows, input_cells).astype(np.int32)
        members = layout.memberships.matrix()
        self._tests = self._tests_of(members, layout.levels, layout.with_distances)
        self._companions = None
        if len(layout.log_guides):
            self._members = members.tocsc()
            self._companions = Companions(members.astype(float), layout.families, layout.log_guides, self._tests_given)

    def _tests_of(self, members: sparse.csr_matrix, levels: Array, with_distances: int) -> GroupTests:
        layout = self.layout
        return GroupTests(
            Covariates(layout.continuous, levels, layout.depth),
            layout.controls,
            members[:, :with_distances],
            members[:, with_distances:],
            ValueScale(layout.scale),
            depth_factors=layout.depth_factors,
            follows_depth=layout.follows_depth,
            to_natural_logs=layout.to_natural_logs,
        )

    def _tests_given(self, groups: Array, given: list[int]) -> GroupTests:
        levels = np.column_stack([self.layout.levels, self._members[:, given].toarray().astype(int)])
        return self._tests_of(self._members[:, groups].tocsr(), levels, with_distances=0)

    def changes(self, column: Column) -> GroupChanges | None:
        """None if the gene has a gap in the controls, or is the same in every cell."""
        layout = self.layout
        cells, values = controls_first(column.cells, column.values, self._place_of_cell, layout.controls)
        is_constant = not len(cells) or (len(cells) == len(layout.rows) and values.min() == values.max())
        if is_constant or np.isinf(values[: np.searchsorted(cells, layout.controls)]).any():
            return None
        changes = self._tests.changes(cells, values, with_distances=layout.with_distances > 0)
        if self._companions is not None:
            self._companions.separate(cells, values, changes)
        return widened(changes, self._replicates, are_logs=not ValueScale(self.layout.scale).difference_unit)


def run_group_tests(
    context: Context,
    stage: str,
    raw: SparseMatrix,
    prepared: Prepared,
    layout: Layout,
    replicates: Sequence[Replicates] = (),
    fields: tuple[str, ...] = ESTIMATES,
) -> StoredEstimates:
    """Keyed by the values, the layout and what is known of the replicates."""
    shared = context.share(f"{stage}layout", layout)
    units = context.share(f"{stage}units", _Units(list(replicates)))
    listed = context.share(f"{stage}genes", GeneList(layout.genes))
    step = raw.genes_per_task(_PIECE_VALUES, _MOST_PIECE_GENES)
    depends_on = prepared.cell_scan.values_key, shared.path.name, units.path.name, step, *revision_of("effects")
    stored = StoredEstimates.at(context.store.node(stage, *depends_on), listed, step, len(layout.families), fields)
    context.runner.fill_matrix(stage, stored.matrix, partial(_test_genes, raw, shared, units, stored))
    context.store.keep_only(stored.matrix.path)
    return stored


def _test_genes(
    raw: SparseMatrix, shared: Shared[Layout], units: Shared[_Units], stored: StoredEstimates, pieces: list[int]
) -> None:
    def prepare() -> _GeneTests:
        return _GeneTests(shared.read(), units.read().replicates, raw.shape[0])

    tests = once_per_worker(STAGE_SLOT, (shared, units), prepare)
    for piece in pieces:
        genes = tests.layout.genes[slice(*stored.matrix.bounds(piece))]
        stored.write(piece, map(tests.changes, raw.columns(genes.tolist())))

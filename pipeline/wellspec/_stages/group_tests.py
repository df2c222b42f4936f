"""One pass over the input's tiles, which tests some genes in many groups of cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from wellspec._stages.context import Context
from wellspec._stages.preprocess import Prepared, tiles_with
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import ESTIMATES, StoredEstimates
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core import Covariates
from wellspec_core.unstable import Array, Companions, GroupChanges, GroupTests, Replicates, ValueScale, widened


@dataclass(frozen=True)
class Layout:
    """The input's `rows`, of which the first `controls` are the reference; their groups; and the genes to test."""

    rows: Array
    controls: int
    starts: Array  # with `groups`, each cell's groups as in a CSR matrix
    groups: Array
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

    @property
    def members(self) -> sparse.csr_matrix:
        shape = len(self.rows), len(self.families)
        return sparse.csr_matrix((np.ones(len(self.groups)), self.groups, self.starts), shape)

    def with_members(self, members: sparse.csr_matrix, families: Array | None = None) -> "Layout":
        families = np.arange(members.shape[1]) if families is None else families
        return replace(self, starts=members.indptr, groups=members.indices, families=families)


class _GeneTests:
    """What a worker keeps for all its genes."""

    def __init__(self, layout: Layout, replicates: list[Replicates]) -> None:
        self.layout, self._replicates = layout, replicates
        self._members = layout.members.tocsc()
        self._tests = self._tests_of(self._members, layout.levels, layout.with_distances)
        self._companions = None
        if len(layout.log_guides):
            self._companions = Companions(layout.members, layout.families, layout.log_guides, self._tests_given)

    def _tests_of(self, members: sparse.csc_matrix, levels: Array, with_distances: int) -> GroupTests:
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
        return self._tests_of(self._members[:, groups], levels, with_distances=0)

    def changes(self, values: Array) -> GroupChanges:
        changes = self._tests.changes(values, with_distances=self.layout.with_distances > 0)
        if self._companions is not None:
            self._companions.separate(values, changes)
        return widened(changes, self._replicates, are_logs=not ValueScale(self.layout.scale).difference_unit)


def run_group_tests(
    context: Context,
    stage: str,
    raw: Matrix,
    prepared: Prepared,
    layout: Layout,
    replicates: Sequence[Replicates] = (),
    fields: tuple[str, ...] = ESTIMATES,
) -> StoredEstimates:
    """Keyed by the values, the layout and what is known of the replicates."""
    store = context.store
    of_replicates = [values for kind in replicates for values in vars(kind).values()]
    key = content_key(prepared.cell_scan.values_key, raw.chunks, *vars(layout).values(), *of_replicates)
    shared = Shared(store.node(f"{stage}layout", key), Layout)
    shared.write(layout)
    kinds = [Shared(store.node(f"{stage}units{number}", key), Replicates) for number in range(len(replicates))]
    for kind, content in zip(kinds, replicates, strict=True):
        kind.write(content)

    node = store.node(stage, key, *revision_of("effects"))
    stored = StoredEstimates.at(node, raw.shape[1], raw.chunks[1], len(layout.families), fields)
    context.runner.fill_matrix(stage, stored.matrix, partial(_test_tiles, raw, shared, kinds, stored))
    store.keep_only(shared.path, node, *(kind.path for kind in kinds))
    return stored


def _test_tiles(
    raw: Matrix, shared: Shared[Layout], kinds: list[Shared[Replicates]], stored: StoredEstimates, pieces: list[int]
) -> None:
    tests = once_per_worker(STAGE_SLOT, shared, lambda: _GeneTests(shared.read(), [kind.read() for kind in kinds]))
    layout = tests.layout
    for piece in pieces:
        first, stop = stored.matrix.bounds(piece)
        genes = layout.genes[(layout.genes >= first) & (layout.genes < stop)]
        by_gene = {}
        for _, tile, columns in tiles_with(raw, genes, (0, raw.shape[0])):
            for gene, column in zip(genes.tolist(), columns, strict=True):
                values = tile[:, column].take(layout.rows)
                if np.isfinite(values[: layout.controls]).all() and values.min() < values.max():
                    by_gene[gene] = tests.changes(values)
        stored.write(piece, by_gene)

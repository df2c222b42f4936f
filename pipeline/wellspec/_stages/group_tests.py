"""One pass over the input's tiles, which tests some genes in every perturbation."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.preprocess import Prepared, tiles_with
from wellspec._storage.contents.cells import STAGE_SLOT, once_per_worker
from wellspec._storage.contents.estimates import StoredEstimates
from wellspec._storage.nodes import Matrix, Shared
from wellspec._storage.revisions import revision_of
from wellspec._storage.store import content_key
from wellspec_core import Covariates
from wellspec_core.unstable import Array, GroupTests, ValueScale, memberships


@dataclass(frozen=True)
class Layout:
    """The controls and then the perturbed cells, and the genes to test. A cell in no perturbation or sham has -1."""

    rows: Array
    perturbation_of_cell: Array
    sham_of_cell: Array
    continuous: Array
    levels: Array
    depth: Array
    genes: Array
    shifts: Array  # each perturbation's common shift, in log2
    controls: int
    scale: str
    to_natural_logs: float
    follows_depth: bool  # whether a gene has a trend of its own in depth
    with_distances: bool

    @property
    def shams(self) -> int:
        return int(self.sham_of_cell.max()) + 1

    def tests(self) -> GroupTests:
        is_perturbed = self.perturbation_of_cell >= 0
        return GroupTests(
            Covariates(self.continuous, self.levels, self.depth),
            self.controls,
            memberships(self.perturbation_of_cell, len(self.shifts)),
            memberships(self.sham_of_cell, self.shams),
            ValueScale(self.scale),
            depth_factors=np.where(is_perturbed, 2 ** self.shifts[self.perturbation_of_cell], 1),
            follows_depth=self.follows_depth,
            to_natural_logs=self.to_natural_logs,
        )


def run_group_tests(context: Context, stage: str, raw: Matrix, prepared: Prepared, layout: Layout) -> StoredEstimates:
    """Keyed by the values and the layout."""
    store = context.store
    key = content_key(prepared.cell_scan.values_key, raw.chunks, *vars(layout).values())
    shared = Shared(store.node(f"{stage}layout", key), Layout)
    shared.write(layout)

    node = store.node(stage, key, *revision_of("effects"))
    stored = StoredEstimates.at(node, raw.shape[1], raw.chunks[1], len(layout.shifts), layout.shams)
    context.runner.fill_matrix(stage, stored.matrix, partial(_test_tiles, raw, shared, stored))
    store.keep_only(shared.path, node)
    return stored


def _test_tiles(raw: Matrix, shared: Shared[Layout], stored: StoredEstimates, pieces: list[int]) -> None:
    def prepare() -> tuple[Layout, GroupTests]:
        layout = shared.read()
        return layout, layout.tests()

    layout, tests = once_per_worker(STAGE_SLOT, shared, prepare)
    for piece in pieces:
        first, stop = stored.matrix.bounds(piece)
        genes = layout.genes[(layout.genes >= first) & (layout.genes < stop)]
        by_gene = {}
        for _, tile, columns in tiles_with(raw, genes, (0, raw.shape[0])):
            for gene, column in zip(genes.tolist(), columns, strict=True):
                values = tile[:, column].take(layout.rows)
                if np.isfinite(values[: layout.controls]).all() and values.min() < values.max():
                    by_gene[gene] = tests.of_values(values, with_distances=layout.with_distances)
        stored.write(piece, by_gene)

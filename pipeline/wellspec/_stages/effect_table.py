"""The tables stage: the finished effects of each block of perturbations, as effects.h5ad holds them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from wellspec._stages.context import Context
from wellspec._stages.responses import Retested
from wellspec._stages.specificity import BlockChecks
from wellspec._storage.array_records import ArrayRecords, Shared
from wellspec._storage.contents.estimates import Estimates, StoredEstimates
from wellspec._storage.contents.profiles import Products
from wellspec._storage.revisions import revision_of
from wellspec_core.unstable import Array, p_values_of, q_values_apart_from_own_genes

TABLE_STAGE = "tables"


@dataclass(frozen=True)
class TableShape:
    """The perturbations, in `blocks`, by some `genes` of the input."""

    blocks: list[tuple[int, int]]
    own_genes: Array
    genes: Array
    screened: Array
    input_genes: int

    def own_pairs(self, rows: slice) -> tuple[Array, Array]:
        """Within those rows, where a perturbation meets its own gene."""
        own_genes = self.own_genes[rows]
        measured = np.flatnonzero(np.isin(own_genes, self.genes))
        return measured, np.searchsorted(self.genes, own_genes[measured])


@dataclass(frozen=True)
class EffectTable:
    """The stored estimates, with the scores of the responding cells where those were tested. It travels in a task."""

    stored: StoredEstimates
    checks: ArrayRecords[BlockChecks]
    retested: Retested | None
    shape: Shared[TableShape]

    @property
    def key(self) -> list[str]:
        nodes: list[Any] = [self.stored.matrix, self.checks, self.shape]
        if self.retested is not None:
            nodes += [self.retested.mixtures, self.retested.scores.matrix]
        return [node.path.name for node in nodes]

    def read(self, block: int) -> Estimates:
        shape = self.shape.read()
        rows = slice(*shape.blocks[block])
        estimates = self.stored.read(rows, shape.genes)
        if self.retested is None:
            return estimates
        for row, of_all_genes in self.retested.of_block(block, self.checks.read(block), shape.input_genes).items():
            z = of_all_genes[shape.genes]
            # The fold change stays that of all the cells, so a score must not be of the other sign.
            agrees = z * estimates.log2fc[row - rows.start] > 0
            np.copyto(estimates.z[row - rows.start], z * agrees, where=~np.isnan(z))
        return estimates


@dataclass(frozen=True)
class EffectBlock:
    """Some rows of effects.h5ad: its X, and its layers."""

    log2fc: Array
    layers: dict[str, Array]


def _control_correlations(products: Products, shape: TableShape, rows: slice) -> Array:
    """Of each perturbation's gene with each gene; NaN where either is not screened."""
    columns = np.searchsorted(shape.genes, shape.screened)
    correlations = np.full((rows.stop - rows.start, len(shape.genes)), np.nan, np.float32)
    own_genes = shape.own_genes[rows]
    for row in np.flatnonzero(np.isin(own_genes, shape.screened)):
        gene = int(np.searchsorted(shape.screened, own_genes[row]))
        correlations[row, columns] = products.with_first(len(columns), gene)
    return correlations


def _marks(marked: dict[int, Array], rows: slice, genes: Array) -> Array:
    is_marked = np.zeros((rows.stop - rows.start, len(genes)), bool)
    for row, marked_genes in marked.items():
        is_marked[row - rows.start] = np.isin(genes, marked_genes)
    return is_marked


def _finished_block(table: EffectTable, products: Products, block: int) -> EffectBlock:
    shape, checks = table.shape.read(), table.checks.read(block)
    rows = slice(*shape.blocks[block])
    estimates = table.read(block)
    layers = {
        "se": estimates.se,
        "p": p_values_of(estimates.z),
        "q": q_values_apart_from_own_genes(estimates.z, shape.own_pairs(rows)),
        "control_correlation": _control_correlations(products, shape, rows),
        "wasserstein": estimates.wasserstein,
        "one_guide": _marks(checks.one_guide, rows, shape.genes),
        "nearby": _marks(checks.nearby, rows, shape.genes),
    }
    return EffectBlock(estimates.log2fc, layers)


def finish_blocks(context: Context, table: EffectTable, products: Products) -> ArrayRecords[EffectBlock]:
    """Keyed by all that the table reads."""
    depends_on = table.key, products.matrix.path.name, *revision_of(TABLE_STAGE)
    compute = partial(_finished_block, table, products)
    return context.each(TABLE_STAGE, EffectBlock, len(table.checks.pieces), compute, *depends_on)

"""Which genes each perturbation moves, gathered from the effects a block of perturbations at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import anndata
import numpy as np

from wellspec._storage.contents.estimates import concatenated, row_blocks
from wellspec_core.unstable import MOVED_LEVEL, Array

HEAT_MAP_PERTURBATIONS = 40  # as many as can be named legibly
_MOVES_KEPT = 10  # for each gene and each perturbation; all the effects of a large screen would take 100 MB


def blocks_of(effects: Any) -> Iterator[tuple[slice, Any]]:
    """Some perturbations at a time, and their AnnData. `effects` is AnnData, or stands for one that is on disk."""
    if not isinstance(effects, anndata.AnnData):
        return effects.blocks()
    return ((rows, effects[rows]) for rows in row_blocks(effects.shape[0]))


def own_pairs(effects: Any) -> tuple[Array, Array]:
    """The rows and columns in which a perturbation meets its own gene."""
    own_genes = effects.var_names.get_indexer(effects.obs_names)
    measured = np.flatnonzero(own_genes >= 0)
    return measured, own_genes[measured]


@dataclass(frozen=True)
class Moves:
    """Of the `count` significant changes in one row or column of the effects, the largest."""

    count: int
    places: Array
    log2fc: Array
    se: Array


def moved_pairs(effects: Any) -> Array:
    """Where a perturbation moves a gene other than its own."""
    is_moved = (effects.layers["q"] <= MOVED_LEVEL) & np.isfinite(effects.X) & np.isfinite(effects.layers["se"])
    is_moved[own_pairs(effects)] = False
    return is_moved


def largest_moves(log2fc: Array, se: Array, is_moved: Array, *, most: int) -> Moves:
    """From one row or column of each matrix."""
    moved = np.flatnonzero(is_moved)
    largest = moved[np.argsort(-np.abs(log2fc[moved]), kind="stable")[:most]]
    return Moves(len(moved), largest, log2fc[largest], se[largest])


@dataclass(frozen=True)
class _Significant:
    """An element for each of some moves."""

    rows: Array
    genes: Array
    log2fc: Array
    se: Array


def _largest_of_each(owners: Array, places: Array, moves: _Significant, count: int) -> list[Moves]:
    """For each of so many rows, or of columns. Of equal changes, the one with the lower place comes first."""
    order = np.lexsort((places, -np.abs(moves.log2fc), owners))
    starts = np.searchsorted(owners[order], np.arange(count + 1)).tolist()
    of_each = []
    for start, stop in pairwise(starts):
        largest = order[start : min(stop, start + _MOVES_KEPT)]
        of_each.append(Moves(stop - start, places[largest], moves.log2fc[largest], moves.se[largest]))
    return of_each


def busiest_perturbations(effects: Any, most: int = HEAT_MAP_PERTURBATIONS) -> Array:
    """The rows of those that move the most genes."""
    genes_moved = np.nan_to_num(effects.obs["genes_moved"].to_numpy(float), nan=-1)
    return np.argsort(-genes_moved, kind="stable")[:most]


class MoveTally:
    """What the table of perturbations and the report need of the effects, in little memory."""

    def __init__(self, genes: int) -> None:
        self.genes_moved: list[int | None] = []  # None if no gene could be tested
        self._genes = genes
        self._significant: list[_Significant] = []
        self.nearby_effects = 0
        self.busiest: Any = None  # the AnnData of the perturbations that move the most genes

    @classmethod
    def of(cls, effects: Any) -> "MoveTally":
        tally = cls(effects.shape[1])
        for rows, block in blocks_of(effects):
            tally.add(rows, block)
        return tally

    def add(self, rows: slice, block: Any) -> None:
        """The blocks must come in order."""
        log2fc = np.asarray(block.X)
        se = np.asarray(block.layers["se"])
        is_moved = moved_pairs(block)
        if "nearby" in block.layers:
            self.nearby_effects += int((is_moved & block.layers["nearby"]).sum())
        was_tested = ~np.isnan(block.layers["q"]).all(axis=1)
        for count, is_known in zip(is_moved.sum(axis=1).tolist(), was_tested, strict=True):
            self.genes_moved.append(count if is_known else None)
        in_block, genes = places = np.nonzero(is_moved)
        self._significant.append(_Significant(rows.start + in_block, genes, log2fc[places], se[places]))

        counts = block.obs[[]].assign(genes_moved=np.array(self.genes_moved[rows], float))
        candidates = anndata.AnnData(log2fc, obs=counts, var=block.var, layers={"q": np.asarray(block.layers["q"])})
        if self.busiest is not None:
            candidates = anndata.concat([self.busiest, candidates])
        self.busiest = candidates[np.sort(busiest_perturbations(candidates))].copy()

    def of_perturbations(self) -> list[Moves]:
        moves = concatenated(self._significant)
        return _largest_of_each(moves.rows, moves.genes, moves, len(self.genes_moved))

    def of_genes(self) -> list[Moves]:
        moves = concatenated(self._significant)
        return _largest_of_each(moves.genes, moves.rows, moves, self._genes)

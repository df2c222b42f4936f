"""Which genes each perturbation moves, gathered from the effects a block of perturbations at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import anndata
import numpy as np

from wellspec._storage.contents.estimates import row_blocks
from wellspec_core.unstable import MOVED_LEVEL, Array

HEAT_MAP_PERTURBATIONS = 40  # as many as can be named legibly
_MOVES_KEPT = 10  # for each gene and each perturbation; all the effects of a large screen would take 100 MB


def blocks_of(effects: Any) -> Iterator[tuple[slice, Any]]:
    """Some perturbations at a time, and their AnnData. `effects` is AnnData or `EffectsOnDisk`."""
    for rows in row_blocks(effects.shape[0]):
        yield rows, effects[rows]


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


NO_MOVES = Moves(0, np.empty(0, np.intp), np.empty(0), np.empty(0))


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


def merged_moves(earlier: Moves, later: Moves, *, offset: int, most: int) -> Moves:
    """Of two parts of one row or column. The later part begins at `offset`."""
    log2fc = np.append(earlier.log2fc, later.log2fc)
    se = np.append(earlier.se, later.se)
    places = np.append(earlier.places, later.places + offset)
    largest = np.argsort(-np.abs(log2fc), kind="stable")[:most]
    return Moves(earlier.count + later.count, places[largest], log2fc[largest], se[largest])


def busiest_perturbations(effects: Any, most: int = HEAT_MAP_PERTURBATIONS) -> Array:
    """The rows of those that move the most genes."""
    genes_moved = np.nan_to_num(effects.obs["genes_moved"].to_numpy(float), nan=-1)
    return np.argsort(-genes_moved, kind="stable")[:most]


class MoveTally:
    """What the table of perturbations and the report need of the effects, in little memory."""

    def __init__(self, genes: int) -> None:
        self.genes_moved: list[int | None] = []  # None if no gene could be tested
        self.of_perturbations: list[Moves] = []
        self.of_genes = [NO_MOVES] * genes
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
        for row in range(block.n_obs):
            moves = largest_moves(log2fc[row], se[row], is_moved[row], most=_MOVES_KEPT)
            self.of_perturbations.append(moves)
            self.genes_moved.append(moves.count if was_tested[row] else None)
        for gene in np.flatnonzero(is_moved.any(axis=0)):
            in_block = largest_moves(log2fc[:, gene], se[:, gene], is_moved[:, gene], most=_MOVES_KEPT)
            self.of_genes[gene] = merged_moves(self.of_genes[gene], in_block, offset=rows.start, most=_MOVES_KEPT)

        counts = block.obs[[]].assign(genes_moved=np.array(self.genes_moved[rows], float))
        candidates = anndata.AnnData(log2fc, obs=counts, var=block.var, layers={"q": np.asarray(block.layers["q"])})
        if self.busiest is not None:
            candidates = anndata.concat([self.busiest, candidates])
        self.busiest = candidates[np.sort(busiest_perturbations(candidates))].copy()

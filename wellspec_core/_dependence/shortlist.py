"""A quick shortlist of a target's candidates, for files with too many genes to search them all."""

import numpy as np

from wellspec_core._checks import Array

_TILE_VALUES = 2**18  # a product converts its tile to float64, and this much stays in the processor's cache


class Shortlister:
    """Ranks columns, one per row of `columns`, by their absolute correlation with a target."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        spreads = np.array([column.std(dtype=np.float64) for column in columns])
        self._spread = np.where(spreads == 0, np.inf, spreads)  # A constant column then ranks last.

    def best(self, target: int, size: int) -> Array:
        """The target and its `size` best candidates, in index order."""
        y = self.columns[target].astype(np.float64)
        y -= y.mean()
        tiles = np.array_split(self.columns, self.columns.size // _TILE_VALUES + 1)
        covariances = np.concatenate([tile @ y for tile in tiles])
        strength = np.abs(covariances) / self._spread
        strength[target] = np.inf
        strongest_first = np.argsort(-strength, kind="stable")
        return np.sort(strongest_first[: size + 1])

"""A quick shortlist of a target's candidates, for files with too many genes to search them all."""

import numpy as np

from wellspec_core._checks import Array


class Shortlister:
    """Ranks columns, one per row of `columns`, by their absolute correlation with a target."""

    def __init__(self, columns: Array) -> None:
        self.columns = columns
        self._spread = np.array([column.std(dtype=np.float64) or np.inf for column in columns])

    def best(self, target: int, size: int) -> Array:
        """The target and its `size` best candidates, in index order."""
        y = self.columns[target].astype(np.float64)
        y -= y.mean()
        tiles = np.array_split(self.columns, self.columns.size // 2**18 + 1)
        strength = np.abs(np.concatenate([tile @ y for tile in tiles])) / self._spread
        strength[target] = np.inf
        return np.sort(np.argsort(-strength, kind="stable")[: size + 1])

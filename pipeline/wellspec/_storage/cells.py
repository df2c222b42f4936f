"""A worker's view of the cells, and what it keeps in memory between tasks."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from wellspec._storage.store import Arrays, Matrix
from wellspec_core import Array, Covariates, derive_seed

_T = TypeVar("_T")
_kept: dict[str, tuple[Any, Any]] = {}
_keeping = threading.RLock()


def kept(slot: str, key: Any, make: Callable[[], _T]) -> _T:
    """This process's one value for `slot`, made anew when the key changes. Keys are hashes of the content."""
    with _keeping:
        if slot not in _kept or _kept[slot][0] != key:
            _kept.pop(slot, None)
            _kept[slot] = key, make()
        return _kept[slot][1]


@dataclass(frozen=True)
class StoredCells:
    """Where the cells are: this is what travels in a task."""

    matrix: Matrix
    plan: Arrays

    def open(self) -> "Cells":
        """The cells, with their per-cell arrays loaded once per worker."""
        return kept("cells", self, lambda: Cells(self))


class Cells:
    """The genes and cells that take part. Cells are addressed by spans: the controls, or one gene's knockdown."""

    def __init__(self, stored: StoredCells) -> None:
        self._matrix = stored.matrix
        self.arrays, facts = stored.plan.read()
        self.names: list[str] = facts["names"]
        self.is_counts: bool = facts["is_counts"]
        self.panel_share: float = facts["panel_share"]
        self.controls = slice(0, int(self.arrays["stops"][0]))

    def seed_of(self, target: int, seed: int) -> int:
        """The seed of a target's splits and fits, which follows its name and not its position."""
        return derive_seed(seed, "target", self.names[target])

    def knockdown(self, gene: int) -> slice:
        """The cells in which the gene is knocked down."""
        return slice(*self.arrays["stops"][gene : gene + 2].tolist())

    def raw(self, genes: Sequence[int], cells: slice) -> Array:
        """The input's values, cells by genes."""
        spans = [(genes.start, genes.stop)] if isinstance(genes, range) else [(gene, gene + 1) for gene in genes]
        return np.vstack([self._matrix.read(span, (cells.start, cells.stop)) for span in spans]).T.astype(np.float64)

    def log_normalised(self, raw: Array, cells: slice) -> Array:
        """The paper's scale, to float32 precision as in scanpy. Normalised input stays as it is."""
        if not self.is_counts:
            return raw
        return np.log1p(raw / self.arrays["size_factors"][cells, None]).astype(np.float32).astype(np.float64)

    def covariates(self, cells: slice) -> Covariates:
        """With an indicator for each level but the first that the controls have."""
        levels = self.arrays["categorical"]
        indicators = [codes[cells, None] == np.unique(codes[self.controls])[1:] for codes in levels.T]
        return Covariates(self.arrays["continuous"][cells], np.hstack(indicators).astype(float))

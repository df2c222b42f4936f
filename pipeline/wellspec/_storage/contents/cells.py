"""A worker's view of the cells, and what it holds in memory between tasks."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from wellspec._storage.array_records import Shared
from wellspec._storage.nodes import Matrix
from wellspec._storage.sparse_matrix import SparseMatrix
from wellspec_core import Covariates
from wellspec_core.unstable import Array

_T = TypeVar("_T")
_memory: dict[str, tuple[Any, Any]] = {}
_memory_lock = threading.RLock()
#: The slot for a stage's own large values, so that each stage lets go of the last one's.
STAGE_SLOT = "stage"
_RECENT_READS = 64  # of one gene each; a target's checks come back to the same few


def _give_back_freed_memory() -> None:
    """glibc keeps what one stage has freed, and the next stage's larger arrays would come on top of it."""
    trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
    if trim is not None:
        trim(ctypes.c_size_t(0))


def once_per_worker(slot: str, key: Any, make: Callable[[], _T]) -> _T:
    """This process's one value for `slot`, made anew when the key changes. Keys are hashes of the content."""
    with _memory_lock:
        if slot not in _memory or _memory[slot][0] != key:
            _memory.pop(slot, None)
            _give_back_freed_memory()
            _memory[slot] = key, make()
        return _memory[slot][1]


@dataclass(frozen=True)
class Plan:
    """Who takes part. Cells are in the order of `rows`: the controls, then each gene's knockdown."""

    names: list[str]
    is_counts: bool
    #: The measured genes' share of the depth. Above 1, the depth is in other units and is no sum that holds them.
    panel_share: float
    genes: Array  # their columns in the input
    rows: Array  # their rows in the input
    stops: Array  # where the controls end, and then each gene's knockdown cells
    size_factors: Array
    log_depth: Array
    batch: Array
    strata: Array
    continuous: Array  # covariates, cells by columns
    categorical: Array

    @property
    def controls(self) -> slice:
        return slice(0, int(self.stops[0]))

    @property
    def depth_includes_genes(self) -> bool:
        """Is the depth a sum in which the measured counts take part?"""
        rounding = 0.01
        return 0 < self.panel_share < 1 + rounding


class ReleasedCells(Matrix):
    """The dense genes by cells that earlier releases stored, read like the sparse ones."""

    def dense(self, genes: Sequence[int], cells: tuple[int, int]) -> Array:
        return np.vstack([self.read((gene, gene + 1), cells) for gene in genes])


@dataclass(frozen=True)
class StoredCells:
    """Where the cells are: this is what travels in a task."""

    matrix: SparseMatrix | ReleasedCells
    plan: Shared[Plan]
    genes: int

    def open(self) -> "Cells":
        """The cells, with their plan loaded once per worker."""
        return once_per_worker("cells", self, lambda: Cells(self))


class Cells:
    """The genes and cells that take part. Cells are addressed by spans: the controls, or one gene's knockdown."""

    def __init__(self, stored: StoredCells) -> None:
        self._matrix = stored.matrix
        self.plan = stored.plan.read()
        self.controls = self.plan.controls
        self._read = lru_cache(_RECENT_READS)(self._matrix.dense)

    def knockdown(self, gene: int) -> slice:
        """The cells in which the gene is knocked down."""
        return slice(int(self.plan.stops[gene]), int(self.plan.stops[gene + 1]))

    def raw(self, genes: Sequence[int], cells: slice) -> Array:
        """The input's values, cells by genes."""
        span = cells.start, cells.stop
        if isinstance(genes, range):
            by_gene = self._matrix.dense(genes, span)
        else:
            by_gene = np.vstack([self._read((gene,), span) for gene in genes])
        return by_gene.T.astype(np.float64)

    def log_normalised(self, raw: Array, cells: slice) -> Array:
        """The paper's scale, to float32 precision as in scanpy. Normalised input stays as it is."""
        if not self.plan.is_counts:
            return raw
        scaled = raw / self.plan.size_factors[cells, None]
        return np.log1p(scaled).astype(np.float32).astype(np.float64)

    def covariates(self, cells: slice) -> Covariates:
        plan = self.plan
        return Covariates(plan.continuous[cells], plan.categorical[cells], np.exp(plan.log_depth[cells]))

    @cached_property
    def control_covariates(self) -> Covariates:
        return self.covariates(self.controls)

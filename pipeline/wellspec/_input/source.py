"""What every reader returns: the annotations in memory, and handles that read the values piece by piece."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec.errors import InputError
from wellspec_core.unstable import Array

# Well above the largest public screens, so that only a mistaken input is refused.
MOST_CELLS, MOST_GENES = 100_000_000, 100_000
#: A target and one predictor.
LEAST_GENES = 2
#: The values of `Values.axis`.
BY_CELL, BY_GENE = 0, 1
#: The size of each piece of a sample: several whole cells of the widest input, and still read at once.
SAMPLE_VALUES = 500_000
#: NumPy's kinds of dtype that can hold expression: booleans, signed and unsigned integers, and floats.
NUMERIC_KINDS = "biuf"
#: Dense lines are read this many values at a time: at most 32 MB of float32.
_SCAN_VALUES = 2**23
#: The same with the zeros that a sparse file leaves out.
_SPARSE_SCAN_VALUES = 2**26


@dataclass(frozen=True)
class Decision:
    """One thing understood about the input, why, and the flag that overrides it."""

    topic: str
    choice: str
    evidence: str = ""
    flag: str = ""

    def __str__(self) -> str:
        line = f"{self.topic + ':':<12} {self.choice}"
        if self.evidence:
            line += f" ({self.evidence})"
        if self.flag:
            line += f" [{self.flag}]"
        return line


def dense(block: Any) -> Array:
    """A block as a float32 array. Values too large for that become infinite, and are treated as missing."""
    with np.errstate(over="ignore"):
        if sparse.issparse(block):
            return block.astype(np.float32).toarray()
        return np.asarray(block, np.float32)


def are_counts(sample: Array) -> bool:
    """Are they all whole and not negative?"""
    is_whole = sample == np.rint(sample)
    return bool((is_whole & (sample >= 0)).all())


def check_limits(cells: int, genes: int) -> None:
    """Refuse an input that is too large, which should be done before its annotations are read."""
    if cells > MOST_CELLS or genes > MOST_GENES:
        raise InputError(
            f"The input has {cells:,} cells by {genes:,} genes, beyond the limits of {MOST_CELLS:,} cells and "
            f"{MOST_GENES:,} genes; save a part of it, and screen that."
        )


def _as_csr(block: Any) -> sparse.csr_matrix:
    if sparse.issparse(block):
        lines = sparse.csr_matrix(block)
        return sparse.csr_matrix((dense(lines.data), lines.indices, lines.indptr), lines.shape)
    # SciPy's own way goes through coordinates, and takes three times as long.
    values = np.ascontiguousarray(dense(block))
    rows, width = values.shape
    places = np.flatnonzero(values != 0)
    starts = np.searchsorted(places, np.arange(rows + 1) * width)
    columns = places - np.repeat(np.arange(rows) * width, np.diff(starts))
    return sparse.csr_matrix((values.ravel()[places], columns.astype(np.int32), starts.astype(np.int32)), values.shape)


def stacked_lines(blocks: Iterable[Any]) -> sparse.csr_matrix:
    """Dense or sparse blocks of lines as one sparse matrix of float32, which may share its arrays with them."""
    parts = [_as_csr(block) for block in blocks]
    return parts[0] if len(parts) == 1 else sparse.vstack(parts, "csr")


class Values(ABC):
    """A cells-by-genes matrix. It pickles as a path, so that workers can read it themselves."""

    shape: tuple[int, int]
    axis = BY_CELL  # along which the file is stored, and so read
    seekable = True  # if not, one task reads all the pieces in order

    @property
    def line_count(self) -> int:
        """How many lines the file stores. A line is a cell or a gene, as `axis` says."""
        return self.shape[self.axis]

    @property
    def line_length(self) -> int:
        """How many values each line has."""
        return self.shape[1 - self.axis]

    @abstractmethod
    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        """The matrix between each pair of increasing bounds along `axis`."""

    def sparse_pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        """The same, with a row for each stored line. Only a few lines at a time are ever dense."""
        step = max(_SCAN_VALUES // self.line_length, 1)
        steps = [in_steps(start, stop, step) for start, stop in bounds]
        blocks = self.pieces([each for of_piece in steps for each in of_piece])
        for of_piece in steps:
            lines = (block.T if self.axis == BY_GENE else block for block in islice(blocks, len(of_piece)))
            yield stacked_lines(lines)

    def identity(self) -> object:
        """What, beside the files' content, decides the values. It is part of a cache key."""
        return None

    def sample(self) -> Array:
        """Enough finite values to tell counts from normalised values."""
        lines = max(SAMPLE_VALUES // self.line_length, 1)
        lines = min(lines, self.line_count)
        starts = [0]
        if self.seekable:
            last_start = self.line_count - lines
            starts = sorted({0, last_start // 2, last_start})
        bounds = [(start, start + lines) for start in starts]
        values = np.concatenate([piece.ravel() for piece in self.pieces(bounds)])
        return values[np.isfinite(values)]

    def _cells_by_genes(self, lines: Any) -> Array:
        """A piece, from a matrix with one row for each stored line."""
        if self.axis == BY_GENE:
            return dense(lines.T)
        return dense(lines)


class Selectable(Values):
    """A matrix whose features may be guides and antibodies as well as genes, of which some can be chosen."""

    feature_mask: Array | None = None  # which of the stored features are read; None for all

    def only(self, feature_mask: Array) -> Self:
        """The same matrix with only these of its stored features."""
        selection = copy.copy(self)
        selection.feature_mask = None if feature_mask.all() else feature_mask
        selection.shape = (self.shape[0], int(feature_mask.sum()))
        return selection

    @property
    def stored_shape(self) -> tuple[int, int]:
        """The numbers of cells and of all features, chosen or not."""
        if self.feature_mask is None:
            return self.shape
        return self.shape[0], len(self.feature_mask)

    @abstractmethod
    def as_sparse(self) -> sparse.csr_matrix:
        """All cells by the chosen features. The other features are never held, beyond a piece."""


class RandomAccess(Selectable):
    """A matrix in which any stored lines can be read without the others."""

    is_sparse = False

    @abstractmethod
    def _stored_lines(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Any]:
        """The lines between each pair of bounds, with all features, as the rows of a dense or sparse matrix."""

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        if self.feature_mask is None:
            yield from map(self._cells_by_genes, self._stored_lines(bounds))
            return
        for start, stop in bounds:
            blocks = [dense(block) for block in self._chosen_lines(start, stop)]
            yield self._cells_by_genes(np.vstack(blocks))

    def sparse_pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[sparse.csr_matrix]:
        for start, stop in bounds:
            yield stacked_lines(self._chosen_lines(start, stop))

    def as_sparse(self) -> sparse.csr_matrix:
        lines = stacked_lines(self._chosen_lines(0, self.line_count))
        return lines.T.tocsr() if self.axis == BY_GENE else lines

    def _chosen_lines(self, start: int, stop: int) -> Iterator[Any]:
        """These lines of the chosen features, in blocks of limited size."""
        most_values = _SPARSE_SCAN_VALUES if self.is_sparse else _SCAN_VALUES
        step = max(most_values // self.stored_shape[1 - self.axis], 1)
        if self.feature_mask is None:
            yield from self._stored_lines(in_steps(start, stop, step))
        elif self.axis == BY_CELL:
            for block in self._stored_lines(in_steps(start, stop, step)):
                yield block[:, self.feature_mask]
        else:
            positions = np.flatnonzero(self.feature_mask)[start:stop]
            after_gaps = np.flatnonzero(np.diff(positions) > 1) + 1
            bounds = []
            for neighbours in np.split(positions, after_gaps):
                bounds += in_steps(int(neighbours[0]), int(neighbours[-1]) + 1, step)
            yield from self._stored_lines(bounds)


def in_steps(start: int, stop: int, step: int) -> list[tuple[int, int]]:
    """The bounds of a range's parts."""
    return [(first, min(first + step, stop)) for first in range(start, stop, step)]


class InMemory(RandomAccess):
    """A matrix that the caller holds. The driver copies it to the store; it never travels in a task."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape = matrix.shape
        self.is_sparse = sparse.issparse(matrix)
        is_csc = getattr(matrix, "format", "") == "csc"
        self.axis = BY_GENE if is_csc else BY_CELL

    def _stored_lines(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Any]:
        for start, stop in bounds:
            if self.axis == BY_GENE:
                yield self._matrix[:, start:stop].T
            else:
                yield self._matrix[start:stop]


@dataclass
class Source:
    """An opened input. `layers` has "X" and any others; `files` are those whose content makes the values."""

    kind: str
    obs: pd.DataFrame
    var: pd.DataFrame
    layers: dict[str, Values]
    files: list[Path]
    decisions: list[Decision] = field(default_factory=list)
    raw_var: pd.DataFrame | None = None  # the genes of the layer "raw"
    warnings: list[str] = field(default_factory=list)  # whole sentences, for the user
    columns_of_targets: set[str] = field(default_factory=set)  # named for guides, but filled with their targets
    renamed_columns: set[str] = field(default_factory=set)  # the guides behind those, which need no reading
    log_base: float | None = None  # of scanpy's log1p, if the file records that step
    file_column: str | None = None  # of `obs`, which says which of several files each cell is from

    def var_of(self, layer: str) -> pd.DataFrame:
        """The annotations of a layer's genes."""
        if layer == "raw" and self.raw_var is not None:
            return self.raw_var
        return self.var

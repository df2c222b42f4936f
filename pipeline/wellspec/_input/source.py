"""What every reader returns: the annotations in memory, and handles that read the values piece by piece."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from wellspec_core import Array

#: The values of `Values.axis`.
BY_CELL, BY_GENE = 0, 1
#: The size of each piece of a sample: several whole cells of the widest input, and still read at once.
SAMPLE_VALUES = 500_000
#: NumPy's kinds of dtype that can hold expression: booleans, signed and unsigned integers, and floats.
NUMERIC_KINDS = "biuf"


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


class InMemory(Values):
    """A matrix that the caller holds. The driver copies it to the store; it never travels in a task."""

    def __init__(self, matrix: Any) -> None:
        self._matrix = matrix
        self.shape = matrix.shape
        is_csc = getattr(matrix, "format", "") == "csc"
        self.axis = BY_GENE if is_csc else BY_CELL

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        for start, stop in bounds:
            if self.axis == BY_GENE:
                yield dense(self._matrix[:, start:stop])
            else:
                yield dense(self._matrix[start:stop])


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

    def var_of(self, layer: str) -> pd.DataFrame:
        """The annotations of a layer's genes."""
        if layer == "raw" and self.raw_var is not None:
            return self.raw_var
        return self.var

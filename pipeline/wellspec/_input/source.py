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

#: Column names that are recognised without a flag, in lower case and in order of preference.
DEPTH_COLUMNS = (
    "umi_count",
    "total_counts",
    "ncounts",
    "n_counts",
    "ncount_rna",
    "total_umis",
    "library_size",
    "depth",
)
BATCH_COLUMNS = ("batch", "gem_group", "gemgroup", "batch_id", "lane", "channel")
TARGET_COLUMNS = (
    "perturbation", "target_gene", "gene_id", "gene", "gene_target", "target", "target_gene_name", "guide_target",
    "guide_gene", "perturbed_gene", "knockdown", "interventions", "intervention", "condition", "label",
)  # fmt: skip
GUIDE_COLUMNS = (
    "feature_call", "guide", "guides", "guide_id", "guide_ids", "guide_identity", "guide_name", "grna", "grna_id",
    "sgrna", "sgrna_id", "sgid_ab", "protospacer",
)  # fmt: skip


def column_key(name: Any) -> str:
    """A column's name with case and punctuation evened out."""
    return "_".join(str(name).lower().replace("-", " ").replace(".", " ").split())


@dataclass(frozen=True)
class Decision:
    """One thing understood about the input, why, and the flag that overrides it."""

    topic: str
    choice: str
    evidence: str = ""
    flag: str = ""

    def __str__(self) -> str:
        evidence, flag = self.evidence and f" ({self.evidence})", self.flag and f" [{self.flag}]"
        return f"{self.topic + ':':<12} {self.choice}{evidence}{flag}"


def dense(block: Any) -> Array:
    """A block as a float32 array. Values too large for that become infinite, and are treated as missing."""
    with np.errstate(over="ignore"):
        return block.astype(np.float32).toarray() if sparse.issparse(block) else np.asarray(block, np.float32)


class Values(ABC):
    """A cells-by-genes matrix. It pickles as a path, so that workers can read it themselves."""

    shape: tuple[int, int]
    axis = 0  # along which the file is stored, and so read
    seekable = True  # if not, one task reads all the pieces in order

    @abstractmethod
    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        """The matrix between each pair of increasing bounds along `axis`."""

    def identity(self) -> Any:
        """What, beside the files' content, decides the values."""
        return None

    def sample(self) -> Array:
        """Enough finite values to tell counts from normalised values."""
        length, width = self.shape[self.axis], self.shape[1 - self.axis]
        step = min(max(500_000 // width, 1), length)
        starts = sorted({0, (length - step) // 2, length - step}) if self.seekable else [0]
        values = np.concatenate([piece.ravel() for piece in self.pieces([(at, at + step) for at in starts])])
        return values[np.isfinite(values)]


class InMemory(Values):
    """A matrix that the caller holds. The driver copies it to the store; it never travels in a task."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self.shape = matrix, matrix.shape
        self.axis = int(getattr(matrix, "format", "") == "csc")

    def pieces(self, bounds: Sequence[tuple[int, int]]) -> Iterator[Array]:
        for start, stop in bounds:
            yield dense(self._matrix[:, start:stop] if self.axis else self._matrix[start:stop])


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
